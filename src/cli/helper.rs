//! `mount.batchfs`, which `mount -t batchfs` and fstab call. It follows mount(8), "External helpers".

use super::output::say;
use crate::base::error::{Error, Kind, Result};
use crate::base::mounts;
use crate::base::text::{printable, shown};
use crate::control::client::{Client, is_dead};
use crate::control::message::Request;
use crate::control::order::Order;
use crate::control::server::source_prefix;
use crate::daemon::child::{self, Verdict};
use crate::daemon::life::{self, Mode};
use crate::daemon::logging::complain;
use crate::daemon::options::{self, Options, Unknown};
use crate::daemon::source::{Patience, Source};
use crate::fuse::{self, table};
use clap::Parser;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use std::ffi::{OsStr, OsString};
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
            let _ = error.print();
            return ExitCode::from(if error.use_stderr() { EXIT_USAGE_OR_PERMISSION } else { 0 });
        }
    };
    let unknown = if args.sloppy { Unknown::PassOver } else { Unknown::Refuse };
    let parsed =
        Options::parse(&args.options, unknown).and_then(|options| Ok((Source::of_list(&args.source)?, options)));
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
                let _ =
                    say(format_args!("{} {done} on {}", printable(args.source.as_bytes()), shown(&args.mountpoint)));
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
    let entered = args.namespace.as_deref().map_or(Ok(()), enter_namespace);
    let outcome = match entered.and_then(|()| pool_at(&args.mountpoint)) {
        Ok(Some(mount)) if options.is_remount() => remount(&mount, args, &source, options),
        // `mount -a` cannot tell that it is mounted, since the kernel's table shows another source.
        Ok(Some(mount)) => require_same_pool(&mount, &args.source, &source, options.disk_timeout()),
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
    let entered = std::fs::File::open(&path)
        .and_then(|file| Ok(move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Mount))?));
    entered.map_err(|error| Error::from(error).during(format!("cannot enter the mount namespace {}", shown(&path))))
}

/// The running pool at a mountpoint. Any other filesystem there is an error.
fn pool_at(mountpoint: &Path) -> Result<Option<table::Mount>> {
    let pool = table::at(mountpoint);
    let point = match &pool {
        Some(mount) => Some(mount.point.clone()),
        None => mountpoint.canonicalize().ok(),
    };
    let topmost = point.and_then(|point| mounts::holding(&point).filter(|entry| entry.point == point));
    // An automount point is there to be mounted on.
    if let Some(other) = topmost.filter(|entry| !["fuse.batchfs", "autofs"].contains(&entry.filesystem.as_str())) {
        let (source, filesystem) = (printable(other.source.as_bytes()), &other.filesystem);
        return Err(occupied(&format!("{source} ({filesystem})"), &other.point));
    }
    Ok(pool.filter(|mount| !Client::connect(mount).is_err_and(|error| is_dead(&error))))
}

fn occupied(by: &str, mountpoint: &Path) -> Error {
    let point = shown(mountpoint);
    Error::new(Kind::Busy, format!("{by} is already mounted on {point}; unmount it first, or mount the pool elsewhere"))
}

/// Fails with EBUSY if the directories are another pool's, and otherwise if there is no telling.
fn require_same_pool(mount: &table::Mount, typed: &OsStr, source: &Source, patience: Duration) -> Result<()> {
    if typed == mount.source.as_str() {
        return Ok(());
    }
    let listing = source.list(Patience { listing: patience, marker: patience }, std::slice::from_ref(&mount.point));
    let (mut pools, mut errors) = (Vec::new(), listing.unlisted);
    for candidate in listing.candidates {
        match candidate.marker {
            Ok(marker) => pools.extend(marker.map(|marker| marker.pool)),
            Err(error) => errors.push(error.during(shown(&candidate.path))),
        }
    }
    if pools.iter().any(|&pool| mount.source.starts_with(&source_prefix(pool))) {
        return Ok(());
    }
    if !pools.is_empty() {
        return Err(occupied("another pool", &mount.point));
    }
    let cause = errors.into_iter().next().unwrap_or_else(|| Error::refused("they have no batchfs label"));
    Err(cause.during(format!(
        "a pool is already mounted on {}, and no disk of it is found among those named",
        shown(&mount.point)
    )))
}

fn remount(mount: &table::Mount, args: &Args, source: &Source, options: &Options) -> Result<()> {
    // A pool whose disks are all out of reach can still be made read-only.
    match require_same_pool(mount, &args.source, source, Duration::from_secs(1)) {
        Err(error) if error.kind() == Kind::Busy => return Err(error),
        _ => {}
    }
    let mut client = Client::connect(mount)?;
    let mut order = |order| client.ask(&Request::Order(order)).map(drop);
    let cannot = |error: Error| error.during(format!("cannot remount {}", shown(&mount.point)));
    order(Order::CheckRemount(args.options.clone())).map_err(cannot)?;
    if options.pool().read_only {
        order(Order::Store).map_err(|error| cannot(error.during("its latest changes cannot be stored")))?;
    }
    fuse::remount(&mount.point, options.flags()).map_err(cannot)?;
    order(Order::Remounted { flags: options.flags().bits() })?;
    if options.pool().read_only {
        // For what came in between the first commit and the remount.
        order(Order::Store)
            .map_err(|error| error.during("read-only now, but the latest changes are not yet stored"))?;
    }
    Ok(())
}
