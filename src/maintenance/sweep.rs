//! Comparing what disks hold with what they should: after a mount, and when a disk returns.
//!
//! Shards that no segment claims were left by a crash, or died while the disk was away. Shards that
//! are claimed and absent mean that the disk was rolled back or tampered with.

use crate::base::error::{Result, Tolerate};
use crate::catalog::Catalog;
use crate::pool::{AttachedDisk, Pool, Repairer, Segment, Shard, ShardSetId};
use crate::reclaim::{Deleter, Reclaim};
use crate::storage::{Pace, Storage, WriteBuffers};
use std::collections::BTreeSet;
use std::sync::Arc;

pub(super) struct Sweeper {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    pace: Arc<Pace>,
    deleter: Arc<Deleter>,
    repairer: Arc<Repairer>,
}

/// What one disk holds in one folder.
struct Listing<'a> {
    attached: &'a AttachedDisk,
    sets: BTreeSet<ShardSetId>,
}

impl Sweeper {
    pub(super) fn new(pool: &Pool, storage: &Storage, reclaim: &Reclaim) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            pace: Arc::clone(&storage.pace),
            deleter: Arc::clone(&reclaim.deleter),
            repairer: Arc::clone(&pool.repairer),
        }
    }

    pub(super) fn sweep(&self, disks: &[AttachedDisk]) -> Result<()> {
        for folder in self.folders(disks)? {
            if self.pace.is_stopping() {
                break;
            }
            self.sweep_folder(disks, folder)?;
        }
        self.deleter.delete_dead()
    }

    /// The folders that the disks have, and those that they should have.
    fn folders(&self, disks: &[AttachedDisk]) -> Result<BTreeSet<u64>> {
        let mut folders = BTreeSet::new();
        for listing in disks.iter().map(Repairer::shard_folders).collect::<Vec<_>>() {
            folders.extend(listing.wait().tolerate("listing the folders of shards").unwrap_or_default());
        }
        let mut first = Some(0);
        while let Some(from) = first {
            let found = self.catalog.read().shard_sets(ShardSetId(from), ShardSetId(u64::MAX), 1)?;
            let Some(folder) = found.first().map(|set| set.folder()) else { break };
            folders.insert(folder);
            first = ShardSetId::in_folder(folder).end().0.checked_add(1);
        }
        Ok(folders)
    }

    fn sweep_folder(&self, disks: &[AttachedDisk], folder: u64) -> Result<()> {
        let mut lock = self.deleter.lock();
        // Segments are stored all the while. Only one recorded before the listing must be in it,
        // and only a file that is unclaimed after the listing is garbage.
        let ids = ShardSetId::in_folder(folder);
        let recorded = self.catalog.read().shard_sets(*ids.start(), *ids.end(), usize::MAX)?;
        let pending: Vec<_> = disks.iter().map(|attached| self.repairer.shards_in(attached, folder)).collect();
        let mut listings = Vec::new();
        for (attached, sets) in disks.iter().zip(pending) {
            listings.extend(sets.wait().tolerate("listing shards").map(|sets| Listing { attached, sets }));
        }

        for set in recorded {
            let Some(segment) = self.catalog.read().segment_of(set)? else { continue };
            let mut amended = Segment::clone(&segment);
            for Listing { attached, sets } in &mut listings {
                let Some(slot) = segment.record.disks.iter().position(|&disk| disk == attached.id) else { continue };
                let is_there = sets.remove(&set);
                if !is_there && !segment.record.missing.contains(&slot) {
                    amended.record.missing.push(slot);
                    attached.queue.count_damage(format_args!("the shard {} is gone", set.name()));
                }
            }
            lock.replace(&segment, &amended);
        }
        let being_written = self.buffers.claims();
        for Listing { attached, sets } in listings {
            let unclaimed = sets.into_iter().filter(|set| !being_written.contains(set));
            lock.discard(unclaimed.map(|set| Shard { disk: attached.id, set }));
        }
        Ok(())
    }
}
