//! Deleting shards that nothing refers to any more.

use crate::base::error::{Kind, Result};
use crate::fs::Fs;
use crate::pool::{DiskId, Segment, SegmentId, ShardSetId};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

/// Shards that the state in memory has let go of, and that the durable state may still need.
#[derive(Default)]
pub(super) struct PendingDeletes(pub Vec<(DiskId, ShardSetId)>);

impl PendingDeletes {
    /// Adds the shards of `old` that `new` does not keep.
    pub(super) fn supersede(&mut self, old: &Segment, new: Option<&Segment>) {
        let kept = |disk: &DiskId| {
            new.is_some_and(|new| new.record.shard_set == old.record.shard_set && new.record.disks.contains(disk))
        };
        self.0.extend(old.record.disks.iter().filter(|disk| !kept(disk)).map(|&disk| (disk, old.record.shard_set)));
    }
}

/// The segments that are deleted under one hold of the maintenance lock.
const SEGMENTS_PER_ROUND: usize = 256;

impl Fs {
    /// Drops the segments that have died, and deletes every doomed shard.
    pub(in crate::fs) fn reap(&self) -> Result<()> {
        self.reap_until(|| self.is_stopping())
    }

    /// Asks `enough` between rounds.
    pub(super) fn reap_until(&self, enough: impl Fn() -> bool) -> Result<()> {
        // Segments that are emptied meanwhile are left, or a busy pool could keep this going for ever.
        let rounds = self.state.read().emptied.len().div_ceil(SEGMENTS_PER_ROUND).max(1);
        for _ in 0..rounds {
            self.reap_round(&mut self.maintenance.deletes.lock())?;
            if enough() {
                break;
            }
        }
        Ok(())
    }

    fn reap_round(&self, pending_deletes: &mut PendingDeletes) -> Result<()> {
        let mut state = self.state.write();
        let emptied: Vec<_> = (0..SEGMENTS_PER_ROUND).map_while(|_| state.emptied.pop_first()).collect();
        drop(state);
        self.reap_these(pending_deletes, &emptied)
    }

    /// Drops those of `ids` that are dead, and deletes every doomed shard.
    pub(super) fn reap_these(&self, pending_deletes: &mut PendingDeletes, ids: &[SegmentId]) -> Result<()> {
        for &id in ids {
            self.change(|state| {
                if state.usage(id)? == 0
                    && let Some(dead) = state.segment(id)?
                {
                    state.swap_segment(Some(&dead), None);
                    pending_deletes.supersede(&dead, None);
                }
                Ok(())
            })?;
        }
        while !pending_deletes.0.is_empty() {
            let released = match self.commit() {
                Ok(()) => pending_deletes.0.iter().map(|&(_, file)| file).collect(),
                Err(error) if error.kind() == Kind::NoSpace => {
                    Some(self.commit_removals_alone(pending_deletes)?).filter(|files| !files.is_empty()).ok_or(error)?
                }
                Err(error) => return Err(error),
            };
            self.delete_shards(pending_deletes, &released)?;
        }
        Ok(())
    }

    /// Deletes the doomed shards of some files, which no durable state needs any more.
    fn delete_shards(&self, pending_deletes: &mut PendingDeletes, files: &BTreeSet<ShardSetId>) -> Result<()> {
        self.pool.confirm_tenancy()?;
        let earlier_reads = std::mem::take(&mut self.state.write().pin);
        while Arc::strong_count(&earlier_reads) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
        // A shard may have moved away and back again since it was doomed.
        let mut unused = Vec::new();
        for &(disk, file) in pending_deletes.0.iter().filter(|(_, file)| files.contains(file)) {
            if !self.state.read().segment_of_file(file)?.is_some_and(|segment| segment.record.disks.contains(&disk)) {
                unused.push((disk, file));
            }
        }
        pending_deletes.0.retain(|(_, file)| !files.contains(file));
        self.pool.remove_shards(unused);
        self.pool.measure_space();
        self.state.write().refresh();
        Ok(())
    }
}
