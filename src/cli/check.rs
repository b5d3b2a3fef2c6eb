//! `batchfs check`.

use super::admin::list_damaged;
use super::exit::{EXIT_DEGRADED, EXIT_FAILED, Outcome};
use super::output::{progress_bar, say};
use crate::base::text::{count, size};
use crate::daemon::open::open;
use crate::daemon::options::{Options, Unknown};
use crate::daemon::source::Source;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Disregard the lease of a host that is known to be down
    #[arg(long)]
    takeover: bool,
    /// The pool's directories, in any order
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
}

pub(super) fn run(args: &Args) -> Outcome {
    let list = if args.takeover { "ro,takeover" } else { "ro" };
    let options = Options::parse(&[list.into()], Unknown::Refuse)?;
    let volume = open(&Source::of_paths(&args.directories)?, None, &options)?;
    let bar = progress_bar().with_prefix("check");
    let verdict = volume.check(|done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    drop(bar);
    volume.close()?;

    say(format_args!(
        "Checked {} and {} of data.",
        count(verdict.inodes as usize, "inode"),
        size(verdict.checked_bytes)
    ))?;
    let absent = !volume.pool.members.absentees().is_empty();
    if absent {
        say(format_args!("{}.", volume.pool.members.describe_absentees()))?;
    }
    let repairable = verdict.bad_shards + verdict.bad_copies > 0;
    if repairable {
        let (shards, copies) =
            (count(verdict.bad_shards as usize, "shard"), count(verdict.bad_copies as usize, "metadata file"));
        say(format_args!("{shards} and {copies} are damaged or behind; mount the pool and run `batchfs scrub`."))?;
    }
    for line in &verdict.inconsistencies {
        say(format_args!("Inconsistent: {line}."))?;
    }
    list_damaged(&verdict.damaged_files)?;
    if !verdict.inconsistencies.is_empty() || !verdict.damaged_files.is_empty() {
        return Ok(ExitCode::from(EXIT_FAILED));
    }
    say(if absent || repairable { "Every file can be read." } else { "The pool is sound." })?;
    Ok(ExitCode::from(if absent || repairable { EXIT_DEGRADED } else { 0 }))
}
