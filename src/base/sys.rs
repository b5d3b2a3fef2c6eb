//! System calls that the standard library does not wrap.
//!
//! They go through `rustix`. Where one goes through `nix` or `libc`, its comment says why.

use super::error::Tolerate;
use nix::sys::socket::{getsockopt, sockopt};
use rustix::fs::{Advice, StatFs};
use rustix::process::{Pid, Resource, Rlimit};
use rustix::thread::UnshareFlags;
use std::cell::Cell;
use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

const OPEN_FILES_WANTED: u64 = 65536;

pub(crate) fn statfs(path: &Path) -> io::Result<StatFs> {
    Ok(rustix::fs::statfs(path)?)
}

/// Whether every page of a range is in the page cache. Before Linux 6.5 that cannot be known.
pub(crate) fn is_cached(file: &File, offset: u64, len: u64) -> bool {
    /// rustix lacks `cachestat`. It has this number on every architecture that Rust supports but MIPS.
    const CACHESTAT: libc::c_long = 451;
    let page = rustix::param::page_size() as u64;
    let range = [offset, len];
    let mut counts = [0u64; 5];
    // SAFETY: the kernel reads two numbers from `range`, and writes five to `counts`.
    let result = unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
    let [cached, ..] = counts;
    result == 0 && len > 0 && cached == (offset + len).div_ceil(page) - offset / page
}

/// Fails rather than wait for a page. It may still start I/O, so ask [`is_cached`] first.
///
/// rustix would call `preadv64v2`, and so pass by a preloaded library that injects faults into `preadv2`.
pub(crate) fn read_without_waiting(file: &File, offset: u64, out: &mut [u8]) -> Option<usize> {
    let vector = libc::iovec { iov_base: out.as_mut_ptr().cast(), iov_len: out.len() };
    let offset = offset.try_into().ok()?;
    // SAFETY: the vector describes `out`, which is borrowed for the whole call.
    let read = unsafe { libc::preadv2(file.as_raw_fd(), &vector, 1, offset, libc::RWF_NOWAIT) };
    read.try_into().ok()
}

/// Advice only, so a filesystem that ignores it is no error.
pub(crate) fn advise(file: &File, advice: Advice) {
    rustix::fs::fadvise(file, 0, None, advice).tolerate("advising the page cache");
}

/// Raises the limit on open files as far as is allowed, and returns it.
pub(crate) fn raise_open_files_limit() -> usize {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    let Some(present) = limit.current else { return usize::MAX };
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(OPEN_FILES_WANTED).max(present);
    let raised = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), ..limit });
    let reached = if raised.tolerate("raising the limit on open files").is_some() { wanted } else { present };
    reached.try_into().unwrap_or(usize::MAX)
}

/// The effective user of this process.
pub(crate) fn user() -> u32 {
    rustix::process::geteuid().as_raw()
}

/// The effective group of this process.
pub(crate) fn group() -> u32 {
    rustix::process::getegid().as_raw()
}

/// A user's home directory. The user database belongs to the C library, so rustix lacks it.
pub(crate) fn home_of(user: &[u8]) -> Option<PathBuf> {
    let entry = nix::unistd::User::from_name(str::from_utf8(user).ok()?).tolerate("looking up a user")?;
    Some(entry?.dir)
}

/// The user at the other end of a socket, as the kernel vouches.
///
/// The answer also has the peer's process id. That is zero for a peer outside this PID namespace,
/// which rustix's `Pid` cannot hold.
pub(crate) fn peer_user(stream: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(stream, sockopt::PeerCredentials)?.uid())
}

/// Has the kernel write back the dirty pages of the filesystem that `file` is on.
pub(crate) fn sync_filesystem(file: &File) -> io::Result<()> {
    Ok(rustix::fs::syncfs(file)?)
}

/// This is no system call, so rustix lacks it. The C library finds the socket, and reconnects to it.
pub(crate) fn syslog(priority: libc::c_int, message: &[u8]) {
    let Ok(message) = CString::new(message) else { return };
    // SAFETY: the name is static, as `openlog` requires, and the format takes the one string given.
    unsafe {
        libc::openlog(c"batchfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
        libc::syslog(priority, c"%s".as_ptr(), message.as_ptr());
    }
}

thread_local! {
    static HAS_OWN_DESCRIPTORS: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread's descriptors may mean other files than the process's do.
pub(crate) fn has_own_descriptors() -> bool {
    HAS_OWN_DESCRIPTORS.get()
}

/// Gives the calling thread its own copy of the descriptor table. From then on it must not touch
/// a descriptor that another thread opens, nor hand over one of its own.
pub(crate) fn own_descriptor_table() -> io::Result<()> {
    HAS_OWN_DESCRIPTORS.set(true);
    // SAFETY: every descriptor stays open in both tables, and the caller keeps to the rule above.
    Ok(unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FILES) }?)
}

/// Like [`own_descriptor_table`], but the copy has only the standard streams. rustix lacks `close_range`.
pub(crate) fn empty_descriptor_table() -> io::Result<()> {
    HAS_OWN_DESCRIPTORS.set(true);
    // SAFETY: no memory is passed, and the descriptors stay open for every other thread.
    let result = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Zero if the group belongs to another PID namespace, which rustix's `Pid` cannot hold.
pub(crate) fn process_group() -> u32 {
    nix::unistd::getpgrp().as_raw().cast_unsigned()
}

/// A group that has ended cannot be joined, and the process then stays where it is.
pub(crate) fn join_process_group(group: u32) {
    rustix::process::setpgid(None, Pid::from_raw(group.cast_signed())).tolerate("joining a process group");
}

/// Keeps freed buffers of a few MiB in the heap: mapping them afresh costs more than filling them.
/// `mallopt` belongs to glibc, so rustix lacks it.
pub(crate) fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: no memory is passed.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 8 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_ARENA_MAX, 4);
    }
}
