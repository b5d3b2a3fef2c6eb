//! Noticing that a pool's state has changed, and telling the log and the hook.

use super::hook::Hook;
use crate::control::server::Server;
use crate::pool::DiskId;
use crate::report::Health;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// The thread that looks at the pool's state.
pub(super) struct Watcher {
    stopped: Arc<Mutex<bool>>,
}

impl Watcher {
    pub(super) fn start(server: Arc<Server>, hook: Option<Hook>) -> Self {
        let stopped = Arc::new(Mutex::new(false));
        let shared = Arc::clone(&stopped);
        let thread = std::thread::Builder::new().name("hook".into());
        if let Err(error) = thread.spawn(move || watch(&server, hook.as_ref(), &shared)) {
            log::error!("cannot watch the pool's state: {error}");
        }
        Self { stopped }
    }

    /// Nothing that happens to the pool from now on is reported. A hook that is running goes on.
    pub(super) fn stop(&self) {
        *self.stopped.lock() = true;
    }
}

/// What the hook is run for when it changes.
#[derive(PartialEq)]
struct Situation {
    health: Health,
    troubled_disks: Vec<TroubledDisk>,
}

#[derive(PartialEq)]
struct TroubledDisk {
    id: DiskId,
    state: String,
}

/// A pool that is mounted unhealthy counts as having just changed.
fn watch(server: &Server, hook: Option<&Hook>, stopped: &Mutex<bool>) {
    let mut previous = Situation { health: Health::Healthy, troubled_disks: Vec::new() };
    loop {
        let status = server.status();
        // Asked after the status is taken, since the pool may have been closed meanwhile.
        if *stopped.lock() {
            return;
        }
        let troubled = status.report.disks.iter().filter(|disk| disk.is_in_trouble());
        let present = Situation {
            health: status.report.state,
            troubled_disks: troubled.map(|disk| TroubledDisk { id: disk.id, state: disk.state.clone() }).collect(),
        };
        if present.health != previous.health {
            match present.health {
                Health::Healthy => log::info!("the pool is healthy again"),
                Health::Degraded if status.report.has_losses => {
                    log::error!("the pool is degraded, and some data cannot be read; `batchfs scrub` names the files")
                }
                Health::Degraded => {
                    log::warn!("the pool is degraded; its tolerance is now {}", status.report.tolerance)
                }
                Health::Failed => log::error!("the pool has failed, and is read-only; see `batchfs status`"),
            }
        }
        if let Some(hook) = hook
            && present != previous
        {
            hook.run(&status, previous.health);
        }
        previous = present;
        std::thread::sleep(WATCH_INTERVAL);
    }
}
