//! What the errors of network and FUSE filesystems mean.
//!
//! When sshfs reconnects, the calls in flight fail and every open file is stale, though the server
//! is sound. And SFTP has no code for a full disk, so ENOSPC and EDQUOT arrive as EIO or EPERM.

use super::reserve;
use crate::base::error::Tolerate;
use crate::base::sys;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

/// The pause before each further attempt.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(400)];
/// With less free than this, a server may refuse even an empty file.
const NEARLY_FULL_BYTES: u64 = 1 << 20;
const PROBE: &str = "probe.room";

fn may_pass(error: &io::Error) -> bool {
    use libc::{ECONNABORTED, ECONNRESET, EIO, ENOTCONN, EPIPE, ESTALE};
    matches!(error.raw_os_error(), Some(EIO | ESTALE | ENOTCONN | ECONNABORTED | ECONNRESET | EPIPE))
}

fn is_vague(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EPERM))
}

fn full() -> io::Error {
    io::Error::from_raw_os_error(libc::ENOSPC)
}

/// Makes a call again while it fails as it would over a connection that has just broken.
pub(super) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for pause in PAUSES {
        match call() {
            Err(error) if may_pass(&error) => {
                log::debug!("a remote call is made again in {pause:?}: {error}");
                std::thread::sleep(pause);
            }
            outcome => return outcome,
        }
    }
    call()
}

/// ENOSPC in place of a vague error, if the server says that it is out of bytes or inodes.
pub(super) fn full_if_reported(root: &Path, error: io::Error) -> io::Error {
    let is_out = |space: rustix::fs::StatFs| {
        let free = space.f_bavail.saturating_mul(space.f_frsize.max(1) as u64);
        (space.f_blocks > 0 && free < NEARLY_FULL_BYTES) || (space.f_files > 0 && space.f_ffree == 0)
    };
    if is_vague(&error) && sys::statfs(root).is_ok_and(is_out) { full() } else { error }
}

/// ENOSPC in place of a vague error that has outlasted its retries, if the server acts as it does
/// under a quota: it takes a small file, at least once the reserve is deleted.
pub(super) fn full_if_shown(root: &Path, error: io::Error) -> io::Error {
    if !is_vague(&error) {
        return error;
    }
    if takes_a_page(root) {
        return full();
    }
    let freed =
        fs::remove_file(root.join(reserve::BYTES_FILE)).tolerate(format_args!("deleting the reserve of {root:?}"));
    if freed.is_some() && takes_a_page(root) { full() } else { error }
}

fn takes_a_page(root: &Path) -> bool {
    let path = root.join(PROBE);
    let write = || {
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
        file.write_all(&[0; 4096])?;
        file.sync_all()
    };
    let written = write().tolerate(format_args!("writing {path:?}"));
    fs::remove_file(&path).tolerate(format_args!("removing {path:?}"));
    written.is_some()
}
