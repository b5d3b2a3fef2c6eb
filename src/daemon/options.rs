//! Mount options.

use crate::base::error::{Error, Result};
use crate::base::expand;
use crate::base::text::printable;
use crate::{fuse, pool};
use fuser::SessionACL;
use log::LevelFilter;
use rustix::mount::MountFlags;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) const DISK_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) const HELP: &str = "\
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
  log_level=LEVEL         error, warn, info or debug (info); BATCHFS_LOG overrides it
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

/// What to do with an option that is not known.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Unknown {
    Refuse,
    PassOver,
}

#[derive(PartialEq)]
enum Recognition {
    Known,
    Unknown,
}

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pool: pool::Options,
    flags: MountFlags,
    access: SessionACL,
    contexts: Vec<String>,
    remount: bool,
    wait: Option<Duration>,
    disk_timeout: Duration,
    log: Option<PathBuf>,
    log_level: LevelFilter,
    hook: Option<PathBuf>,
}

impl Options {
    /// Later options override earlier ones.
    pub(crate) fn parse(lists: &[OsString], unknown: Unknown) -> Result<Self> {
        let mut options = Self {
            pool: pool::Options::default(),
            flags: fuse::flags::DEFAULT,
            access: SessionACL::Owner,
            contexts: Vec::new(),
            remount: false,
            wait: None,
            disk_timeout: DISK_TIMEOUT,
            log: None,
            log_level: LevelFilter::Info,
            hook: None,
        };
        options.apply(lists, unknown)?;
        Ok(options)
    }

    pub(crate) fn pool(&self) -> pool::Options {
        self.pool
    }

    pub(crate) fn flags(&self) -> MountFlags {
        self.flags
    }

    pub(crate) fn is_remount(&self) -> bool {
        self.remount
    }

    /// Sets the wait for late disks, unless `wait=` was given.
    pub(crate) fn wait_by_default(&mut self, wait: Duration) {
        self.wait = self.wait.or(Some(wait));
    }

    pub(super) fn wait(&self) -> Duration {
        self.wait.unwrap_or_default()
    }

    pub(crate) fn disk_timeout(&self) -> Duration {
        self.disk_timeout
    }

    pub(super) fn log(&self) -> Option<&Path> {
        self.log.as_deref()
    }

    pub(super) fn log_level(&self) -> LevelFilter {
        self.log_level
    }

    pub(super) fn hook(&self) -> Option<&Path> {
        self.hook.as_deref()
    }

    fn apply(&mut self, lists: &[OsString], unknown: Unknown) -> Result<()> {
        for option in lists.iter().flat_map(|list| split(list.as_bytes())).filter(|option| !option.is_empty()) {
            let mut parts = option.splitn(2, |&byte| byte == b'=');
            let (name, value) = (printable(parts.next().unwrap_or_default()), parts.next());
            let recognition = self.set(&name, value)?;
            if recognition == Recognition::Unknown && unknown == Unknown::Refuse {
                return Err(Error::refused(format!(
                    "unknown mount option '{}'; `batchfs mount --help` lists them",
                    printable(&option)
                )));
            }
        }
        self.flags.set(MountFlags::RDONLY, self.pool.read_only);
        Ok(())
    }

    pub(crate) fn for_fuse(&self) -> fuse::Options {
        // Without SELinux the kernel would refuse a context, so mount(8) leaves it out too.
        let has_selinux = Path::new("/sys/fs/selinux/enforce").exists();
        fuse::Options {
            flags: Arc::new(fuse::Flags::new(self.flags)),
            access: self.access,
            contexts: if has_selinux { self.contexts.clone() } else { Vec::new() },
        }
    }

    /// Refuses a remount that names what a daemon with these options cannot change.
    pub(crate) fn check_remount(&self, lists: &[OsString]) -> Result<()> {
        let mut wanted = self.clone();
        wanted.pool.read_only = false;
        wanted.apply(lists, Unknown::PassOver)?;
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
            ("log_level", wanted.log_level == self.log_level),
            ("hook", wanted.hook == self.hook),
        ];
        match settings.iter().find(|(_, is_same)| !is_same) {
            Some((name, _)) => Err(Error::refused(format!(
                "{name} cannot be changed while it is mounted; unmount it, and mount it again"
            ))),
            None => Ok(()),
        }
    }

    fn set(&mut self, name: &str, value: Option<&[u8]>) -> Result<Recognition> {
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
            ("log_level", _) => {
                self.log_level = parse_level(&text).ok_or_else(|| wrong("error, warn, info or debug"))?
            }
            ("hook", _) => self.hook = Some(path()?),
            ("context" | "fscontext" | "defcontext" | "rootcontext", Some(_)) => {
                self.contexts.retain(|earlier| !earlier.starts_with(&format!("{name}=")));
                self.contexts.push(format!("{name}=\"{text}\""));
            }
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            (_, Some(_)) if IGNORED_WITH_VALUE.contains(&name) => {}
            (_, Some(_)) => return Ok(Recognition::Unknown),
            ("ro" | "rw", _) => self.pool.read_only = name == "ro",
            ("remount", _) => self.remount = true,
            ("takeover", _) => self.pool.takeover = true,
            ("allow_other", _) => self.access = SessionACL::All,
            ("allow_root", _) => self.access = SessionACL::RootAndOwner,
            _ if IGNORED.contains(&name) => {}
            _ => return Ok(self.set_flag(name)),
        }
        Ok(Recognition::Known)
    }

    fn set_flag(&mut self, name: &str) -> Recognition {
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
            _ => return Recognition::Unknown,
        };
        self.flags.set(flag, on);
        Recognition::Known
    }
}

fn parse_level(text: &str) -> Option<LevelFilter> {
    match text.to_ascii_lowercase().as_str() {
        "error" => Some(LevelFilter::Error),
        // The log itself spells it the long way.
        "warn" | "warning" => Some(LevelFilter::Warn),
        "info" => Some(LevelFilter::Info),
        "debug" => Some(LevelFilter::Debug),
        _ => None,
    }
}

/// Whether mount(8) took the options from the kernel's table, as it does for a mount that fstab lacks.
pub(crate) fn is_from_kernel_table(lists: &[OsString]) -> bool {
    lists.iter().flat_map(|list| split(list.as_bytes())).any(|option| option.starts_with(b"user_id="))
}

/// Whether an option without a value is in one of the lists.
pub(crate) fn is_among(name: &str, lists: &[OsString]) -> bool {
    lists.iter().flat_map(|list| split(list.as_bytes())).any(|option| option == name.as_bytes())
}

/// Splits at commas, except within double quotes, which is how `mount` passes values that hold one.
fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let mut options = Vec::new();
    let mut option = Vec::new();
    let mut in_quotes = false;
    for &byte in list {
        match byte {
            b'"' => in_quotes = !in_quotes,
            b',' if !in_quotes => options.push(std::mem::take(&mut option)),
            _ => option.push(byte),
        }
    }
    options.push(option);
    options
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options> {
        Options::parse(&[list.into()], Unknown::Refuse)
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
            ("log_level=loud", "error, warn, info or debug"),
        ] {
            assert!(parse(list).unwrap_err().to_string().contains(cause), "{list}");
        }
    }
}
