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
    unmended: Vec<crate::pool::SegmentId>,
    unmended_unlisted: u64,
}

const UNMENDED_LISTED_MAX: usize = 4096;

impl Fs {
    pub(super) fn scrub_state(&self) -> Option<ScrubState> {
        self.state.read().tree.get(Setting::Scrub.key()).ok().flatten()
    }

    /// Starts a scrub, or joins the one under way. Known gaps are mended first, being the most at risk.
    pub(crate) fn start_scrub(&self) -> Result<Ticket> {
        self.admit(Need::Nothing)?;
        let ticket = self.change(|state| {
            if state.tree.get::<ScrubState>(Setting::Scrub.key())?.is_none() {
                state.tree.put(Setting::Scrub.key(), &ScrubState::default());
            }
            let mut board = self.upkeep.jobs.lock();
            board.swept.clear();
            Ok(Ticket::Scrub(board.scrubs))
        })?;
        self.request_mending().map(|_| ticket)
    }

    pub(super) fn scrub_round(&self, news: &impl Fn() -> bool) -> Result<()> {
        let Some(mut scrub) = self.scrub_state().filter(|_| !news()) else { return Ok(()) };
        self.upkeep.jobs.lock().begin("scrub", scrub.checked_bytes, self.pool.tally().stored_bytes());
        let finished = self.scrub_segments(&mut scrub, news);
        let mut findings = Findings { shards: scrub.shards, unmended: scrub.unmended_unlisted, ..Findings::default() };
        if matches!(finished, Ok(false)) || self.pool.check_writable().is_err() {
            self.upkeep.jobs.lock().end();
            return Ok(());
        }
        let again = |_| scrub.unmended.iter().try_for_each(|&id| self.mend_segment(id, true, &mut findings));
        findings.error =
            finished.and_then(again).and_then(|()| self.scrub_metadata()).err().map(|error| error.to_string());
        let mut outcome = self.conclude(findings, scrub.checked_bytes);
        for member in self.pool.roster().members {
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
        let mut board = self.upkeep.jobs.lock();
        outcome.shards += board.mended.as_ref().map_or(0, |(_, mended)| mended.shards);
        board.end();
        board.has_losses = !outcome.damaged_files.is_empty();
        board.scrubbed = outcome;
        board.scrubs += 1;
        Ok(())
    }

    fn scrub_segments(&self, scrub: &mut ScrubState, news: &impl Fn() -> bool) -> Result<bool> {
        // Segments written from now on are left for the next scrub, or this one might never end.
        let newest = self.pool.fresh_id();
        let mut interrupted = false;
        self.each_segment(scrub.next_segment, |segment| {
            let mut findings = Findings::default();
            self.giving_way(|| self.mend_segment(segment.id, true, &mut findings))?;
            scrub.next_segment = segment.id.0 + 1;
            scrub.checked_bytes += segment.record.len;
            scrub.shards += findings.shards;
            match findings.unmended {
                0 => {}
                _ if scrub.unmended.len() < UNMENDED_LISTED_MAX => scrub.unmended.push(segment.id),
                _ => scrub.unmended_unlisted += 1,
            }
            self.record(|state| state.tree.put(Setting::Scrub.key(), &*scrub));
            self.upkeep.jobs.lock().advance(segment.record.len);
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
