//! `SEEK_DATA` and `SEEK_HOLE` for a file that may be mapped.
//!
//! The kernel asks without first writing back pages that are dirty in a mapping, so a hole may not
//! be one. Invalidating the hole makes it write them back. That waits for requests of its own, so it
//! must not run on a FUSE thread.

use crate::base::error::Result;
use crate::fs::{Fs, Ino};
use fuser::{INodeNo, Notifier};

pub(super) fn seek(fs: &Fs, kernel: Option<&Notifier>, ino: Ino, offset: u64, data: bool) -> Result<u64> {
    if let Some(kernel) = kernel.filter(|_| fs.may_be_mapped(ino)) {
        let mut flushed = None;
        loop {
            let hole = fs.seek(ino, offset, false)?;
            if flushed >= Some(hole) || (data && hole > offset) {
                break;
            }
            // A length of zero reaches to the end of the file.
            let len = fs.seek(ino, hole, true).map_or(0, |next| next - hole);
            let _ = kernel.inval_inode(INodeNo(ino.0), hole as i64, len as i64);
            flushed = Some(hole);
        }
    }
    fs.seek(ino, offset, data)
}
