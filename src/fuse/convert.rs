//! The filesystem's types as FUSE's, and back.

use crate::base::error::{Error, Kind};
use crate::base::trace;
use crate::fs::{Caller, Ino, Inode, Time};
use fuser::{Errno, FileAttr, FileType, INodeNo, Request, TimeOrNow};
use log::Level;
use parking_lot::Mutex;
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

/// Names the request in every line that is logged for it, until the guard is dropped.
pub(super) fn begin(request: &Request, operation: &'static str, ino: INodeNo) -> trace::Guard {
    let guard = trace::enter(trace::Context::new(request.unique().0, operation, ino.0));
    log::debug!("from process {}", request.pid());
    guard
}

/// The one place where a request's failure is logged.
pub(super) fn errno(error: Error) -> Errno {
    static LIMIT: Mutex<LogLimit> = Mutex::new(LogLimit { second: 0, lines: 0, left_out: 0 });
    let level = match error.kind() {
        Kind::Posix(_) => Level::Debug,
        Kind::NoSpace | Kind::ReadOnly => Level::Warn,
        _ => Level::Error,
    };
    if level == Level::Debug {
        log::debug!("{error}");
    } else {
        let admitted = LIMIT.lock().admit();
        match admitted {
            Some(0) => log::log!(level, "{error}"),
            Some(left_out) => log::log!(level, "{error} ({left_out} failures before it were not logged)"),
            None => log::debug!("{error}"),
        }
    }
    Errno::from_i32(error.kind().errno())
}

/// Keeps a program that fails in a loop from flooding the log.
struct LogLimit {
    second: i64,
    lines: u32,
    left_out: u64,
}

impl LogLimit {
    const LINES_PER_SECOND: u32 = 10;

    /// If a line may be written now, how many were left out before it.
    fn admit(&mut self) -> Option<u64> {
        let second = Time::now().seconds;
        if second != self.second {
            (self.second, self.lines) = (second, 0);
        }
        if self.lines >= Self::LINES_PER_SECOND {
            self.left_out += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.left_out))
    }
}

pub(super) fn caller(request: &Request) -> Caller {
    // The ids are missing only on an idmapped mount, which is not offered.
    Caller::new(request.uid().unwrap_or(u32::MAX), request.gid().unwrap_or(u32::MAX), request.pid())
}
