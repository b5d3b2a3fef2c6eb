//! Mount options.

use crate::base::error::{Error, Result};
use crate::base::expand;
use crate::base::text::printable;
use crate::{fuse, pool};
use fuser::SessionACL;
use rustix::mount::MountFlags;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(super) const DISK_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) const HELP: &str = "\
Options, separated by commas:
  ro, rw                  ro writes nothing to any disk, and mounts past the tolerance
  allow_other, allow_root who else may use the mount; permissions are always enforced
  noatime, relatime, nodiratime, lazytime, dev, nodev, suid, nosuid, exec, noexec, nosymfollow,
  sync, async, dirsync, context=   as in mount(8); strictatime acts as relatime
  share=on|off            let reads of a range that is in flight share it (on)
  scheduler=batch|direct  serve reads through repair groups, or only when a disk fails (batch)
  hedge=on|off            start a second way for an overdue read (on)
  wait=SECONDS            wait for late disks before going degraded (0; from fstab 10)
  disk_timeout=SECONDS    give up on a disk that does not answer (10)
  log=FILE                log there, not to syslog
  hook=PROGRAM            run it when the state changes, with the details in its environment
  takeover                disregard the lease of a host that is known to be down
  defaults, nofail, _netdev, noauto, user, users, owner, group, comment=, x-*, X-*
                          and the other generic options of mount(8) are accepted for fstab";

