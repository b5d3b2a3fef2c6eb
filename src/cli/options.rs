//! Mount options.

use crate::base::error::{Error, Result};
use crate::base::text::printable;
use crate::{fuse, pool};
use fuser::{MountOption, SessionACL};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const HELP: &str = "\
Options, separated by commas:
  ro, rw                  ro writes nothing to any disk, and mounts past the tolerance
  allow_other, allow_root who else may use the mount; permissions are always enforced
  noatime, relatime, dev, nodev, suid, nosuid, exec, noexec, sync, async, dirsync
  share=on|off            let reads of a range that is in flight share it (on)
  scheduler=batch|direct  serve reads through repair groups, or only when a disk fails (batch)
  hedge=on|off            start a second way for an overdue read (on)
  wait=SECONDS            wait for late disks before going degraded (0; from fstab 10)
  disk_timeout=SECONDS    give up on a disk that does not answer (10)
  log=FILE                log there, not to syslog
  hook=PROGRAM            run it when the state changes, with the details in its environment
  takeover                disregard the lease of a host that is known to be down
  defaults, nofail, _netdev, auto, noauto, user, users, nouser, x-*   accepted for fstab";

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub pool: pool::Options,
    pub fuse: fuse::Options,
    pub wait: Option<Duration>,
    pub disk_timeout: Duration,
    pub log: Option<PathBuf>,
    pub hook: Option<PathBuf>,
}

impl Options {
    /// Later options override earlier ones. With `sloppy`, unknown ones are passed over.
    pub(super) fn parse(lists: &[OsString], sloppy: bool) -> Result<Self> {
        let mut options = Self {
            pool: pool::Options::default(),
            fuse: fuse::Options::default(),
            wait: None,
            disk_timeout: DISK_TIMEOUT,
            log: None,
            hook: None,
        };
        for option in lists.iter().flat_map(|list| split(list.as_bytes())).filter(|option| !option.is_empty()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let (name, value) = (printable(parts.next().unwrap_or_default()), parts.next());
            if !options.set(&name, value)? && !sloppy {
                return Err(Error::refused(format!(
                    "unknown mount option '{}'; `batchfs mount --help` lists them",
                    printable(&option)
                )));
            }
        }
        Ok(options)
    }

    fn set(&mut self, name: &str, value: Option<&[u8]>) -> Result<bool> {
        let text = printable(value.unwrap_or_default());
        let wrong = |takes: &str| Error::refused(format!("the mount option '{name}' takes {takes}, not '{text}'"));
        let either = |yes: &str, no: &str| {
            [no, yes]
                .iter()
                .position(|word| text.eq_ignore_ascii_case(word))
                .map(|index| index == 1)
                .ok_or_else(|| wrong(&format!("{yes} or {no}")))
        };
        let seconds = |least: u64| {
            text.trim_end_matches('s')
                .parse()
                .ok()
                .filter(|seconds| (least..=86400).contains(seconds))
                .map(Duration::from_secs)
                .ok_or_else(|| wrong(&format!("seconds from {least} to 86400")))
        };
        let path = || std::path::absolute(OsStr::from_bytes(value.unwrap_or_default())).map_err(|_| wrong("a path"));
        match (name, value) {
            ("share", _) => self.pool.share = either("on", "off")?,
            ("hedge", _) => self.pool.hedge = either("on", "off")?,
            ("scheduler", _) => self.pool.batch = either("batch", "direct")?,
            ("wait", _) => self.wait = Some(seconds(0)?),
            ("disk_timeout", _) => self.disk_timeout = seconds(1)?,
            ("log", _) => self.log = Some(path()?),
            ("hook", _) => self.hook = Some(path()?),
            ("comment" | "user", _) => {}
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            (_, Some(_)) => return Ok(false),
            ("ro" | "rw", _) => self.pool.read_only = name == "ro",
            ("takeover", _) => self.pool.takeover = true,
            ("allow_other", _) => self.fuse.access = SessionACL::All,
            ("allow_root", _) => self.fuse.access = SessionACL::RootAndOwner,
            (
                "defaults"
                | "nofail"
                | "_netdev"
                | "auto"
                | "noauto"
                | "users"
                | "nouser"
                | "default_permissions"
                | "nodiratime"
                | "lazytime",
                _,
            ) => {}
            _ => return Ok(self.set_flag(name)),
        }
        Ok(true)
    }

    fn set_flag(&mut self, name: &str) -> bool {
        let (flag, on) = match name {
            "noatime" | "atime" | "relatime" => (MountOption::NoAtime, name == "noatime"),
            "dev" | "nodev" => (MountOption::Dev, name == "dev"),
            "suid" | "nosuid" => (MountOption::Suid, name == "suid"),
            "noexec" | "exec" => (MountOption::NoExec, name == "noexec"),
            "sync" | "async" => (MountOption::Sync, name == "sync"),
            "dirsync" => (MountOption::DirSync, true),
            _ => return false,
        };
        self.fuse.flags.retain(|other| *other != flag);
        self.fuse.flags.extend(on.then_some(flag));
        true
    }
}

/// Splits at commas, except within double quotes, which is how `mount` passes values that hold one.
fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let mut inside = false;
    let is_separator = |&byte: &u8| {
        inside ^= byte == b'"';
        byte == b',' && !inside
    };
    list.split(is_separator).map(|option| option.iter().copied().filter(|&byte| byte != b'"').collect()).collect()
}

/// Splits at `separator`, except where a backslash stands before it.
pub(super) fn split_paths(list: &[u8], separator: u8) -> Vec<PathBuf> {
    let mut paths = vec![Vec::new()];
    for &byte in list {
        let last = paths.len() - 1;
        if byte != separator || paths[last].pop_if(|before| *before == b'\\').is_some() {
            paths[last].push(byte);
        } else {
            paths.push(Vec::new());
        }
    }
    paths.iter().filter(|path| !path.is_empty()).map(|path| OsStr::from_bytes(path).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options> {
        Options::parse(&[list.into()], false)
    }

    #[test]
    fn later_options_win_and_quotes_protect_commas() {
        let options = parse(r#"ro,noatime,rw,relatime,share=OFF,x-systemd.requires=a,,log="/var/a,b",wait=3"#).unwrap();
        assert!(!options.pool.read_only && !options.pool.share && options.fuse.flags.is_empty());
        assert_eq!((options.log, options.wait), (Some("/var/a,b".into()), Some(Duration::from_secs(3))));
    }

    #[test]
    fn a_wrong_option_is_named() {
        for (list, cause) in [
            ("rw,nosuch", "nosuch"),
            ("share=maybe", "on or off"),
            ("wait=-1", "seconds"),
            ("ro=1", "ro=1"),
            ("log=", "a path"),
        ] {
            assert!(parse(list).unwrap_err().to_string().contains(cause), "{list}");
        }
    }

    #[test]
    fn a_backslash_keeps_a_separator_in_a_path() {
        assert_eq!(split_paths(br"/a\:b:/c\d:", b':'), [PathBuf::from("/a:b"), r"/c\d".into()]);
    }
}
