//! Disks: a narrow trait, the directory behind it, and a queue and health for each.
//!
//! Invariants:
//! - A file is written front to back and never overwritten; it is replaced only by a rename.
//! - Only a disk's own workers make a call that may block on it, so a hung disk holds nothing else.

mod backlog;
mod call;
pub(crate) mod device;
mod directory;
mod disk_set;
pub(crate) mod filler;
pub(crate) mod frame;
mod health;
mod pulse;
mod queue;
mod readers;
mod reconnect;
mod remote;
pub(crate) mod reserve;
#[cfg(test)]
pub(crate) mod sim;
mod space;
mod statistics;
pub(crate) mod store;
#[cfg(test)]
mod tests;
mod witness;
mod writer;

pub(crate) use call::{Access, Pending, Priority};
pub(crate) use directory::Directory;
pub(crate) use disk_set::DiskSet;
pub(crate) use health::{Condition, Errors};
pub(crate) use queue::{DiskQueue, Turn};
pub(crate) use statistics::Statistics;

use std::io;

/// What a disk says of the filesystem that holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    pub free: u64,
    pub total: u64,
    /// Nothing where the number of files has no limit of its own.
    pub inodes: Option<Inodes>,
    /// Equal for disks that draw on the same free space.
    pub device: u64,
    /// False for network and FUSE filesystems, which another host may be using too.
    pub local: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inodes {
    pub free: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    Exclusive,
    Shared,
    Released,
}

/// Files under relative names such as `data/1f/7c0`. Folders come into being with their first file.
pub(crate) trait Disk: Send + Sync {
    /// Fills `out`, short only at the end of the file.
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize>;

    /// Fills `out` if that is certain not to block.
    fn read_at_once(&self, _name: &str, _offset: u64, _out: &mut [u8]) -> bool {
        false
    }

    /// Whether a connection lies beneath. When one breaks, reads can end early or yield zeros, with
    /// no error.
    fn is_remote(&self) -> bool {
        false
    }

    /// Starts an empty file. Fails if the name is taken.
    fn create(&self, name: &str) -> io::Result<()>;

    /// Adds bytes at `offset`, which is the end of a file from [`Disk::create`] that is still open.
    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes the bytes of an open file durable, though not its name.
    fn sync(&self, name: &str) -> io::Result<()>;

    /// Makes, cuts or lengthens a file whose bytes mean nothing. If the disk is full, the file keeps
    /// what it could get.
    fn resize(&self, name: &str, len: u64) -> io::Result<()>;

    /// Ends the writing of a file.
    fn close(&self, name: &str);

    /// Makes the names in a folder durable. The top folder is `""`.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;

    /// False if [`Disk::sync_folder`] may succeed without doing anything. A name is then made
    /// durable by syncing the file that has it.
    fn syncs_folders(&self) -> bool {
        false
    }

    /// A file that is open for writing stays so, under its new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file or an empty folder. One that is absent is no error.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// The names in a folder; none if a folder below the top is absent.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    fn len(&self, name: &str) -> io::Result<u64>;

    fn space(&self) -> io::Result<Space>;

    /// Sets [`Space::device`] from now on, where the pool has found out more than the disk can tell.
    fn assign_space_id(&self, _id: u64) {}

    /// Fails if a file could not be read now, as far as that shows without waking the disk.
    fn check_readable(&self, _name: &str) -> io::Result<()> {
        Ok(())
    }

    /// Fails if a file could not be written now, as far as that shows without waking the disk.
    fn check_writable(&self, _name: &str) -> io::Result<()> {
        Ok(())
    }

    /// Drops what is cached of one file, so that reads see the medium.
    fn forget(&self, _name: &str) {}

    /// Closes every file and the lock, and from now on closes each file as soon as it has been
    /// read. The filesystem beneath can then be unmounted.
    fn let_go(&self) {}

    /// Undoes [`Disk::let_go`], but for the lock.
    fn take_back(&self) {}

    /// False if another process of this host holds a conflicting lock. Where the filesystem has no
    /// locks this succeeds, and the lease alone keeps writers apart.
    fn lock(&self, _lock: Lock) -> bool {
        true
    }
}
