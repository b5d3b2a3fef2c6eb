//! Making everything so far durable: data first, then the metadata that points at it.

use super::buffer::Buffers;
use super::space::Need;
use super::{Fs, State};
use crate::base::error::{Error, Kind, Result};
use crate::meta::{Cut, Log, Merging};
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

impl State {
    /// On small disks the changes must also fit in the space kept for them, once encoded.
    fn memory_limit(&self) -> usize {
        MEMORY_BYTES.min(self.budget.journal.saturating_mul(3) as usize)
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        self.tree.uncut_memory() >= self.memory_limit()
    }

    pub(super) fn memory_is_full(&self) -> bool {
        self.tree.uncut_memory() >= 2 * self.memory_limit() || self.tree.memory() >= MEMORY_BYTES_MAX
    }
}

impl Fs {
    /// `fsync`. When this returns, all that was done before it survives a power cut.
    pub(crate) fn sync(&self) -> Result<()> {
        if self.is_dormant() {
            return Ok(());
        }
        match self.commit() {
            // What has been deleted may be enough.
            Err(error) if error.kind() == Kind::NoSpace => {
                if let Err(cause) = self.remove_orphans().and_then(|()| self.finish_trims()) {
                    log::debug!("not all that was deleted could be freed: {cause}");
                }
                self.reap().and_then(|()| self.commit())
            }
            outcome => outcome,
        }
    }

    /// The same for background work, which may hold the maintenance lock.
    pub(super) fn commit(&self) -> Result<()> {
        self.commit_by(Route::Usual)
    }

    /// A commit that also empties the journal, if the disks have space for that.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.commit_by(Route::Checkpoint)
    }

    /// For background work, between its transactions.
    pub(super) fn limit_memory(&self) -> Result<()> {
        let due = self.state.read().wants_checkpoint();
        if due { self.free_memory(Need::Reshaping) } else { Ok(()) }
    }

    /// For a long removal, before each page. It checkpoints early, so that users find memory free.
    pub(super) fn admit_page(&self) -> Result<()> {
        self.admit(Need::Nothing)?;
        let state = self.state.read();
        let is_due = state.tree.uncut_memory() >= state.memory_limit().min(MEMORY_BYTES / 4);
        drop(state);
        if is_due
            && !self.checkpoint_has_just_failed()
            && let Err(error) = self.checkpoint()
        {
            log::debug!("a removal goes on without a checkpoint: {error}");
        }
        Ok(())
    }

    /// Writes the changes in memory out, or refuses a change that would add to them without bound.
    pub(super) fn free_memory(&self, need: Need) -> Result<()> {
        let may_overrun = || matches!(need, Need::Nothing) && self.state.read().tree.memory() < MEMORY_BYTES_MAX;
        if self.checkpoint_has_just_failed() && may_overrun() {
            return Ok(());
        }
        let outcome = self.commit();
        let failure = self.checkpoint_failure.lock().as_ref().map(|(_, error)| error.clone());
        match outcome.err().or(failure.filter(|_| self.state.read().memory_is_full())) {
            Some(error) if error.kind() == Kind::NoSpace && may_overrun() => Ok(()),
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    fn checkpoint_has_just_failed(&self) -> bool {
        let failure = self.checkpoint_failure.lock();
        failure
            .as_ref()
            .is_some_and(|(when, error)| error.kind() == Kind::NoSpace && when.elapsed() < CHECKPOINT_BACKOFF)
    }

    fn commit_by(&self, route: Route) -> Result<()> {
        let began = Instant::now();
        if !self.pool.options.read_only {
            let mut log = self.log.lock();
            let backs_off = route == Route::Usual && self.checkpoint_has_just_failed() && log.room_at_most().is_some();
            if let Err(error) = self.store_changes(&mut log, if backs_off { Route::Journal } else { route }) {
                *self.checkpoint_failure.lock() = Some((Instant::now(), error.clone()));
                return Err(error);
            }
        }
        self.last_commit.note_success(began);
        *self.maintenance.commit_failure.lock() = None;
        Ok(())
    }

    fn store_changes(&self, log: &mut Log, mut route: Route) -> Result<()> {
        let mut has_fallen_back = false;
        loop {
            // `fsync` has no EROFS for a file that was written; what is lost is an I/O error.
            self.pool.check_writable().map_err(|error| Error::io(error.to_string()))?;
            let gate = self.gate.write();
            if self.state.write().buffers.seal_if_large() {
                self.flushing.raise();
            }
            self.flush_until(Buffers::can_be_staged)?;
            let mut state = self.state.write();
            let is_due = state.wants_checkpoint() || state.tree.is_rearranged();
            state.stage();
            let room = match route {
                Route::Usual if !is_due => log.room(state.budget.journal),
                Route::Usual | Route::Checkpoint => None,
                Route::Journal => log.room_at_most(),
            };
            let cut = state.tree.cut(room);
            drop((state, gate));
            match cut {
                Cut::Nothing => return Ok(()),
                Cut::Changes(record) if log.append(&record) => return Ok(()),
                Cut::Changes(_) => route = Route::Checkpoint,
                Cut::Checkpoint(snapshot) => match log.checkpoint(&snapshot) {
                    Ok(run) => {
                        self.state.write().tree.thaw(run);
                        drop(snapshot);
                        *self.checkpoint_failure.lock() = None;
                        log.collect();
                        self.state.write().refresh();
                        return Ok(());
                    }
                    Err(error) => {
                        self.state.write().tree.unfreeze(snapshot);
                        // An append needs far less space than a run.
                        if has_fallen_back || error.kind() != Kind::NoSpace || log.room_at_most().is_none() {
                            return Err(error);
                        }
                        *self.checkpoint_failure.lock() = Some((Instant::now(), error));
                        (route, has_fallen_back) = (Route::Journal, true);
                    }
                },
            }
        }
    }

    /// Merges metadata runs if that is worth it. True if it did.
    pub(super) fn compact(&self, goal: Merging) -> Result<bool> {
        let _alone = self.compacting.lock();
        let Some(compaction) = self.state.read().tree.plan_compaction(goal) else { return Ok(false) };
        let merged = compaction.run()?;
        self.state.write().tree.install(&compaction, merged);
        drop(compaction);
        self.checkpoint().map(|()| true)
    }
}
