//! An error names its real cause: nobody is told to make a pool or install FUSE for want of a right.

use crate::harness::*;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

const USER: User = User::new(4321);

#[track_caller]
fn assert_names_only(outcome: &Outcome, cause: &str) {
    outcome.mentions(cause);
    assert!(!outcome.text().contains("batchfs create") && !outcome.text().contains("install"), "{outcome}");
}

fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// Gives this test a `/dev/fuse` of its own, and the binary a place that any user can reach.
fn prepare(fuse_mode: &str) {
    require_root();
    own_dev(&["null", "urandom"]);
    program("mknod").args(["-m", fuse_mode, "/dev/fuse", "c", "10", "229"]).succeeds();
    fs::copy(BATCHFS, scratch("batchfs")).unwrap();
    symlink("batchfs", scratch("mount.batchfs")).unwrap();
}

fn denied(command: &mut Command) {
    assert_names_only(&USER.does(|| command.exits_with(1)), "permission denied");
}

#[test]
fn a_closed_fuse_device_is_no_reason_to_install_as_root() {
    sandbox(|| {
        let pool = Pool::created(3, &[]);
        prepare("600");
        denied(Command::new(scratch("batchfs")).arg("demo"));
        denied(Command::new(scratch("batchfs")).arg("mount").args(&pool.disks).arg(&pool.mountpoint));
        denied(Command::new(scratch("mount.batchfs")).arg(scratch("disk*")).arg(&pool.mountpoint));
    });
}

#[test]
fn another_users_pool_is_no_reason_to_create_as_root() {
    sandbox(|| {
        fs::create_dir(scratch("top")).unwrap();
        let mut pool = Pool::of(directories("top/disk", 3));
        pool.create(&[]);
        // An empty directory comes first, and must not decide the advice.
        pool.disks.insert(0, directories("top/disk-empty", 1).remove(0));
        prepare("666");
        for mode in [0o755, 0o711, 0o700] {
            set_mode(scratch("top"), mode);
            denied(Command::new(scratch("batchfs")).arg("check").args(&pool.disks));
            denied(Command::new(scratch("batchfs")).arg("mount").args(&pool.disks).arg(&pool.mountpoint));
            denied(Command::new(scratch("mount.batchfs")).arg(scratch("top/disk*")).arg(&pool.mountpoint));
        }

        fs::create_dir(scratch("bin")).unwrap();
        fs::write(scratch("bin/fusermount3"), "").unwrap();
        denied(Command::new(scratch("batchfs")).arg("demo").env("PATH", scratch("bin")));
    });
}

#[test]
fn a_dead_disk_or_damaged_labels_are_no_reason_to_create() {
    sandbox(|| {
        let pool = Pool::mounted(2, &[]);
        let pid = pool.pid();
        signal(pid, libc::SIGKILL);
        wait_for_exit(pid);
        let empty = directories("empty", 1);
        assert_names_only(&batchfs("check").args(&empty).arg(&pool.mountpoint).is_refused(), "not connected");
        assert_names_only(&batchfs("check").arg(scratch("misspelt")).is_refused(), "no such file");

        for name in ["label.0", "label.1"] {
            fs::write(pool.disks[0].join(name), "damaged").unwrap();
        }
        assert_names_only(&batchfs("check").args(&empty).arg(&pool.disks[0]).is_refused(), "damaged");
    });
}
