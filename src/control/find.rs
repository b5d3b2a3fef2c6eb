//! Finding the mount that a user means by a path.

use crate::base::error::{Error, Result};
use crate::base::expand;
use crate::base::text::shown;
use crate::fuse::table::{self, Mount};
use std::path::Path;

/// The mount at exactly this path. For a path inside one, the error names the mountpoint.
pub(crate) fn find_mount(mountpoint: &Path) -> Result<Mount> {
    let mountpoint = expand::home(mountpoint);
    if let Some(mount) = table::at(&mountpoint) {
        return Ok(mount);
    }
    let mount = table::holding(&mountpoint).ok_or_else(|| not_mounted(&mountpoint))?;
    Err(Error::refused(format!(
        "{} is not a mountpoint, but lies inside the pool at {}; name that, from outside the pool",
        shown(&mountpoint),
        shown(&mount.point)
    )))
}

/// The mount that a path is at or inside.
pub(super) fn find_mount_holding(path: &Path) -> Result<Mount> {
    let path = expand::home(path);
    table::holding(&path).ok_or_else(|| not_mounted(&path))
}

fn not_mounted(path: &Path) -> Error {
    let points: Vec<_> = table::all().iter().map(|mount| shown(&mount.point)).collect();
    let mounted = match &points[..] {
        [] => "no pool is mounted".to_owned(),
        [point] => format!("a pool is mounted at {point}"),
        _ => format!("pools are mounted at {}", points.join(", ")),
    };
    match path.metadata() {
        Ok(_) => Error::refused(format!("{} is not a batchfs mountpoint, nor inside one; {mounted}", shown(path))),
        Err(error) => Error::refused(format!("{}: {error}; {mounted}", shown(path))),
    }
}
