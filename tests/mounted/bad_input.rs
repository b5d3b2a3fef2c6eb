//! Bad input gets a message that names the cause, and changes nothing.

use crate::harness::*;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

#[track_caller]
fn refused_untouched(command: &mut Command, disks: &[PathBuf]) -> Outcome {
    let before = (snapshot(disks), mounts_under(&scratch("")));
    let outcome = command.is_refused();
    let after = (snapshot(disks), mounts_under(&scratch("")));
    assert!(before == after, "something was changed by {outcome}");
    outcome
}

#[test]
fn a_directory_that_is_not_empty() {
    sandbox(|| {
        let disks = directories("disk", 4);
        fs::write(disks[3].join(".precious"), "keep me").unwrap();
        refused_untouched(batchfs("create").args(&disks), &disks).mentions("not empty").mentions(&disks[3]);
    });
}

#[test]
fn a_directory_that_already_belongs_to_a_pool() {
    sandbox(|| {
        let pool = Pool::created(4, &[]);
        refused_untouched(batchfs("create").args(&pool.disks), &pool.disks).mentions(&pool.disks[0]);
    });
}

#[test]
fn a_directory_that_does_not_exist() {
    sandbox(|| {
        let (disks, absent) = (directories("disk", 4), scratch("absent"));
        refused_untouched(batchfs("create").args(&disks).arg(&absent), &disks).mentions(&absent);
        assert!(!absent.exists());
    });
}

#[test]
fn a_directory_given_twice() {
    sandbox(|| {
        let mut pool = Pool::of(directories("disk", 4));
        let alias = scratch("alias");
        symlink(&pool.disks[1], &alias).unwrap();
        for again in [&pool.disks[1], &alias] {
            refused_untouched(batchfs("create").args(&pool.disks).arg(again), &pool.disks)
                .mentions("twice")
                .mentions(again);
        }
        pool.create(&[]);
        pool.disks.push(alias);
        refused_untouched(&mut pool.mount_command(""), &pool.disks).mentions("twice");
    });
}

#[test]
fn a_directory_nested_in_another() {
    sandbox(|| {
        let disks = directories("disk", 4);
        let inner = disks[2].join("inner");
        fs::create_dir(&inner).unwrap();
        refused_untouched(batchfs("create").arg(&inner).args(&disks), &disks).mentions("nested").mentions(&inner);
    });
}

#[test]
fn disks_of_two_pools() {
    sandbox(|| {
        let mut pool = Pool::created(4, &[]);
        let other = Pool::of(directories("other", 4));
        other.create(&[]);
        pool.disks[3] = other.disks[3].clone();
        refused_untouched(&mut pool.mount_command(""), &pool.disks)
            .mentions("different pools")
            .mentions(&other.disks[3]);
    });
}

#[test]
fn too_few_disks_for_the_code() {
    sandbox(|| {
        // From 3 disks up, this code can be folded so as to survive a loss.
        let disks = directories("disk", 2);
        let code = ["--code", "grid:3x3", "--mds", "1"];
        refused_untouched(batchfs("create").args(code).args(&disks), &disks).mentions("grid:3x3").mentions("disks");
        refused_untouched(batchfs("create").arg(&disks[0]), &disks).mentions("disks");
    });
}

#[test]
fn a_pool_that_is_already_mounted() {
    sandbox(|| {
        let pool = Pool::small();
        let sample = Sample::write(pool.path("file"), MIB);
        pool.unmount();
        pool.mount();
        let (pid, second) = (pool.pid(), directories("second", 1));
        batchfs("mount").args(&pool.disks).args(&second).is_refused().mentions("already mounted");
        pool.mount_command("").is_refused().mentions("already mounted");
        batchfs("check").args(&pool.disks).is_refused().mentions("mounted");

        assert_eq!(mounts_under(&scratch("")), std::slice::from_ref(&pool.mountpoint));
        assert_eq!(pool.pid(), pid);
        sample.verify();
        Sample::write(pool.path("later"), MIB);
        pool.unmount_and_check();
    });
}

#[test]
fn a_mountpoint_inside_a_disk() {
    sandbox(|| {
        let mut pool = Pool::created(4, &[]);
        pool.mountpoint = pool.disks[0].join("mnt");
        fs::create_dir(&pool.mountpoint).unwrap();
        refused_untouched(&mut pool.mount_command(""), &pool.disks).mentions("mountpoint").mentions("inside");
    });
}

#[test]
fn a_forgotten_mountpoint() {
    sandbox(|| {
        let mut pool = Pool::created(4, &[]);
        let all = pool.disks.clone();
        pool.mountpoint = pool.disks.pop().unwrap();
        refused_untouched(&mut pool.mount_command(""), &all).mentions("mountpoint").mentions("is a disk");
    });
}

