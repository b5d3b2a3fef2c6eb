//! The kernel's table of mounts. Reading it never touches a mount, dead or alive.

use super::error::Tolerate;
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// One line of `mountinfo`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub id: u64,
    parent: u64,
    /// The number of the superblock. Files on btrfs and overlayfs report other numbers.
    pub device: u64,
    /// The directory of the filesystem that shows at `point`.
    pub root: PathBuf,
    pub point: PathBuf,
    pub read_only: bool,
    pub filesystem: String,
    pub source: String,
    /// Those of the superblock, still escaped.
    options: Vec<u8>,
}

/// The kernel writes a space, tab, newline, comma or backslash as three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| byte == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(byte));
        field = &rest[if octal.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes)
}

impl Entry {
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [id, parent, device, root, point, flags, .., b"-", filesystem, source, options] = fields[..] else {
            return None;
        };
        let says_read_only = |list: &[u8]| list.split(|&byte| byte == b',').any(|option| option == b"ro");
        let text = |field| unescape(field).to_string_lossy().into_owned();
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Self {
            id: text(id).parse().ok()?,
            parent: text(parent).parse().ok()?,
            device: libc::makedev(major.parse().ok()?, minor.parse().ok()?),
            root: unescape(root).into(),
            point: unescape(point).into(),
            read_only: says_read_only(flags) || says_read_only(options),
            filesystem: text(filesystem),
            source: text(source),
            options: options.to_vec(),
        })
    }

    fn parent_in<'a>(&self, table: &'a [Self]) -> Option<&'a Self> {
        table.iter().find(|other| other.id == self.parent && other.id != self.id)
    }

    /// The mount that keeps this one's path from leading to it: one on top of it, or on a directory above.
    pub(crate) fn cover_in<'a>(&self, table: &'a [Self]) -> Option<&'a Self> {
        // A walk starts beneath whatever is mounted on top of the root.
        let others = || table.iter().filter(|other| other.point != Path::new("/"));
        let on_top = others().find(|other| other.parent == self.id && other.point == self.point);
        let above = |mount: &Self| {
            let mut siblings = others().filter(|other| other.parent == mount.parent && other.point != mount.point);
            siblings.find(|other| mount.point.starts_with(&other.point))
        };
        // A table that was read while mounts moved may hold a circle.
        let mut line = std::iter::successors(Some(self), |mount| mount.parent_in(table)).take(table.len());
        on_top.or_else(|| line.find_map(above))
    }

    /// Whether it shows the very directory that it is mounted on, as is done to set its propagation.
    pub(crate) fn is_bound_onto_itself(&self, table: &[Self]) -> bool {
        let Some(parent) = self.parent_in(table) else { return false };
        let beneath = self.point.strip_prefix(&parent.point).map(|rest| parent.root.join(rest));
        parent.device == self.device && beneath.is_ok_and(|beneath| beneath == self.root)
    }

    /// The value of an option of the form `NAME=VALUE`.
    pub(crate) fn option(&self, name: &str) -> Option<OsString> {
        let mut options = self.options.split(|&byte| byte == b',');
        options.find_map(|option| option.strip_prefix(name.as_bytes())?.strip_prefix(b"=")).map(unescape)
    }
}

/// Every mount, the oldest first.
pub(crate) fn all() -> Vec<Entry> {
    let table = fs::read("/proc/self/mountinfo").tolerate("reading the table of mounts").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(Entry::parse).collect()
}

/// The mount that a path leads into. This walks the path, and so can block.
pub(crate) fn holding(path: &Path) -> Option<Entry> {
    let file = File::options().read(true).custom_flags(libc::O_PATH).open(path).ok()?;
    let facts = fs::read_to_string(format!("/proc/thread-self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let id: u64 = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
    all().into_iter().find(|entry| entry.id == id)
}

pub(crate) const FSTAB: &str = "/etc/fstab";

pub(crate) struct FstabLine {
    pub source: PathBuf,
    pub point: PathBuf,
    pub options: OsString,
}

pub(crate) fn read_fstab(path: &Path) -> Vec<FstabLine> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let (source, point, options) = (fields.next()?, fields.next()?, fields.nth(1).unwrap_or_default());
        (!source.starts_with(b"#")).then(|| FstabLine {
            source: unescape(source).into(),
            point: unescape(point).into(),
            options: unescape(options),
        })
    };
    let table = fs::read(path).tolerate("reading fstab").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// Where `/etc/fstab` says that something is to be mounted.
pub(crate) fn points_in_fstab() -> Vec<PathBuf> {
    read_fstab(Path::new(FSTAB)).into_iter().map(|line| line.point).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_are_undone_in_paths_and_options() {
        let line = br"61 25 0:53 / /mnt/a\040b\134 rw shared:1 - overlay none rw,upperdir=/x\054y,workdir=/w";
        let entry = Entry::parse(line).unwrap();
        assert_eq!((entry.point.to_str(), entry.device), (Some(r"/mnt/a b\"), libc::makedev(0, 53)));
        assert_eq!((entry.option("upperdir"), entry.option("upper")), (Some("/x,y".into()), None));
    }

    #[test]
    fn a_path_leads_to_its_mount() {
        assert_eq!(holding(Path::new("/proc/self/fd")).unwrap().filesystem, "proc");
    }
}
