//! What long jobs are due, what they are doing, and how they ended. Each start and end is logged here.

use crate::base::error::Tolerate;
use crate::base::text::{count, duration, size};
use crate::catalog::{Catalog, Ino};
use crate::disk::Condition;
use crate::pool::{Contents, DiskId, Members, Pool};
use crate::storage::{Accounts, Committer, Pace, Storage};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Work that could not be done is tried again after this long, or when a disk comes online.
const RETRY_AFTER: Duration = Duration::from_secs(60);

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
    /// Released daemons know it by this name.
    #[serde(rename = "Mend")]
    Repair(u64),
    Scrub(u64),
}

/// What a job has met so far.
#[derive(Default)]
pub(crate) struct Findings {
    pub shards: u64,
    pub damaged: BTreeSet<Ino>,
    /// Segments that are still not whole.
    pub unrepaired: u64,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Job {
    Rebuild,
    CatchUp,
    Reshape,
    Rebalance,
    Scrub,
}

impl Job {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Rebuild => "rebuild",
            Self::CatchUp => "catch-up",
            Self::Reshape => "reshape",
            Self::Rebalance => "rebalance",
            Self::Scrub => "scrub",
        }
    }

    fn waiting(self, done_bytes: u64, total_bytes: u64) -> Progress {
        Progress { name: self.name().into(), done_bytes, total_bytes, seconds_left: None }
    }
}

/// How a pass over the segments ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pass {
    Complete,
    Interrupted,
}

/// What a round of work starts from. When it changes, the round ends and looks again.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Situation {
    /// Counts the changes that users made to what the pool should look like.
    requests: u64,
    online: BTreeSet<DiskId>,
}

pub(crate) struct Jobs {
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    pace: Arc<Pace>,
    members: Arc<Members>,
    contents: Arc<Contents>,
    state: Mutex<JobState>,
}

#[derive(Default)]
struct JobState {
    running: Option<Running>,
    requests: u64,
    /// The last request that a whole round of repair has answered, and how that ended.
    answered: u64,
    repaired: Outcome,
    scrubs: u64,
    scrubbed: Outcome,
    /// The online disks that have been swept since they came online.
    swept: BTreeSet<DiskId>,
    stuck: Option<Stuck>,
    /// Whether the last job found bytes that cannot be recovered.
    has_losses: bool,
}

struct Running {
    progress: Progress,
    started: Instant,
    done_at_start: u64,
}

/// When repair last left work undone, and the online disks then.
struct Stuck {
    since: Instant,
    online: BTreeSet<DiskId>,
}

