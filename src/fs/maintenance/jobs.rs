//! What long jobs are doing, and how they ended.

use crate::fs::{Fs, Ino};
use crate::pool::DiskId;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::time::Instant;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub name: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub checked_bytes: u64,
    /// Shards rewritten or moved.
    pub shards: u64,
    /// Paths from the top of the filesystem, as printable text.
    pub damaged_files: Vec<String>,
    /// Why the pool is not yet as it should be.
    pub unfinished: Vec<String>,
}

/// What a command waits for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Ticket {
    Repair(u64),
    Scrub(u64),
}

/// What a job has met so far.
#[derive(Default)]
pub(in crate::fs) struct Findings {
    pub shards: u64,
    pub damaged: BTreeSet<Ino>,
    /// Segments that are still not whole.
    pub unrepaired: u64,
    pub error: Option<String>,
}

struct Running {
    progress: Progress,
    started: Instant,
    done_at_start: u64,
}

#[derive(Default)]
pub(super) struct JobState {
    running: Option<Running>,
    /// Counts the changes that users made to what the pool should look like.
    pub requests: u64,
    /// The last request that a whole pass of repairing has answered.
    pub repaired: Option<(u64, Outcome)>,
    pub scrubs: u64,
    pub scrubbed: Outcome,
    /// The online disks that have been swept since they came online.
    pub swept: BTreeSet<DiskId>,
    /// When repairing last left work undone, and the online disks then.
    pub stuck: Option<(Instant, BTreeSet<DiskId>)>,
    /// Whether the last job found bytes that cannot be recovered.
    pub has_losses: bool,
}

impl JobState {
    pub(super) fn begin(&mut self, name: &str, done_bytes: u64, total_bytes: u64) {
        let progress = Progress { name: name.into(), done_bytes, total_bytes, seconds_left: None };
        self.running = Some(Running { progress, started: Instant::now(), done_at_start: done_bytes });
    }

    pub(super) fn advance(&mut self, bytes: u64) {
        if let Some(Running { progress, started, done_at_start }) = &mut self.running {
            progress.done_bytes += bytes;
            progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
            let rate = (progress.done_bytes - *done_at_start) as f64 / started.elapsed().as_secs_f64();
            progress.seconds_left = Some(((progress.total_bytes - progress.done_bytes) as f64 / rate).ceil() as u64);
        }
    }

    pub(super) fn end(&mut self) {
        self.running = None;
    }
}

impl Fs {
    /// The job that is running, and those that wait for it.
    pub(crate) fn jobs(&self) -> Vec<Progress> {
        let mut jobs: Vec<_> =
            self.maintenance.jobs.lock().running.iter().map(|running| running.progress.clone()).collect();
        if self.is_halted() {
            return jobs;
        }
        let total_bytes = self.pool.totals().stored_bytes();
        let waiting =
            |name: &str, done_bytes| Progress { name: name.into(), done_bytes, total_bytes, seconds_left: None };
        if jobs.is_empty() && self.maintenance.jobs.lock().stuck.is_none() {
            jobs.extend(self.repair_due().map(|name| waiting(name, 0)));
        }
        if let Some(scrub) = self.scrub_state().filter(|_| jobs.iter().all(|job| job.name != "scrub")) {
            jobs.push(waiting("scrub", scrub.checked_bytes));
        }
        jobs
    }

    /// Nothing while the job is still under way.
    pub(crate) fn outcome(&self, ticket: Ticket) -> Option<Outcome> {
        let fault = self.state.read().fault.clone();
        let job_state = self.maintenance.jobs.lock();
        let done = match ticket {
            Ticket::Repair(request) => job_state
                .repaired
                .as_ref()
                .filter(|(answered, _)| *answered >= request)
                .map(|(_, outcome)| outcome.clone()),
            Ticket::Scrub(earlier) => (job_state.scrubs > earlier).then(|| job_state.scrubbed.clone()),
        };
        done.or_else(|| {
            fault.map(|fault| Outcome {
                unfinished: vec![format!("{fault}; the job goes on when they are back")],
                ..Outcome::default()
            })
        })
    }

    pub(in crate::fs) fn has_losses(&self) -> bool {
        self.maintenance.jobs.lock().has_losses
    }

    pub(super) fn conclude(&self, findings: Findings, checked_bytes: u64) -> Outcome {
        let mut unfinished: Vec<_> = findings.error.into_iter().collect();
        let damaged_files = self.paths_of(&findings.damaged).unwrap_or_else(|error| {
            unfinished.push(format!("{} files are damaged, and cannot be named: {error}", findings.damaged.len()));
            Vec::new()
        });
        if findings.unrepaired > 0 {
            unfinished.push(format!(
                "{} could not be made whole",
                crate::base::text::count(findings.unrepaired as usize, "segment")
            ));
        }
        Outcome { checked_bytes, shards: findings.shards, damaged_files, unfinished }
    }
}
