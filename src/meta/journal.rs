//! The bytes and names of journals.
//!
//! A journal's first record lists the runs, and each later one holds a commit. Records start on
//! 4 KiB boundaries, so an append that tears cannot touch an earlier record.

use super::key::Change;
use super::run::RunRecord;
use super::run_store::FOLDER;
use crate::disk::frame::{Salt, UNIT};
use crate::pool::PoolId;
use crate::pool::membership::Stamp;
use serde::{Deserialize, Serialize};

/// Well above the length at which a journal gives way to a checkpoint.
pub(super) const BYTES_MAX: u64 = 64 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) enum Record<'a> {
    Head(Vec<RunRecord>),
    Changes(#[serde(borrow)] Vec<Change<'a>>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct JournalId {
    pub pool: PoolId,
    pub stamp: Stamp,
    /// Counts the checkpoints within the epoch.
    pub sequence: u32,
}

impl JournalId {
    fn prefix(stamp: Stamp) -> String {
        format!("journal-{:x}-", stamp.bits())
    }

    pub(super) fn name(self) -> String {
        format!("{FOLDER}/{}{}", Self::prefix(self.stamp), self.sequence)
    }

    pub(super) fn sequence_in(name: &str, stamp: Stamp) -> Option<u32> {
        name.strip_prefix(&Self::prefix(stamp))?.parse().ok()
    }

    fn salt(self) -> Salt {
        Salt::new(&self.pool.0, self.stamp.bits(), 1 << 63 | u64::from(self.sequence))
    }

    /// The stored form of a record that goes at `offset`.
    pub(crate) fn frame(self, offset: u64, payload: &[u8]) -> Vec<u8> {
        let len = u32::try_from(payload.len()).expect("a record is no longer than a journal");
        let mut stored = [&len.to_le_bytes(), payload].concat();
        stored.extend(self.salt().checksum(offset, &stored));
        stored.resize(stored.len().next_multiple_of(UNIT), 0);
        stored
    }

    /// The payload of the record at `offset` of a journal, if it verifies, and where the next begins.
    pub(crate) fn record_at(self, journal: &[u8], offset: usize) -> Option<(&[u8], usize)> {
        let rest = journal.get(offset..)?;
        let len = u32::from_le_bytes(*rest.first_chunk()?) as usize;
        let (framed, after) = rest.split_at_checked(len.checked_add(4)?)?;
        let sound = len > 0 && *after.first_chunk()? == self.salt().checksum(offset as u64, framed);
        sound.then(|| (&framed[4..], (offset + len + 12).next_multiple_of(UNIT)))
    }
}
