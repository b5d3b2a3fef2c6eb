//! Bringing every segment to where the membership and the settings say that it should be.
//!
//! Catching up, replacing, removing, reshaping and rebalancing are all this one job.

use super::jobs::Findings;
use super::reap::PendingDeletes;
use crate::base::error::Result;
use crate::disk::{Condition, Priority};
use crate::fs::Fs;
use crate::fs::schema::Setting;
use crate::pool::{DiskId, Segment, SegmentId, ShardSetId};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Work that could not be done is tried again after this long, or when a disk comes online.
const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Free space never stands still, so a rebalance could otherwise chase it without end.
const BALANCING_PASSES_MAX: u32 = 6;
const DAMAGED_FILES_MAX: usize = 100_000;

impl Fs {
    fn online_disks(&self) -> BTreeSet<DiskId> {
        self.pool
            .attached_disks()
            .iter()
            .filter(|attached| attached.queue.condition() == Condition::Online)
            .map(|attached| attached.id)
            .collect()
    }

    fn is_balancing(&self) -> bool {
        matches!(self.state.read().tree.get::<()>(Setting::Balance.key()), Ok(Some(())))
    }

    /// The name of the most pressing kind of repairing that there is to do.
    pub(super) fn repair_due(&self) -> Option<&'static str> {
        let (totals, layout) = (self.pool.totals(), self.pool.settings().shape.id);
        if self.pool.membership().members.iter().any(|member| !member.stays()) {
            Some("rebuild")
        } else if totals
            .disks
            .iter()
            .any(|(&id, disk)| disk.missing > 0 && self.pool.condition(id) == Some(Condition::Online))
        {
            Some("catch-up")
        } else if totals.kinds.keys().any(|kind| kind.layout != layout) {
            Some("reshape")
        } else {
            self.is_balancing().then_some("rebalance")
        }
    }

    /// Whether a long job should stop and look again at what is most pressing.
    pub(super) fn watch_for_news(&self) -> impl Fn() -> bool {
        let look = || (self.maintenance.jobs.lock().requests, self.online_disks());
        let before = look();
        move || self.is_stopping() || look() != before
    }

    /// Does all the repairing and scrubbing that is due, or returns early if the pool changes.
    pub(in crate::fs) fn repair_round(&self) -> Result<()> {
        let news = self.watch_for_news();
        let online = self.online_disks();
        let mut job_state = self.maintenance.jobs.lock();
        let (request, answered) =
            (job_state.requests, job_state.repaired.as_ref().map_or(0, |(answered, _)| *answered));
        job_state.swept.retain(|disk| online.contains(disk));
        job_state.stuck.take_if(|(since, then)| since.elapsed() >= RETRY_AFTER || *then != online);
        let is_stuck = job_state.stuck.is_some();
        let unswept: Vec<_> =
            online.difference(&job_state.swept).filter_map(|&disk| self.pool.attached(disk)).collect();
        drop(job_state);

        if !unswept.is_empty() {
            self.sweep(&unswept)?;
            self.maintenance.jobs.lock().swept.extend(unswept.iter().map(|attached| attached.id));
        }
        self.repair_damaged()?;
        if request > answered || (!is_stuck && self.repair_due().is_some()) {
            let mut findings = Findings::default();
            let finished = self.repair_all(&mut findings, request, &news);
            self.maintenance.jobs.lock().end();
            if matches!(finished, Ok(false)) {
                return Ok(());
            }
            findings.error = finished.err().map(|error| error.to_string()).or(findings.error);
            self.note_losses(&findings);
            let mut outcome = self.conclude(findings, 0);
            let left = self.repair_due();
            outcome.unfinished.extend(
                left.map(|name| format!("the {name} is not finished; `batchfs status` shows what stands in its way")),
            );
            let mut job_state = self.maintenance.jobs.lock();
            job_state.stuck = left.map(|_| (Instant::now(), online));

            job_state.repaired = Some((request, outcome));
        }
        self.scrub_round(&news)
    }

    /// What cannot be read while a disk is away is not lost yet.
    fn note_losses(&self, findings: &Findings) {
        if !findings.damaged.is_empty() && self.pool.absentees().is_empty() {
            self.maintenance.jobs.lock().has_losses = true;
        }
    }

    /// Repairs the segments in which reads have met damage.
    pub(super) fn repair_damaged(&self) -> Result<()> {
        while let Some(id) = self.pool.next_damaged().filter(|_| !self.is_stopping()) {
            let mut findings = Findings::default();
            let repaired = self.repair_segment(id, true, &mut findings);
            // Only now, since the repairing's own reads meet the same damage.
            self.pool.forget_damage(id);
            repaired?;
            self.note_losses(&findings);
        }
        Ok(())
    }

    /// False if it was interrupted by news.
    fn repair_all(&self, findings: &mut Findings, request: u64, news: &impl Fn() -> bool) -> Result<bool> {
        // A segment that is being stored may have been placed by the old membership or settings.
        let placed: Vec<_> = self.state.read().buffers.sealed.iter().filter_map(|buffer| buffer.claim).collect();
        self.flush_until(|buffers| {
            buffers.sealed.iter().all(|buffer| buffer.claim.is_none_or(|file| !placed.contains(&file)))
        })?;
        let mut balancing_passes = 0;
        while let Some(name) = self.repair_due() {
            balancing_passes += u32::from(name == "rebalance");
            let before = findings.shards;
            findings.unrepaired = 0;
            if !self.repair_pass(name, findings, news)? {
                return Ok(false);
            }
            self.reap()?;
            let _maintenance = self.maintenance.deletes.lock();
            if self.maintenance.jobs.lock().requests != request {
                return Ok(false);
            }
            let stalled = findings.shards == before;
            if (stalled || balancing_passes >= BALANCING_PASSES_MAX) && self.is_balancing() {
                self.record(|state| state.tree.delete(Setting::Balance.key()));
            }
            let retired = self.pool.retire_emptied();
            self.commit()?;
            retired.iter().for_each(|attached| self.pool.let_go(attached));
            if stalled {
                break;
            }
        }
        Ok(true)
    }

    /// One visit to each segment that needs it, those with the fewest losses to spare first.
    fn repair_pass(&self, name: &str, findings: &mut Findings, news: &impl Fn() -> bool) -> Result<bool> {
        let (layout, balancing) = (self.pool.settings().shape.id, self.is_balancing());
        let spare = |segment: &Segment| {
            let due = segment.record.layout != layout || balancing || !self.pool.repair_moves(segment).is_empty();
            due.then(|| self.pool.losses_to_spare(segment))
        };
        let (mut levels, mut total, mut last) = (BTreeSet::new(), 0, SegmentId(0));
        self.each_segment(0, |segment| {
            if let Some(level) = spare(segment) {
                levels.insert(level);
                (total, last) = (total + segment.record.len, segment.id);
            }
            Ok(!self.is_stopping())
        })?;
        self.maintenance.jobs.lock().begin(name, 0, total);
        for level in levels {
            self.each_segment(0, |segment| {
                if spare(segment) == Some(level) {
                    self.giving_way(|| self.repair_segment(segment.id, false, findings))?;
                    self.maintenance.jobs.lock().advance(segment.record.len);
                }
                Ok(segment.id < last && !news())
            })?;
            if news() {
                return Ok(false);
            }
        }
        Ok(!news())
    }

    /// With `verify` it also reads every shard, and rewrites those that are damaged.
    pub(in crate::fs) fn repair_segment(&self, id: SegmentId, verify: bool, findings: &mut Findings) -> Result<()> {
        let pending_deletes = &mut *self.maintenance.deletes.lock();
        self.pool.check_writable()?;
        let Some(segment) = self.state.read().segment(id)? else { return Ok(()) };
        let mut moves = self.pool.repair_moves(&segment);
        if verify {
            let damaged =
                self.pool.verify(&segment).into_iter().filter(|slot| moves.iter().all(|(moving, _)| moving != slot));
            moves.extend(damaged.map(|slot| (slot, segment.record.disks[slot])).collect::<Vec<_>>());
        }
        let reshape = segment.record.layout != self.pool.settings().shape.id && !verify;
        if moves.is_empty() && !reshape && !verify && self.is_balancing() {
            moves = self.pool.balancing_moves(&segment);
        }
        // The last commit may still count on a shard that an earlier move left there, under the same name.
        if moves.iter().any(|&(_, disk)| pending_deletes.0.contains(&(disk, segment.record.shard_set))) {
            self.reap_these(pending_deletes, &[])?;
        }
        if !moves.is_empty() {
            match self.pool.rebuild(&segment, &moves) {
                Ok((rebuilt, written)) => {
                    findings.shards += written as u64;
                    findings.unrepaired += u64::from(written < moves.len());
                    self.supersede(pending_deletes, &segment, &rebuilt);
                }
                Err(_) => self.salvage(pending_deletes, &segment, findings)?,
            }
        } else if reshape {
            match self.pool.read_segment(&segment) {
                Ok(bytes) => self.reshape_segment(pending_deletes, &segment, &bytes, findings)?,
                Err(_) => self.salvage(pending_deletes, &segment, findings)?,
            }
        }
        // Old shards go promptly, since the space may be needed for the next new ones.
        if pending_deletes.0.len() >= 64
            || (!pending_deletes.0.is_empty() && self.state.read().room() < 8 * segment.record.len)
        {
            self.reap_these(pending_deletes, &[])?;
        }
        self.limit_memory()
    }

    /// The old shards stay unless the new ones survive as many further losses, or all that they can.
    fn reshape_segment(
        &self,
        pending_deletes: &mut PendingDeletes,
        old: &Segment,
        bytes: &[u8],
        findings: &mut Findings,
    ) -> Result<()> {
        let new = self.pool.write_segment(old.id, ShardSetId(self.pool.fresh_id()), bytes, Priority::Bulk)?;
        if self.pool.losses_to_spare(&new) < self.pool.losses_to_spare(old) && !new.record.missing.is_empty() {
            pending_deletes.supersede(&new, None);
            findings.unrepaired += 1;
            return Ok(());
        }
        findings.shards += new.record.disks.len() as u64;
        self.supersede(pending_deletes, old, &new);
        Ok(())
    }

    pub(super) fn supersede(&self, pending_deletes: &mut PendingDeletes, old: &Segment, new: &Segment) {
        pending_deletes.supersede(old, Some(new));
        if new.record != old.record {
            self.record(|state| state.swap_segment(Some(old), Some(new)));
        }
    }

    /// For a segment that cannot be decoded whole: notes the files that are hit, and if there are
    /// none, moves what is live to a new segment.
    fn salvage(
        &self,
        pending_deletes: &mut PendingDeletes,
        segment: &Arc<Segment>,
        findings: &mut Findings,
    ) -> Result<()> {
        let hit = self.damaged_in(segment)?;
        if hit.is_empty() && self.evacuate(pending_deletes, &[segment.id], true)? {
            findings.shards += segment.record.disks.len() as u64;
        } else {
            findings.unrepaired += 1;
            findings.damaged.extend(hit.into_iter().take(DAMAGED_FILES_MAX.saturating_sub(findings.damaged.len())));
        }
        Ok(())
    }
}
