//! Checks on the directories that a user names, made before anything is changed.

use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::disk::Drive;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

/// Where a directory really is.
pub(crate) struct Place {
    pub given: PathBuf,
    pub real: PathBuf,
    device: u64,
    inode: u64,
}

impl Place {
    fn of(given: PathBuf) -> io::Result<Self> {
        let real = fs::canonicalize(&given)?;
        let metadata = fs::metadata(&real)?;
        if !metadata.is_dir() {
            return Err(io::Error::from_raw_os_error(libc::ENOTDIR));
        }
        Ok(Self { given, real, device: metadata.dev(), inode: metadata.ino() })
    }
}

/// Looks each path up on its drive's own worker, since even that can hang.
pub(crate) fn resolve(drives: &[Arc<Drive>]) -> Vec<Result<Place>> {
    let start = |drive: &Arc<Drive>| {
        let path = drive.path.clone();
        drive.probe(move |_| Place::of(path))
    };
    let pending: Vec<_> = drives.iter().map(start).collect();
    let places = pending.into_iter().zip(drives);
    places.map(|(place, drive)| place.wait().map_err(|error| Error::from(error).during(shown(&drive.path)))).collect()
}

/// Refuses a directory that is given twice, lies in another, or holds or lies in the mountpoint.
pub(crate) fn check_apart(places: &[Place], mountpoint: Option<&Path>) -> Result<()> {
    for (index, one) in places.iter().enumerate() {
        let name = shown(&one.given);
        for other in places.iter().enumerate().filter(|(at, _)| *at != index).map(|(_, other)| other) {
            if (one.device, one.inode) == (other.device, other.inode) {
                return Err(Error::refused(format!(
                    "{name} is given twice (also as {}); name each directory once",
                    shown(&other.given)
                )));
            }
            if one.real.starts_with(&other.real) && one.real != other.real {
                return Err(Error::refused(format!(
                    "{name} is nested inside {}; each disk needs a directory of its own",
                    shown(&other.given)
                )));
            }
        }
        match mountpoint {
            Some(point) if point.starts_with(&one.real) => {
                return Err(Error::refused(format!(
                    "the mountpoint {} is inside the disk {name}; mount it elsewhere",
                    shown(point)
                )));
            }
            Some(point) if one.real.starts_with(point) => {
                return Err(Error::refused(format!(
                    "the disk {name} is inside the mountpoint {}, which would hide it",
                    shown(point)
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

/// A warning if some directories would fail together.
pub(crate) fn shared_device_warning(places: &[Place]) -> Option<String> {
    let sharers = |one: &Place| places.iter().filter(|other| other.device == one.device).count();
    let worst = places.iter().rev().max_by_key(|one| sharers(one)).filter(|one| sharers(one) > 1)?;
    Some(format!(
        "{} directories ({} and others) are on the same device; if it fails they are all lost at once",
        sharers(worst),
        shown(&worst.given)
    ))
}
