//! What POSIX means: inodes, directories, extents and buffered writes, over the metadata store and
//! the pool. It knows nothing of FUSE, so it is tested without mounting.
//!
//! Invariants:
//! - Every operation is one transaction on the state, and a commit stores a prefix of them, data
//!   included. After a crash the filesystem is as it was at some moment since the last `fsync`.
//! - Shards are deleted only after a commit that no longer refers to them, and after every read
//!   that began before it.
//! - Locks are taken in this order: making room, maintenance, compacting, log, gate, state, holds.

pub(crate) mod acl;
mod allocate;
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
pub(crate) mod maintenance;
mod namespace;
mod read;
mod readahead;
pub(crate) mod report;
mod reservation;
pub(crate) mod schema;
mod set_id;
mod signal;
mod space;
#[cfg(test)]
mod tests;
mod trim;
mod unstored;
mod write;
pub(crate) mod writeback;
mod xattr;

pub(crate) use allocate::{Allocation, Size};
pub(crate) use attributes::Update;
pub(crate) use caller::{Caller, SystemCall};
pub(crate) use directory::Listed;
pub(crate) use lifecycle::{BLOCK_DEFAULT, Blueprint};
pub(crate) use namespace::{NewFile, Renaming, Whiteout};
pub(crate) use read::Reading;
pub(crate) use schema::{Ino, Inode, NAME_MAX, Time};
pub(crate) use set_id::SetIdLoss;
pub(crate) use write::Writing;
pub(crate) use xattr::XattrMode;

use crate::base::error::{Error, Kind, Result};
use crate::base::waiting;
use crate::meta::{Log, Tree};
use crate::pool::{Budget, DiskId, LayoutId, Pool, SegmentId, Shape};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a thread that may not wait for a disk waits for the state's lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(5);

/// Held by a read from the moment it looks a segment up, so that the shards outlast it.
type Pin = Arc<()>;

struct State {
    tree: Tree,
    pool: Arc<Pool>,
    shapes: BTreeMap<LayoutId, Arc<Shape>>,
    buffers: buffer::Buffers,
    budget: Budget,
    /// What was in use when the pool was last found full, or was mounted.
    high_water: u64,
    /// False while these tables are known to be empty, which saves a lookup for each file.
    may_have_reservations: bool,
    may_have_trims: bool,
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
        if self.closing { Err(Kind::ReadOnly.into()) } else { Ok(()) }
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
    holds: Mutex<holds::LookupCounts>,
    streams: readahead::Streams,
    maintenance: maintenance::Maintenance,
    failed_writebacks: writeback::WritebackLog,
    /// When a checkpoint last failed, and why, until one succeeds.
    checkpoint_failure: Mutex<Option<(Instant, Error)>>,
    last_commit: unstored::LastCommit,
    /// The disks' error counts when this mount began.
    past_errors: BTreeMap<DiskId, crate::disk::Errors>,
    /// The journal was damaged beyond repair, and this read-only mount shows an earlier state.
    has_gap: bool,
}

impl Fs {
    /// The state, for a user's request. Whoever has the lock may be reading metadata from a disk.
    fn view(&self) -> Result<RwLockReadGuard<'_, State>> {
        if waiting::is_forbidden() {
            self.state.try_read_for(LOCK_PATIENCE).ok_or_else(waiting::refusal)
        } else {
            Ok(self.state.read())
        }
    }

    /// Runs one transaction. If it fails, the metadata is as before.
    fn change<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = if waiting::is_forbidden() {
            self.state.try_write_for(LOCK_PATIENCE).ok_or_else(waiting::refusal)?
        } else {
            self.state.write()
        };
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

    /// Runs a user's transaction, which needs a writable pool, and the space that it needs.
    fn operate<T>(&self, need: space::Need, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.admit(need)?;
        self.change(|state| {
            state.note_activity()?;
            operation(state)
        })
    }
}

fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::posix(errno))
}
