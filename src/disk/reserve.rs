//! Files that hold space back, so that labels and metadata can be written on a disk that others fill.

use super::{Disk, store};
use std::io;

pub(crate) const BYTES_FILE: &str = "reserve";
pub(crate) const BYTES: usize = 128 << 10;
/// On a mirror, as long as the run that the journal will become. A checkpoint deletes it.
const RUN_FILE: &str = "meta/reserve";
/// Empty files that hold inodes: a mount needs a lease, a label, a run and a journal.
const INODE_FILES: [&str; 5] = ["reserve.1", "reserve.2", "reserve.3", "reserve.4", "reserve.5"];
pub(crate) const INODES: u64 = 2 + INODE_FILES.len() as u64;

pub(crate) fn is_part(name: &str) -> bool {
    name == BYTES_FILE || name == RUN_FILE || INODE_FILES.contains(&name)
}

/// Bytes that no compressing filesystem can shrink.
pub(crate) fn filler(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Makes the files that are not there.
pub(crate) fn restore(disk: &dyn Disk) -> io::Result<()> {
    if disk.len(BYTES_FILE).is_ok() {
        return Ok(());
    }
    for name in INODE_FILES {
        store::begin(disk, name)?;
        disk.close(name);
    }
    store::put(disk, BYTES_FILE, &filler(BYTES))
}

/// Adds to what a mirror holds back for its next run. It is not synced, since only its size matters.
pub(crate) fn extend_for_run(disk: &dyn Disk, offset: u64, len: usize) -> io::Result<()> {
    // A disk that has had to give up its reserve has nothing to spare.
    disk.len(BYTES_FILE)?;
    if offset == 0 {
        store::begin(disk, RUN_FILE)?;
    }
    disk.append(RUN_FILE, offset, &filler(len))
}

/// Runs a write, and again with less in reserve for as long as the disk is full.
pub(crate) fn drawing_on(disk: &dyn Disk, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let mut outcome = write();
    for name in [BYTES_FILE, RUN_FILE].into_iter().chain(INODE_FILES) {
        if !outcome.as_ref().is_err_and(store::is_full) {
            break;
        }
        if disk.len(name).is_ok() {
            disk.remove(name)?;
            outcome = write();
        }
    }
    outcome
}
