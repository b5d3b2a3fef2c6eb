//! Comparing what disks hold with what they should: after a mount, and when a disk returns.
//!
//! Shards that no segment claims were left by a crash, or died while the disk was away. Shards that
//! are claimed and absent mean that the disk was rolled back or tampered with.

use crate::base::error::Result;
use crate::fs::Fs;
use crate::fs::schema::Table;
use crate::pool::{AttachedDisk, Pool, Segment, ShardSetId};
use std::collections::BTreeSet;

impl Fs {
    pub(super) fn sweep(&self, attached_disks: &[AttachedDisk]) -> Result<()> {
        let listings: Vec<_> = attached_disks.iter().map(Pool::shard_folders).collect();
        let mut folders: BTreeSet<u64> =
            listings.into_iter().filter_map(|listing| listing.wait().ok()).flatten().collect();
        let mut next = Some(0);
        while let Some(first) = next {
            let found = self.state.read().tree.list::<()>(Table::File.starting(first), 1)?;
            let folder = found.first().map(|(key, ())| ShardSetId(key.1).folder());
            folders.extend(folder);
            next = folder.and_then(|folder| ShardSetId::in_folder(folder).1.0.checked_add(1));
        }
        folders
            .into_iter()
            .take_while(|_| !self.is_stopping())
            .try_for_each(|folder| self.sweep_folder(attached_disks, folder))?;
        self.reap()
    }

    fn sweep_folder(&self, attached_disks: &[AttachedDisk], folder: u64) -> Result<()> {
        let mut pending_deletes = self.maintenance.deletes.lock();
        // Segments are stored all the while. Only one recorded before the listing must be in it,
        // and only a file that is unclaimed after the listing is garbage.
        let (first, last) = ShardSetId::in_folder(folder);
        let recorded = self.state.read().tree.list::<()>(first.key()..=last.key(), usize::MAX)?;
        let pending: Vec<_> = attached_disks.iter().map(|attached| self.pool.shards_in(attached, folder)).collect();
        let mut listings: Vec<_> = attached_disks
            .iter()
            .zip(pending)
            .filter_map(|(attached, files)| Some((attached, files.wait().ok()?)))
            .collect();

        for (key, ()) in recorded {
            let Some(segment) = self.state.read().segment_of_file(ShardSetId(key.1))? else { continue };
            let mut amended = Segment::clone(&segment);
            for (attached, files) in &mut listings {
                let Some(slot) = segment.record.disks.iter().position(|&disk| disk == attached.id) else { continue };
                if !files.remove(&segment.record.shard_set) && !segment.record.missing.contains(&slot) {
                    amended.record.missing.push(slot);
                    attached.queue.count_damage();
                }
            }
            if amended.record != segment.record {
                self.supersede(&mut pending_deletes, &segment, &amended);
            }
        }
        let being_written: Vec<_> = self.state.read().buffers.sealed.iter().filter_map(|buffer| buffer.claim).collect();
        for (attached, files) in listings {
            // Reaping looks once more, and spares any that has been recorded by then.
            pending_deletes
                .0
                .extend(files.into_iter().filter(|file| !being_written.contains(file)).map(|file| (attached.id, file)));
        }
        Ok(())
    }
}
