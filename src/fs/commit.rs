//! Making everything so far durable: data first, then the metadata that points at it.

use super::buffer::Buffers;
use super::{Fs, State};
use crate::base::error::{Error, Result};
use crate::meta::Cut;

/// A checkpoint starts when the changes in memory reach this, and writers wait at twice as much.
const MEMORY_BYTES: usize = 24 << 20;

impl State {
    /// On small disks the changes must also fit in the space kept for them, once encoded.
    fn memory_limit(&self) -> usize {
        MEMORY_BYTES.min(self.budget.journal.saturating_mul(3) as usize)
    }

    pub(super) fn wants_checkpoint(&self) -> bool {
        self.tree.memory() >= self.memory_limit()
    }

    pub(super) fn memory_is_full(&self) -> bool {
        self.tree.memory() >= 2 * self.memory_limit()
    }
}

impl Fs {
    /// When this returns, all that was done before it survives a power cut.
    pub(crate) fn commit(&self) -> Result<()> {
        self.commit_as(false)
    }

    /// A commit that also empties the journal.
    pub(super) fn checkpoint(&self) -> Result<()> {
        self.commit_as(true)
    }

    pub(super) fn limit_memory(&self) -> Result<()> {
        let due = self.state.read().wants_checkpoint();
        if due { self.commit() } else { Ok(()) }
    }

    fn commit_as(&self, checkpoint: bool) -> Result<()> {
        let began = std::time::Instant::now();
        self.store_changes(checkpoint)?;
        self.last_commit.note_success(began);
        *self.upkeep.commit_failure.lock() = None;
        Ok(())
    }

    fn store_changes(&self, mut checkpoint: bool) -> Result<()> {
        if self.pool.options.read_only {
            return Ok(());
        }
        let mut log = self.log.lock();
        loop {
            // `fsync` has no EROFS for a file that was written; what is lost is an I/O error.
            self.pool.check_writable().map_err(|error| Error::io(error.to_string()))?;
            let gate = self.gate.write();
            if self.state.write().buffers.seal_if_large() {
                self.flushing.raise();
            }
            self.flush_until(Buffers::can_be_staged)?;
            let mut state = self.state.write();
            checkpoint |= state.wants_checkpoint();
            state.stage();
            let room = log.room(state.budget.journal).filter(|_| !checkpoint);
            let cut = state.tree.cut(room);
            drop((state, gate));
            match cut {
                Cut::Nothing => return Ok(()),
                Cut::Changes(record) if log.append(&record) => return Ok(()),
                Cut::Changes(_) => checkpoint = true,
                Cut::Checkpoint(snapshot) => {
                    let run = log.checkpoint(&snapshot)?;
                    self.state.write().tree.thaw(run);
                    drop(snapshot);
                    log.collect();
                    self.state.write().refresh();
                    return Ok(());
                }
            }
        }
    }

    /// Merges metadata runs if that is worth it. True if it did.
    pub(super) fn compact(&self, idle: bool) -> Result<bool> {
        let _alone = self.compacting.lock();
        let Some(compaction) = self.state.read().tree.plan_compaction(idle) else { return Ok(false) };
        let merged = compaction.run()?;
        self.state.write().tree.install(&compaction, merged);
        drop(compaction);
        self.commit().map(|()| true)
    }
}
