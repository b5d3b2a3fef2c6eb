//! What the mount helper does when something is at the mountpoint already.

use crate::base::error::{Error, Kind, Result};
use crate::base::mounts;
use crate::base::text::{printable, shown};
use crate::control::client::{Client, is_dead};
use crate::control::message::Request;
use crate::control::order::Order;
use crate::control::server::source_prefix;
use crate::daemon::options::Options;
use crate::daemon::source::{Patience, Source};
use crate::fuse::{self, table};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::time::Duration;

/// The running pool at a mountpoint. Any other filesystem there is an error.
pub(super) fn pool_at(mountpoint: &Path) -> Result<Option<table::Mount>> {
    let pool = table::uncovered_at(mountpoint);
    if pool.is_none()
        && let Some(other) = filesystem_at(mountpoint)
    {
        let (source, filesystem) = (printable(other.source.as_bytes()), &other.filesystem);
        return Err(occupied(&format!("{source} ({filesystem})"), &other.point));
    }
    Ok(pool.filter(|mount| !Client::connect(mount).is_err_and(|error| is_dead(&error))))
}

/// An automount point, or a directory that is bound onto itself, is there to be mounted on.
fn filesystem_at(mountpoint: &Path) -> Option<mounts::Entry> {
    let point = mountpoint.canonicalize().ok()?;
    let entry = mounts::holding(&point).filter(|entry| entry.point == point)?;
    (entry.filesystem != "autofs" && !entry.is_bound_onto_itself(&mounts::all())).then_some(entry)
}

fn occupied(by: &str, mountpoint: &Path) -> Error {
    let point = shown(mountpoint);
    Error::new(Kind::Busy, format!("{by} is already mounted on {point}; unmount it first, or mount the pool elsewhere"))
}

/// Succeeds only if the mount is the whole of the pool that was named, in the mode that was asked for.
pub(super) fn require_as_asked(mount: &table::Mount, typed: &OsStr, source: &Source, options: &Options) -> Result<()> {
    require_same_pool(mount, typed, source, options.disk_timeout())?;
    if mount.root != Path::new("/") {
        return Err(occupied(&format!("the pool's directory {}", shown(&mount.root)), &mount.point));
    }
    if mount.read_only != options.pool().read_only {
        let (point, mode) = (shown(&mount.point), if mount.read_only { "read-only" } else { "writable" });
        return Err(Error::new(
            Kind::Busy,
            format!("the pool is already mounted on {point}, but {mode}; unmount it first"),
        ));
    }
    Ok(())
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

pub(super) fn remount(
    mount: &table::Mount,
    typed: &OsStr,
    lists: &[OsString],
    source: &Source,
    options: &Options,
) -> Result<()> {
    // A pool whose disks are all out of reach can still be made read-only.
    match require_same_pool(mount, typed, source, Duration::from_secs(1)) {
        Err(error) if error.kind() == Kind::Busy => return Err(error),
        Err(error) => log::debug!("remounting all the same: {error}"),
        Ok(()) => {}
    }
    let mut client = Client::connect(mount)?;
    let mut order = |order| client.ask(&Request::Order(order)).map(drop);
    let cannot = |error: Error| error.during(format!("cannot remount {}", shown(&mount.point)));
    match order(Order::CheckRemount(lists.to_vec())) {
        // It hung up, and is still there.
        Err(error) if is_dead(&error) && Client::connect(mount).is_ok() => {
            return Err(cannot(Error::refused("its daemon is of an earlier release; unmount it, and mount it again")));
        }
        checked => checked.map_err(cannot)?,
    }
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
