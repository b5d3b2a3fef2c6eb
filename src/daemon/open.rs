//! Waiting for a pool's disks, and opening the filesystem on them.

use super::options::Options;
use super::source::{Candidate, Origin, Patience, Source};
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::sys;
use crate::base::text::{count, shown};
use crate::control::client::{Client, is_dead};
use crate::control::message::Request;
use crate::control::order::Order;
use crate::control::server::source_prefix;
use crate::disk::{Condition, DiskSet};
use crate::fuse::table;
use crate::pool::{self, Pool, PoolId, paths};
use crate::volume::Volume;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// `umount` returns before the daemon has flushed, so the next mount waits this long for it.
const HANDOVER_WAIT: Duration = Duration::from_secs(120);
/// A wait that is shorter than this is not worth a message.
const HANDOVER_QUIET: Duration = Duration::from_secs(2);

/// Whether disks that are still to come could put an error right. Root is shut out of nothing but
/// other users' FUSE mounts, which a glob may match by chance.
fn may_pass(error: &Error) -> bool {
    error.kind() == Kind::NoPool || (error.kind() == Kind::PermissionDenied && sys::user() == 0)
}

struct Gathered {
    disk_set: Arc<DiskSet>,
    id: PoolId,
}

/// Inserts the candidates, and returns where those that answer are. A glob may match one directory
/// under several names, through links or bind mounts, and then the most direct name is kept.
fn insert_once_each(disk_set: &Arc<DiskSet>, candidates: &[Candidate]) -> Vec<paths::Place> {
    let directories: Vec<_> = candidates.iter().map(|candidate| candidate.path.clone()).collect();
    let queues = disk_set.insert_directories(&directories);
    let mut found = Vec::new();
    for ((place, queue), candidate) in paths::resolve(&queues).into_iter().zip(&queues).zip(candidates) {
        if let Some(place) = place.tolerate("finding where a directory is") {
            found.push((place, queue, candidate.origin));
        }
    }
    found.sort_by_key(|(place, _, origin)| (*origin == Origin::Matched, place.given != place.real));
    let mut places: Vec<paths::Place> = Vec::new();
    for (place, queue, origin) in found {
        if origin == Origin::Matched && places.iter().any(|kept| kept.is_same_directory(&place)) {
            disk_set.eject(queue);
        } else {
            places.push(place);
        }
    }
    places
}

/// The directories as disks, once all members are among them or the time for late ones is up.
fn gather(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<Gathered> {
    let wait = options.wait();
    let deadline = Instant::now() + wait;
    // A match that is slow to answer is kept, and its disk decides whether it has hung.
    let patience = Patience { listing: options.disk_timeout(), marker: Duration::from_millis(500) };
    let avoided = Vec::from_iter(mountpoint.map(Path::to_owned));
    let mut told = false;
    loop {
        let listing = source.list(patience, &avoided);
        let disk_set = DiskSet::new(options.disk_timeout())?;
        let places = insert_once_each(&disk_set, &listing.candidates);
        let queues = disk_set.queues();
        paths::check_apart(&places, mountpoint)?;
        let found = pool::missing_members(&queues).map_err(|error| match listing.unlisted.first() {
            Some(cause) if error.kind() == Kind::NoPool => pool::unreachable(cause),
            _ => error,
        });
        let late = match found {
            Ok((id, 0)) => return Ok(Gathered { disk_set, id }),
            Ok((id, _)) if Instant::now() >= deadline => {
                for cause in &listing.unlisted {
                    log::warn!("{cause}");
                }
                return Ok(Gathered { disk_set, id });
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
pub(crate) fn open(source: &Source, mountpoint: Option<&Path>, options: &Options) -> Result<Arc<Volume>> {
    let Gathered { disk_set, id } = gather(source, mountpoint, options)?;
    let started = Instant::now();
    let mut next_look = started + HANDOVER_QUIET;
    let mut told = None;
    loop {
        let error = match Pool::open(Arc::clone(&disk_set), options.pool()).and_then(|pool| Volume::open(&pool)) {
            Err(error) if pool::is_busy(&error) => error,
            Err(error) if !options.pool().read_only => return Err(suggest_read_only(error, &disk_set)),
            opened => return opened,
        };
        let serving = |mount: &table::Mount| {
            mount.source.starts_with(&source_prefix(id)) && !Client::connect(mount).is_err_and(|error| is_dead(&error))
        };
        if let Some(mount) = table::all().into_iter().find(serving) {
            mount.require_uncovered()?;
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

fn suggest_read_only(error: Error, disk_set: &DiskSet) -> Error {
    let refuses_writes = disk_set.queues().iter().any(|queue| queue.condition() == Condition::ReadOnly);
    if !refuses_writes || !matches!(error.kind(), Kind::ReadOnly | Kind::Io) {
        return error;
    }
    Error::new(error.kind(), format!("{error}; make the read-only disks writable, or mount with -o ro"))
}

/// Why an earlier daemon of the pool cannot leave, if that is so. It has no mount any more, so its
/// socket is looked for in the kernel's list.
fn held_changes(pool: PoolId) -> Option<Error> {
    let sockets = std::fs::read("/proc/net/unix").tolerate("listing the sockets")?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let mut of_pool = names.filter(|name| name.starts_with(&source_prefix(pool)));
    let mut client = of_pool.find_map(|name| Client::to_socket(name, HANDOVER_QUIET))?;
    let cause = client.ask(&Request::Order(Order::ReportHolding)).err().filter(|error| !is_dead(error))?;
    Some(Error::new(Kind::Busy, format!("an earlier daemon still has the pool. {cause}")))
}
