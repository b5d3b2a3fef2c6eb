//! Reading everything from the media, and rewriting what is bad.

use super::jobs::{Findings, Job, Jobs, Pass, Situation};
use super::segment_repair::{Care, SegmentRepair};
use crate::base::error::Result;
use crate::catalog::{Catalog, ScrubState, until};
use crate::disk::Condition;
use crate::fs::WritebackLog;
use crate::pool::{Contents, Epochs, Members, Pool, Repairer, SegmentId, Writability};
use crate::storage::{Committer, Pace, Storage};
use std::sync::Arc;

const UNREPAIRED_LISTED_MAX: usize = 4096;

pub(super) struct Scrubber {
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    pace: Arc<Pace>,
    contents: Arc<Contents>,
    epochs: Arc<Epochs>,
    members: Arc<Members>,
    repairer: Arc<Repairer>,
    writability: Arc<Writability>,
    jobs: Arc<Jobs>,
    segments: Arc<SegmentRepair>,
    failed_writebacks: Arc<WritebackLog>,
}

impl Scrubber {
    pub(super) fn new(
        pool: &Pool,
        storage: &Storage,
        jobs: &Arc<Jobs>,
        segments: &Arc<SegmentRepair>,
        failed_writebacks: &Arc<WritebackLog>,
    ) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            committer: Arc::clone(&storage.committer),
            pace: Arc::clone(&storage.pace),
            contents: Arc::clone(&pool.contents),
            epochs: Arc::clone(&pool.epochs),
            members: Arc::clone(&pool.members),
            repairer: Arc::clone(&pool.repairer),
            writability: Arc::clone(&pool.writability),
            jobs: Arc::clone(jobs),
            segments: Arc::clone(segments),
            failed_writebacks: Arc::clone(failed_writebacks),
        }
    }

    /// Goes on with the scrub, if one is under way.
    pub(super) fn round(&self, situation: &Situation) -> Result<()> {
        let Some(mut scrub) = self.catalog.read().scrub_state()? else { return Ok(()) };
        if self.jobs.has_news(situation) {
            return Ok(());
        }
        self.jobs.begin(Job::Scrub, scrub.checked_bytes, self.contents.totals().stored_bytes());
        let pass = self.scrub_segments(&mut scrub, situation);
        if pass == Ok(Pass::Interrupted) || self.writability.check().is_err() {
            self.jobs.interrupt();
            return Ok(());
        }
        let mut findings =
            Findings { shards: scrub.shards, unrepaired: scrub.unrepaired_unlisted, ..Findings::default() };
        if let Err(error) = pass.and_then(|_| self.finish(&scrub, &mut findings)) {
            findings.error = Some(error.to_string());
        }
        let mut outcome = self.jobs.conclude(findings, scrub.checked_bytes);
        for member in self.members.membership().members {
            let condition = self.members.condition(member.id);
            if condition != Some(Condition::Online) {
                outcome.unfinished.push(format!("{member} is {}", condition.map_or("missing", Condition::name)));
            }
        }
        self.catalog.record(|transaction| transaction.end_scrub());
        if let Err(error) = self.committer.commit() {
            outcome.unfinished.push(error.to_string());
        }
        self.failed_writebacks.clear();
        self.jobs.end_scrub(outcome);
        Ok(())
    }

    fn scrub_segments(&self, scrub: &mut ScrubState, situation: &Situation) -> Result<Pass> {
        // Segments written from now on are left for the next scrub, or this one might never end.
        let newest = self.epochs.fresh_id();
        let mut pass = Pass::Complete;
        self.catalog.each_segment(SegmentId(scrub.next_segment), |segment| {
            let mut findings = Findings::default();
            self.pace.giving_way(|| self.segments.repair(segment.id, Care::Verify, &mut findings))?;
            scrub.next_segment = segment.id.0 + 1;
            scrub.checked_bytes += segment.record.len;
            scrub.shards += findings.shards;
            match findings.unrepaired {
                0 => {}
                _ if scrub.unrepaired.len() < UNREPAIRED_LISTED_MAX => scrub.unrepaired.push(segment.id),
                _ => scrub.unrepaired_unlisted += 1,
            }
            self.catalog.record(|transaction| transaction.set_scrub_state(scrub));
            self.jobs.advance(segment.record.len);
            if self.jobs.has_news(situation) {
                pass = Pass::Interrupted;
            }
            Ok(until(pass == Pass::Interrupted || segment.id.0 >= newest))
        })?;
        Ok(pass)
    }

    /// Looks again at what could not be made whole, and then at the metadata. A new epoch rewrites
    /// every label and the journal, and copies the runs found damaged afresh.
    fn finish(&self, scrub: &ScrubState, findings: &mut Findings) -> Result<()> {
        for &id in &scrub.unrepaired {
            self.segments.repair(id, Care::Verify, findings)?;
        }
        self.committer.verify_runs();
        let mut log = self.committer.lock_log();
        self.repairer.verify_labels();
        log.renew();
        drop(log);
        self.committer.commit()
    }
}
