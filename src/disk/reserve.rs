//! Files that hold space back, so that labels and metadata can be written on a disk that others fill.
//!
//! Invariant: ordinary commits leave a floor, so there is always room to mount and to delete.
//! What is drawn and not used is taken back at once, before others can take it.

use super::{Disk, filler, store};
use crate::base::error::Tolerate;
use std::io;

pub(super) const BYTES_FILE: &str = "reserve";
pub(crate) const BYTES: u64 = 256 << 10;
pub(crate) const FLOOR_BYTES: u64 = 128 << 10;
/// A write first gets this much, and then twice as much each time that it fails again.
pub(super) const FIRST_STEP_BYTES: u64 = 16 << 10;
/// On a mirror, as long as the run that the journal will become. A checkpoint deletes it.
const RUN_FILE: &str = "meta/reserve";
/// Empty files that hold inodes.
const INODE_FILES: [&str; 6] = ["reserve.1", "reserve.2", "reserve.3", "reserve.4", "reserve.5", "reserve.6"];
/// A mount needs a lease, a label, a run and a journal.
const FLOOR_INODES: usize = 4;
pub(crate) const INODES: u64 = 2 + INODE_FILES.len() as u64;

/// How much of the reserve a write may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Draw {
    AboveFloor,
    /// For a write that gives the space back, or without which none can be freed.
    All,
}

pub(crate) fn is_part(name: &str) -> bool {
    name == BYTES_FILE || name == RUN_FILE || INODE_FILES.contains(&name)
}

/// Takes back as much of the reserve as the disk has room for. Fails if that is not all of it.
pub(crate) fn top_up(disk: &dyn Disk) -> io::Result<()> {
    let is_whole = disk.len(BYTES_FILE).is_ok_and(|len| len >= BYTES);
    let grown = if is_whole { Ok(()) } else { disk.resize(BYTES_FILE, BYTES) };
    for name in INODE_FILES {
        if disk.len(name).is_err() {
            disk.resize(name, 0)?;
        }
    }
    grown
}

/// Adds to what a mirror holds back for its next run. It is not synced, since only its size matters.
pub(crate) fn extend_for_run(disk: &dyn Disk, offset: u64, len: usize) -> io::Result<()> {
    if disk.len(BYTES_FILE)? < BYTES {
        return Err(io::Error::other("the disk has nothing to spare"));
    }
    if offset == 0 {
        store::begin(disk, RUN_FILE)?;
    }
    disk.append(RUN_FILE, offset, &filler::bytes(len))
}

/// Runs a write, and again with less in reserve for as long as the disk is full.
pub(crate) fn drawing_on(disk: &dyn Disk, draw: Draw, write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let is_refused = |outcome: &io::Result<()>| outcome.as_ref().is_err_and(store::is_full);
    let mut outcome = write();
    if !is_refused(&outcome) {
        return outcome;
    }
    for step in steps(disk, draw) {
        match step {
            Step::Shrink(len) => disk.resize(BYTES_FILE, len)?,
            Step::Remove(name) => disk.remove(name)?,
        }
        outcome = write();
        if !is_refused(&outcome) {
            break;
        }
    }
    top_up(disk).tolerate("taking back the reserve");
    outcome
}

enum Step {
    Shrink(u64),
    Remove(&'static str),
}

/// What can be given up, in the order that is likely to help.
fn steps(disk: &dyn Disk, draw: Draw) -> Vec<Step> {
    let (floor_bytes, floor_inodes) = match draw {
        Draw::AboveFloor => (FLOOR_BYTES, FLOOR_INODES),
        Draw::All => (0, 0),
    };
    let mut for_bytes = Vec::new();
    let (mut len, mut step) = (disk.len(BYTES_FILE).unwrap_or(0), FIRST_STEP_BYTES);
    while len > floor_bytes {
        len = len.saturating_sub(step).max(floor_bytes);
        step *= 2;
        for_bytes.push(Step::Shrink(len));
    }
    if draw == Draw::All && disk.len(RUN_FILE).is_ok() {
        for_bytes.push(Step::Remove(RUN_FILE));
    }
    let present = INODE_FILES.into_iter().filter(|name| disk.len(name).is_ok());
    let for_inodes = present.skip(floor_inodes).map(Step::Remove);
    if disk.space().is_ok_and(|space| space.inodes.is_some_and(|inodes| inodes.free == 0)) {
        for_inodes.chain(for_bytes).collect()
    } else {
        for_bytes.into_iter().chain(for_inodes).collect()
    }
}
