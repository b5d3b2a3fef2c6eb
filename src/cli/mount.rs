//! `batchfs mount`.

use super::exit::Outcome;
use crate::base::expand;
use crate::daemon::child::{self, Verdict};
use crate::daemon::life::{self, Mode};
use crate::daemon::options::{self, Options, Unknown};
use crate::daemon::source::Source;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
#[command(after_help = options::HELP, override_usage = "batchfs mount [-o OPT,...] [--foreground] DIR... MOUNTPOINT")]
pub(super) struct Args {
    /// Mount options; see below
    #[arg(short = 'o', value_name = "OPT,...")]
    options: Vec<OsString>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// The pool's directories, in any order
    #[arg(value_name = "DIR", required = true)]
    directories: Vec<PathBuf>,
    /// Where to mount it
    mountpoint: PathBuf,
}

pub(super) fn run(args: Args) -> Outcome {
    let options = Options::parse(&args.options, Unknown::Refuse)?;
    if options.is_remount() {
        return Err("to change the flags of a mounted pool, run: mount -o remount,FLAGS MOUNTPOINT".into());
    }
    let source = Source::of_paths(&args.directories)?;
    let mountpoint = expand::home(&args.mountpoint);
    if args.foreground {
        return Ok(life::run(source, &mountpoint, &options, Mode::Foreground));
    }
    if child::is_child() {
        return Ok(life::run(source, &mountpoint, &options, Mode::Background));
    }
    Ok(if child::spawn()? == Verdict::Done { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
