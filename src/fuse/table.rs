//! The batchfs mounts in the kernel's table. Reading it never touches a mount, dead or alive.

use crate::base::error::{Error, Kind, Result};
use crate::base::mounts::{self, Entry};
use crate::base::text::{printable, shown};
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    id: u64,
    pub point: PathBuf,
    /// The directory of the pool that shows at `point`. A bind mount may show any.
    pub root: PathBuf,
    pub read_only: bool,
    /// As `major:minor`.
    pub device: String,
    pub source: String,
    pub owner: u32,
}

impl Mount {
    fn of(entry: Entry) -> Option<Self> {
        if entry.filesystem != "fuse.batchfs" {
            return None;
        }
        let owner = entry.option("user_id")?.to_str()?.parse().ok()?;
        let device = format!("{}:{}", libc::major(entry.device), libc::minor(entry.device));
        let Entry { id, point, root, read_only, source, .. } = entry;
        Some(Self { id, point, root, read_only, device, source, owner })
    }

    /// The mount that hides this one, so that its path leads elsewhere.
    pub(crate) fn cover(&self) -> Option<Entry> {
        let table = mounts::all();
        table.iter().find(|entry| entry.id == self.id)?.cover_in(&table).cloned()
    }

    /// Whatever is done to the path of a covered mount would be done to another filesystem.
    pub(crate) fn require_uncovered(&self) -> Result<()> {
        let Some(cover) = self.cover() else { return Ok(()) };
        let (point, source) = (shown(&self.point), printable(cover.source.as_bytes()));
        let (filesystem, place) = (&cover.filesystem, shown(&cover.point));
        Err(Error::new(
            Kind::Busy,
            format!("the pool at {point} is covered by {source} ({filesystem}) on {place}; unmount that first"),
        ))
    }
}

pub(crate) fn all() -> Vec<Mount> {
    mounts::all().into_iter().filter_map(Mount::of).collect()
}

/// The one that a path leads to. The path may be relative, or lead through symbolic links.
pub(crate) fn uncovered_at(path: &Path) -> Option<Mount> {
    at(path).filter(|mount| mount.cover().is_none())
}

/// The same, or else one that was mounted there and has been covered since.
pub(crate) fn at(path: &Path) -> Option<Mount> {
    let path = std::path::absolute(path).ok()?;
    let mounts = all();
    let find = |point: PathBuf| {
        mounts.iter().filter(|mount| mount.point == point).max_by_key(|mount| mount.cover().is_none()).cloned()
    };
    let beside = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    find(path.clone()).or_else(|| find(beside()?)).or_else(|| find(path.canonicalize().ok()?))
}

/// The one that a path is at or inside. A path that does not exist is inside none.
pub(crate) fn holding(path: &Path) -> Option<Mount> {
    if let Some(mount) = at(path) {
        return Some(mount);
    }
    match path.metadata() {
        Ok(_) => Mount::of(mounts::holding(path)?),
        // A mount cannot be walked if its daemon is dead, nor by root if it is another user's.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOTCONN | libc::EACCES | libc::EIO)) => {
            let path = std::path::absolute(path).ok()?;
            // Past a `..`, the ancestors of a path need not hold it.
            let may_leave = path.components().any(|component| component == std::path::Component::ParentDir);
            if may_leave { None } else { path.ancestors().find_map(at) }
        }
        Err(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &[u8]) -> Option<Mount> {
        Mount::of(Entry::parse(line)?)
    }

    #[test]
    fn lines_of_other_types_are_skipped_and_escapes_undone() {
        let mount =
            parse(br"61 25 0:53 / /mnt/a\040b\134 rw shared:1 - fuse.batchfs batchfs-1-2 rw,user_id=1000,group_id=9");
        assert_eq!(
            mount,
            Some(Mount {
                id: 61,
                point: r"/mnt/a b\".into(),
                root: "/".into(),
                read_only: false,
                device: "0:53".into(),
                source: "batchfs-1-2".into(),
                owner: 1000
            })
        );
        assert_eq!(parse(b"61 25 0:53 / /mnt rw - fuse.sshfs host: rw,user_id=0"), None);
    }
}
