//! Telling when a server is full. SFTP has no code for that, so ENOSPC and EDQUOT arrive as EIO or EPERM.

use super::{filler, reserve};
use crate::base::error::Tolerate;
use crate::base::sys;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// With less free than this, a server may refuse even an empty file.
const NEARLY_FULL_BYTES: u64 = 1 << 20;
const PROBE: &str = "probe.room";

fn is_vague(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EPERM))
}

fn full() -> io::Error {
    io::Error::from_raw_os_error(libc::ENOSPC)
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
/// under a quota: it takes a small file, at least once the reserve has made room for it.
pub(super) fn full_if_shown(root: &Path, error: io::Error) -> io::Error {
    if !is_vague(&error) {
        return error;
    }
    if takes_a_page(root) {
        return full();
    }
    let path = root.join(reserve::BYTES_FILE);
    let Some(len) = path.metadata().tolerate(format_args!("looking up {path:?}")).map(|found| found.len()) else {
        return error;
    };
    let resize = |len| filler::resize(&path, len).tolerate(format_args!("resizing {path:?}"));
    let is_full = resize(len.saturating_sub(reserve::FIRST_STEP_BYTES)).is_some() && takes_a_page(root);
    resize(len);
    if is_full { full() } else { error }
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