/// Options that mount(8) or systemd acts on, or that mean nothing to a FUSE filesystem. The kernel's
/// table shows `default_permissions` and `seclabel`, so a remount passes them back.
const IGNORED: [&str; 24] = [
    "defaults",
    "nofail",
    "_netdev",
    "auto",
    "noauto",
    "user",
    "nouser",
    "users",
    "nousers",
    "owner",
    "noowner",
    "group",
    "nogroup",
    "iversion",
    "noiversion",
    "mand",
    "nomand",
    "silent",
    "loud",
    "norelatime",
    "nostrictatime",
    "comment",
    "default_permissions",
    "seclabel",
];
/// The same, for those that have a value.
const IGNORED_WITH_VALUE: [&str; 6] = ["comment", "user", "helper", "uhelper", "user_id", "group_id"];

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub pool: pool::Options,
    pub flags: MountFlags,
    access: SessionACL,
    contexts: Vec<String>,
    pub remount: bool,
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
            flags: fuse::flags::DEFAULT,
            access: SessionACL::Owner,
            contexts: Vec::new(),
            remount: false,
            wait: None,
            disk_timeout: DISK_TIMEOUT,
            log: None,
            hook: None,
        };
        options.apply(lists, sloppy)?;
        Ok(options)
    }

    fn apply(&mut self, lists: &[OsString], sloppy: bool) -> Result<()> {
        for option in lists.iter().flat_map(|list| split(list.as_bytes())).filter(|option| !option.is_empty()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let (name, value) = (printable(parts.next().unwrap_or_default()), parts.next());
            if !self.set(&name, value)? && !sloppy {
                return Err(Error::refused(format!(
                    "unknown mount option '{}'; `batchfs mount --help` lists them",
                    printable(&option)
                )));
            }
        }
        self.flags.set(MountFlags::RDONLY, self.pool.read_only);
        Ok(())
    }

    pub(super) fn for_fuse(&self) -> fuse::Options {
        // Without SELinux the kernel would refuse a context, so mount(8) leaves it out too.
        let has_selinux = Path::new("/sys/fs/selinux/enforce").exists();
        fuse::Options {
            flags: Arc::new(fuse::Flags::new(self.flags)),
            access: self.access,
            contexts: if has_selinux { self.contexts.clone() } else { Vec::new() },
        }
    }

    /// Refuses a remount that names what a daemon with these options cannot change.
    pub(super) fn check_remount(&self, lists: &[OsString]) -> Result<()> {
        let mut wanted = self.clone();
        wanted.pool.read_only = false;
        wanted.apply(lists, true)?;
        if self.pool.read_only && !wanted.pool.read_only {
            return Err(Error::refused("the pool was opened read-only; unmount it, and mount it again with rw"));
        }
        // The kernel's table shows `allow_root` as `allow_other`.
        let same_access = wanted.access == self.access
            || (self.access == SessionACL::RootAndOwner
                && wanted.access == SessionACL::All
                && is_from_kernel_table(lists));
        let settings = [
            ("allow_other and allow_root", same_access),
            ("share", wanted.pool.share == self.pool.share),
            ("hedge", wanted.pool.hedge == self.pool.hedge),
            ("scheduler", wanted.pool.batch == self.pool.batch),
            ("disk_timeout", wanted.disk_timeout == self.disk_timeout),
            ("log", wanted.log == self.log),
            ("hook", wanted.hook == self.hook),
        ];
        match settings.iter().find(|(_, is_same)| !is_same) {
            Some((name, _)) => Err(Error::refused(format!(
                "{name} cannot be changed while it is mounted; unmount it, and mount it again"
            ))),
            None => Ok(()),
        }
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
        let typed = Path::new(OsStr::from_bytes(value.unwrap_or_default()));
        let path = || std::path::absolute(expand::home(typed)).map_err(|_| wrong("a path"));
        match (name, value) {
            ("share", _) => self.pool.share = either("on", "off")?,
            ("hedge", _) => self.pool.hedge = either("on", "off")?,
            ("scheduler", _) => self.pool.batch = either("batch", "direct")?,
            ("wait", _) => self.wait = Some(seconds(0)?),
            ("disk_timeout", _) => self.disk_timeout = seconds(1)?,
            ("log", _) => self.log = Some(path()?),
            ("hook", _) => self.hook = Some(path()?),
            ("context" | "fscontext" | "defcontext" | "rootcontext", Some(_)) => {
                self.contexts.retain(|earlier| !earlier.starts_with(&format!("{name}=")));
                self.contexts.push(format!("{name}=\"{text}\""));
            }
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            (_, Some(_)) => return Ok(IGNORED_WITH_VALUE.contains(&name)),
            ("ro" | "rw", _) => self.pool.read_only = name == "ro",
            ("remount", _) => self.remount = true,
            ("takeover", _) => self.pool.takeover = true,
            ("allow_other", _) => self.access = SessionACL::All,
            ("allow_root", _) => self.access = SessionACL::RootAndOwner,
            _ => return Ok(IGNORED.contains(&name) || self.set_flag(name)),
        }
        Ok(true)
    }

    fn set_flag(&mut self, name: &str) -> bool {
        let (flag, on) = match name {
            // Reads from the page cache never reach the daemon, so it cannot be stricter than relatime.
            "noatime" | "atime" | "relatime" | "strictatime" => (MountFlags::NOATIME, name == "noatime"),
            "nodiratime" | "diratime" => (MountFlags::NODIRATIME, name == "nodiratime"),
            "lazytime" | "nolazytime" => (MountFlags::LAZYTIME, name == "lazytime"),
            "nodev" | "dev" => (MountFlags::NODEV, name == "nodev"),
            "nosuid" | "suid" => (MountFlags::NOSUID, name == "nosuid"),
            "noexec" | "exec" => (MountFlags::NOEXEC, name == "noexec"),
            "nosymfollow" | "symfollow" => (MountFlags::NOSYMFOLLOW, name == "nosymfollow"),
            "sync" | "async" => (MountFlags::SYNCHRONOUS, name == "sync"),
            "dirsync" => (MountFlags::DIRSYNC, true),
            _ => return false,
        };
        self.flags.set(flag, on);
        true
    }
}

/// Whether mount(8) took the options from the kernel's table, as it does for a mount that fstab lacks.
fn is_from_kernel_table(lists: &[OsString]) -> bool {
    lists.iter().flat_map(|list| split(list.as_bytes())).any(|option| option.starts_with(b"user_id="))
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
        assert!(!options.pool.read_only && !options.pool.share && options.flags == fuse::flags::DEFAULT);
        assert_eq!((options.log, options.wait), (Some("/var/a,b".into()), Some(Duration::from_secs(3))));
    }

    #[test]
    fn a_context_keeps_its_commas_and_quotes() {
        let options = parse(r#"context=a,context="u:r:t:s0:c1,c2",noexec"#).unwrap();
        assert_eq!(options.contexts, [r#"context="u:r:t:s0:c1,c2""#]);
        assert!(options.flags.contains(MountFlags::NOEXEC));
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
