//! `RENAME_WHITEOUT`, and overlayfs with its upper directory in a pool.

use crate::harness::*;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

/// Keeps the upper and work directories in `store`.
pub fn mount_overlay(lower: &Path, store: &Path, merged: &Path) {
    let (upper, work) = (store.join("upper"), store.join("work"));
    for directory in [&upper, &work] {
        fs::create_dir_all(directory).unwrap();
    }
    let options = format!("lowerdir={},upperdir={},workdir={}", lower.display(), upper.display(), work.display());
    program("mount").args(["-t", "overlay", "-o", &options, "overlay"]).arg(merged).succeeds();
}

#[track_caller]
fn assert_whiteout(path: &Path) {
    let metadata = fs::symlink_metadata(path).unwrap();
    assert!(metadata.file_type().is_char_device(), "{path:?} is {metadata:?}");
    assert_eq!((metadata.rdev(), metadata.mode() & 0o7777), (0, 0));
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_rename_leaves_a_whiteout_or_changes_nothing() {
    sandbox(|| {
        let pool = Pool::small();
        let rename = |from: &str, to: &str, flags| {
            renameat_with(CWD, pool.path(from), CWD, pool.path(to), RenameFlags::WHITEOUT | flags)
        };
        for directory in ["from", "from/directory", "full", "full/inner"] {
            fs::create_dir(pool.path(directory)).unwrap();
        }
        for file in ["from/a", "from/b", "victim"] {
            fs::write(pool.path(file), file).unwrap();
        }

        assert_errno(rename("from/a", "victim", RenameFlags::NOREPLACE), libc::EEXIST);
        assert_errno(rename("from/a", "victim", RenameFlags::EXCHANGE), libc::EINVAL);
        assert_errno(rename("from/directory", "full", RenameFlags::empty()), libc::ENOTEMPTY);
        rename("from/a", "new", RenameFlags::NOREPLACE).unwrap();
        rename("from/b", "victim", RenameFlags::empty()).unwrap();
        rename("from/directory", "moved", RenameFlags::empty()).unwrap();

        let verify = || {
            assert_eq!(names(&pool.mountpoint), ["from", "full", "moved", "new", "victim"]);
            assert_eq!(fs::read(pool.path("new")).unwrap(), b"from/a");
            assert_eq!(fs::read(pool.path("victim")).unwrap(), b"from/b");
            assert_eq!(fs::metadata(pool.path("from")).unwrap().nlink(), 2);
            for name in ["a", "b", "directory"] {
                assert_whiteout(&pool.path("from").join(name));
            }
        };
        verify();
        fs::File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        pool.crash();
        pool.mount();
        verify();
        assert_errno(fs::remove_dir(pool.path("from")), libc::ENOTEMPTY);
        fs::remove_dir_all(pool.path("from")).unwrap();
        pool.unmount_and_check();
    });
}

#[test]
fn as_root_an_overlay_keeps_its_upper_directory_in_a_pool() {
    sandbox(|| {
        require_root();
        let pool = Pool::small();
        let (lower, merged) = (directories("lower", 1).remove(0), directories("merged", 1).remove(0));
        fs::create_dir(lower.join("directory")).unwrap();
        for file in ["changed", "deleted", "renamed", "untouched", "directory/old"] {
            fs::write(lower.join(file), file).unwrap();
        }
        let large = Sample::write(lower.join("large"), 5 * MIB);
        mount_overlay(&lower, &pool.mountpoint, &merged);

        fs::write(merged.join("changed"), "new text").unwrap();
        fs::remove_file(merged.join("deleted")).unwrap();
        fs::rename(merged.join("renamed"), merged.join("new name")).unwrap();
        fs::hard_link(merged.join("large"), merged.join("link")).unwrap();
        fs::remove_dir_all(merged.join("directory")).unwrap();
        fs::create_dir(merged.join("directory")).unwrap();
        fs::write(merged.join("directory/new"), "").unwrap();

        let verify = || {
            assert_eq!(names(&merged), ["changed", "directory", "large", "link", "new name", "untouched"]);
            assert_eq!(names(&merged.join("directory")), ["new"]);
            assert_eq!(fs::read(merged.join("changed")).unwrap(), b"new text");
            assert_eq!(fs::read(merged.join("new name")).unwrap(), b"renamed");
            assert_same(&fs::read(merged.join("link")).unwrap(), &fs::read(&large.path).unwrap());
            program("umount").arg(&merged).succeeds();
        };
        verify();
        pool.remount();
        assert_whiteout(&pool.path("upper/deleted"));
        assert_whiteout(&pool.path("upper/renamed"));
        mount_overlay(&lower, &pool.mountpoint, &merged);
        verify();
        pool.unmount_and_check();
    });
}
