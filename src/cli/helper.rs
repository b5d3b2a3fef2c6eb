//! `mount.batchfs`, which `mount -t batchfs` and fstab call. It follows mount(8), "External helpers".

use super::mounted::{pool_at, remount, require_as_asked};
use super::output::say;
use super::withheld;
use crate::base::error::{Error, Result, Tolerate};
use crate::base::text::{printable, shown};
use crate::daemon::child::{self, Verdict};
use crate::daemon::life::{self, Mode};
use crate::daemon::logging::complain;
use crate::daemon::options::{self, Options, Unknown};
use crate::daemon::source::Source;
use clap::Parser;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

/// At boot, disks may appear after the mount is asked for.
const LATE_DISK_WAIT: Duration = Duration::from_secs(10);

/// The exit codes of mount(8).
const EXIT_USAGE_OR_PERMISSION: u8 = 1;
const EXIT_SYSTEM_ERROR: u8 = 2;
const EXIT_MOUNT_FAILED: u8 = 32;

/// The mount helper of batchfs. Exits with 1 for a wrong call or a lack of permission, 2 for a
/// system error, and 32 if the mount fails.
#[derive(Parser)]
#[command(name = "mount.batchfs", version, after_help = options::HELP, args_override_self = true)]
struct Args {
    /// The pool's directories: paths and globs, separated by colons (\: is a colon in a path)
    source: OsString,
    /// Where to mount it
    mountpoint: PathBuf,
    /// Mount options; with `remount`, the new flags of a mounted pool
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
    /// Say what was done
    #[arg(short)]
    verbose: bool,
    /// Mount in this mount namespace: a process id, or a file such as /proc/PID/ns/mnt
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    /// Accepted and ignored
    #[arg(short)]
    r#type: Option<String>,
}

/// Whether the process was started as the helper. For the type `fuse.batchfs`, which is what the
/// kernel's table shows, mount(8) may run `mount.fuse`, and that runs `batchfs SOURCE DIR -o OPTIONS`.
pub(super) fn is_called() -> bool {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let name = arguments.first().and_then(|program| Path::new(program).file_name()).unwrap_or_default();
    let is_source = |word: &[u8]| word.contains(&b'/') || word.starts_with(b"batchfs-");
    let through_fuse =
        matches!(&arguments[..], [_, source, _, flag, _] if flag == "-o" && is_source(source.as_bytes()));
    name == "mount.batchfs" || name == "mount.fuse.batchfs" || through_fuse
}

pub(super) fn run() -> ExitCode {
    let args = match Args::try_parse() {
        Ok(args) => args,
        Err(error) => {
            error.print().tolerate("printing the usage");
            return ExitCode::from(if error.use_stderr() { EXIT_USAGE_OR_PERMISSION } else { 0 });
        }
    };
    let unknown = if args.sloppy { Unknown::PassOver } else { Unknown::Refuse };
    // They come first, so that `nosuid` and `nodev` win.
    let mut lists =
        if child::is_child() { withheld::options(&args.source, &args.mountpoint, &args.options) } else { Vec::new() };
    lists.extend_from_slice(&args.options);
    let parsed = Options::parse(&lists, unknown).and_then(|options| Ok((Source::of_list(&args.source)?, options)));
    let (source, mut options) = match parsed {
        Ok(parsed) => parsed,
        Err(error) => return failure(&error, EXIT_USAGE_OR_PERMISSION),
    };
    options.wait_by_default(LATE_DISK_WAIT);
    if child::is_child() {
        return run_in_child(&args, source, &options);
    }
    // A process that has touched a hung disk may be unable to exit, so this one touches none.
    let verdict = if args.fake { Ok(Verdict::Done) } else { child::spawn() };
    match verdict {
        Ok(Verdict::Done) => {
            if args.verbose {
                let done = if args.fake { "would be mounted" } else { "is mounted" };
                let source = printable(args.source.as_bytes());
                say(format_args!("{source} {done} on {}", shown(&args.mountpoint))).tolerate("saying what was done");
            }
            ExitCode::SUCCESS
        }
        Ok(Verdict::Denied) => ExitCode::from(EXIT_USAGE_OR_PERMISSION),
        Ok(Verdict::Failed) => ExitCode::from(EXIT_MOUNT_FAILED),
        Err(error) => failure(&error, EXIT_SYSTEM_ERROR),
    }
}

fn failure(error: &Error, code: u8) -> ExitCode {
    complain(error);
    ExitCode::from(code)
}

fn run_in_child(args: &Args, source: Source, options: &Options) -> ExitCode {
    let entered = match &args.namespace {
        Some(name) => enter_namespace(name),
        None => Ok(()),
    };
    let outcome = match entered.and_then(|()| pool_at(&args.mountpoint)) {
        Ok(Some(mount)) if options.is_remount() => remount(&mount, &args.source, &args.options, &source, options),
        // `mount -a` cannot tell that it is mounted, since the kernel's table shows another source.
        Ok(Some(mount)) => require_as_asked(&mount, &args.source, &source, options),
        Ok(None) if options.is_remount() => {
            Err(Error::refused(format!("no running pool is mounted on {}; mount it first", shown(&args.mountpoint))))
        }
        Ok(None) => return life::run(source, &args.mountpoint, options, Mode::Background),
        Err(error) => Err(error),
    };
    if let Err(error) = &outcome {
        complain(error);
    }
    child::report_to_parent(Verdict::of(&outcome));
    ExitCode::SUCCESS
}

/// The kernel allows this only while the process has one thread.
fn enter_namespace(name: &Path) -> Result<()> {
    let pid = name.to_str().and_then(|text| text.parse::<u32>().ok());
    let path = pid.map_or_else(|| name.to_owned(), |pid| format!("/proc/{pid}/ns/mnt").into());
    let enter = || -> std::io::Result<()> {
        let file = std::fs::File::open(&path)?;
        Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?)
    };
    enter().map_err(|error| Error::from(error).during(format!("cannot enter the mount namespace {}", shown(&path))))
}
