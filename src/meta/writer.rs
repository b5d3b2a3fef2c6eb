//! Streaming a run's file to several disks, dropping those that fail.
//!
//! A copy appears under its name only when it is whole and durable.

use super::fan_out::on_each;
use super::run_store::{LiveName, RunStore};
use crate::disk::frame::{STORED_UNIT, Salt, UNIT};
use crate::disk::reserve::{self, Draw};
use crate::disk::{Priority, store};
use crate::pool::AttachedDisk;
use std::sync::Arc;

const SEND_BYTES: usize = 1 << 20;
/// A long file is synced as it grows, so that no one call lasts long enough to look like a hang.
const UNSYNCED_BYTES_MAX: usize = 4 << 20;

/// What follows an append to the draft.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Then {
    Nothing,
    Sync,
    Promote,
}

pub(super) struct Writer {
    name: String,
    draft: LiveName,
    salt: Salt,
    draw: Draw,
    attached_disks: Vec<AttachedDisk>,
    pending: Vec<u8>,
    units: u64,
    unsynced_bytes: usize,
}

impl Writer {
    pub(super) fn new(
        run_store: &Arc<RunStore>,
        name: &str,
        salt: Salt,
        attached_disks: Vec<AttachedDisk>,
        draw: Draw,
    ) -> Self {
        let draft = run_store.keep_live(store::draft_of(name));
        Self {
            name: name.to_owned(),
            draft,
            salt,
            draw,
            attached_disks,
            pending: Vec::new(),
            units: 0,
            unsynced_bytes: 0,
        }
    }

    /// The payload bytes so far.
    pub(super) fn position(&self) -> u64 {
        self.units * UNIT as u64 + self.pending.len() as u64
    }

    pub(super) fn write(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= SEND_BYTES {
            let units = self.pending.len() / UNIT;
            let sync_is_due = self.unsynced_bytes + units * STORED_UNIT >= UNSYNCED_BYTES_MAX;
            self.send(units * UNIT, if sync_is_due { Then::Sync } else { Then::Nothing });
        }
    }

    /// The disks that now hold the file.
    pub(super) fn finish(mut self) -> Vec<AttachedDisk> {
        self.send(self.pending.len(), Then::Promote);
        self.attached_disks
    }

    fn send(&mut self, len: usize, then: Then) {
        assert!(then == Then::Promote || len.is_multiple_of(UNIT), "only the last unit of a run is padded");
        let stored = self.salt.frame(self.units, &self.pending[..len]);
        let offset = self.units * STORED_UNIT as u64;
        self.pending.drain(..len);
        self.units += len.div_ceil(UNIT) as u64;
        let mut earlier = 0;
        if then == Then::Nothing {
            self.unsynced_bytes += stored.len();
        } else {
            earlier = std::mem::take(&mut self.unsynced_bytes);
        }
        let (name, draft, draw) = (self.name.clone(), self.draft.as_str().to_owned(), self.draw);
        self.attached_disks = on_each(&self.attached_disks, Priority::Bulk, stored.len(), earlier, move |disk| {
            let written = reserve::drawing_on(disk, draw, || {
                if offset == 0 {
                    store::begin(disk, &draft)?;
                }
                disk.append(&draft, offset, &stored)?;
                match then {
                    Then::Nothing => Ok(()),
                    Then::Sync => disk.sync(&draft),
                    Then::Promote => store::promote(disk, &name),
                }
            });
            store::or_discard(disk, &draft, written)
        });
    }
}
