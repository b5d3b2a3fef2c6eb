//! What POSIX means: inodes, directories, extents and buffered writes, over the metadata store and
//! the pool. It knows nothing of FUSE, so it is tested without mounting.
//!
//! Invariants:
//! - Every operation is one transaction on the state, and a commit stores a prefix of them, data
//!   included. After a crash the filesystem is as it was at some moment since the last `fsync`.
//! - Shards are deleted only after a commit that no longer refers to them, and after every read
//!   that began before it.
//! - Locks are taken in this order: maintenance, compacting, log, gate, state, holds.

pub(crate) mod acl;
mod attributes;
mod buffer;
mod caller;
mod catalog;
pub(crate) mod check;
mod commit;
mod directory;
mod extent;
mod holds;
mod lifecycle;
mod namespace;
mod read;
mod readahead;
pub(crate) mod report;
pub(crate) mod schema;
mod set_id;
mod signal;
#[cfg(test)]
mod tests;
mod unstored;
pub(crate) mod upkeep;
mod write;
mod xattr;

pub(crate) use attributes::Update;
pub(crate) use caller::{Caller, SystemCall};
pub(crate) use lifecycle::{BLOCK_DEFAULT, Blueprint};
pub(crate) use namespace::{NewFile, Renaming, Whiteout};
pub(crate) use read::Reading;
pub(crate) use schema::{Ino, Inode, NAME_MAX, Time};
pub(crate) use set_id::SetIdLoss;
pub(crate) use write::{Allocation, Writing};
pub(crate) use xattr::XattrMode;

use crate::base::error::{Error, Result};
use crate::meta::{Log, Tree};
use crate::pool::{Budget, DiskId, LayoutId, Pool, SegmentId, Shape};
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

/// Held by a read from the moment it looks a segment up, so that the shards outlast it.
type Pin = Arc<()>;

struct State {
    tree: Tree,
    pool: Arc<Pool>,
    shapes: BTreeMap<LayoutId, Arc<Shape>>,
    buffers: buffer::Buffers,
    budget: Budget,
    /// Why changes are refused at present.
    fault: Option<Error>,
    pin: Pin,
    /// Segments whose last byte may have died.
    emptied: BTreeSet<SegmentId>,
    /// Counts events that may give the cleaner work.
    garbage_events: u64,
    last_activity: Instant,
    /// The last commit is under way, so nothing more may be acknowledged.
    closing: bool,
}

impl State {
    fn note_activity(&mut self) -> Result<()> {
        self.last_activity = Instant::now();
        if self.closing { fail(libc::EROFS) } else { Ok(()) }
    }
}

pub(crate) struct Fs {
    pub pool: Arc<Pool>,
    state: RwLock<State>,
    compacting: Mutex<()>,
    log: Mutex<Log>,
    /// Writers of data share it. A commit takes it alone, so that it can catch up with them.
    gate: RwLock<()>,
    /// Raised when a buffer is sealed, claimed or stored.
    flushing: signal::Signal,
    holds: Mutex<holds::Holds>,
    streams: readahead::Streams,
    upkeep: upkeep::Upkeep,
    last_commit: unstored::LastCommit,
    /// The disks' error counts when this mount began.
    past_errors: BTreeMap<DiskId, crate::disk::Errors>,
    /// The journal was damaged beyond repair, and this read-only mount shows an earlier state.
    has_gap: bool,
}

impl Fs {
    /// Runs one transaction. If it fails, the metadata is as before.
    fn change<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state.write();
        let outcome = operation(&mut state);
        if outcome.is_ok() {
            state.tree.keep()
        } else {
            state.tree.roll_back()
        }
        outcome
    }

    /// Runs a transaction that cannot fail.
    fn record(&self, operation: impl FnOnce(&mut State)) {
        let mut state = self.state.write();
        operation(&mut state);
        state.tree.keep();
    }

    /// Runs a user's transaction, which needs a writable pool, and room for what it `adds`.
    fn operate<T>(&self, adds: Option<u64>, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.admit(adds)?;
        self.change(|state| {
            state.note_activity()?;
            operation(state)
        })
    }
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::code(errno))
}
