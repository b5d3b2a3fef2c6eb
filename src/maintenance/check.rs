//! Checking a filesystem without changing it, and naming the files that are damaged.

use super::damage::DamageFinder;
use super::jobs::Outcome;
use crate::base::error::Result;
use crate::catalog::{Catalog, Flow};
use crate::disk::Condition;
use crate::pool::{Contents, Members, Pool, Repairer, SegmentId, Totals};
use crate::storage::{Committer, Storage, WriteBuffers};
use std::collections::BTreeSet;
use std::sync::Arc;

const LISTED_MAX: usize = 1000;

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    pub inodes: u64,
    pub checked_bytes: u64,
    /// Shards on present disks that are damaged or yet to be written.
    pub bad_shards: u64,
    /// Damaged copies of labels, journals and runs.
    pub bad_copies: u64,
    pub damaged_files: Vec<String>,
    /// Records that contradict each other, or cannot be read.
    pub inconsistencies: Vec<String>,
}

impl Verdict {
    pub(crate) fn complain(&mut self, complaint: String) {
        if self.inconsistencies.len() < LISTED_MAX {
            self.inconsistencies.push(complaint);
        }
    }
}

pub(crate) struct Checker {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    committer: Arc<Committer>,
    members: Arc<Members>,
    contents: Arc<Contents>,
    repairer: Arc<Repairer>,
    damage: Arc<DamageFinder>,
}

impl Checker {
    pub(super) fn new(pool: &Pool, storage: &Storage, damage: &Arc<DamageFinder>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            committer: Arc::clone(&storage.committer),
            members: Arc::clone(&pool.members),
            contents: Arc::clone(&pool.contents),
            repairer: Arc::clone(&pool.repairer),
            damage: Arc::clone(damage),
        }
    }

    /// Reads all metadata and every shard. `progress` is told the bytes done and the total.
    pub(crate) fn check(&self, progress: impl FnMut(u64, u64)) -> Verdict {
        let mut verdict = Verdict::default();
        let at_opening: u64 =
            self.members.attached_disks().iter().map(|attached| attached.queue.errors().checksum).sum();
        verdict.bad_copies = at_opening.max(self.committer.verify_runs() as u64);
        let buffered_len = |id| self.buffers.with_bytes(id, |bytes| bytes.len() as u64);
        let inodes = self.catalog.read().verify(buffered_len, &mut |complaint| verdict.complain(complaint));
        let segments = self.check_segments(&mut verdict, progress);
        verdict.inodes = *inodes.as_ref().unwrap_or(&0);
        if let Err(error) = inodes.and(segments) {
            verdict.complain(error.to_string());
        }
        verdict
    }

    /// What a scrub can do for a pool that must not be written: verify, and name the damaged files.
    /// Nothing if the pool can be scrubbed properly.
    pub(crate) fn scrub_without_writing(&self) -> Option<Outcome> {
        if !self.committer.is_halted() {
            return None;
        }
        let mut verdict = Verdict::default();
        if let Err(error) = self.check_segments(&mut verdict, |_, _| ()) {
            verdict.complain(error.to_string());
        }
        let mut unfinished = verdict.inconsistencies;
        if !self.members.absentees().is_empty() {
            unfinished.push(self.members.describe_absentees());
        }
        if verdict.bad_shards > 0 || !unfinished.is_empty() {
            let why =
                if self.committer.is_dormant() { "only half of the pool is here" } else { "the pool is read-only" };
            unfinished.push(format!("{why}, so nothing was repaired"));
        }
        Some(Outcome {
            checked_bytes: verdict.checked_bytes,
            shards: 0,
            damaged_files: verdict.damaged_files,
            unfinished,
        })
    }

    fn check_segments(&self, verdict: &mut Verdict, mut progress: impl FnMut(u64, u64)) -> Result<()> {
        let (mut totals, mut damaged) = (Totals::default(), BTreeSet::new());
        let (membership, total_bytes) = (self.members.membership(), self.contents.totals().stored_bytes());
        self.catalog.each_segment(SegmentId(0), |segment| {
            totals.add(segment);
            let record = &segment.record;
            let members: BTreeSet<_> = record.disks.iter().filter(|&&disk| membership.member(disk).is_some()).collect();
            let owner = self.catalog.read().segment_of(record.shard_set)?.map(|owner| owner.id);
            if members.len() != record.disks.len() || owner != Some(segment.id) {
                verdict.complain(format!("the record of segment {:x} does not match the pool", segment.id.0));
            }
            let is_present =
                |slot: &usize| self.members.condition(record.disks[*slot]).is_some_and(Condition::readable);
            let bad =
                self.repairer.verify(segment).len() + record.missing.iter().filter(|slot| is_present(slot)).count();
            let absent = (0..record.disks.len()).filter(|slot| !is_present(slot)).count();
            verdict.bad_shards += bad as u64;
            if bad + absent > segment.shape.layout.tolerance {
                damaged.extend(self.damage.files_hit(segment)?);
            }
            verdict.checked_bytes += record.len;
            progress(verdict.checked_bytes, total_bytes);
            Ok(Flow::Continue(()))
        })?;
        if totals != *self.contents.totals() {
            verdict.complain("the totals of segments are out of step".into());
        }
        verdict.damaged_files = self.catalog.paths_of(&damaged)?;
        Ok(())
    }
}
