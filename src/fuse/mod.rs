//! The FUSE adapter: requests in, errno out. It holds no state of the filesystem.

mod adapter;
mod convert;
mod direct;
mod dispatch;
pub(crate) mod flags;
mod kernel;
mod open_files;
mod privileges;
mod replies;
mod seek;
pub(crate) mod table;
#[cfg(test)]
mod tests;

pub(crate) use flags::Flags;

use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::sys;
use crate::base::text::shown;
use crate::fs::Fs;
use fuser::{Config, MountOption, Session, SessionACL};
use rustix::mount::MountFlags;
use rustix::mount::UnmountFlags;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, Output};
use std::sync::Arc;

/// Requests that wait for a disk leave these threads, so a few are enough.
const THREADS_MAX: usize = 8;
/// About two stripes. The kernel's default of 128 KiB leaves the reader and the daemon taking turns.
const READAHEAD_KIB: &str = "16384";
const INSTALL: &str = "install FUSE 3 (Debian and Ubuntu: `apt install fuse3`; Fedora: `dnf install fuse3`) and load it with `modprobe fuse`";

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub flags: Arc<Flags>,
    pub access: SessionACL,
    /// SELinux options such as `context="..."`, as the kernel takes them.
    pub contexts: Vec<String>,
}

/// Says why this user cannot mount, if that is so. Installing is advised only for what is absent.
pub(crate) fn require_available() -> Result<()> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        let remedy = match error.raw_os_error() {
            Some(libc::ENOENT | libc::ENODEV | libc::ENXIO) => {
                format!("{INSTALL}. A container needs --device /dev/fuse")
            }
            Some(libc::EACCES) => "run this as root, or give this user permission to read and write it".into(),
            Some(libc::EPERM) => "a sandbox forbids the device. A container needs --device /dev/fuse".into(),
            _ => "see `dmesg`".into(),
        };
        let error = Error::from(error);
        return Err(Error::new(error.kind(), format!("cannot open /dev/fuse: {error}; {remedy}")));
    }
    if sys::user() != 0 {
        fusermount(|command| command.arg("-V"))?;
    }
    Ok(())
}

/// Runs the set-uid program through which users other than root mount and unmount.
fn fusermount(arguments: impl Fn(&mut Command) -> &mut Command) -> Result<Output> {
    let run = |program| arguments(&mut Command::new(program)).output();
    match run("fusermount3").or_else(|error| run("fusermount").map_err(|_| error)) {
        Ok(output) => Ok(output),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Err(Error::refused(format!("mounting and unmounting without root needs fusermount3; {INSTALL}")))
        }
        Err(error) => Err(Error::from(error).during("cannot run fusermount3, which users other than root need")),
    }
}

/// Mounts, and returns what to call to serve requests until the filesystem is unmounted.
pub(crate) fn mount(
    fs: &Arc<Fs>,
    mountpoint: &Path,
    source: &str,
    options: &Options,
) -> Result<impl FnOnce() -> Result<()> + use<>> {
    let mut config = Config::default();
    // fuser passes its own `Subtype` to fusermount alone, so root's mounts would lack it.
    let subtype = MountOption::CUSTOM("subtype=batchfs".into());
    config.mount_options = vec![MountOption::FSName(source.into()), subtype, MountOption::DefaultPermissions];
    config.mount_options.extend(options.flags.for_fuser());
    // fuser takes no comma in an option, and joins them with commas, which restores a quoted context.
    let pieces = options.contexts.iter().flat_map(|context| context.split(','));
    config.mount_options.extend(pieces.map(|piece| MountOption::CUSTOM(piece.into())));
    config.acl = options.access;
    config.n_threads = Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, THREADS_MAX));
    let adapter = adapter::Adapter::new(Arc::clone(fs), options);
    let kernel = Arc::clone(&adapter.kernel);
    let session = Session::new(adapter, mountpoint, &config)
        .map_err(|error| from_fuser(error).during(format!("cannot mount on {}", shown(mountpoint))))?;
    let flags = options.flags.get();
    if flags.intersects(flags::SET_AFTERWARDS)
        && let Err(error) = remount(mountpoint, flags)
        // The others change nothing in how a pool behaves.
        && flags.contains(MountFlags::NOSYMFOLLOW)
    {
        return Err(error.during("cannot set nosymfollow"));
    }
    let _ = kernel.set(kernel::Kernel::new(session.notifier(), mountpoint));
    if let Some(mount) = table::at(mountpoint) {
        // Only root may, and the mount works without.
        std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READAHEAD_KIB)
            .tolerate("raising the kernel's read-ahead");
    }
    Ok(move || Ok(session.run()?))
}

/// What fusermount complains of comes as text, without an errno.
fn from_fuser(error: io::Error) -> Error {
    let text = error.to_string();
    let is_denied = error.kind() == ErrorKind::PermissionDenied
        || ["Permission denied", "not permitted", "no write access"].iter().any(|phrase| text.contains(phrase));
    Error::new(if is_denied { Kind::PermissionDenied } else { Kind::of_io(&error) }, text.trim().to_owned())
}

/// Replaces the kernel's flags for a mount.
pub(crate) fn remount(mountpoint: &Path, mut flags: MountFlags) -> Result<()> {
    // If no rule for access times is named, the kernel keeps the old one.
    flags.set(MountFlags::RELATIME, !flags.contains(MountFlags::NOATIME));
    rustix::mount::mount_remount(mountpoint, flags, "").map_err(|errno| match errno.raw_os_error() {
        libc::EPERM => {
            Error::new(Kind::PermissionDenied, "permission denied: only root may change the flags of a mount")
        }
        libc::EBUSY => Error::new(
            Kind::Busy,
            "it is busy; close the files that are open for writing (`fuser -vm` lists who has them)",
        ),
        _ => io::Error::from(errno).into(),
    })
}

/// What an unmount does about a mount that is in use.
#[derive(Clone, Copy)]
pub(crate) enum IfBusy {
    Fail,
    Detach,
}

pub(crate) fn unmount(mount: &table::Mount, if_busy: IfBusy) -> Result<()> {
    mount.require_uncovered()?;
    let mountpoint = &mount.point;
    let (flags, switch) = match if_busy {
        IfBusy::Fail => (UnmountFlags::NOFOLLOW, "-u"),
        IfBusy::Detach => (UnmountFlags::NOFOLLOW | UnmountFlags::DETACH, "-uz"),
    };
    let outcome = match rustix::mount::unmount(mountpoint, flags).map_err(io::Error::from) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            let output = fusermount(|command| command.arg(switch).arg("--").arg(mountpoint))?;
            if output.status.success() {
                Ok(())
            } else {
                Err(Error::refused(String::from_utf8_lossy(&output.stderr).trim().to_owned()))
            }
        }
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Err(Error::new(
            Kind::Busy,
            "it is busy; close the files that are open in it (`fuser -vm` lists who has them)",
        )),
        outcome => outcome.map_err(Error::from),
    };
    outcome.map_err(|error| error.during(format!("cannot unmount {}", shown(mountpoint))))
}
