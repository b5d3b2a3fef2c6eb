//! The command line.

mod admin;
mod check;
mod code;
mod consent;
mod create;
mod demo;
mod disks;
mod exit;
mod helper;
mod locate;
mod metrics;
mod mount;
mod mounted;
mod output;
mod plan;
mod status;
mod svg;
mod top;
mod unmount;
mod withheld;

use crate::daemon::logging;
use clap::{CommandFactory, Parser};
use exit::Outcome;
use std::path::PathBuf;
use std::process::ExitCode;

/// A filesystem that stripes files over many disks by a batch code: a mirror's parallel reads at
/// far less space.
#[derive(Parser)]
#[command(name = "batchfs", version)]
enum Command {
    /// Make a throw-away pool, and show hot reads, lost disks and a rebuild
    Demo,
    /// Compare the layouts that fit a number of disks
    Plan(plan::Args),
    /// Describe a code
    Code(code::Args),
    /// Make a pool of empty directories
    Create(create::Args),
    /// Mount a pool; returns once the mount serves
    Mount(mount::Args),
    /// Unmount a pool; returns when all is durable and the disks are let go
    ///
    /// If recent changes cannot be stored, the pool stays mounted, so that the cause can be put right.
    #[command(visible_alias = "umount")]
    Unmount(unmount::Args),
    /// Show a pool's health. Exits with 0 if healthy, 3 if degraded, 4 if failed
    Status(status::Args),
    /// Show the disks and repair groups of a file's blocks
    Locate(locate::Args),
    /// Verify everything and rewrite what is bad or missing. Exits with 0 if all is then sound
    Scrub(admin::Job),
    /// Check an unmounted pool without changing it. Exits with 0 if sound, 3 if repairable, 4 if not
    Check(check::Args),
    /// Rebuild a disk into a new directory
    Replace(admin::Replace),
    /// Add disks to a mounted pool, and spread the data over them in the background
    Add(admin::Add),
    /// Move a disk's data to the others, and drop it from the pool
    Remove(admin::Remove),
    /// Change a mounted pool's code or its number of MDS parities
    Reshape(admin::Reshape),
    /// Watch the disks and the scheduler live
    Top(Target),
    /// Print a pool's figures as Prometheus text
    Metrics(Target),
    /// Print completions for a shell
    #[command(hide = true)]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Manpages { directory: PathBuf },
}

#[derive(clap::Args)]
struct Target {
    /// Where the pool is mounted, or any path inside it
    mountpoint: PathBuf,
}

fn succeeded<E: Into<Box<dyn std::error::Error>>>(outcome: Result<(), E>) -> Outcome {
    outcome.map(|()| ExitCode::SUCCESS).map_err(Into::into)
}

fn dispatch(command: Command) -> Outcome {
    match command {
        Command::Demo => demo::run(),
        Command::Plan(args) => succeeded(plan::run(&args)),
        Command::Code(args) => succeeded(code::run(&args)),
        Command::Create(args) => succeeded(create::run(&args)),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => succeeded(unmount::run(&args)),
        Command::Status(args) => status::run(&args),
        Command::Locate(args) => succeeded(locate::run(&args)),
        Command::Scrub(args) => admin::scrub(&args),
        Command::Check(args) => check::run(&args),
        Command::Replace(args) => admin::replace(&args),
        Command::Add(args) => admin::add(&args),
        Command::Remove(args) => admin::remove(&args),
        Command::Reshape(args) => admin::reshape(&args),
        Command::Top(target) => succeeded(top::run(&target.mountpoint)),
        Command::Metrics(target) => succeeded(metrics::run(&target.mountpoint)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "batchfs", &mut script);
            succeeded(output::print(&String::from_utf8_lossy(&script)))
        }
        Command::Manpages { directory } => succeeded(
            std::fs::create_dir_all(&directory).and_then(|()| clap_mangen::generate_to(Command::command(), directory)),
        ),
    }
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    logging::start();
    if helper::is_called() {
        return helper::run();
    }
    dispatch(Command::parse()).unwrap_or_else(|error| {
        logging::complain(&error);
        ExitCode::FAILURE
    })
}
