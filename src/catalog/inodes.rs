//! Inodes, the list of those without a name, and the counters.

use super::keys::{CountersKey, InodeKey, OrphanKey, TableKey};
use super::records::{Counters, Ino, Inode};
use super::store::{PAGE, Transaction, View};
use crate::base::error::{Result, fail};

/// About what an inode takes in a run.
const INODE_BYTES: usize = 64;

impl View {
    pub(crate) fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        let Some(mut inode) = self.get(InodeKey { ino })? else { return Ok(None) };
        if inode.kind() == libc::S_IFREG {
            inode.reserved = self.reserved_for(ino)?;
        }
        Ok(Some(inode))
    }

    pub(crate) fn inode(&self, ino: Ino) -> Result<Inode> {
        self.find_inode(ino)?.map_or_else(|| fail(libc::ENOENT), Ok)
    }

    pub(crate) fn directory(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        if inode.is_directory() { Ok(inode) } else { fail(libc::ENOTDIR) }
    }

    pub(crate) fn is_orphan(&self, ino: Ino) -> Result<bool> {
        Ok(self.get(OrphanKey { ino })?.is_some())
    }

    /// A page of orphans, from `first` on.
    pub(crate) fn orphans(&self, first: Ino) -> Result<Vec<Ino>> {
        Ok(self.keys(OrphanKey { ino: first }.onwards(), PAGE)?.into_iter().map(|key| key.ino).collect())
    }

    pub(crate) fn counters(&self) -> Result<Counters> {
        Ok(self.get(CountersKey)?.unwrap_or_default())
    }
}

impl Transaction<'_> {
    pub(super) fn count(&mut self, change: impl FnOnce(&mut Counters)) -> Result<Counters> {
        let mut counters = self.counters()?;
        change(&mut counters);
        self.put(CountersKey, &counters);
        Ok(counters)
    }

    /// The number of a new inode, which the caller must store.
    pub(crate) fn new_ino(&mut self) -> Result<Ino> {
        let counters = self.count(|counters| {
            counters.last_inode += 1;
            counters.inodes += 1;
        })?;
        Ok(Ino(counters.last_inode))
    }

    pub(crate) fn skip_inode_numbers(&mut self, count: u64) -> Result<()> {
        self.count(|counters| counters.last_inode += count).map(drop)
    }

    pub(crate) fn put_inode(&mut self, ino: Ino, inode: &Inode) {
        self.put(InodeKey { ino }, inode);
    }

    /// Changes an inode, and returns it as it then is.
    pub(crate) fn amend(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) -> Result<Inode> {
        let mut inode = self.inode(ino)?;
        change(&mut inode);
        self.put_inode(ino, &inode);
        Ok(inode)
    }

    pub(crate) fn add_orphan(&mut self, ino: Ino) {
        self.put(OrphanKey { ino }, &());
    }

    pub(crate) fn remove_orphan(&mut self, ino: Ino) {
        self.delete(OrphanKey { ino });
    }

    /// For an orphan that has nothing else left.
    pub(super) fn delete_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        assert!(inode.links == 0, "inode {} would be deleted while it has a name", ino.0);
        self.note_dead_record(inode.target.len() + INODE_BYTES);
        self.delete(InodeKey { ino });
        self.remove_orphan(ino);
        self.count(|counters| counters.inodes = counters.inodes.saturating_sub(1)).map(drop)
    }
}