#[test]
fn an_unknown_option() {
    sandbox(|| {
        let pool = Pool::of(directories("disk", 4));
        for [option, value, cause] in [
            ["--colour", "red", "--colour"],
            ["--placement", "scattered", "scattered"],
            ["--block-size", "64X", "64X"],
            ["--code", "gird:3x3", "gird"],
        ] {
            refused_untouched(batchfs("create").args([option, value]).args(&pool.disks), &pool.disks).mentions(cause);
        }
        pool.create(&[]);
        for (options, cause) in [("noatime,turbo", "turbo"), ("share=maybe", "maybe")] {
            refused_untouched(&mut pool.mount_command(options), &pool.disks).mentions(cause);
        }
    });
}

#[test]
fn more_disks_missing_than_the_tolerance() {
    sandbox(|| {
        let pool = Pool::mounted(16, &[]);
        Sample::write(pool.path("file"), 20 * MIB);
        pool.unmount();
        let gone = [1, 6, 9, 14].map(|index| &pool.disks[index]);
        gone.iter().for_each(|disk| empty(disk));
        let refusal = refused_untouched(&mut pool.mount_command(""), &pool.disks);
        refusal.mentions("tolerance").mentions("-o ro");
        for disk in gone {
            refusal.mentions(disk);
        }
        pool.mount_with("ro");
        assert_eq!(fs::metadata(pool.path("file")).unwrap().len(), 20 << 20);
    });
}

#[test]
fn a_path_that_is_no_mounted_pool() {
    sandbox(|| {
        let pool = Pool::of(directories("disk", 4));
        refused_untouched(&mut pool.mount_command(""), &pool.disks).mentions("batchfs create");
        for subcommand in ["status", "unmount", "scrub", "metrics", "locate"] {
            pool.command(subcommand).exits_with(1).mentions(&pool.mountpoint);
        }
    });
}

#[test]
fn directories_on_one_device_get_a_warning_and_work() {
    sandbox(|| {
        let pool = Pool::of(directories("disk", 4));
        fs::create_dir(pool.disks[0].join("lost+found")).unwrap();
        let created = pool.create(&[]);
        assert!(created.stderr.contains("same device"), "{created}");
        pool.mount();
        let sample = Sample::write(pool.path("file"), MIB);
        pool.remount();
        sample.verify();
    });
}

#[test]
fn paths_may_hold_any_bytes() {
    sandbox(|| {
        let names: [&[u8]; 6] = [b"a b", b"a,b=c", b"\xff\xfe", b"line\nbreak", b"a:b*\\", b"m n,\xe9\"t"];
        let mut disks = names.map(|name| scratch(OsStr::from_bytes(name))).to_vec();
        disks.iter().for_each(|path| fs::create_dir(path).unwrap());
        let mountpoint = disks.pop().unwrap();
        let pool = Pool { disks, mountpoint };
        pool.create(&["--block-size", "64k", "--code", "GROUPS:1X3", "--mds", "1"]);
        pool.mount();
        assert_eq!(mounts_at(&pool.mountpoint), ["fuse.batchfs"]);
        assert_eq!(pool.status()["block_size"], 65536);
        let samples = Sample::assortment(pool.path("samples"), 4);
        for subcommand in ["status", "metrics", "scrub"] {
            let text = pool.command(subcommand).succeeds().text();
            assert!(!text.contains("line\nbreak"), "{text}");
        }

        pool.lose(&[2]);
        pool.command("replace").args([&pool.disks[2], &pool.disks[2]]).succeeds();
        pool.lose(&[0, 1]);
        samples.iter().for_each(Sample::verify);
        pool.unmount();
        assert!(mounts_at(&pool.mountpoint).is_empty());
    });
}

#[test]
fn relative_paths_outlast_the_daemons_change_of_directory() {
    sandbox(|| {
        std::env::set_current_dir(scratch("")).unwrap();
        let paths = ["a", "b", "c", "d", "./mnt/", "new"].map(PathBuf::from);
        paths.iter().for_each(|path| fs::create_dir(path).unwrap());
        let mut pool = Pool { disks: paths[..4].into(), mountpoint: paths[4].clone() };
        pool.create(&[]);
        pool.mount();
        let sample = Sample::write(pool.path("file"), 4 * MIB);
        pool.command("replace").args(["d", "new"]).succeeds();
        pool.disks[3] = "new".into();
        pool.lose(&[0, 1]);
        sample.verify();
    });
}
