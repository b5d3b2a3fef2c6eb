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
pub(super) fn require_same_pool(
    mount: &table::Mount,
    typed: &OsStr,
    source: &Source,
    patience: Duration,
) -> Result<()> {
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
    order(Order::CheckRemount(lists.to_vec())).map_err(cannot)?;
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
