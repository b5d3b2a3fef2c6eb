//! `fallocate`, and mapped writes on a full pool.

use crate::harness::*;
use rustix::fs::{FallocateFlags, fallocate};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Leaves it to the kernel to write the pages back.
fn write_mapped(file: &File, bytes: &[u8]) {
    // SAFETY: nobody else has the file.
    unsafe { memmap2::MmapMut::map_mut(file) }.unwrap().copy_from_slice(bytes);
}

fn small_pool() -> Pool {
    let pool = Pool::of_tmpfs(&[32; 3]);
    pool.create(&[]);
    pool.mount_with(&format!("log={}", scratch("log").display()));
    pool
}

#[test]
fn a_preallocated_file_keeps_its_space_through_a_remount_and_a_full_pool() {
    sandbox(|| {
        let pool = small_pool();
        let (path, free, bytes) = (pool.path("file"), pool.available(), noise(1, 30 * MIB));
        fallocate(open(&path), FallocateFlags::empty(), 0, bytes.len() as u64).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().blocks() * 512, bytes.len() as u64);
        assert!(pool.available() <= free - bytes.len());
        assert_errno(fallocate(open(&pool.path("other")), FallocateFlags::empty(), 0, free as u64), libc::ENOSPC);
        pool.remount();
        let filled = pool.fill();
        assert!(filled > 20 * MIB);
        // The second time it is an overwrite.
        for bytes in [noise(2, bytes.len()), bytes] {
            write_mapped(&open(&path), &bytes);
            pool.remount();
            assert_same(&fs::read(&path).unwrap(), &bytes);
        }
        pool.verify_fill(filled);
        pool.unmount_and_check();
    });
}

#[test]
fn a_write_back_that_does_not_fit_is_logged_and_reported() {
    sandbox(|| {
        let pool = small_pool();
        let file = open(&pool.path("sparse"));
        file.set_len(8 * MIB as u64).unwrap();
        pool.fill();
        write_mapped(&file, &noise(1, 8 * MIB));
        assert_errno(file.sync_all(), libc::ENOSPC);
        within(30, || {
            let (status, log) = (pool.command("status").run(), fs::read_to_string(scratch("log")).unwrap());
            holds(status.code == Some(3) && status.stdout.contains("/sparse") && log.contains("/sparse"), status)
        });
    });
}
