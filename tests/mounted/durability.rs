//! What must survive the daemon's sudden death.

use crate::harness::*;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

/// Writes at offset 0 through the kernel's asynchronous interface, and returns the result.
/// rustix lacks that interface.
fn write_asynchronously(file: &File, bytes: &[u8]) -> i64 {
    const PWRITE: u64 = 1;
    // `struct iocb` as eight words: the opcode and descriptor, the buffer, and its length.
    let request = [0, 0, PWRITE | (file.as_raw_fd() as u64) << 32, bytes.as_ptr() as u64, bytes.len() as u64, 0, 0, 0];
    let (mut context, mut event, requests) = (0u64, [0i64; 4], [request.as_ptr()]);
    // SAFETY: each pointer is to a live value of the layout that the kernel expects, and the write
    // has ended before any of them is dropped.
    unsafe {
        assert_eq!(libc::syscall(libc::SYS_io_setup, 1usize, &raw mut context), 0, "this test needs kernel AIO");
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, 1usize, requests.as_ptr()), 1);
        assert_eq!(libc::syscall(libc::SYS_io_getevents, context, 1usize, 1usize, event.as_mut_ptr(), 0usize), 1);
        libc::syscall(libc::SYS_io_destroy, context);
    }
    event[2]
}

#[test]
fn an_asynchronous_direct_dsync_write_is_durable_when_it_completes() {
    sandbox(|| {
        let pool = Pool::small();
        fs::write(pool.path("file"), noise(1, 8192)).unwrap();
        File::open(pool.path("file")).unwrap().sync_all().unwrap();
        let flags = libc::O_DIRECT | libc::O_DSYNC;
        let file = File::options().write(true).custom_flags(flags).open(pool.path("file")).unwrap();
        assert_eq!(write_asynchronously(&file, &noise(2, 8192)), 8192);
        drop(file);
        pool.crash();
        pool.mount();
        assert!(fs::read(pool.path("file")).unwrap() == noise(2, 8192));
    });
}
