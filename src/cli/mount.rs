//! `batchfs mount`: finding the disks, and opening the pool.

use super::Outcome;
use super::daemon::{self, Mode, Verdict};
use super::options::{self, Options};
use super::source::{Patience, Source};
use crate::base::error::{Error, Kind, Result};
use crate::base::sys;
use crate::base::text::{count, shown};
use crate::control::Request;
use crate::control::client::{Client, is_dead};
use crate::control::order::Order;
use crate::control::server::source_prefix;
use crate::disk::DiskSet;
use crate::fs::Fs;
use crate::fuse::{self, table};
use crate::pool::{self, Pool, PoolId, paths};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// `umount` returns before the daemon has flushed, so the next mount waits this long for it.
const HANDOVER_WAIT: Duration = Duration::from_secs(120);
/// A wait that is shorter than this is not worth a message.
const HANDOVER_QUIET: Duration = Duration::from_secs(2);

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
    let options = Options::parse(&args.options, false)?;
    if options.remount {
        return Err("to change the flags of a mounted pool, run: mount -o remount,FLAGS MOUNTPOINT".into());
    }
    let source = Source::of_paths(&args.directories)?;
    if args.foreground {
        return Ok(daemon::run(source, &args.mountpoint, &options, Mode::Foreground));
    }
    if daemon::is_child() {
        return Ok(daemon::run(source, &args.mountpoint, &options, Mode::Background));
    }
    Ok(if daemon::spawn_child()? == Verdict::Done { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// The real path of a mountpoint that is free. What a dead daemon left there is cleared away.
pub(super) fn prepare_mountpoint(mountpoint: &Path) -> Result<PathBuf> {
    if let Some(mount) = table::at(mountpoint) {
        match Client::connect(&mount) {
            Err(error) if is_dead(&error) && std::fs::read_dir(&mount.point).is_err() => {
                fuse::unmount(&mount.point, true)?
            }
            _ => {
                return Err(Error::new(
                    Kind::Busy,
                    format!("a pool is already mounted on {}; unmount it first", shown(&mount.point)),
                ));
            }
        }
    }
    let real = mountpoint
        .canonicalize()
        .map_err(|error| Error::from(error).during(format!("the mountpoint {}", shown(mountpoint))))?;
    if real.join(pool::label::CONFIRMED).exists() && real.join(pool::label::PROPOSED).exists() {
        return Err(Error::refused(format!(
            "the mountpoint {} is a disk of a pool; give the mountpoint after the disks",
            shown(mountpoint)
        )));
    }
    if real.is_dir() {
        Ok(real)
    } else {
        Err(Error::refused(format!("the mountpoint {} is not a directory", shown(mountpoint))))
    }
}

/// Whether disks that are still to come could put an error right. Root is shut out of nothing but
/// other users' FUSE mounts, which a glob may match by chance.
fn may_pass(error: &Error) -> bool {
    error.kind() == Kind::NoPool || (error.kind() == Kind::PermissionDenied && sys::identity().0 == 0)
}

/// The directories as disks, once all members are among them or the time for late ones is up.
fn gather(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<(Arc<DiskSet>, PoolId)> {
    let wait = options.wait.unwrap_or_default();
    let deadline = Instant::now() + wait;
    // A match that is slow to answer is kept, and its disk decides whether it has hung.
    let patience = Patience { listing: options.disk_timeout, marker: Duration::from_millis(500) };
    let avoided = Vec::from_iter(mountpoint.map(Path::to_owned));
    let mut told = false;
    loop {
        let listing = source.list(patience, &avoided);
        let directories: Vec<_> = listing.candidates.into_iter().map(|candidate| candidate.path).collect();
        let disk_set = DiskSet::new(options.disk_timeout)?;
        let queues = disk_set.insert_directories(&directories);
        let places: Vec<_> = paths::resolve(&queues).into_iter().flatten().collect();
        paths::check_apart(&places, mountpoint)?;
        let found = pool::missing_members(&queues).map_err(|error| match listing.unlisted.first() {
            Some(cause) if error.kind() == Kind::NoPool => pool::unreachable(cause),
            _ => error,
        });
        let late = match found {
            Ok((id, 0)) => return Ok((disk_set, id)),
            Ok((id, _)) if Instant::now() >= deadline => {
                listing.unlisted.iter().for_each(|cause| log::warn!("{cause}"));
                return Ok((disk_set, id));
            }
            Ok((_, missing)) => count(missing, "late disk"),
            Err(error) if may_pass(&error) && Instant::now() < deadline => "the disks".into(),
            Err(error) => return Err(error),
        };
        if !told {
            log::info!("waiting up to {} s for {late}", wait.as_secs());
            told = true;
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}

/// Opens the filesystem, waiting for a daemon that was unmounted and is still flushing.
pub(super) fn open(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<Arc<Fs>> {
    let (disk_set, id) = gather(source, mountpoint, options)?;
    let started = Instant::now();
    let mut next_look = started + HANDOVER_QUIET;
    let mut told = None;
    loop {
        let error = match Pool::open(Arc::clone(&disk_set), options.pool).and_then(|pool| Fs::open(&pool)) {
            Err(error) if pool::is_busy(&error) => error,
            opened => return opened,
        };
        let serving = |mount: &table::Mount| {
            mount.source.starts_with(&source_prefix(id)) && !Client::connect(mount).is_err_and(|error| is_dead(&error))
        };
        if let Some(mount) = table::all().into_iter().find(serving) {
            return Err(Error::new(
                Kind::Busy,
                format!("the pool is already mounted on {}; unmount it first", shown(&mount.point)),
            ));
        }
        if Instant::now() >= next_look {
            next_look = Instant::now() + HANDOVER_QUIET;
            let cause = held_changes(id).unwrap_or(error);
            if started.elapsed() >= HANDOVER_WAIT {
                return Err(cause);
            }
            if told.as_ref() != Some(&cause) {
                log::info!("waiting up to {} s: {cause}", HANDOVER_WAIT.saturating_sub(started.elapsed()).as_secs());
                told = Some(cause);
            }
        }
        std::thread::sleep(Duration::from_millis(fastrand::u64(30..120)));
    }
}

/// Why an earlier daemon of the pool cannot leave, if that is so. It has no mount any more, so its
/// socket is looked for in the kernel's list.
fn held_changes(pool: PoolId) -> Option<Error> {
    let sockets = std::fs::read("/proc/net/unix").ok()?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let mut of_pool = names.filter(|name| name.starts_with(&source_prefix(pool)));
    let mut client = of_pool.find_map(|name| Client::to_socket(name, HANDOVER_QUIET))?;
    let cause = client.ask(&Request::Order(Order::ReportHolding)).err().filter(|error| !is_dead(error))?;
    Some(Error::new(Kind::Busy, format!("an earlier daemon still has the pool. {cause}")))
}
