//! Going into the background: the command runs itself again, and waits for that child's verdict.

use crate::base::error::{Error, Kind, Result, Tolerate};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Set in the child that is to become the daemon.
pub(super) const VARIABLE: &str = "BATCHFS_DAEMON";

/// How the child's work went. It has printed any error itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Done,
    Denied,
    Failed,
}

impl Verdict {
    pub(crate) fn of<T>(outcome: &Result<T>) -> Self {
        match outcome {
            Ok(_) => Self::Done,
            Err(error) if error.kind() == Kind::PermissionDenied => Self::Denied,
            Err(_) => Self::Failed,
        }
    }
}

pub(crate) fn is_child() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

/// Runs this same command again in a child, and waits until that has mounted or failed to.
pub(crate) fn spawn() -> Result<Verdict> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(VARIABLE, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut byte = [0];
    let mut pipe = child.stdout.take().expect("standard output was piped");
    match pipe.read_exact(&mut byte) {
        Ok(()) if byte == [Verdict::Done as u8] => Ok(Verdict::Done),
        Ok(()) if byte == [Verdict::Denied as u8] => Ok(Verdict::Denied),
        Ok(()) => Ok(Verdict::Failed),
        Err(_) => Err(Error::io(format!("the daemon died before it had mounted ({})", child.wait()?))),
    }
}

/// Leaves the terminal's session, so that its hang-up and its Ctrl-C do not reach this process.
pub(super) fn leave_session() {
    // It fails only for a group leader, who may stay as it is.
    rustix::process::setsid().tolerate("leaving the session");
}

/// Lets go of the caller's terminal or pipes, and ends the wait of the parent.
pub(crate) fn report_to_parent(verdict: Verdict) {
    silence_standard_error().tolerate("letting go of standard error");
    send(verdict).tolerate("reporting to the parent");
}

fn silence_standard_error() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    Ok(rustix::stdio::dup2_stderr(null)?)
}

fn send(verdict: Verdict) -> io::Result<()> {
    let mut pipe = io::stdout();
    pipe.write_all(&[verdict as u8])?;
    pipe.flush()
}
