//! Bringing every segment to where the membership and the settings say that it should be.
//!
//! Catching up, replacing, removing, reshaping and rebalancing are all this one job.

use super::jobs::{Findings, Job, Jobs, Pass, Situation};
use super::scrub::Scrubber;
use super::segment_repair::{Care, SegmentRepair};
use super::sweep::Sweeper;
use crate::base::error::Result;
use crate::base::text::count;
use crate::catalog::{Catalog, until};
use crate::pool::{Contents, Joining, Members, Placer, Pool, Redundancy, Repairer, Segment, SegmentId};
use crate::reclaim::{Deleter, Reclaim};
use crate::storage::{Committer, Flusher, Pace, Storage, WriteBuffers};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Free space never stands still, so a rebalance could otherwise chase it without end.
const BALANCING_PASSES_MAX: u32 = 6;

pub(crate) struct RepairJob {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    flusher: Arc<Flusher>,
    committer: Arc<Committer>,
    pace: Arc<Pace>,
    deleter: Arc<Deleter>,
    members: Arc<Members>,
    contents: Arc<Contents>,
    redundancy: Arc<Redundancy>,
    placer: Arc<Placer>,
    repairer: Arc<Repairer>,
    joining: Arc<Joining>,
    jobs: Arc<Jobs>,
    segments: Arc<SegmentRepair>,
    sweeper: Sweeper,
    scrubber: Scrubber,
}

impl RepairJob {
    pub(super) fn new(
        pool: &Pool,
        storage: &Storage,
        reclaim: &Reclaim,
        jobs: &Arc<Jobs>,
        segments: &Arc<SegmentRepair>,
        sweeper: Sweeper,
        scrubber: Scrubber,
    ) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            flusher: Arc::clone(&storage.flusher),
            committer: Arc::clone(&storage.committer),
            pace: Arc::clone(&storage.pace),
            deleter: Arc::clone(&reclaim.deleter),
            members: Arc::clone(&pool.members),
            contents: Arc::clone(&pool.contents),
            redundancy: Arc::clone(&pool.redundancy),
            placer: Arc::clone(&pool.placer),
            repairer: Arc::clone(&pool.repairer),
            joining: Arc::clone(&pool.joining),
            jobs: Arc::clone(jobs),
            segments: Arc::clone(segments),
            sweeper,
            scrubber,
        }
    }

    /// Does all the repair and scrubbing that is due, or returns early if the pool changes.
    pub(crate) fn round(&self) -> Result<()> {
        let situation = self.jobs.situation();
        let unswept = self.jobs.unswept(&situation);
        if !unswept.is_empty() {
            self.sweeper.sweep(&unswept.iter().filter_map(|&id| self.members.attached(id)).collect::<Vec<_>>())?;
            self.jobs.note_swept(&unswept);
        }
        self.repair_what_reads_met()?;
        if self.jobs.wants_repair(&situation) {
            let mut findings = Findings::default();
            match self.repair_all(&situation, &mut findings) {
                Ok(Pass::Complete) => {}
                Ok(Pass::Interrupted) => {
                    self.jobs.interrupt();
                    return Ok(());
                }
                Err(error) => findings.error = Some(error.to_string()),
            }
            self.jobs.end_repair(situation.clone(), findings);
        }
        self.scrubber.round(&situation)
    }

    fn repair_what_reads_met(&self) -> Result<()> {
        while let Some(id) = self.repairer.next_damaged().filter(|_| !self.pace.is_stopping()) {
            let mut findings = Findings::default();
            let repaired = self.segments.repair(id, Care::Verify, &mut findings);
            // Only now, since the repair's own reads meet the same damage.
            self.repairer.forget_damage(id);
            repaired?;
            if findings.shards > 0 {
                log::info!(
                    "segment {:x}: a read met damage, and the repair wrote {}",
                    id.0,
                    count(findings.shards as usize, "shard")
                );
            }
            self.jobs.note_losses(&findings);
        }
        Ok(())
    }

    fn repair_all(&self, situation: &Situation, findings: &mut Findings) -> Result<Pass> {
        // A segment that is being stored may have been placed by the old membership or settings.
        let placed = self.buffers.claims();
        self.flusher.flush_until(|buffers| buffers.claims().iter().all(|set| !placed.contains(set)))?;
        let mut balancing_passes = 0;
        while let Some(job) = self.jobs.repair_due() {
            balancing_passes += u32::from(job == Job::Rebalance);
            let shards_before = findings.shards;
            findings.unrepaired = 0;
            if self.pass(job, situation, findings)? == Pass::Interrupted {
                return Ok(Pass::Interrupted);
            }
            self.deleter.delete_dead()?;
            let _lock = self.deleter.lock();
            if self.jobs.has_new_request(situation) {
                return Ok(Pass::Interrupted);
            }
            let is_stalled = findings.shards == shards_before;
            if (is_stalled || balancing_passes >= BALANCING_PASSES_MAX) && self.jobs.is_rebalancing() {
                self.catalog.record(|transaction| transaction.end_rebalance());
            }
            let retired = self.joining.retire_emptied();
            self.committer.commit()?;
            for attached in &retired {
                self.joining.let_go(attached);
            }
            if is_stalled {
                break;
            }
        }
        Ok(Pass::Complete)
    }

    /// One visit to each segment that needs it, those with the fewest losses to spare first.
    fn pass(&self, job: Job, situation: &Situation, findings: &mut Findings) -> Result<Pass> {
        let (layout, is_rebalancing) = (self.contents.settings().shape.id, self.jobs.is_rebalancing());
        let level_if_due = |segment: &Segment| {
            let is_due =
                segment.record.layout != layout || is_rebalancing || !self.placer.repair_moves(segment).is_empty();
            is_due.then(|| self.redundancy.losses_to_spare(segment))
        };
        let (mut levels, mut total_bytes, mut last) = (BTreeSet::new(), 0, SegmentId(0));
        self.catalog.each_segment(SegmentId(0), |segment| {
            if let Some(level) = level_if_due(segment) {
                levels.insert(level);
                total_bytes += segment.record.len;
                last = segment.id;
            }
            Ok(until(self.pace.is_stopping()))
        })?;
        self.jobs.begin(job, 0, total_bytes);
        for level in levels {
            self.catalog.each_segment(SegmentId(0), |segment| {
                if level_if_due(segment) == Some(level) {
                    self.pace.giving_way(|| self.segments.repair(segment.id, Care::Move, findings))?;
                    self.jobs.advance(segment.record.len);
                }
                Ok(until(segment.id >= last || self.jobs.has_news(situation)))
            })?;
            if self.jobs.has_news(situation) {
                break;
            }
        }
        Ok(if self.jobs.has_news(situation) { Pass::Interrupted } else { Pass::Complete })
    }
}
