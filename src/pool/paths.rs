//! Checks on the directories that a user names, made before anything is changed.

use crate::base::error::{Error, Result};
use crate::base::mounts;
use crate::base::text::{count, shown};
use crate::disk::DiskQueue;
use crate::disk::device::{Device, Medium};
use std::collections::{BTreeMap, BTreeSet};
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

    pub(crate) fn is_same_directory(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}

/// Looks each path up on its disk's own worker, since even that can hang.
pub(crate) fn resolve(queues: &[Arc<DiskQueue>]) -> Vec<Result<Place>> {
    let start = |queue: &Arc<DiskQueue>| {
        let path = queue.path.clone();
        queue.probe(move |_| Place::of(path))
    };
    let pending: Vec<_> = queues.iter().map(start).collect();
    let places = pending.into_iter().zip(queues);
    places.map(|(place, queue)| place.wait().map_err(|error| Error::from(error).during(shown(&queue.path)))).collect()
}

/// Refuses a directory that is given twice, lies in another, or holds or lies in the mountpoint.
pub(crate) fn check_apart(places: &[Place], mountpoint: Option<&Path>) -> Result<()> {
    for (index, one) in places.iter().enumerate() {
        let name = shown(&one.given);
        for other in places.iter().enumerate().filter(|(at, _)| *at != index).map(|(_, other)| other) {
            if one.is_same_directory(other) {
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

/// What a directory is stored on.
pub(crate) struct Site {
    given: PathBuf,
    real: PathBuf,
    space: u64,
    device: Device,
}

impl Site {
    pub(super) fn server(&self) -> Option<&str> {
        self.device.server.as_deref()
    }

    /// Equal for directories that draw on the same free space.
    pub(super) fn space(&self) -> u64 {
        self.space
    }
}

/// Asks each disk on its own worker. Nothing for one that does not answer.
pub(super) fn sites(queues: &[Arc<DiskQueue>]) -> Vec<Option<Site>> {
    let start = |queue: &Arc<DiskQueue>| {
        let given = queue.path.clone();
        queue.probe(move |disk| {
            let real = fs::canonicalize(&given)?;
            Ok(Site { space: disk.space()?.device, device: Device::beneath(&real), given, real })
        })
    };
    let pending: Vec<_> = queues.iter().map(start).collect();
    pending.into_iter().map(|site| site.wait().ok()).collect()
}

/// The sites of directories that join a pool, and of those that are in it.
pub(crate) struct Sites {
    newcomers: Vec<Site>,
    members: Vec<Site>,
}

impl Sites {
    pub(crate) fn of(newcomers: &[Arc<DiskQueue>], members: &[Arc<DiskQueue>]) -> Self {
        let answering = |queues| sites(queues).into_iter().flatten().collect();
        Self { newcomers: answering(newcomers), members: answering(members) }
    }

    fn all(&self) -> impl Iterator<Item = &Site> {
        self.newcomers.iter().chain(&self.members)
    }

    /// A warning for each set of directories that would fail together, if a newcomer is among them.
    pub(crate) fn shared_device_warnings(&self) -> Vec<String> {
        let sites: Vec<_> = self.all().collect();
        let mut users = BTreeMap::<Medium, BTreeSet<usize>>::new();
        for (index, site) in sites.iter().enumerate() {
            for medium in site.device.media.iter().cloned().chain([Medium::Space(site.space)]) {
                users.entry(medium).or_default().insert(index);
            }
        }
        let mut sets: Vec<_> = users.into_iter().filter(|(_, set)| set.len() > 1).collect();
        sets.sort_by_key(|(_, set)| std::cmp::Reverse(set.len()));
        let mut warnings = Vec::new();
        for (rank, (medium, set)) in sets.iter().enumerate() {
            let has_newcomer = set.iter().any(|&index| index < self.newcomers.len());
            let is_covered = sets[..rank].iter().any(|(_, larger)| set.is_subset(larger));
            if has_newcomer && !is_covered {
                let paths: Vec<_> = set.iter().map(|&index| sites[index].given.as_path()).collect();
                let name = if let Medium::Drive(name) = medium { format!(", {name}") } else { String::new() };
                warnings.push(format!(
                    "{} directories ({}) are on the same device{name}; if it fails they are all lost at once",
                    set.len(),
                    some_of(&paths)
                ));
            }
        }
        warnings
    }

    /// A warning for each newcomer that looks like the place where a drive has yet to be mounted.
    pub(crate) fn bare_mountpoint_warnings(&self) -> Vec<String> {
        let expected = mounts::points_in_fstab();
        let warning = |site: &Site| {
            let holder = site.device.mountpoint.as_deref()?;
            let is_below = |point: &Path| point != holder && point.starts_with(holder);
            let mut points_of_others = self.all().filter_map(|other| other.device.mountpoint.as_deref());
            let sign = match expected.iter().find(|point| is_below(point) && site.real.starts_with(point)) {
                Some(point) => format!("nothing is mounted at {}, which /etc/fstab lists", shown(point)),
                None => {
                    let other = points_of_others.find(|point| is_below(point))?;
                    format!("other disks are on mounts of their own, such as {}", shown(other))
                }
            };
            Some(format!(
                "{} may be a bare mountpoint: {sign}. If its drive is not mounted, the pool will fill the filesystem at {} instead",
                shown(&site.given),
                shown(holder)
            ))
        };
        self.newcomers.iter().filter_map(warning).collect()
    }
}

/// The first few of some paths.
fn some_of(paths: &[&Path]) -> String {
    const NAMED_MAX: usize = 3;
    let names: Vec<_> = paths.iter().take(NAMED_MAX).map(|path| shown(path)).collect();
    match paths.len().saturating_sub(NAMED_MAX) {
        0 => names.join(", "),
        more => format!("{} and {}", names.join(", "), count(more, "other")),
    }
}

/// The warning for a pool in which some disks have a domain, and these have none.
pub(crate) fn unnamed_domain_warning(unnamed: &[&Path]) -> String {
    format!(
        "some disks have a failure domain, but {} ({}) will have none, and each of those is taken to fail alone. If any shares a host or an enclosure with another disk, the pool may not survive its loss; --domain NAME=DIR,DIR,... takes commas, not spaces",
        count(unnamed.len(), "disk"),
        some_of(unnamed)
    )
}