impl Jobs {
    pub(super) fn new(pool: &Pool, storage: &Storage) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            pace: Arc::clone(&storage.pace),
            members: Arc::clone(&pool.members),
            contents: Arc::clone(&pool.contents),
            state: Mutex::default(),
        }
    }

    /// The job that is running, and those that wait for it.
    pub(crate) fn list(&self) -> Vec<Progress> {
        let state = self.state.lock();
        let mut jobs: Vec<_> = state.running.iter().map(|running| running.progress.clone()).collect();
        let is_stuck = state.stuck.is_some();
        drop(state);
        if self.committer.is_halted() {
            return jobs;
        }
        let total_bytes = self.contents.totals().stored_bytes();
        if jobs.is_empty() && !is_stuck {
            jobs.extend(self.repair_due().map(|job| job.waiting(0, total_bytes)));
        }
        let scrub = self.catalog.read().scrub_state().tolerate("looking for a scrub").flatten();
        if let Some(scrub) = scrub.filter(|_| jobs.iter().all(|job| job.name != Job::Scrub.name())) {
            jobs.push(Job::Scrub.waiting(scrub.checked_bytes, total_bytes));
        }
        jobs
    }

    /// Nothing while the job is still under way.
    pub(crate) fn outcome(&self, ticket: Ticket) -> Option<Outcome> {
        let fault = self.accounts.require_changeable().err();
        let state = self.state.lock();
        match ticket {
            Ticket::Repair(request) if state.answered >= request => Some(state.repaired.clone()),
            Ticket::Scrub(earlier) if state.scrubs > earlier => Some(state.scrubbed.clone()),
            _ => fault.map(|fault| Outcome {
                unfinished: vec![format!("{fault}; the job goes on when they are back")],
                ..Outcome::default()
            }),
        }
    }

    pub(crate) fn has_losses(&self) -> bool {
        self.state.lock().has_losses
    }

    pub(super) fn is_rebalancing(&self) -> bool {
        self.catalog.read().is_rebalancing().tolerate("looking for a rebalance") == Some(true)
    }

    /// The most pressing kind of repair that there is to do.
    pub(super) fn repair_due(&self) -> Option<Job> {
        let (totals, layout) = (self.contents.totals(), self.contents.settings().shape.id);
        let is_online = |id| self.members.condition(id) == Some(Condition::Online);
        if self.members.membership().members.iter().any(|member| !member.stays()) {
            Some(Job::Rebuild)
        } else if totals.disks.iter().any(|(&id, disk)| disk.missing > 0 && is_online(id)) {
            Some(Job::CatchUp)
        } else if totals.kinds.keys().any(|kind| kind.layout != layout) {
            Some(Job::Reshape)
        } else {
            self.is_rebalancing().then_some(Job::Rebalance)
        }
    }

    /// Says that a user has changed what the pool should look like.
    pub(super) fn request_repair(&self) -> Ticket {
        let mut state = self.state.lock();
        state.requests += 1;
        self.pace.wake_signal().raise();
        Ticket::Repair(state.requests)
    }

    /// Every disk is swept again first.
    pub(super) fn request_scrub(&self) -> Ticket {
        let mut state = self.state.lock();
        state.swept.clear();
        Ticket::Scrub(state.scrubs)
    }

    pub(super) fn situation(&self) -> Situation {
        let disks = self.members.attached_disks();
        let online = disks.iter().filter(|attached| attached.queue.condition() == Condition::Online);
        Situation { online: online.map(|attached| attached.id).collect(), requests: self.state.lock().requests }
    }

    /// Whether a long job should stop, and look again at what is most pressing.
    pub(super) fn has_news(&self, since: &Situation) -> bool {
        self.pace.is_stopping() || self.situation() != *since
    }

    pub(super) fn has_new_request(&self, since: &Situation) -> bool {
        self.state.lock().requests != since.requests
    }

    /// The online disks that have not been swept since they came online.
    pub(super) fn unswept(&self, now: &Situation) -> Vec<DiskId> {
        let mut state = self.state.lock();
        state.swept.retain(|disk| now.online.contains(disk));
        now.online.difference(&state.swept).copied().collect()
    }

    pub(super) fn note_swept(&self, disks: &[DiskId]) {
        self.state.lock().swept.extend(disks);
    }

    /// Whether a user waits for a round of repair, or there is work that might now succeed.
    pub(super) fn wants_repair(&self, now: &Situation) -> bool {
        let mut state = self.state.lock();
        if state.stuck.as_ref().is_some_and(|stuck| stuck.since.elapsed() >= RETRY_AFTER || stuck.online != now.online)
        {
            state.stuck = None;
        }
        let (is_awaited, is_stuck) = (now.requests > state.answered, state.stuck.is_some());
        drop(state);
        is_awaited || (!is_stuck && self.repair_due().is_some())
    }

    pub(super) fn begin(&self, job: Job, done_bytes: u64, total_bytes: u64) {
        let progress = job.waiting(done_bytes, total_bytes);
        let mut state = self.state.lock();
        // A further pass of the same job is no news.
        if state.running.as_ref().is_none_or(|running| running.progress.name != progress.name) {
            log::info!("the {} starts, with {} to go", job.name(), size(total_bytes.saturating_sub(done_bytes)));
        }
        let started = Instant::now();
        state.running = Some(Running { progress, started, done_at_start: done_bytes });
    }

    pub(super) fn advance(&self, bytes: u64) {
        if let Some(Running { progress, started, done_at_start }) = &mut self.state.lock().running {
            progress.done_bytes += bytes;
            progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
            let rate = (progress.done_bytes - *done_at_start) as f64 / started.elapsed().as_secs_f64();
            progress.seconds_left = Some(((progress.total_bytes - progress.done_bytes) as f64 / rate).ceil() as u64);
        }
    }

    pub(super) fn interrupt(&self) {
        if let Some(running) = self.state.lock().running.take() {
            log::info!("the {} is interrupted, and will resume", running.progress.name);
        }
    }

    /// What cannot be read while a disk is away is not lost yet.
    pub(super) fn note_losses(&self, findings: &Findings) {
        if !findings.damaged.is_empty() && self.members.absentees().is_empty() {
            self.state.lock().has_losses = true;
        }
    }

    pub(super) fn end_repair(&self, began: Situation, findings: Findings) {
        self.note_losses(&findings);
        let mut outcome = self.conclude(findings, 0);
        let left = self.repair_due();
        if let Some(job) = left {
            let name = job.name();
            outcome
                .unfinished
                .push(format!("the {name} is not finished; `batchfs status` shows what stands in its way"));
        }
        let mut state = self.state.lock();
        log_end(state.running.take(), &outcome);
        state.stuck = left.map(|_| Stuck { since: Instant::now(), online: began.online });
        (state.answered, state.repaired) = (began.requests, outcome);
    }

    pub(super) fn end_scrub(&self, mut outcome: Outcome) {
        let mut state = self.state.lock();
        // A scrub begins with a round of repair.
        outcome.shards += state.repaired.shards;
        log_end(state.running.take(), &outcome);
        state.has_losses = !outcome.damaged_files.is_empty();
        state.scrubbed = outcome;
        state.scrubs += 1;
    }

    pub(super) fn conclude(&self, findings: Findings, checked_bytes: u64) -> Outcome {
        let mut unfinished: Vec<_> = findings.error.into_iter().collect();
        let damaged_files = self.catalog.paths_of(&findings.damaged).unwrap_or_else(|error| {
            unfinished.push(format!("{} files are damaged, and cannot be named: {error}", findings.damaged.len()));
            Vec::new()
        });
        if findings.unrepaired > 0 {
            unfinished.push(format!("{} could not be made whole", count(findings.unrepaired as usize, "segment")));
        }
        Outcome { checked_bytes, shards: findings.shards, damaged_files, unfinished }
    }
}

fn log_end(running: Option<Running>, outcome: &Outcome) {
    const FILES_LOGGED_MAX: usize = 100;
    let Some(Running { progress: Progress { name, .. }, started, .. }) = running else { return };
    let (shards, time) = (count(outcome.shards as usize, "shard"), duration(started.elapsed().as_secs()));
    if outcome.unfinished.is_empty() && outcome.damaged_files.is_empty() {
        let verified = match outcome.checked_bytes {
            0 => String::new(),
            bytes => format!("{} verified, ", size(bytes)),
        };
        log::info!("the {name} is done after {time}: {verified}{shards} written");
        return;
    }
    let damaged = count(outcome.damaged_files.len(), "damaged file");
    log::warn!("the {name} left work undone: {shards} written, {damaged}; {}", outcome.unfinished.join("; "));
    for path in outcome.damaged_files.iter().take(FILES_LOGGED_MAX) {
        log::error!("{path} is damaged beyond repair");
    }
}
