//! `SEEK_DATA` and `SEEK_HOLE` for a file that may be mapped.
//!
//! The kernel asks without first writing back pages that are dirty in a mapping, so a hole may not
//! be one. Invalidating the hole makes it write them back. That waits for requests of its own, so it
//! must not run on a FUSE thread.

use super::kernel::Kernel;
use crate::base::error::Result;
use crate::fs::{Fs, Ino, Seek};

pub(super) fn seek(fs: &Fs, kernel: Option<&Kernel>, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
    if let Some(kernel) = kernel.filter(|_| fs.may_be_mapped(ino)) {
        let mut flushed = None;
        loop {
            let hole = fs.reader.seek(ino, offset, Seek::Hole)?;
            if flushed >= Some(hole) || (target == Seek::Data && hole > offset) {
                break;
            }
            // A length of zero reaches to the end of the file.
            let len = fs.reader.seek(ino, hole, Seek::Data).map_or(0, |next| next - hole);
            kernel.drop_pages(ino, hole, len);
            flushed = Some(hole);
        }
    }
    fs.reader.seek(ino, offset, target)
}
