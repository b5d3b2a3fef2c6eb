//! Each limit can be reached, and going past it gives the right errno.

use crate::harness::*;
use rustix::fs::{XattrFlags, getxattr, setxattr, statvfs};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

#[test]
fn a_name_has_255_bytes() {
    sandbox(|| {
        let pool = Pool::small();
        let (longest, too_long) = (pool.path("n".repeat(255)), pool.path("n".repeat(256)));
        assert_eq!(statvfs(&pool.mountpoint).unwrap().f_namemax, 255);
        File::create(&longest).unwrap();
        assert_errno(File::create(&too_long), libc::ENAMETOOLONG);
        assert_errno(fs::metadata(&too_long), libc::ENAMETOOLONG);
        assert_errno(fs::create_dir(&too_long), libc::ENAMETOOLONG);
        assert_errno(fs::rename(&longest, &too_long), libc::ENAMETOOLONG);
        assert_errno(fs::hard_link(&longest, &too_long), libc::ENAMETOOLONG);
        symlink("t".repeat(4095), pool.path("symlink")).unwrap();
        pool.remount();
        assert!(longest.is_file());
        assert_eq!(fs::read_link(pool.path("symlink")).unwrap().as_os_str().len(), 4095);
    });
}

#[test]
fn a_file_reaches_the_largest_offset() {
    sandbox(|| {
        const LARGEST: u64 = i64::MAX as u64;
        let pool = Pool::small();
        let path = pool.path("huge");
        let file = File::create(&path).unwrap();
        file.set_len(LARGEST).unwrap();
        file.write_all_at(b"end", LARGEST - 3).unwrap();
        file.sync_all().unwrap();
        drop(file);
        let appender = File::options().append(true).open(&path).unwrap();
        assert_errno(appender.write_at(b"x", 0), libc::EFBIG);
        drop(appender);

        pool.remount();
        let (file, mut end) = (File::open(&path).unwrap(), [1; 5]);
        assert_eq!(file.metadata().unwrap().len(), LARGEST);
        file.read_exact_at(&mut end, LARGEST - 5).unwrap();
        assert_eq!(&end, b"\0\0end");
        drop(file);
        pool.unmount_and_check();
    });
}

#[test]
fn an_extended_attribute_has_a_name_of_255_bytes_and_a_value_of_64_kib() {
    sandbox(|| {
        let pool = Pool::small();
        let path = pool.path("file");
        File::create(&path).unwrap();
        let (name, value) = (format!("user.{}", "n".repeat(250)), noise(1, 64 * KIB + 1));
        let set = |name: &str, value| setxattr(&path, name, value, XattrFlags::empty());
        set(&name, &value[..64 * KIB]).unwrap();
        assert_errno(set(&name, &value), libc::E2BIG);
        assert_errno(set(&format!("{name}n"), b"x"), libc::ERANGE);

        pool.remount();
        let mut found = vec![0; 64 * KIB];
        assert_eq!(getxattr(&path, &name, &mut found[..]), Ok(64 * KIB));
        assert_same(&found, &value[..64 * KIB]);
    });
}
