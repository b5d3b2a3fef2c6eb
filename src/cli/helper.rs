//! `mount.batchfs`, which `mount -t batchfs` and fstab call.

use super::options::{Options, split_paths};
use super::{Outcome, mount};
use crate::base::error::{Error, Result};
use crate::control::client::{Client, is_dead};
use crate::fuse::table;
use clap::Parser;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

/// At boot, disks may appear after the mount is asked for.
const LATE_DISK_WAIT: Duration = Duration::from_secs(10);

/// The mount helper of batchfs.
#[derive(Parser)]
#[command(name = "mount.batchfs", version, after_help = super::options::HELP)]
struct Args {
    /// The pool's directories: a glob, or a list separated by colons (\: is a colon in a path)
    source: OsString,
    mountpoint: PathBuf,
    /// Mount options
    #[arg(short = 'o', value_name = "OPT,...")]
    options: Vec<OsString>,
    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// Accepted and ignored
    #[arg(short)]
    no_mtab: bool,
    /// Accepted and ignored
    #[arg(short)]
    verbose: bool,
    /// Accepted and ignored
    #[arg(short)]
    r#type: Option<String>,
}

fn expand(source: &OsStr) -> Result<Vec<PathBuf>> {
    let mut directories = Vec::new();
    for path in split_paths(source.as_bytes(), b':') {
        let pattern = path.to_str().filter(|text| text.contains(['*', '?', '[']) && !path.exists());
        let matches = pattern
            .map(|pattern| {
                glob::glob(pattern).map_err(|error| Error::refused(format!("'{pattern}' is not a valid glob: {error}")))
            })
            .transpose()?;
        let found: Vec<_> = matches.into_iter().flatten().flatten().collect();
        // What matches nothing is kept, to be named as the directory that cannot be read.
        directories.extend(if found.is_empty() { vec![path] } else { found });
    }
    Ok(directories)
}

pub(super) fn run() -> Outcome {
    let args = Args::parse();
    if args.options.iter().any(|list| list.as_bytes().split(|&byte| byte == b',').any(|option| option == b"remount")) {
        return Err("a mounted pool's options cannot be changed; unmount it and mount it again".into());
    }
    let mut options = Options::parse(&args.options, args.sloppy)?;
    options.wait = options.wait.or(Some(LATE_DISK_WAIT));
    // `mount -a` cannot tell that it is mounted, since the kernel's table shows another source.
    let is_mounted =
        table::at(&args.mountpoint).is_some_and(|mount| !Client::connect(&mount).is_err_and(|error| is_dead(&error)));
    if args.fake || is_mounted {
        return Ok(ExitCode::SUCCESS);
    }
    mount::start(Box::new(move || expand(&args.source)), &args.mountpoint, &options, false)
}
