//! Making sure that a directory can be mounted on.

use crate::base::error::{Error, Kind, Result};
use crate::base::text::shown;
use crate::control::client::{Client, is_dead};
use crate::fuse::{self, IfBusy, table};
use crate::pool;
use std::path::{Path, PathBuf};

/// The real path of a mountpoint that is free. What a dead daemon left there is cleared away.
pub(super) fn prepare(mountpoint: &Path) -> Result<PathBuf> {
    if let Some(mount) = table::uncovered_at(mountpoint) {
        match Client::connect(&mount) {
            Err(error) if is_dead(&error) && std::fs::read_dir(&mount.point).is_err() => {
                fuse::unmount(&mount, IfBusy::Detach)?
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
