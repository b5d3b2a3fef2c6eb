//! Bringing one segment to where the membership and the settings say that it should be.
//!
//! Invariant: the old shards stay until the new ones are durable and a commit refers to them.

use super::damage::DamageFinder;
use super::jobs::Findings;
use crate::base::error::{Result, Tolerate};
use crate::catalog::Catalog;
use crate::pool::{
    Contents, Epochs, Move, Placer, Pool, Rebuilt, Redundancy, Repairer, Segment, SegmentId, Shard, ShardSetId,
    Writability, Writer,
};
use crate::reclaim::{Cleaner, Deleter, Evacuation, Reclaim, SegmentLock};
use crate::storage::{Accounts, Committer, Step, Storage};
use std::sync::Arc;

const DAMAGED_FILES_MAX: usize = 100_000;
const PENDING_DELETES_MAX: usize = 64;

/// What is done for a segment, beside writing the shards that are missing or on a leaving disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Care {
    /// It is reshaped or rebalanced, if that is due.
    Move,
    /// Every shard is read, and those that are damaged are rewritten.
    Verify,
}

pub(crate) struct SegmentRepair {
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    cleaner: Arc<Cleaner>,
    damage: Arc<DamageFinder>,
    contents: Arc<Contents>,
    epochs: Arc<Epochs>,
    placer: Arc<Placer>,
    redundancy: Arc<Redundancy>,
    repairer: Arc<Repairer>,
    writability: Arc<Writability>,
    writer: Arc<Writer>,
}

impl SegmentRepair {
    pub(super) fn new(pool: &Pool, storage: &Storage, reclaim: &Reclaim, damage: &Arc<DamageFinder>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            deleter: Arc::clone(&reclaim.deleter),
            cleaner: Arc::clone(&reclaim.cleaner),
            damage: Arc::clone(damage),
            contents: Arc::clone(&pool.contents),
            epochs: Arc::clone(&pool.epochs),
            placer: Arc::clone(&pool.placer),
            redundancy: Arc::clone(&pool.redundancy),
            repairer: Arc::clone(&pool.repairer),
            writability: Arc::clone(&pool.writability),
            writer: Arc::clone(&pool.writer),
        }
    }

    pub(crate) fn repair(&self, id: SegmentId, care: Care, findings: &mut Findings) -> Result<()> {
        let lock = &mut self.deleter.lock();
        self.writability.check()?;
        let Some(segment) = self.catalog.read().segment(id)? else { return Ok(()) };
        let is_in_old_layout = segment.record.layout != self.contents.settings().shape.id;
        let mut moves = self.placer.repair_moves(&segment);
        if care == Care::Verify {
            for slot in self.repairer.verify(&segment) {
                let to = segment.record.disks[slot];
                log::debug!("segment {:x}: its shard on disk {to} is damaged", id.0);
                if moves.iter().all(|planned| planned.slot != slot) {
                    moves.push(Move { slot, to });
                }
            }
        } else if moves.is_empty() && !is_in_old_layout && self.catalog.read().is_rebalancing()? {
            moves = self.placer.balancing_moves(&segment);
        }
        if !moves.is_empty() {
            self.rebuild(lock, &segment, &moves, findings)?;
        } else if is_in_old_layout && care == Care::Move {
            self.reshape(lock, &segment, findings)?;
        }
        // Old shards go promptly, since the space may be needed for the next new ones.
        let is_tight = self.accounts.room(&self.catalog.read()) < 8 * segment.record.len;
        if is_tight || lock.pending_count() >= PENDING_DELETES_MAX {
            lock.delete_pending()?;
        }
        self.committer.limit_memory()
    }

    fn rebuild(
        &self,
        lock: &mut SegmentLock<'_>,
        segment: &Arc<Segment>,
        moves: &[Move],
        findings: &mut Findings,
    ) -> Result<()> {
        // The last commit may still count on a shard that an earlier move left there, under the same name.
        if moves.iter().any(|planned| lock.is_pending(Shard { disk: planned.to, set: segment.record.shard_set })) {
            lock.delete_pending()?;
        }
        let Some(Rebuilt { segment: rebuilt, shards_written }) =
            self.repairer.rebuild(segment, moves).tolerate("rebuilding a segment")
        else {
            return self.salvage(lock, segment, findings);
        };
        findings.shards += shards_written as u64;
        findings.unrepaired += u64::from(shards_written < moves.len());
        lock.replace(segment, &rebuilt);
        Ok(())
    }

    /// The old shards stay unless the new ones survive as many further losses, or all that they can.
    fn reshape(&self, lock: &mut SegmentLock<'_>, old: &Arc<Segment>, findings: &mut Findings) -> Result<()> {
        let Some(bytes) = self.repairer.read_segment(old).tolerate("reading a segment to reshape it") else {
            return self.salvage(lock, old, findings);
        };
        let new = self.writer.write_segment(old.id, ShardSetId(self.epochs.fresh_id()), &bytes)?;
        let redundancy = &self.redundancy;
        if redundancy.losses_to_spare(&new) < redundancy.losses_to_spare(old) && !new.record.missing.is_empty() {
            lock.discard(new.shards());
            findings.unrepaired += 1;
        } else {
            findings.shards += new.record.disks.len() as u64;
            lock.replace(old, &new);
        }
        Ok(())
    }

    /// For a segment that cannot be decoded whole: notes the files that are hit, and if there are
    /// none, moves what is live to a new segment.
    fn salvage(&self, lock: &mut SegmentLock<'_>, segment: &Arc<Segment>, findings: &mut Findings) -> Result<()> {
        let hit = self.damage.files_hit(segment)?;
        if hit.is_empty() && self.cleaner.evacuate(lock, &[segment.id], Evacuation::Forced)? == Step::Worked {
            findings.shards += segment.record.disks.len() as u64;
        } else {
            findings.unrepaired += 1;
            findings.damaged.extend(hit.into_iter().take(DAMAGED_FILES_MAX.saturating_sub(findings.damaged.len())));
        }
        Ok(())
    }
}
