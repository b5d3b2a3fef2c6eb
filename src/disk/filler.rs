//! Files whose only purpose is to take up space.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

/// Bytes that no compressing filesystem can shrink.
pub(crate) fn bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// [`Disk::resize`](super::Disk::resize) for a real file.
pub(super) fn resize(path: &Path, len: u64) -> io::Result<()> {
    const PAGE: usize = 4096;
    let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(path)?;
    let present = file.metadata()?.len();
    if len <= present {
        return file.set_len(len);
    }
    // Page by page, since some filesystems take nothing of a write that does not fit whole.
    for (page, offset) in bytes((len - present) as usize).chunks(PAGE).zip((present..).step_by(PAGE)) {
        file.write_all_at(page, offset)?;
    }
    file.sync_data()
}
