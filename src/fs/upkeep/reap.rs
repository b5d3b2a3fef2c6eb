//! Deleting shards that nothing refers to any more.

use crate::base::error::Result;
use crate::fs::Fs;
use crate::pool::{DiskId, FileId, Segment, SegmentId};
use std::sync::Arc;
use std::time::Duration;

/// Shards that the state in memory has let go of, and that the durable state may still need.
#[derive(Default)]
pub(super) struct Doomed(pub Vec<(DiskId, FileId)>);

impl Doomed {
    /// Adds the shards of `old` that `new` does not keep.
    pub(super) fn supersede(&mut self, old: &Segment, new: Option<&Segment>) {
        let kept = |disk: &DiskId| {
            new.is_some_and(|new| new.record.file == old.record.file && new.record.disks.contains(disk))
        };
        self.0.extend(old.record.disks.iter().filter(|disk| !kept(disk)).map(|&disk| (disk, old.record.file)));
    }
}

impl Fs {
    /// Drops the segments that have died, and deletes every doomed shard.
    pub(in crate::fs) fn reap(&self) -> Result<()> {
        self.reap_holding(&mut self.upkeep.maintenance.lock())
    }

    pub(super) fn reap_holding(&self, doomed: &mut Doomed) -> Result<()> {
        let emptied = std::mem::take(&mut self.state.write().emptied);
        for id in emptied {
            self.change(|state| {
                if state.usage(id)? == 0
                    && let Some(dead) = state.segment(id)?
                {
                    state.swap_segment(Some(&dead), None);
                    doomed.supersede(&dead, None);
                }
                Ok(())
            })?;
        }
        if doomed.0.is_empty() {
            return Ok(());
        }
        self.commit()?;
        self.pool.confirm_tenancy()?;
        let earlier_reads = std::mem::take(&mut self.state.write().pin);
        while Arc::strong_count(&earlier_reads) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
        // A shard may have moved away and back again since it was doomed.
        let mut unused = Vec::new();
        for &(disk, file) in &doomed.0 {
            if !self.segment_of_file(file)?.is_some_and(|segment| segment.record.disks.contains(&disk)) {
                unused.push((disk, file));
            }
        }
        doomed.0.clear();
        self.pool.remove_shards(unused);
        self.pool.measure_space();
        self.state.write().refresh();
        Ok(())
    }

    pub(super) fn segment_of_file(&self, file: FileId) -> Result<Option<Arc<Segment>>> {
        let state = self.state.read();
        state.tree.get::<SegmentId>(file.key())?.map_or(Ok(None), |id| state.segment(id))
    }
}
