//! Which inodes the kernel still refers to, and removing the nameless ones when it stops.

use super::catalog::PAGE;
use super::schema::{Ino, Table};
use super::{Fs, State};
use crate::base::error::Result;
use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

/// About what an inode takes in a run.
const INODE_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct LookupCounts {
    counts: HashMap<Ino, u64>,
    /// Held inodes whose last name is gone.
    nameless: HashSet<Ino>,
    /// Files open for reading and writing, and so perhaps mapped: how often, and whether the user
    /// has set the modification time since the last `write`.
    mappable: HashMap<Ino, (u32, bool)>,
    /// Whether the orphan table may list inodes that nobody holds.
    pub orphans_wait: bool,
}

impl LookupCounts {
    pub(super) fn take(&mut self, ino: Ino) {
        *self.counts.entry(ino).or_default() += 1;
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.counts.contains_key(&ino)
    }

    pub(super) fn note_nameless(&mut self, ino: Ino) {
        if self.is_held(ino) {
            self.nameless.insert(ino);
        } else {
            self.orphans_wait = true;
        }
    }

    pub(super) fn set_time_pinned(&mut self, ino: Ino, pinned: bool) {
        self.mappable.entry(ino).and_modify(|entry| entry.1 = pinned);
    }

    pub(super) fn is_time_pinned(&self, ino: Ino) -> bool {
        self.mappable.get(&ino).is_some_and(|entry| entry.1)
    }
}

impl State {
    /// Removes a page of an orphan's extents, and then the orphan. True once it is gone.
    fn dismantle(&mut self, ino: Ino) -> Result<bool> {
        let mut inode = self.inode(ino)?;
        if inode.links > 0 {
            return Ok(true);
        }
        if self.trim_of(ino)?.is_some() {
            return self.continue_trim(ino).map(|()| false);
        }
        self.trim(ino, &mut inode, 0..u64::MAX)?;
        if self.trim_of(ino)?.is_some() {
            self.tree.put(ino.key(), &inode);
            return Ok(false);
        }
        if inode.xattr_names > 0 {
            let mut xattrs = Vec::new();
            self.tree.scan(Table::Xattr.under(ino.0), |key, record| {
                xattrs.push((key, record.len()));
                Ok(ControlFlow::Continue(()))
            })?;
            for (key, len) in xattrs {
                self.tree.delete(key);
                self.tree.note_garbage(len);
            }
        }
        self.tree.note_garbage(inode.target.len() + INODE_BYTES);
        self.tree.delete(ino.key());
        self.tree.delete(Table::Orphan.key(ino.0, 0));
        self.count(|counters| counters.inodes = counters.inodes.saturating_sub(1)).map(|_| true)
    }
}

impl Fs {
    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        let mut holds = self.holds.lock();
        match holds.counts.get_mut(&ino) {
            Some(held) if *held > count => return *held -= count,
            _ => holds.counts.remove(&ino),
        };
        if holds.counts.capacity() > 8 * holds.counts.len().max(4096) {
            holds.counts.shrink_to_fit();
        }
        let nameless = holds.nameless.remove(&ino);
        drop(holds);
        // A large file is finished in the background.
        let dismantle = |state: &mut State| {
            if state.fault.is_some() || state.memory_is_full() { Ok(false) } else { state.dismantle(ino) }
        };
        if nameless && !self.change(dismantle).unwrap_or(false) {
            self.holds.lock().orphans_wait = true;
        }
    }

    /// Removes the orphans that nobody holds, such as those that a crash left.
    pub(super) fn remove_orphans(&self) -> Result<()> {
        if !std::mem::take(&mut self.holds.lock().orphans_wait) {
            return Ok(());
        }
        let sweep = || {
            let mut next = 0;
            loop {
                let page = self.state.read().tree.list::<()>(Table::Orphan.starting(next), PAGE)?;
                let Some((last, ())) = page.last() else { return Ok(()) };
                next = last.1 + 1;
                for (key, ()) in page {
                    let step = |state: &mut State| {
                        let spared = self.holds.lock().is_held(Ino(key.1)) || state.tree.get::<()>(key)?.is_none();
                        if spared { Ok(true) } else { state.dismantle(Ino(key.1)) }
                    };
                    loop {
                        self.admit_page()?;
                        if self.change(step)? {
                            break;
                        }
                        if self.state.read().emptied.len() >= PAGE {
                            self.reap()?;
                        }
                        if self.is_stopping() {
                            // The next mount goes on with a large file.
                            return Ok(());
                        }
                    }
                }
            }
        };
        sweep().inspect_err(|_| self.holds.lock().orphans_wait = true)
    }

    /// When the kernel lets go of everything at once.
    pub(super) fn forget_all(&self) {
        *self.holds.lock() = LookupCounts { orphans_wait: true, ..LookupCounts::default() };
    }

    /// Returns the handle that reads pass, so that a sequential reader can be recognised.
    pub(crate) fn open_file(&self, ino: Ino, mappable: bool) -> u64 {
        if mappable {
            self.holds.lock().mappable.entry(ino).or_default().0 += 1;
        }
        self.streams.new_handle() << 1 | u64::from(mappable)
    }

    /// Whether the kernel may hold changes to the file that it has not sent yet.
    pub(crate) fn may_be_mapped(&self, ino: Ino) -> bool {
        self.holds.lock().mappable.contains_key(&ino)
    }

    pub(crate) fn close_file(&self, ino: Ino, handle: u64) {
        self.streams.end(handle);
        let mappable = &mut self.holds.lock().mappable;
        match mappable.get_mut(&ino).filter(|_| handle & 1 == 1) {
            Some((1, _)) => drop(mappable.remove(&ino)),
            Some((opens, _)) => *opens -= 1,
            None => {}
        }
    }
}
