//! A journal on the mirrors: starting it, appending to it, and reading it back.

use super::fan_out::{ids_of, listed, on_each};
use super::journal::{self, JournalId, Record};
use super::run::Run;
use crate::base::error::{Tolerate, encode};
use crate::disk::reserve::{self, Draw};
use crate::disk::{Priority, store};
use crate::pool::AttachedDisk;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Instant;

/// The reserve for the next run grows in steps of at least this.
const RESERVE_STEP_BYTES: u64 = reserve::FLOOR_BYTES / 4;

/// A journal that is open for appending. Each of its mirrors holds all of it durably.
pub(super) struct Journal {
    id: JournalId,
    len: u64,
    mirrors: Vec<AttachedDisk>,
    /// The bytes of its changes, and how much the mirrors hold back to write them as a run.
    changed_bytes: u64,
    reserved_bytes: u64,
}

impl Journal {
    /// The journal's mirrors are those that took its head.
    pub(super) fn start(id: JournalId, mirrors: &[AttachedDisk], runs: &[Arc<Run>], draw: Draw) -> Self {
        let head = id.frame(0, &encode(&Record::Head(runs.iter().map(|run| run.record().clone()).collect())));
        let (name, len) = (id.name(), head.len());
        let mirrors = on_each(mirrors, Priority::Urgent, len, 0, move |disk| {
            let write = || {
                store::begin(disk, &name)?;
                disk.append(&name, 0, &head)?;
                store::settle(disk, &name)
            };
            store::or_discard(disk, &name, reserve::drawing_on(disk, draw, write))
        });
        Self { id, len: len as u64, mirrors, changed_bytes: 0, reserved_bytes: 0 }
    }

    pub(super) fn id(&self) -> JournalId {
        self.id
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn mirrors(&self) -> &[AttachedDisk] {
        &self.mirrors
    }

    /// One append and one sync on each mirror. If any fails, that is the end of this journal.
    pub(super) fn append(mut self, record: &[u8], draw: Draw) -> Option<Self> {
        let began = Instant::now();
        let (name, offset) = (self.id.name(), self.len);
        let stored = self.id.frame(offset, record);
        self.len += stored.len() as u64;
        assert!(self.len <= journal::BYTES_MAX, "the journal would be too long to be read back");
        self.changed_bytes += record.len() as u64;
        let reserved = self.reserved_bytes;
        if self.changed_bytes >= reserved + RESERVE_STEP_BYTES {
            self.reserved_bytes = self.changed_bytes;
        }
        let more = (self.reserved_bytes - reserved) as usize;
        let taken = on_each(&self.mirrors, Priority::Urgent, stored.len(), 0, move |disk| {
            reserve::drawing_on(disk, draw, || {
                disk.append(&name, offset, &stored)?;
                disk.sync(&name)
            })?;
            if more > 0 {
                // Without it the commit stands all the same.
                reserve::extend_for_run(disk, reserved, more).tolerate("holding space back for the next run");
            }
            Ok(())
        });
        log::debug!(
            "appended {} bytes to {} at {offset} on disks {} of {} in {:?}",
            record.len(),
            self.id.name(),
            listed(&ids_of(&taken)),
            listed(&ids_of(&self.mirrors)),
            began.elapsed()
        );
        (taken.len() == self.mirrors.len()).then_some(self)
    }
}

/// A journal as each disk has it: empty where it is absent, and nothing where it cannot be read.
pub(super) fn read_copies(id: JournalId, attached_disks: &[AttachedDisk]) -> Vec<Option<Vec<u8>>> {
    let mut pending = Vec::new();
    for attached in attached_disks {
        pending.push(attached.queue.probe(move |disk| match store::get(disk, &id.name(), journal::BYTES_MAX) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            copy => copy,
        }));
    }
    let name = id.name();
    let mut copies = Vec::new();
    for (attached, copy) in attached_disks.iter().zip(pending) {
        let copy = copy.wait().tolerate(format_args!("reading {name} from disk {}", attached.id));
        if let Some(bytes) = &copy {
            log::debug!("read {name} ({} bytes) from disk {}", bytes.len(), attached.id);
        }
        copies.push(copy);
    }
    copies
}
