//! The batchfs mounts in the kernel's table. Reading it never touches a mount, dead or alive.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub point: PathBuf,
    /// As `major:minor`.
    pub device: String,
    pub source: String,
    pub owner: u32,
}

/// The kernel writes a space, tab, newline or backslash as three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| byte == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(byte));
        field = &rest[if octal.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let text = |field| String::from_utf8_lossy(field).into_owned();
    let [.., b"-", b"fuse.batchfs", source, options] = fields[..] else { return None };
    let owner = text(options).split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
    Some(Mount { point: unescape(fields.get(4)?), device: text(fields.get(2)?), source: text(source), owner })
}

pub(crate) fn all() -> Vec<Mount> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default().split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// The topmost one at a path, which may be relative or lead through symbolic links.
pub(crate) fn at(path: &Path) -> Option<Mount> {
    let path = std::path::absolute(path).ok()?;
    let mounts = all();
    let find = |point: PathBuf| mounts.iter().rfind(|mount| mount.point == point).cloned();
    let beside = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    find(path.clone()).or_else(|| find(beside()?)).or_else(|| find(path.canonicalize().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_of_other_types_are_skipped_and_escapes_undone() {
        let mount =
            parse(br"61 25 0:53 / /mnt/a\040b\134 rw shared:1 - fuse.batchfs batchfs-1-2 rw,user_id=1000,group_id=9");
        assert_eq!(
            mount,
            Some(Mount {
                point: r"/mnt/a b\".into(),
                device: "0:53".into(),
                source: "batchfs-1-2".into(),
                owner: 1000
            })
        );
        assert_eq!(parse(b"61 25 0:53 / /mnt rw - fuse.sshfs host: rw,user_id=0"), None);
    }
}
