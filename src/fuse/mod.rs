//! The FUSE adapter: requests in, errno out. It holds no state of the filesystem.

mod adapter;
mod convert;
mod direct;
mod open_files;
mod privileges;
mod seek;
pub(crate) mod table;
#[cfg(test)]
mod tests;

use crate::base::error::{Error, Result};
use crate::base::sys;
use crate::base::text::shown;
use crate::fs::Fs;
use fuser::{Config, MountOption, Session, SessionACL};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

/// Requests that wait for a disk leave these threads, so a few are enough.
const THREADS_MAX: usize = 8;
/// About two stripes. The kernel's default of 128 KiB leaves the reader and the daemon taking turns.
const READAHEAD_KIB: &str = "16384";
const INSTALL: &str = "install FUSE 3 (Debian and Ubuntu: `apt install fuse3`; Fedora: `dnf install fuse3`) and load it with `modprobe fuse`";

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub flags: Vec<MountOption>,
    pub access: SessionACL,
}

/// Says what to install if this user cannot mount.
pub(crate) fn require_available() -> Result<()> {
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        return Err(Error::refused(format!(
            "FUSE is not available (/dev/fuse: {error}); {INSTALL}. A container needs --device /dev/fuse"
        )));
    }
    if sys::identity().0 != 0
        && ["fusermount3", "fusermount"].iter().all(|helper| Command::new(helper).arg("-V").output().is_err())
    {
        return Err(Error::refused(format!("mounting without root needs fusermount3; {INSTALL}")));
    }
    Ok(())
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
    config.mount_options.extend(options.flags.iter().cloned());
    config.mount_options.extend(fs.pool.options.read_only.then_some(MountOption::RO));
    config.acl = options.access;
    config.n_threads = Some(std::thread::available_parallelism().map_or(2, usize::from).clamp(2, THREADS_MAX));
    let adapter = adapter::Adapter::new(Arc::clone(fs), options);
    let kernel = Arc::clone(&adapter.kernel);
    let session = Session::new(adapter, mountpoint, &config)
        .map_err(|error| Error::from(error).during(format!("cannot mount on {}", shown(mountpoint))))?;
    let _ = kernel.set(session.notifier());
    if let Some(mount) = table::at(mountpoint) {
        // Only root may, and the mount works without.
        let _ = std::fs::write(format!("/sys/class/bdi/{}/read_ahead_kb", mount.device), READAHEAD_KIB);
    }
    Ok(move || Ok(session.run()?))
}

/// With `lazily`, a mount that is in use is detached all the same.
pub(crate) fn unmount(mountpoint: &Path, lazily: bool) -> Result<()> {
    let outcome = match sys::unmount(mountpoint, lazily) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            let run =
                |helper| Command::new(helper).arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(mountpoint).output();
            let output = run("fusermount3").or_else(|_| run("fusermount"))?;
            if output.status.success() {
                Ok(())
            } else {
                Err(Error::refused(String::from_utf8_lossy(&output.stderr).trim().to_owned()))
            }
        }
        Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Err(Error::new(
            libc::EBUSY,
            "it is busy; close the files that are open in it (`fuser -vm` lists who has them)",
        )),
        outcome => outcome.map_err(Error::from),
    };
    outcome.map_err(|error| error.during(format!("cannot unmount {}", shown(mountpoint))))
}
