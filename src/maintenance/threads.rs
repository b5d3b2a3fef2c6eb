//! The background threads: what each does, and how often.

use super::parts::Maintenance;
use crate::base::error::{Error, Result};
use crate::fs::{ReadAhead, WritebackLog};
use crate::meta::MergeGoal;
use crate::pool::Pool;
use crate::reclaim::{Pressure, Reclaim};
use crate::storage::{Accounts, Committer, Pace, Signal, Step, Storage, WriteBuffers};
use parking_lot::Mutex;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);
const RETRY_MAX: Duration = Duration::from_secs(8);
const FLUSHERS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Monitor,
    Flush,
    Commit,
    Compact,
    Tidy,
    Repair,
}

pub(crate) struct Threads {
    shared: Arc<Shared>,
    handles: Mutex<Vec<JoinHandle<()>>>,
}

/// What every thread needs to know when to run.
struct Shared {
    pace: Arc<Pace>,
    buffers: Arc<WriteBuffers>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Monitor => "monitor",
            Self::Flush => "flush",
            Self::Commit => "commit",
            Self::Compact => "compact",
            Self::Tidy => "tidy",
            Self::Repair => "repair",
        }
    }

    /// How long it sleeps when it has had nothing to do.
    fn pause(self) -> Duration {
        match self {
            Self::Monitor | Self::Flush | Self::Tidy => SECOND,
            Self::Commit | Self::Compact | Self::Repair => TICK,
        }
    }
}

impl Threads {
    pub(crate) fn new(storage: &Storage) -> Self {
        let shared = Shared {
            pace: Arc::clone(&storage.pace),
            buffers: Arc::clone(&storage.buffers),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
        };
        Self { shared: Arc::new(shared), handles: Mutex::default() }
    }

    /// The one thread that a read-only pool has too.
    pub(crate) fn start_monitor(
        &self,
        pool: &Pool,
        storage: &Storage,
        read_ahead: &Arc<ReadAhead>,
        failed_writebacks: &Arc<WritebackLog>,
    ) -> Result<()> {
        let (monitor, read_ahead) = (Arc::clone(&pool.monitor), Arc::clone(read_ahead));
        let (catalog, accounts) = (Arc::clone(&storage.catalog), Arc::clone(&storage.accounts));
        let failed_writebacks = Arc::clone(failed_writebacks);
        self.spawn(Role::Monitor, move || {
            monitor.examine(TICK);
            read_ahead.expire();
            accounts.refresh(&catalog.read());
            failed_writebacks.name_files(&catalog)?;
            Ok(Step::Idle)
        })
    }

    pub(crate) fn start_writers(&self, storage: &Storage, reclaim: &Reclaim, maintenance: &Maintenance) -> Result<()> {
        for _ in 0..FLUSHERS {
            let flusher = Arc::clone(&storage.flusher);
            self.spawn(Role::Flush, move || flusher.flush_one())?;
        }

        let timer = Arc::clone(&maintenance.timer);
        self.spawn(Role::Commit, move || timer.tick().map(|()| Step::Idle))?;

        let (committer, activity) = (Arc::clone(&storage.committer), Arc::clone(&storage.activity));
        self.spawn(Role::Compact, move || {
            committer.compact(if activity.is_idle() { MergeGoal::Idle } else { MergeGoal::Routine })
        })?;

        let (remover, deleter) = (Arc::clone(&reclaim.remover), Arc::clone(&reclaim.deleter));
        let (cleaner, activity) = (Arc::clone(&reclaim.cleaner), Arc::clone(&storage.activity));
        self.spawn(Role::Tidy, move || {
            let removed = remover.remove_orphans().and_then(|()| remover.finish_trims());
            // What those have freed is deleted even if they could not finish.
            deleter.delete_dead()?;
            removed?;
            cleaner.clean(if activity.is_idle() { Pressure::Idle } else { Pressure::Busy })
        })?;

        let repair = Arc::clone(&maintenance.repair);
        self.spawn(Role::Repair, move || repair.round().map(|()| Step::Idle))
    }

    fn spawn(&self, role: Role, step: impl Fn() -> Result<Step> + Send + 'static) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let handle = std::thread::Builder::new().name(role.name().into()).spawn(move || shared.run(role, step))?;
        self.handles.lock().push(handle);
        Ok(())
    }

    pub(crate) fn stop(&self) {
        self.shared.pace.stop_in(Duration::ZERO);
        self.shared.buffers.signal().raise();
        let handles = std::mem::take(&mut *self.handles.lock());
        for handle in handles {
            // In the daemon a panic ends the process, so only a test gets here with one.
            if let Err(panic) = handle.join() {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

impl Shared {
    fn may_run(&self, role: Role) -> bool {
        match role {
            Role::Monitor => true,
            // Its first epoch is what lets the others begin.
            Role::Commit => self.accounts.require_changeable().is_ok() && !self.committer.is_dormant(),
            _ => !self.committer.is_halted(),
        }
    }

    fn signal(&self, role: Role) -> &Signal {
        if role == Role::Flush { self.buffers.signal() } else { self.pace.wake_signal() }
    }

    /// Calls `step` again at once while it has work, and otherwise after a pause or a wake-up. An
    /// error is logged when it first appears, and retried less and less often.
    fn run(&self, role: Role, step: impl Fn() -> Result<Step>) {
        let mut last_error: Option<Error> = None;
        let mut delay = SECOND;
        while !self.pace.is_stopping() {
            let seen = self.signal(role).count();
            match if self.may_run(role) { step() } else { Ok(Step::Idle) } {
                Ok(done) => {
                    (last_error, delay) = (None, SECOND);
                    if done == Step::Idle && !self.pace.is_stopping() {
                        self.signal(role).wait_past(seen, role.pause());
                    }
                }
                Err(error) => {
                    if last_error.as_ref() != Some(&error) {
                        log::warn!("{}: {error}", role.name());
                    }
                    last_error = Some(error);
                    self.pace.rest(delay);
                    delay = RETRY_MAX.min(delay * 2);
                }
            }
        }
    }
}
