//! The filesystem's types as FUSE's, and back.

use crate::base::error::Error;
use crate::fs::{Caller, Ino, Inode, Time};
use fuser::{Errno, FileAttr, FileType, INodeNo, Request, TimeOrNow};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Every change passes through the kernel, so what it has cached stays right.
pub(super) const CACHE_LIFE: Duration = Duration::from_secs(3600);
const DIRECTORY_SIZE: u64 = 4096;
/// Programs size their buffers by this, and each of their writes is a round trip.
const PREFERRED_IO: u32 = 128 << 10;

pub(super) fn file_type(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub(super) fn attr(ino: Ino, inode: &Inode) -> FileAttr {
    let (size, stored) = if inode.is_directory() {
        (DIRECTORY_SIZE, DIRECTORY_SIZE)
    } else {
        (inode.size, inode.stored + inode.reserved)
    };
    FileAttr {
        ino: INodeNo(ino.0),
        size,
        blocks: stored.div_ceil(512),
        atime: inode.atime.into(),
        mtime: inode.mtime.into(),
        ctime: inode.ctime.into(),
        crtime: inode.ctime.into(),
        kind: file_type(inode.mode),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: if inode.kind() == libc::S_IFREG { PREFERRED_IO } else { DIRECTORY_SIZE as u32 },
        flags: 0,
    }
}

/// A write may clear set-user-id without the kernel being told, so such a mode is not cached.
pub(super) fn attr_life(inode: &Inode) -> Duration {
    if inode.has_set_id() { Duration::ZERO } else { CACHE_LIFE }
}

pub(super) fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// The one place where a request's failure is logged: I/O errors only, and at most one a second.
pub(super) fn errno(error: Error) -> Errno {
    static LAST_SECOND: AtomicU64 = AtomicU64::new(0);
    if error.kind().errno() == libc::EIO {
        let second = Time::now().seconds as u64;
        if LAST_SECOND.swap(second, Ordering::Relaxed) != second {
            log::error!("{error}");
        }
    }
    Errno::from_i32(error.kind().errno())
}

pub(super) fn caller(request: &Request) -> Caller {
    // The ids are missing only on an idmapped mount, which is not offered.
    Caller::new(request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX), request.pid())
}
