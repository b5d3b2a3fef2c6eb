//! Making everything so far durable: data first, then the metadata that points at it.
//!
//! Invariants:
//! - One commit runs at a time. It holds the log from its cut until that is stored or taken back.
//! - At the cut, every buffered byte is in shards or is staged in the same cut.
//! - The changes in memory are bounded, even while checkpoints fail.

use super::accounts::Accounts;
use super::activity::Activity;
use super::buffers::WriteBuffers;
use super::flush::Flusher;
use super::pace::Step;
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::waiting;
use crate::catalog::{Catalog, View};
use crate::disk::reserve::Draw;
use crate::meta::{Cut, Log, MergeGoal};
use crate::pool::{Epochs, Monitor, Pool, Redundancy, Writability};
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A checkpoint starts when the changes in memory reach this, and writers wait at twice as much.
const MEMORY_BYTES: usize = 24 << 20;
/// While checkpoints fail, removals go on until this, since they may be what lets one succeed.
const MEMORY_BYTES_MAX: usize = 3 * MEMORY_BYTES;
/// After a checkpoint has found no space, commits go to the journal for this long if they can.
const CHECKPOINT_BACKOFF: Duration = Duration::from_secs(2);

/// Where a commit goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// The journal, unless a checkpoint is due.
    Usual,
    Checkpoint,
    /// The journal, however long it has grown.
    Journal,
}

/// What a change does to the pool, which decides how much memory it may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Growth {
    Adds,
    Removes,
}

pub(crate) struct Committer {
    epochs: Arc<Epochs>,
    is_read_only: bool,
    monitor: Arc<Monitor>,
    redundancy: Arc<Redundancy>,
    writability: Arc<Writability>,
    catalog: Arc<Catalog>,
    activity: Arc<Activity>,
    buffers: Arc<WriteBuffers>,
    accounts: Arc<Accounts>,
    flusher: Arc<Flusher>,
    compacting: Mutex<()>,
    log: Mutex<Log>,
    /// Writers of data share it. A commit takes it alone, so that it can catch up with them.
    gate: RwLock<()>,
    trouble: Mutex<Trouble>,
}

#[derive(Default)]
struct Trouble {
    /// Until a checkpoint succeeds.
    failure: Option<Failure>,
    /// For `status`, until a commit succeeds.
    explanation: Option<String>,
}

struct Failure {
    when: Instant,
    error: Error,
}

impl Committer {
    pub(super) fn new(
        pool: &Pool,
        log: Log,
        catalog: &Arc<Catalog>,
        activity: &Arc<Activity>,
        buffers: &Arc<WriteBuffers>,
        accounts: &Arc<Accounts>,
        flusher: &Arc<Flusher>,
    ) -> Self {
        Self {
            epochs: Arc::clone(&pool.epochs),
            is_read_only: pool.options.read_only,
            monitor: Arc::clone(&pool.monitor),
            redundancy: Arc::clone(&pool.redundancy),
            writability: Arc::clone(&pool.writability),
            catalog: Arc::clone(catalog),
            activity: Arc::clone(activity),
            buffers: Arc::clone(buffers),
            accounts: Arc::clone(accounts),
            flusher: Arc::clone(flusher),
            compacting: Mutex::default(),
            log: log.into(),
            gate: RwLock::default(),
            trouble: Mutex::default(),
        }
    }

    /// When this returns, all that was done before it survives a power cut.
    pub(crate) fn commit(&self) -> Result<()> {
        self.commit_by(Route::Usual)
    }

