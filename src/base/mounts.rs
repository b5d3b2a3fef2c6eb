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
    id: u64,
    /// The number of the superblock. Files on btrfs and overlayfs report other numbers.
    pub device: u64,
    pub point: PathBuf,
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
        let [id, _, device, _, point, .., b"-", filesystem, source, options] = fields[..] else { return None };
        let text = |field| unescape(field).to_string_lossy().into_owned();
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Self {
            id: text(id).parse().ok()?,
            device: libc::makedev(major.parse().ok()?, minor.parse().ok()?),
            point: unescape(point).into(),
            filesystem: text(filesystem),
            source: text(source),
            options: options.to_vec(),
        })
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

/// Where `/etc/fstab` says that something is to be mounted.
pub(crate) fn points_in_fstab() -> Vec<PathBuf> {
    let point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let (source, point) = (fields.next()?, fields.next()?);
        (!source.starts_with(b"#")).then(|| unescape(point).into())
    };
    let table = fs::read("/etc/fstab").tolerate("reading /etc/fstab").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(point).collect()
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
