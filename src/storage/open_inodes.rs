//! Which inodes the kernel still refers to, and which it may have mapped.
//!
//! Invariant: a lookup is counted while the catalogue's lock is held, so an inode cannot be removed
//! between being found and being counted.

use crate::catalog::Ino;
use parking_lot::Mutex;
use std::collections::{HashMap, HashSet};

pub(crate) struct OpenInodes(Mutex<Table>);

#[derive(Default)]
struct Table {
    lookup_counts: HashMap<Ino, u64>,
    /// Inodes in use whose last name is gone.
    nameless: HashSet<Ino>,
    /// Files that are open for reading and writing, and so perhaps mapped.
    mappable: HashMap<Ino, Mappable>,
    /// Whether there may be orphans that nobody uses.
    has_unused_orphans: bool,
}

#[derive(Default)]
struct Mappable {
    opens: u32,
    /// The user has set the modification time since the last `write`.
    is_time_pinned: bool,
}

impl Default for OpenInodes {
    /// A crash may have left orphans.
    fn default() -> Self {
        Self(Mutex::new(Table { has_unused_orphans: true, ..Table::default() }))
    }
}

impl OpenInodes {
    pub(crate) fn count_lookup(&self, ino: Ino) {
        *self.0.lock().lookup_counts.entry(ino).or_default() += 1;
    }

    /// For an inode that has no name. False if nobody uses it, so that it may not be found again.
    pub(crate) fn count_lookup_if_in_use(&self, ino: Ino) -> bool {
        let mut table = self.0.lock();
        let Some(lookups) = table.lookup_counts.get_mut(&ino) else { return false };
        *lookups += 1;
        true
    }

    pub(crate) fn is_in_use(&self, ino: Ino) -> bool {
        self.0.lock().lookup_counts.contains_key(&ino)
    }

    /// Takes lookups back. Returns the inode if it is now an orphan that nobody uses.
    pub(crate) fn forget(&self, ino: Ino, count: u64) -> Option<Ino> {
        let table = &mut *self.0.lock();
        if let Some(lookups) = table.lookup_counts.get_mut(&ino)
            && *lookups > count
        {
            *lookups -= count;
            return None;
        }
        table.lookup_counts.remove(&ino);
        if table.lookup_counts.capacity() > 8 * table.lookup_counts.len().max(4096) {
            table.lookup_counts.shrink_to_fit();
        }
        table.nameless.take(&ino)
    }

    /// When the kernel lets go of everything at once.
    pub(crate) fn forget_all(&self) {
        *self.0.lock() = Table { has_unused_orphans: true, ..Table::default() };
    }

    pub(crate) fn note_nameless(&self, ino: Ino) {
        let mut table = self.0.lock();
        if table.lookup_counts.contains_key(&ino) {
            table.nameless.insert(ino);
        } else {
            table.has_unused_orphans = true;
        }
    }

    pub(crate) fn note_unused_orphan(&self) {
        self.0.lock().has_unused_orphans = true;
    }

    /// Whether there may be orphans to remove; true once only.
    pub(crate) fn take_unused_orphans(&self) -> bool {
        std::mem::take(&mut self.0.lock().has_unused_orphans)
    }

    pub(crate) fn open_mappable(&self, ino: Ino) {
        self.0.lock().mappable.entry(ino).or_default().opens += 1;
    }

    pub(crate) fn close_mappable(&self, ino: Ino) {
        let mut table = self.0.lock();
        let Some(file) = table.mappable.get_mut(&ino) else { return };
        file.opens -= 1;
        if file.opens == 0 {
            table.mappable.remove(&ino);
        }
    }

    /// Whether the kernel may hold changes to the file that it has not sent yet.
    pub(crate) fn may_be_mapped(&self, ino: Ino) -> bool {
        self.0.lock().mappable.contains_key(&ino)
    }

    /// Keeps mapped pages that are written back later from changing the modification time.
    pub(crate) fn pin_time(&self, ino: Ino) {
        if let Some(file) = self.0.lock().mappable.get_mut(&ino) {
            file.is_time_pinned = true;
        }
    }

    pub(crate) fn unpin_time(&self, ino: Ino) {
        if let Some(file) = self.0.lock().mappable.get_mut(&ino) {
            file.is_time_pinned = false;
        }
    }

    pub(crate) fn is_time_pinned(&self, ino: Ino) -> bool {
        self.0.lock().mappable.get(&ino).is_some_and(|file| file.is_time_pinned)
    }
}
