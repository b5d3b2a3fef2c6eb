//! Running the user's program when the pool's state has changed.

use super::child;
use super::launcher::Launcher;
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::control::message::Status;
use crate::report::Health;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

const RUN_MAX: Duration = Duration::from_secs(60);
/// The kernel refuses a longer variable at 128 KiB.
const JSON_BYTES_MAX: usize = 120_000;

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

    pub(super) fn run(&self, status: &Status, previous: Health) {
        let report = &status.report;
        let mut command = Command::new(&self.program);
        command.env_remove(child::VARIABLE).envs([
            ("BATCHFS_STATE", report.state.name()),
            ("BATCHFS_PREVIOUS_STATE", previous.name()),
            ("BATCHFS_MOUNTPOINT", &status.mountpoint),
            ("BATCHFS_POOL", &report.pool),
            ("BATCHFS_TOLERANCE", &report.tolerance.to_string()),
        ]);
        if let Ok(json) = serde_json::to_string(status)
            && json.len() <= JSON_BYTES_MAX
        {
            command.env("BATCHFS_STATUS_JSON", json);
        }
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
