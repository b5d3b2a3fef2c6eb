//! Work that nobody waits for, and the threads that do it.
//!
//! Each job is a plain function that a test can call, and resumes after a crash because what is
//! left to do can be read from the labels and the metadata.

mod admin;
mod clean;
pub(crate) mod jobs;
mod reap;
mod repair;
mod rescue;
mod room;
mod scrub;
mod sweep;

use super::Fs;
use super::schema::Setting;
use super::signal::Signal;
use crate::base::error::{Error, Kind, Result};
use crate::disk::Errors;
use crate::meta::Merging;
use crate::pool::DiskId;
pub(super) use clean::Pressure;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);
/// With the time that a commit takes, this keeps changes from staying in memory over 5 s.
const COMMIT_INTERVAL: Duration = Duration::from_secs(4);
const IDLE_AFTER: Duration = Duration::from_secs(3);
/// A trickle of writes keeps a segment open no longer than this.
const OPEN_MAX: Duration = Duration::from_secs(60);
const IDLE_JOURNAL_MAX: u64 = 256 << 10;
const RETRY_MAX: Duration = Duration::from_secs(8);
/// How long an unmount goes on freeing what was deleted. The next mount does the rest.
const LAST_TIDYING: Duration = Duration::from_secs(20);
const FLUSHERS: usize = 3;

#[derive(Default)]
pub(super) struct Maintenance {
    /// Held while a segment's record is read, acted on and changed, and while shards are deleted.
    deletes: Mutex<reap::PendingDeletes>,
    jobs: Mutex<jobs::JobState>,
    /// What the cleaner last found nothing to do for.
    cleaned: Mutex<Option<(u64, Pressure)>>,
    /// Why commits are failing, while they are.
    pub(super) commit_failure: Mutex<Option<String>>,
    wake: Signal,
    /// When long work is to end.
    stop_at: Mutex<Option<Instant>>,
    /// Held by the one thread that is looking for space.
    making_room: Mutex<()>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Fs {
    /// Starts the background threads. A read-only pool gets only those that never write.
    pub(crate) fn start_maintenance(self: &Arc<Self>) -> Result<()> {
        self.spawn("monitor", SECOND, false, |fs| {
            fs.pool.examine(TICK);
            fs.streams.expire();
            fs.state.write().refresh();
            fs.name_failed_writebacks().map(|()| false)
        })?;
        if self.pool.options.read_only {
            return Ok(());
        }
        for _ in 0..FLUSHERS {
            self.spawn("flush", SECOND, true, |fs| fs.flush_one())?;
        }
        let mut last_commit = Instant::now();
        self.spawn("commit", TICK, false, move |fs| {
            fs.tick(&mut last_commit).inspect_err(|error| fs.explain_commit_failure(error)).map(|()| false)
        })?;
        self.spawn("compact", TICK, false, |fs| {
            fs.compact(if fs.is_idle() { Merging::Idle } else { Merging::Routine })
        })?;
        self.spawn("tidy", SECOND, false, |fs| {
            // What these have freed is deleted even if they could not finish.
            let removed = fs.remove_orphans().and_then(|()| fs.finish_trims());
            fs.reap().and(removed)?;
            fs.clean(if fs.is_idle() { Pressure::Idle } else { Pressure::Busy })
        })?;
        self.spawn("repair", TICK, false, |fs| fs.repair_round().map(|()| false))
    }

    /// Calls `step` again at once while it says that it did something, and otherwise after `pause`
    /// or a wake-up. An error is logged when it first appears, and retried less and less often.
    fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        pause: Duration,
        flusher: bool,
        mut step: impl FnMut(&Arc<Self>) -> Result<bool> + Send + 'static,
    ) -> Result<()> {
        let fs = Arc::clone(self);
        let body = move || {
            let signal = if flusher { &fs.flushing } else { &fs.maintenance.wake };
            let mut failure: Option<(Error, Duration)> = None;
            while !fs.is_stopping() {
                let seen = signal.count();
                let halted = match name {
                    "monitor" => false,
                    // Its first epoch is what lets the others begin.
                    "commit" => fs.is_dormant() || fs.state.read().fault.is_some(),
                    _ => fs.is_halted(),
                };
                match if halted { Ok(false) } else { step(&fs) } {
                    Ok(worked) => {
                        failure = None;
                        signal.wait_past(seen, if worked { Duration::ZERO } else { pause });
                    }
                    Err(error) => {
                        if failure.as_ref().is_none_or(|(last, _)| *last != error) {
                            log::warn!("{name}: {error}");
                        }
                        let delay = failure.map_or(SECOND, |(_, delay)| (delay * 2).min(RETRY_MAX));
                        failure = Some((error, delay));
                        fs.rest(delay);
                    }
                }
            }
        };
        self.maintenance.threads.lock().push(std::thread::Builder::new().name(name.into()).spawn(body)?);
        Ok(())
    }

