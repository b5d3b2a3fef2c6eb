//! System calls that the standard library does not wrap.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

fn checked(result: libc::c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn c_path(path: &Path) -> io::Result<CString> {
    Ok(CString::new(path.as_os_str().as_bytes())?)
}

pub(crate) fn statfs(path: &Path) -> io::Result<libc::statfs> {
    let path = c_path(path)?;
    let mut answer = MaybeUninit::uninit();
    // SAFETY: the path is NUL-terminated, and the kernel fills the whole answer on success.
    unsafe {
        checked(libc::statfs(path.as_ptr(), answer.as_mut_ptr()))?;
        Ok(answer.assume_init())
    }
}

/// Whether every page of a range is in the page cache. Before Linux 6.5 that cannot be known.
pub(crate) fn is_cached(file: &File, offset: u64, len: u64) -> bool {
    /// `cachestat`, which has this number on every architecture that Rust supports but MIPS.
    const CACHESTAT: libc::c_long = 451;
    // SAFETY: no memory is passed.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let range = [offset, len];
    let mut counts = [0u64; 5];
    // SAFETY: the kernel reads two numbers from `range`, and writes five to `counts`.
    let result = unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    let [cached, ..] = counts;
    result == 0 && len > 0 && cached == (offset + len).div_ceil(page) - offset / page
}

/// Fails rather than wait for a page. It may still start I/O, so ask [`is_cached`] first.
pub(crate) fn read_without_waiting(file: &File, offset: u64, out: &mut [u8]) -> Option<usize> {
    let vector = libc::iovec { iov_base: out.as_mut_ptr().cast(), iov_len: out.len() };
    let offset = offset.try_into().ok()?;
    // SAFETY: the vector describes `out`, which is borrowed for the whole call.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &vector, 1, offset, libc::RWF_NOWAIT) };
    read.try_into().ok()
}

/// Advice only, so a filesystem that ignores it is no error.
pub(crate) fn advise(file: &File, advice: libc::c_int) {
    // SAFETY: no memory is passed.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, advice) };
}

/// Raises the limit on open files as far as is allowed, and returns it.
pub(crate) fn raise_open_files_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 1024, rlim_max: 1024 };
    // SAFETY: each call reads or writes only the structure that it is given.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        let raised = libc::rlimit { rlim_cur: limit.rlim_max.min(65536).max(limit.rlim_cur), ..limit };
        if libc::setrlimit(libc::RLIMIT_NOFILE, &raised) == 0 {
            limit = raised;
        }
    }
    limit.rlim_cur.try_into().unwrap_or(usize::MAX)
}

/// The effective user and group of this process.
pub(crate) fn identity() -> (u32, u32) {
    // SAFETY: these calls take nothing and cannot fail.
    unsafe { (libc::geteuid(), libc::getegid()) }
}

/// A user's home directory, from the system's user database.
pub(crate) fn home_of(user: &[u8]) -> Option<std::path::PathBuf> {
    let user = CString::new(user).ok()?;
    let (mut entry, mut found) = (MaybeUninit::uninit(), std::ptr::null_mut());
    let mut strings = vec![0; 16 << 10];
    // SAFETY: the name is NUL-terminated and `strings` is as long as is said. On success `found` points
    // at `entry`, whose strings are NUL-terminated and lie in `strings`.
    let home = unsafe {
        libc::getpwnam_r(user.as_ptr(), entry.as_mut_ptr(), strings.as_mut_ptr(), strings.len(), &mut found);
        std::ffi::CStr::from_ptr(std::ptr::NonNull::new(found.as_ref()?.pw_dir)?.as_ptr())
    };
    Some(std::ffi::OsStr::from_bytes(home.to_bytes()).into())
}

/// The user at the other end of a socket, as the kernel vouches.
pub(crate) fn peer_user(stream: &UnixStream) -> io::Result<u32> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: `peer` is as long as `length` says.
    checked(unsafe {
        libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast(), &mut length)
    })?;
    Ok(peer.uid)
}

pub(crate) fn unmount(path: &Path, lazily: bool) -> io::Result<()> {
    let path = c_path(path)?;
    let flags = libc::UMOUNT_NOFOLLOW | if lazily { libc::MNT_DETACH } else { 0 };
    // SAFETY: the path is NUL-terminated.
    checked(unsafe { libc::umount2(path.as_ptr(), flags) })
}

/// Has the kernel write back the dirty pages of the filesystem that `file` is on.
pub(crate) fn sync_filesystem(file: &File) -> io::Result<()> {
    // SAFETY: no memory is passed.
    checked(unsafe { libc::syncfs(file.as_raw_fd()) })
}

pub(crate) fn syslog(priority: libc::c_int, message: &[u8]) {
    let Ok(message) = CString::new(message) else { return };
    // SAFETY: the name is static, as `openlog` requires, and the format takes the one string given.
    unsafe {
        libc::openlog(c"batchfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
        libc::syslog(priority, c"%s".as_ptr(), message.as_ptr());
    }
}

/// Gives the calling thread its own copy of the descriptor table. From then on it must not touch
/// a descriptor that another thread opens, nor hand over one of its own.
pub(crate) fn own_descriptor_table() -> io::Result<()> {
    // SAFETY: no memory is passed.
    checked(unsafe { libc::unshare(libc::CLONE_FILES) })
}

/// Like [`own_descriptor_table`], but the copy has only the standard streams.
pub(crate) fn empty_descriptor_table() -> io::Result<()> {
    // SAFETY: no memory is passed, and the descriptors stay open for every other thread.
    checked(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) } as libc::c_int)
}

/// Leaves the terminal's session, so that its hang-up and its Ctrl-C do not reach this process.
pub(crate) fn leave_session() {
    // SAFETY: no memory is passed. It fails only for a group leader, who may stay as it is.
    unsafe { libc::setsid() };
}

/// Zero if the group belongs to another PID namespace, which rustix's `Pid` cannot hold.
pub(crate) fn process_group() -> u32 {
    // SAFETY: this call takes nothing and cannot fail.
    unsafe { libc::getpgrp() }.cast_unsigned()
}

/// A group that has ended cannot be joined, and the process then stays where it is.
pub(crate) fn join_process_group(group: u32) {
    // SAFETY: no memory is passed.
    unsafe { libc::setpgid(0, group.cast_signed()) };
}

/// Points one of the standard streams at `file`.
pub(crate) fn redirect(stream: RawFd, file: &File) -> io::Result<()> {
    // SAFETY: the standard streams are owned by no Rust value, and stay open.
    checked(unsafe { libc::dup2(file.as_raw_fd(), stream) })
}

/// Keeps freed buffers of a few MiB in the heap: mapping them afresh costs more than filling them.
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: no memory is passed.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 4);
    }
}
