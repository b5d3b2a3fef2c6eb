//! Reading everything from the media, and rewriting what is bad.

use super::jobs::{Findings, Ticket};
use crate::base::error::Result;
use crate::disk::Condition;
use crate::fs::Fs;
use crate::fs::schema::Setting;
use crate::fs::space::Need;
use serde::{Deserialize, Serialize};

/// How far a scrub has come. It is committed with everything else, so a restart goes on from there.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ScrubState {
    next_segment: u64,
    pub(super) checked_bytes: u64,
    shards: u64,
    /// The segments that could not be made whole, to be looked at again at the end.
    unrepaired: Vec<crate::pool::SegmentId>,
    unrepaired_unlisted: u64,
}

const UNREPAIRED_LISTED_MAX: usize = 4096;

impl Fs {
    pub(super) fn scrub_state(&self) -> Option<ScrubState> {
        self.state.read().tree.get(Setting::Scrub.key()).ok().flatten()
    }

    /// Starts a scrub, or joins the one under way. Known gaps are repaired first, being the most at risk.
    pub(crate) fn start_scrub(&self) -> Result<Ticket> {
        self.admit(Need::Nothing)?;
        let ticket = self.change(|state| {
            if state.tree.get::<ScrubState>(Setting::Scrub.key())?.is_none() {
                state.tree.put(Setting::Scrub.key(), &ScrubState::default());
            }
            let mut job_state = self.maintenance.jobs.lock();
            job_state.swept.clear();
            Ok(Ticket::Scrub(job_state.scrubs))
        })?;
        self.request_repair().map(|_| ticket)
    }

    pub(super) fn scrub_round(&self, news: &impl Fn() -> bool) -> Result<()> {
        let Some(mut scrub) = self.scrub_state().filter(|_| !news()) else { return Ok(()) };
        self.maintenance.jobs.lock().begin("scrub", scrub.checked_bytes, self.pool.totals().stored_bytes());
        let finished = self.scrub_segments(&mut scrub, news);
        let mut findings =
            Findings { shards: scrub.shards, unrepaired: scrub.unrepaired_unlisted, ..Findings::default() };
        if matches!(finished, Ok(false)) || self.pool.check_writable().is_err() {
            self.maintenance.jobs.lock().end();
            return Ok(());
        }
        let again = |_| scrub.unrepaired.iter().try_for_each(|&id| self.repair_segment(id, true, &mut findings));
        findings.error =
            finished.and_then(again).and_then(|()| self.scrub_metadata()).err().map(|error| error.to_string());
        let mut outcome = self.conclude(findings, scrub.checked_bytes);
        for member in self.pool.membership().members {
            match self.pool.condition(member.id) {
                Some(Condition::Online) => {}
                condition => {
                    outcome.unfinished.push(format!("{member} is {}", condition.map_or("missing", Condition::name)))
                }
            }
        }
        self.record(|state| state.tree.delete(Setting::Scrub.key()));
        outcome.unfinished.extend(self.commit().err().map(|error| error.to_string()));
        self.failed_writebacks.clear();
        let mut job_state = self.maintenance.jobs.lock();
        outcome.shards += job_state.repaired.as_ref().map_or(0, |(_, repaired)| repaired.shards);
        job_state.end();
        job_state.has_losses = !outcome.damaged_files.is_empty();
        job_state.scrubbed = outcome;
        job_state.scrubs += 1;
        Ok(())
    }

    fn scrub_segments(&self, scrub: &mut ScrubState, news: &impl Fn() -> bool) -> Result<bool> {
        // Segments written from now on are left for the next scrub, or this one might never end.
        let newest = self.pool.fresh_id();
        let mut interrupted = false;
        self.each_segment(scrub.next_segment, |segment| {
            let mut findings = Findings::default();
            self.giving_way(|| self.repair_segment(segment.id, true, &mut findings))?;
            scrub.next_segment = segment.id.0 + 1;
            scrub.checked_bytes += segment.record.len;
            scrub.shards += findings.shards;
            match findings.unrepaired {
                0 => {}
                _ if scrub.unrepaired.len() < UNREPAIRED_LISTED_MAX => scrub.unrepaired.push(segment.id),
                _ => scrub.unrepaired_unlisted += 1,
            }
            self.record(|state| state.tree.put(Setting::Scrub.key(), &*scrub));
            self.maintenance.jobs.lock().advance(segment.record.len);
            interrupted = news();
            Ok(!interrupted && segment.id.0 < newest)
        })?;
        Ok(!interrupted)
    }

    /// A new epoch rewrites every label and the journal, and copies the runs found damaged afresh.
    fn scrub_metadata(&self) -> Result<()> {
        let verify = self.state.read().tree.verifier();
        verify();
        let mut log = self.log.lock();
        self.pool.verify_labels();
        log.renew();
        drop(log);
        self.commit()
    }
}
