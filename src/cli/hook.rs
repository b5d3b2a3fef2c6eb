//! Noticing that a pool's state has changed, logging it, and running the user's program.

use crate::base::error::{Error, Result};
use crate::base::sys;
use crate::base::text::shown;
use crate::control::Status;
use crate::control::server::Server;
use crate::fs::report::Health;
use crate::pool::DiskId;
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::Mutex;
use std::fs::File;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);
const RUN_MAX: Duration = Duration::from_secs(60);
/// The kernel refuses a longer variable at 128 KiB.
const JSON_BYTES_MAX: usize = 120_000;

/// A thread for starting programs, made before any disk is opened.
///
/// A child closes the descriptors that it inherits, and closing a file on a hung disk hangs, just
/// when the hook matters. So this thread has a descriptor table of its own, which never has one.
/// For the same reason its tasks must not log.
pub(super) struct Launcher(Sender<Box<dyn FnOnce() + Send>>);

impl Launcher {
    pub(super) fn new() -> Result<Self> {
        let (sender, tasks) = unbounded::<Box<dyn FnOnce() + Send>>();
        std::thread::Builder::new().name("launcher".into()).spawn(move || {
            // Its copies of the standard streams would keep the caller's pipes open.
            if sys::own_descriptor_table().is_ok()
                && let Ok(null) = File::options().read(true).write(true).open("/dev/null")
            {
                (0..3).for_each(|stream| drop(sys::redirect(stream, &null)));
            }
            tasks.iter().for_each(|task| task());
        })?;
        let launcher = Self(sender);
        let _ = launcher.run(|| ()).recv();
        Ok(launcher)
    }

    pub(super) fn run<T: Send + 'static>(&self, task: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
        let (sender, outcome) = bounded(1);
        let _ = self.0.send(Box::new(move || drop(sender.send(task()))));
        outcome
    }
}

pub(super) struct Hook {
    program: PathBuf,
    launcher: Launcher,
}

impl Hook {
    pub(super) fn new(program: &Path) -> Result<Self> {
        let is_executable = match program.metadata() {
            Ok(file) => file.is_file() && file.permissions().mode() & 0o111 != 0,
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => false,
            Err(error) => return Err(Error::from(error).during(format!("the hook {}", shown(program)))),
        };
        if !is_executable {
            return Err(Error::refused(format!(
                "the hook {} is not an executable file; give a program's path, without arguments",
                shown(program)
            )));
        }
        Ok(Self { program: program.to_owned(), launcher: Launcher::new()? })
    }

    fn run(&self, status: &Status, previous: Health) {
        let report = &status.report;
        let mut command = Command::new(&self.program);
        command.env_remove(super::daemon::CHILD_VARIABLE).envs([
            ("BATCHFS_STATE", report.state.name()),
            ("BATCHFS_PREVIOUS_STATE", previous.name()),
            ("BATCHFS_MOUNTPOINT", &status.mountpoint),
            ("BATCHFS_POOL", &report.pool),
            ("BATCHFS_TOLERANCE", &report.tolerance.to_string()),
        ]);
        command.envs(
            serde_json::to_string(status)
                .ok()
                .filter(|json| json.len() <= JSON_BYTES_MAX)
                .map(|json| ("BATCHFS_STATUS_JSON", json)),
        );
        match self.launcher.run(move || run_limited(command)).recv() {
            Ok(Ok(exit)) if !exit.success() => log::warn!("the hook {} ended with {exit}", shown(&self.program)),
            Ok(Err(error)) => log::warn!("cannot run the hook {}: {error}", shown(&self.program)),
            _ => {}
        }
    }
}

fn run_limited(mut command: Command) -> std::io::Result<std::process::ExitStatus> {
    let (mut child, started) = (command.spawn()?, Instant::now());
    while child.try_wait()?.is_none() {
        if started.elapsed() > RUN_MAX {
            child.kill()?;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    child.wait()
}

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
    troubled_disks: Vec<(DiskId, String)>,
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
            troubled_disks: troubled.map(|disk| (disk.id, disk.state.clone())).collect(),
        };
        if present.health != previous.health {
            match present.health {
                Health::Healthy => log::info!("the pool is healthy again"),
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