    fn rest(&self, time: Duration) {
        let seen = self.maintenance.wake.count();
        if !self.is_stopping() {
            self.maintenance.wake.wait_past(seen, time);
        }
    }

    pub(super) fn is_halted(&self) -> bool {
        let has_fault = self.state.read().fault.is_some();
        has_fault || !self.pool.has_ids() || self.is_dormant()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.maintenance.stop_at.lock().is_some_and(|when| when <= Instant::now())
    }

    pub(super) fn stop_maintenance(&self) {
        *self.maintenance.stop_at.lock() = Some(Instant::now());
        self.maintenance.wake.raise();
        self.flushing.raise();
        for thread in std::mem::take(&mut *self.maintenance.threads.lock()) {
            let _ = thread.join();
        }
        *self.maintenance.stop_at.lock() = Some(Instant::now() + LAST_TIDYING);
    }

    fn is_idle(&self) -> bool {
        self.state.read().last_activity.elapsed() >= IDLE_AFTER
    }

    fn tick(&self, last_commit: &mut Instant) -> Result<()> {
        let idle = self.is_idle();
        if self.state.read().buffers.open.as_ref().is_some_and(|open| idle || open.opened.elapsed() >= OPEN_MAX) {
            self.state.write().buffers.seal();
            self.flushing.raise();
        }
        let due = last_commit.elapsed() >= COMMIT_INTERVAL;
        if due {
            *last_commit = Instant::now();
            self.save_errors();
        }
        if due && idle {
            self.pool.free_spare_buffers();
            if self.log.lock().journal_len() > IDLE_JOURNAL_MAX {
                return self.checkpoint();
            }
        }
        // A disk that comes or goes is recorded, and a lost mirror replaced, without waiting for a change.
        let urgent = self.pool.epoch_is_due() || self.state.read().wants_checkpoint();
        if due || urgent { self.commit() } else { Ok(()) }
    }

    /// Data that finds no room holds up every commit until enough is deleted, so its files are named.
    pub(super) fn explain_commit_failure(&self, error: &Error) {
        const NAMED_MAX: usize = 10;
        let state = self.state.read();
        let owners = state.buffers.sealed.iter().filter_map(|buffer| state.owners(buffer.id).ok()).flatten();
        let inodes = owners.map(|extent| extent.ino).collect();
        drop(state);
        let paths = self.paths_of(&inodes).unwrap_or_default();
        let more = if paths.len() > NAMED_MAX { ", ..." } else { "" };
        let files = paths[..paths.len().min(NAMED_MAX)].join(", ");
        let remedy = if files.is_empty() || error.kind() != Kind::NoSpace {
            String::new()
        } else {
            format!(", delete older files, or remove those whose data is waiting: {files}{more}")
        };
        *self.maintenance.commit_failure.lock() = Some(format!("{error}{remedy}"));
    }

    /// Each member's errors, over all its mounts.
    pub(super) fn errors(&self) -> BTreeMap<DiskId, Errors> {
        let total = |id| {
            self.past_errors
                .get(&id)
                .copied()
                .unwrap_or_default()
                .plus(self.pool.attached(id).map(|attached| attached.queue.errors()).unwrap_or_default())
        };
        self.pool
            .membership()
            .members
            .iter()
            .map(|member| (member.id, total(member.id)))
            .filter(|(_, errors)| errors.total() > 0)
            .collect()
    }

    pub(super) fn save_errors(&self) {
        let errors = self.errors();
        let _ = self.change(|state| {
            if state.tree.get::<BTreeMap<_, _>>(Setting::DiskErrors.key())?.unwrap_or_default() != errors {
                state.tree.put(Setting::DiskErrors.key(), &errors);
            }
            Ok(())
        });
    }

    /// Runs one step of a long job. If users read meanwhile, it then rests for as long as it took.
    fn giving_way<T>(&self, step: impl FnOnce() -> T) -> T {
        let reads = || {
            let counts = self.pool.read_counts();
            counts.direct + counts.repair_group + counts.decoded
        };
        let (before, started) = (reads(), Instant::now());
        let outcome = step();
        if reads() != before {
            self.rest(started.elapsed().min(SECOND));
        }
        outcome
    }
}
