//! The commands that start a job in the daemon: `scrub`, `replace`, `add`, `remove`, `reshape`.

use super::consent::Consent;
use super::disks::{Disks, Listed};
use super::exit::{EXIT_DEGRADED, EXIT_FAILED, Outcome};
use super::output::{progress_bar, say};
use crate::base::error::Result;
use crate::base::expand::{self, absolute};
use crate::base::text::{count, duration, size};
use crate::code::Spec;
use crate::control::client::{Client, is_dead, unexpected};
use crate::control::message::{DiskName, Preview, Request, Response};
use crate::daemon::logging::complain;
use crate::maintenance::{self as jobs, Ticket};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

#[derive(clap::Args)]
pub(super) struct Job {
    /// Where the pool is mounted, or any path inside it
    mountpoint: PathBuf,
    /// Return once the job has started; `batchfs status` shows its progress
    #[arg(long)]
    background: bool,
}

#[derive(clap::Args)]
pub(super) struct Replace {
    #[command(flatten)]
    job: Job,
    /// The disk to replace, by path or id
    old: PathBuf,
    /// An empty directory; it may be the old path, with a new disk behind it
    new: PathBuf,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
pub(super) struct Add {
    /// Where the pool is mounted, or any path inside it
    mountpoint: PathBuf,
    #[command(flatten)]
    disks: Disks,
    #[command(flatten)]
    consent: Consent,
}

#[derive(clap::Args)]
pub(super) struct Remove {
    #[command(flatten)]
    job: Job,
    /// The disk to remove, by path or id
    disk: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Reshape {
    #[command(flatten)]
    job: Job,
    /// The new code [default: the present one if --mds is given, else by the number of disks]
    #[arg(long, value_name = "SPEC")]
    code: Option<Spec>,
    /// The new number of MDS parities
    #[arg(long, value_name = "P")]
    mds: Option<usize>,
    #[command(flatten)]
    consent: Consent,
}

fn disk_name(typed: &Path) -> Result<DiskName> {
    Ok(DiskName { typed: typed.into(), absolute: absolute(&expand::home(typed))?.into() })
}

pub(super) fn scrub(job: &Job) -> Outcome {
    job.run("scrub", &Request::Scrub)
}

pub(super) fn replace(args: &Replace) -> Outcome {
    let request = Request::Replace(disk_name(&args.old)?, absolute(&expand::home(&args.new))?.into());
    args.consent.obtain(&args.job.preview(&request)?.warnings)?;
    args.job.run("rebuild", &request)
}

pub(super) fn add(args: &Add) -> Outcome {
    let job = Job { mountpoint: args.mountpoint.clone(), background: true };
    let Listed { joining, mut warnings } = args.disks.list()?;
    let request = Request::Add(joining);
    warnings.extend(job.preview(&request)?.warnings);
    args.consent.obtain(&warnings)?;
    job.run("rebalance", &request)
}

pub(super) fn remove(args: &Remove) -> Outcome {
    args.job.run("removal", &Request::Remove(disk_name(&args.disk)?))
}

pub(super) fn reshape(args: &Reshape) -> Outcome {
    let request = Request::Reshape { code: args.code.as_ref().map(Spec::to_string), mds: args.mds };
    let preview = args.job.preview(&request)?;
    for line in &preview.figures {
        say(line)?;
    }
    args.consent.obtain(&preview.warnings)?;
    args.job.run("reshape", &request)
}

impl Job {
    fn preview(&self, request: &Request) -> Result<Preview> {
        match Client::to(&self.mountpoint)?.ask(&Request::Preview(Box::new(request.clone()))) {
            Ok(Response::Preview(preview)) => Ok(preview),
            Ok(_) => Err(unexpected()),
            // A daemon that has been running since before an upgrade hangs up on what it does not know.
            Err(error) if is_dead(&error) => Ok(Preview::default()),
            Err(error) => Err(error),
        }
    }

    fn run(&self, name: &str, request: &Request) -> Outcome {
        let mut client = Client::to(&self.mountpoint)?;
        let outcome = match client.ask(request)? {
            Response::Finished(outcome) => outcome,
            Response::Started { ticket, warning } => {
                for line in warning.unwrap_or_default().lines() {
                    log::warn!("{line}");
                }
                announce(&mut client, request)?;
                if self.background {
                    say(format_args!("The {name} goes on in the background; `batchfs status` shows its progress."))?;
                    return Ok(ExitCode::SUCCESS);
                }
                wait(&mut client, ticket)?
            }
            _ => return Err(unexpected().into()),
        };
        let checked = if matches!(request, Request::Scrub) {
            format!("{} verified, ", size(outcome.checked_bytes))
        } else {
            String::new()
        };
        let sound = outcome.damaged_files.is_empty() && outcome.unfinished.is_empty();
        say(format_args!(
            "The {name} {}: {checked}{} written.",
            if sound { "is done" } else { "left work undone" },
            count(outcome.shards as usize, "shard")
        ))?;
        list_damaged(&outcome.damaged_files)?;
        for cause in &outcome.unfinished {
            complain(cause);
        }
        Ok(ExitCode::from(if sound {
            0
        } else if outcome.damaged_files.is_empty() {
            EXIT_DEGRADED
        } else {
            EXIT_FAILED
        }))
    }
}

/// Says what a change that was accepted means from now on.
fn announce(client: &mut Client, request: &Request) -> Result<()> {
    match request {
        Request::Replace(old, new) if old.absolute == *new => Ok(()),
        Request::Add(_) | Request::Replace(..) => {
            say("From now on the mount command, or fstab, must name the new directories too.")
        }
        Request::Reshape { .. } => {
            let report = client.status()?.report;
            let tolerance = report.layouts.iter().find(|layout| layout.current).map_or(0, |layout| layout.tolerance);
            let losses = count(tolerance, "disk");
            say(format_args!(
                "The new layout is {} with {} MDS, which survives the loss of any {losses}.",
                report.code, report.mds
            ))
        }
        _ => Ok(()),
    }
}

pub(super) fn list_damaged(paths: &[String]) -> Result<()> {
    if !paths.is_empty() {
        say(format_args!(
            "{} cannot be read whole. Bring lost disks back, or restore from a backup:",
            count(paths.len(), "damaged file")
        ))?;
    }
    for path in paths {
        say(format_args!("  {path}"))?;
    }
    Ok(())
}

fn wait(client: &mut Client, ticket: Ticket) -> Result<jobs::Outcome> {
    let bar = progress_bar();
    loop {
        match client.ask(&Request::Poll(ticket))? {
            Response::Finished(outcome) => return Ok(outcome),
            Response::Running(Some(progress)) => {
                bar.set_prefix(progress.name);
                bar.set_length(progress.total_bytes);
                bar.set_position(progress.done_bytes);
                bar.set_message(
                    progress.seconds_left.map_or(String::new(), |seconds| format!("{} left", duration(seconds))),
                );
            }
            Response::Running(None) => {}
            _ => return Err(unexpected()),
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}
