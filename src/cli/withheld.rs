//! The options that mount(8) keeps from its helpers.
//!
//! To mount(8), `suid` and `dev` are the default, so it passes on only `nosuid` and `nodev`.
//! `mount.fuse` therefore turns both on unless told otherwise. A pool has them only if they were asked
//! for by name, so the helper looks where mount(8) looked: at its command line, and at fstab.

use crate::base::error::Tolerate;
use crate::base::mounts::{self, FstabLine};
use crate::base::sys;
use crate::daemon::options::{is_among, is_from_kernel_table};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const WITHHELD: [&str; 2] = ["suid", "dev"];
/// The short flags of mount(8) that take a value.
const FLAGS_WITH_VALUE: &[u8] = b"oOtTLUN";

/// Those that were asked for, unless `passed` has their opposite. To be called in the helper's child.
pub(super) fn options(source: &OsStr, mountpoint: &Path, passed: &[OsString]) -> Vec<OsString> {
    if sys::user() != 0 {
        return Vec::new();
    }
    // These options began as the mount's present flags, so what they do not turn off is to be on.
    if is_among("remount", passed) && is_from_kernel_table(passed) {
        return WITHHELD.map(OsString::from).to_vec();
    }
    let Some(MountCommand { mut lists, fstab }) = MountCommand::of_caller() else { return Vec::new() };
    let is_ours = |line: &FstabLine| names(&line.point, mountpoint) && names(&line.source, Path::new(source));
    let has_any = |line: &FstabLine| WITHHELD.iter().any(|name| is_among(name, std::slice::from_ref(&line.options)));
    // Only lines that matter are followed, since their paths may hang.
    let lines = mounts::read_fstab(&fstab).into_iter().filter(has_any);
    lists.extend(lines.filter(is_ours).map(|line| line.options));
    WITHHELD.into_iter().filter(|name| is_among(name, &lists)).map(OsString::from).collect()
}

/// mount(8) resolves the links in a field of fstab before it passes it on.
fn names(field: &Path, passed: &Path) -> bool {
    field == passed || field.canonicalize().is_ok_and(|real| real == passed)
}

#[derive(Debug, PartialEq)]
struct MountCommand {
    /// The values of `-o`.
    lists: Vec<OsString>,
    fstab: PathBuf,
}

impl MountCommand {
    /// That of the helper's parent, if it is mount(8).
    fn of_caller() -> Option<Self> {
        let helper = std::os::unix::process::parent_id();
        let status =
            fs::read_to_string(format!("/proc/{helper}/status")).tolerate("looking for the helper's caller")?;
        let caller = status.lines().find_map(|line| line.strip_prefix("PPid:"))?.trim();
        let line = fs::read(format!("/proc/{caller}/cmdline")).tolerate("reading the caller's command line")?;
        Self::parse(&line)
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut words = line.split(|&byte| byte == 0);
        if Path::new(OsStr::from_bytes(words.next()?)).file_name()? != "mount" {
            return None;
        }
        let mut command = Self { lists: Vec::new(), fstab: mounts::FSTAB.into() };
        while let Some(word) = words.next() {
            let Some(Flag { letter, attached }) = Flag::parse(word) else { continue };
            let value = OsStr::from_bytes(if attached.is_empty() { words.next()? } else { attached });
            match letter {
                b'o' => command.lists.push(value.into()),
                b'T' => command.fstab = value.into(),
                _ => {}
            }
        }
        Some(command)
    }
}

/// A flag that takes a value.
struct Flag<'a> {
    letter: u8,
    /// The value, if it is in the same word.
    attached: &'a [u8],
}

impl<'a> Flag<'a> {
    fn parse(word: &'a [u8]) -> Option<Self> {
        if let Some(long) = word.strip_prefix(b"--") {
            let mut parts = long.splitn(2, |&byte| byte == b'=');
            let letter = match parts.next()? {
                b"options" => b'o',
                b"fstab" => b'T',
                _ => return None,
            };
            return Some(Self { letter, attached: parts.next().unwrap_or_default() });
        }
        let letters = word.strip_prefix(b"-")?;
        let at = letters.iter().position(|letter| FLAGS_WITH_VALUE.contains(letter))?;
        Some(Self { letter: letters[at], attached: &letters[at + 1..] })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_found_however_they_are_written() {
        let parse = |line: &str| MountCommand::parse(line.replace(' ', "\0").as_bytes());
        let command = parse("/bin/mount -vo a -ob --options c --options=d -O suid -tfoo --options-mode x -T/tab /mnt ");
        let lists = ["a", "b", "c", "d"].map(OsString::from).to_vec();
        assert_eq!(command, Some(MountCommand { lists, fstab: "/tab".into() }));
        assert_eq!(parse("sh -o suid "), None);
    }
}
