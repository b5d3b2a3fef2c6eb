//! The values of the catalogue's tables.
//!
//! A record's fields are fixed for good. A later format adds a table, a setting or a variant of an
//! enum, under a feature flag in the label if files cannot be read right without it.

use crate::base::error::{Result, fail};
use crate::pool::{LayoutId, Placement, SegmentId};
use serde::{Deserialize, Serialize};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub(crate) const NAME_MAX: usize = 255;

/// The stored form of the pool's settings.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SettingsRecord {
    pub layout: LayoutId,
    pub placement: Placement,
    pub block: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// Inode numbers are never used twice.
    pub last_inode: u64,
    pub inodes: u64,
    /// The sum of all segments' usage.
    pub live_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(crate) const ROOT: Self = Self(1);
}

/// As in a `timespec`: the nanoseconds count forward even before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub seconds: i64,
    pub nanoseconds: u32,
}

impl Time {
    pub(crate) fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let total = time
            .duration_since(UNIX_EPOCH)
            .map_or_else(|before| -(before.duration().as_nanos() as i128), |after| after.as_nanos() as i128);
        Self { seconds: total.div_euclid(1_000_000_000) as i64, nanoseconds: total.rem_euclid(1_000_000_000) as u32 }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// The type and the permissions, as in `st_mode`.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// For a directory, its number of entries.
    pub size: u64,
    /// The bytes in its extents.
    pub stored: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub device: u32,
    /// Of a directory only.
    pub parent: u64,
    /// What `listxattr` returns for it, in bytes.
    pub xattr_names: u32,
    /// Of a symbolic link only.
    pub target: Vec<u8>,
    /// The bytes in its reservations. They have a record of their own, and are filled in on loading.
    #[serde(skip)]
    pub reserved: u64,
}

impl Inode {
    pub(crate) fn kind(&self) -> u32 {
        self.mode & libc::S_IFMT
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind() == libc::S_IFDIR
    }

    pub(crate) fn require_file(&self) -> Result<()> {
        match self.kind() {
            libc::S_IFREG => Ok(()),
            libc::S_IFDIR => fail(libc::EISDIR),
            _ => fail(libc::EINVAL),
        }
    }

    pub(crate) fn touch(&mut self) {
        self.mtime = Time::now();
        self.ctime = self.mtime;
    }
}

/// A directory entry or an extended attribute.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Named<T> {
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    pub value: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub ino: Ino,
    /// The type bits of the mode, shifted down as in `d_type`.
    pub kind: u8,
}

impl Link {
    pub(crate) fn to(ino: Ino, inode: &Inode) -> Self {
        Self { ino, kind: (inode.kind() >> 12) as u8 }
    }

    pub(crate) fn mode(self) -> u32 {
        u32::from(self.kind) << 12
    }

    pub(crate) fn is_directory(self) -> bool {
        self.mode() == libc::S_IFDIR
    }
}

/// Several extents may refer to the same bytes; the tables of usage and of owners count each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ExtentRecord {
    Plain { segment: SegmentId, offset: u32, len: u32 },
}

/// How far a scrub has come. It is committed with everything else, so a restart goes on from there.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ScrubState {
    pub next_segment: u64,
    pub checked_bytes: u64,
    pub shards: u64,
    /// The segments that could not be made whole, to be looked at again at the end.
    pub unrepaired: Vec<SegmentId>,
    pub unrepaired_unlisted: u64,
}
