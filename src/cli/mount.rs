//! `batchfs mount`: finding the disks, opening the pool, and putting the daemon in the background.

use super::create::absolute;
use super::options::{self, Options};
use super::{Outcome, daemon};
use crate::base::error::{Error, Result};
use crate::base::text::{count, shown};
use crate::control::Request;
use crate::control::client::{Client, is_dead};
use crate::control::order::Order;
use crate::control::server::source_prefix;
use crate::disk::Rack;
use crate::fs::Fs;
use crate::fuse::{self, table};
use crate::pool::{self, Pool, PoolId, paths};
use std::ffi::OsString;
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Set in the child that is to become the daemon.
pub(super) const CHILD_VARIABLE: &str = "BATCHFS_DAEMON";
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

/// Lists the directories. It is asked again while late disks are waited for.
pub(super) type Source = Box<dyn Fn() -> Result<Vec<PathBuf>>>;

pub(super) fn run(args: Args) -> Outcome {
    let options = Options::parse(&args.options, false)?;
    start(Box::new(move || Ok(args.directories.clone())), &args.mountpoint, &options, args.foreground)
}

pub(super) fn start(source: Source, mountpoint: &Path, options: &Options, foreground: bool) -> Outcome {
    if foreground || std::env::var_os(CHILD_VARIABLE).is_some() {
        return Ok(daemon::run(&source, mountpoint, options, foreground));
    }
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(CHILD_VARIABLE, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut verdict = [0];
    match child.stdout.take().map(|mut pipe| pipe.read_exact(&mut verdict)) {
        Some(Ok(())) => Ok(ExitCode::from(verdict[0])),
        _ => Err(format!("the daemon died before it had mounted ({})", child.wait()?).into()),
    }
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
                    libc::EBUSY,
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

/// The directories as drives, once all members are among them or the time for late ones is up.
fn gather(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<(Arc<Rack>, PoolId)> {
    let deadline = Instant::now() + options.wait.unwrap_or_default();
    let mut told = false;
    loop {
        let rack = Rack::new(options.disk_timeout)?;
        let drives = rack.insert_directories(&source()?.iter().map(|path| absolute(path)).collect::<Result<Vec<_>>>()?);
        let places: Vec<_> = paths::resolve(&drives).into_iter().flatten().collect();
        paths::check_apart(&places, mountpoint)?;
        match pool::missing_members(&drives) {
            Ok((id, missing)) if missing == 0 || Instant::now() >= deadline => return Ok((rack, id)),
            Err(error) if error.errno() != libc::ENODEV || Instant::now() >= deadline => return Err(error),
            found if !std::mem::replace(&mut told, true) => {
                let late = found.map_or("the disks".into(), |(_, missing)| count(missing, "late disk"));
                log::info!("waiting up to {} s for {late}", options.wait.unwrap_or_default().as_secs());
            }
            _ => {}
        }
        std::thread::sleep(Duration::from_millis(250));
    }
}

/// Opens the filesystem, waiting for a daemon that was unmounted and is still flushing.
pub(super) fn open(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<Arc<Fs>> {
    let (rack, id) = gather(source, mountpoint, options)?;
    let started = Instant::now();
    let mut next_look = started + HANDOVER_QUIET;
    let mut told = None;
    loop {
        let error = match Pool::open(Arc::clone(&rack), options.pool).and_then(|pool| Fs::open(&pool)) {
            Err(error) if pool::is_busy(&error) => error,
            opened => return opened,
        };
        let serving = |mount: &table::Mount| {
            mount.source.starts_with(&source_prefix(id)) && !Client::connect(mount).is_err_and(|error| is_dead(&error))
        };
        if let Some(mount) = table::all().into_iter().find(serving) {
            return Err(Error::new(
                libc::EBUSY,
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
    Some(Error::new(libc::EBUSY, format!("an earlier daemon still has the pool. {cause}")))
}