    /// A commit that also empties the journal, if the disks have space for that.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.commit_by(Route::Checkpoint)
    }

    /// Merges metadata runs if that is worth it.
    pub(crate) fn compact(&self, goal: MergeGoal) -> Result<Step> {
        let _alone = self.compacting.lock();
        let Some(compaction) = self.catalog.restructure(|tree| tree.plan_compaction(goal)) else {
            return Ok(Step::Idle);
        };
        let merged = compaction.run()?;
        self.catalog.restructure(|tree| tree.install(&compaction, merged));
        drop(compaction);
        self.checkpoint()?;
        Ok(Step::Worked)
    }

    /// Reads every copy of the runs, and returns how many are damaged.
    pub(crate) fn verify_runs(&self) -> usize {
        let verify = self.catalog.restructure(|tree| tree.verifier());
        verify()
    }

    /// Keeps commits away, for work on the log itself.
    pub(crate) fn lock_log(&self) -> MutexGuard<'_, Log> {
        self.log.lock()
    }

    /// Held while data is written, so that no commit falls inside a write.
    pub(crate) fn enter_gate(&self) -> Result<RwLockReadGuard<'_, ()>> {
        if let Some(entered) = self.gate.try_read() {
            return Ok(entered);
        }
        waiting::allow()?;
        Ok(self.gate.read())
    }

    /// Whether this is half of a pool whose epoch is put off, since users have nothing to store.
    /// The other half may have been mounted by itself, and an epoch here would then split the pool.
    pub(crate) fn is_dormant(&self) -> bool {
        self.epochs.is_due() && self.redundancy.is_half() && !self.activity.has_unstored_changes()
    }

    /// Whether background work must leave the pool as it is.
    pub(crate) fn is_halted(&self) -> bool {
        // The accounts learn of lost disks up to a second late.
        let is_unwritable = self.accounts.require_changeable().is_err() || self.writability.check().is_err();
        is_unwritable || !self.has_epoch() || self.is_dormant()
    }

    /// Why commits are failing, while they are.
    pub(crate) fn failure(&self) -> Option<String> {
        self.trouble.lock().explanation.clone()
    }

    pub(crate) fn explain_failure(&self, explanation: String) {
        self.trouble.lock().explanation = Some(explanation);
    }

    /// On small disks the changes must also fit in the space kept for them, once encoded.
    fn memory_limit(&self) -> usize {
        MEMORY_BYTES.min(self.accounts.budget().journal.saturating_mul(3) as usize)
    }

    pub(crate) fn wants_checkpoint(&self, view: &View) -> bool {
        view.footprint().uncut_memory >= self.memory_limit()
    }

    pub(crate) fn memory_is_full(&self, view: &View) -> bool {
        let footprint = view.footprint();
        footprint.uncut_memory >= 2 * self.memory_limit() || footprint.memory >= MEMORY_BYTES_MAX
    }

    /// Holds a change back until the pool is writable and there is memory for it, or refuses it.
    pub(crate) fn admit(&self, growth: Growth) -> Result<()> {
        self.accounts.require_changeable()?;
        if self.is_dormant() {
            // The other half may have come back a moment ago, with changes that this one lacks.
            waiting::allow()?;
            self.monitor.search();
            self.accounts.refresh(&self.catalog.read());
            self.accounts.require_changeable()?;
        }
        let memory_is_full = self.memory_is_full(&*self.catalog.view()?);
        if memory_is_full {
            waiting::allow()?;
            self.free_memory(growth)?;
        }
        Ok(())
    }

    /// Whether segments can be made, which takes an epoch of this mount's own.
    pub(crate) fn has_epoch(&self) -> bool {
        self.epochs.has_ids()
    }

    /// Begins the epoch that half of a pool has put off. It is for a change that is sure to be made.
    pub(crate) fn require_epoch(&self) -> Result<()> {
        if self.has_epoch() {
            return Ok(());
        }
        waiting::allow()?;
        self.commit()
    }

    /// For a long removal, before each page. It checkpoints early, so that users find memory free.
    pub(crate) fn admit_page(&self) -> Result<()> {
        self.admit(Growth::Removes)?;
        let memory = self.catalog.read().footprint().uncut_memory;
        if memory >= self.memory_limit().min(MEMORY_BYTES / 4) && !self.has_just_lacked_space() {
            self.checkpoint().tolerate("a checkpoint during a removal");
        }
        Ok(())
    }

    /// For other background work, between its transactions.
    pub(crate) fn limit_memory(&self) -> Result<()> {
        let is_due = self.wants_checkpoint(&self.catalog.read());
        if is_due { self.free_memory(Growth::Adds) } else { Ok(()) }
    }

    /// Writes the changes in memory out, or refuses a change that would add to them without bound.
    fn free_memory(&self, growth: Growth) -> Result<()> {
        let may_overrun = || growth == Growth::Removes && self.catalog.read().footprint().memory < MEMORY_BYTES_MAX;
        if self.has_just_lacked_space() && may_overrun() {
            return Ok(());
        }
        let mut outcome = self.commit();
        // A commit that fell back on the journal has freed nothing.
        if outcome.is_ok()
            && self.memory_is_full(&self.catalog.read())
            && let Some(failure) = &self.trouble.lock().failure
        {
            outcome = Err(failure.error.clone());
        }
        match outcome {
            Err(error) if error.kind() == Kind::NoSpace && may_overrun() => Ok(()),
            outcome => outcome,
        }
    }

    fn has_just_lacked_space(&self) -> bool {
        let is_recent = |failure: &Failure| failure.when.elapsed() < CHECKPOINT_BACKOFF;
        self.trouble
            .lock()
            .failure
            .as_ref()
            .is_some_and(|failure| failure.error.kind() == Kind::NoSpace && is_recent(failure))
    }

    fn note_failure(&self, error: &Error) {
        self.trouble.lock().failure = Some(Failure { when: Instant::now(), error: error.clone() });
    }

    fn commit_by(&self, route: Route) -> Result<()> {
        let began = Instant::now();
        if !self.is_read_only {
            let mut log = self.log.lock();
            let backs_off = route == Route::Usual && self.has_just_lacked_space() && log.room_at_most().is_some();
            if let Err(error) = self.store_changes(&mut log, if backs_off { Route::Journal } else { route }) {
                self.note_failure(&error);
                return Err(error);
            }
            self.catalog.settle();
        }
        self.activity.note_commit(began);
        if self.trouble.lock().explanation.take().is_some() {
            log::info!("commits succeed again");
        }
        Ok(())
    }

    /// Takes all changes so far, once their data is in shards or small enough to go with them.
    fn cut(&self, log: &Log, route: Route) -> Result<Cut> {
        let _gate = self.gate.write();
        self.buffers.seal_if_large();
        self.flusher.flush_until(WriteBuffers::can_be_staged)?;
        Ok(self.catalog.record_and_restructure(
            |transaction| {
                let wants_checkpoint = self.wants_checkpoint(transaction);
                self.buffers.stage(transaction);
                transaction.note_cut();
                wants_checkpoint
            },
            |tree, wants_checkpoint| {
                let is_due = wants_checkpoint || tree.is_rearranged();
                tree.cut(match route {
                    Route::Usual if !is_due => log.room(self.accounts.budget().journal),
                    Route::Usual | Route::Checkpoint => None,
                    Route::Journal => log.room_at_most(),
                })
            },
        ))
    }

    fn store_changes(&self, log: &mut Log, mut route: Route) -> Result<()> {
        let mut has_fallen_back = false;
        loop {
            // `fsync` has no EROFS for a file that was written; what is lost is an I/O error.
            self.writability.check().map_err(|error| Error::io(error.to_string()))?;
            let checkpoint = match self.cut(log, route)? {
                Cut::Nothing => return Ok(()),
                Cut::Changes(record) => {
                    if log.append(&record, Draw::AboveFloor).tolerate("appending to the journal").is_some() {
                        return Ok(());
                    }
                    route = Route::Checkpoint;
                    continue;
                }
                Cut::Checkpoint(checkpoint) => checkpoint,
            };
            match log.checkpoint(&checkpoint, log.draw_for(&checkpoint)) {
                Ok(run) => {
                    self.catalog.restructure(|tree| tree.finish_checkpoint(run));
                    drop(checkpoint);
                    self.trouble.lock().failure = None;
                    log.collect();
                    self.accounts.refresh(&self.catalog.read());
                    return Ok(());
                }
                Err(error) => {
                    self.catalog.restructure(|tree| tree.abandon_checkpoint(checkpoint));
                    // An append needs far less space than a run.
                    if has_fallen_back || error.kind() != Kind::NoSpace || log.room_at_most().is_none() {
                        return Err(error);
                    }
                    log::debug!("the journal goes on, since a checkpoint failed: {error}");
                    self.note_failure(&error);
                    (route, has_fallen_back) = (Route::Journal, true);
                }
            }
        }
    }
}
