//! fstab, the mount helper, and the ways in which a system stops a pool.

use crate::harness::*;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;
use std::thread;
use std::time::Duration;

pub fn helper() -> PathBuf {
    fs::create_dir(scratch("sbin")).unwrap();
    symlink(BATCHFS, scratch("sbin/mount.batchfs")).unwrap();
    scratch("sbin/mount.batchfs")
}

/// mount(8) looks for helpers only in `/sbin`, so this test's own namespace gets a layer over it.
pub fn install_helper() {
    require_mounts();
    let layers = format!("lowerdir={}:/sbin", helper().parent().unwrap().display());
    program("mount").args(["-t", "overlay", "-o", &layers, "overlay", "/sbin"]).succeeds();
}

/// mount or umount, with their record of options kept out of the system's.
pub fn util_linux(name: &str) -> Command {
    let mut command = program(name);
    command.env("LIBMOUNT_UTAB", scratch("utab"));
    command
}

#[test]
fn mount_takes_a_glob_or_a_list() {
    sandbox(|| {
        install_helper();
        let pool = Pool::small();
        let sample = Sample::write(pool.path("file"), MIB);
        pool.unmount();
        for source in [scratch("disk*").into(), std::env::join_paths(&pool.disks).unwrap()] {
            util_linux("mount").args(["-t", "batchfs"]).arg(source).arg(&pool.mountpoint).succeeds();
            pool.command("status").succeeds();
            sample.verify();
            util_linux("umount").arg(&pool.mountpoint).succeeds();
        }
        let mut mount = util_linux("mount");
        mount.args(["-t", "batchfs", "-o", "wait=0"]).args([&scratch("none*"), &pool.mountpoint]);
        mount.is_refused().mentions("none*");
        assert!(mounts_at(&pool.mountpoint).is_empty());
    });
}

#[test]
fn a_second_mount_a_stacks_nothing() {
    sandbox(|| {
        install_helper();
        let pool = Pool::created(6, &[]);
        let options = "defaults,nofail,noatime,_netdev,\
                       x-systemd.after=local-fs.target,x-systemd.mount-timeout=90";
        let (disks, mountpoint) = (scratch("disk*"), pool.mountpoint.display());
        let line = format!("{} {mountpoint} batchfs {options} 0 0\n", disks.display());
        fs::write(scratch("fstab"), line).unwrap();
        let mount_all = || util_linux("mount").args(["-a", "-T"]).arg(scratch("fstab")).succeeds();

        mount_all();
        let pid = pool.pid();
        let flags = rustix::fs::statvfs(&pool.mountpoint).unwrap().f_flag;
        assert!(flags.contains(rustix::fs::StatVfsMountFlags::NOATIME));
        assert_eq!(mount_all().text(), "");
        assert_eq!(mounts_at(&pool.mountpoint), ["fuse.batchfs"]);
        assert_eq!(pool.pid(), pid);
    });
}

#[test]
fn the_helper_waits_for_a_late_disk_and_then_goes_degraded() {
    sandbox(|| {
        let (pool, helper) = (Pool::created(6, &[]), helper());
        let mount = |options: &str| {
            Command::new(&helper).args([&scratch("disk*"), &pool.mountpoint]).args(["-o", options]).succeeds()
        };
        let (disk, away) = (&pool.disks[4], scratch("away"));

        // A disk that is not yet mounted is an empty directory, or no directory at all.
        for has_mountpoint in [true, false] {
            fs::rename(disk, &away).unwrap();
            if has_mountpoint {
                fs::create_dir(disk).unwrap();
            }
            thread::scope(|scope| {
                let mounting = scope.spawn(|| mount("wait=200"));
                thread::sleep(Duration::from_secs(1));
                assert!(!mounting.is_finished(), "the helper did not wait");
                fs::rename(&away, disk).unwrap();
            });
            pool.command("status").succeeds();
            pool.unmount();
        }

        empty(disk);
        mount("wait=1").mentions("degraded");
        pool.command("status").exits_with(3);
    });
}

#[test]
fn a_disk_that_comes_after_the_mount_catches_up_by_itself() {
    sandbox(|| {
        let pool = Pool::created(6, &[]);
        fs::rename(&pool.disks[0], scratch("away")).unwrap();
        fs::create_dir(&pool.disks[0]).unwrap();
        pool.mount();
        let samples = Sample::assortment(pool.path("samples"), 10);
        fs::rename(scratch("away"), &pool.disks[0]).unwrap();
        pool.wait_until_healthy();
        pool.lose(&[1, 2]);
        samples.iter().for_each(Sample::verify);
    });
}

fn write_without_syncing(pool: &Pool) -> Vec<Sample> {
    let write = |length: usize| Sample::write_unsynced(pool.path(length.to_string()), length);
    [30 * MIB + 1, 100 * KIB, 1].map(write).into()
}

#[test]
fn plain_umount_loses_nothing_and_the_next_mount_waits_for_the_flush() {
    sandbox(|| {
        require_mounts();
        let pool = Pool::small();
        let (pid, samples) = (pool.pid(), write_without_syncing(&pool));
        util_linux("umount").arg("--internal-only").arg(&pool.mountpoint).succeeds();
        pool.mount();
        samples.iter().for_each(Sample::verify);
        assert!(wait_for_exit(pid).success());
    });
}

#[test]
fn sigterm_loses_nothing_even_with_a_file_open() {
    sandbox(|| {
        let pool = Pool::small();
        let (pid, samples) = (pool.pid(), write_without_syncing(&pool));
        let mut open = fs::File::create(pool.path("open")).unwrap();
        std::io::Write::write_all(&mut open, b"written, and never closed").unwrap();
        signal(pid, libc::SIGTERM);
        assert!(wait_for_exit(pid).success());
        assert!(mounts_at(&pool.mountpoint).is_empty());

        pool.mount();
        samples.iter().for_each(Sample::verify);
        assert_eq!(fs::read_to_string(pool.path("open")).unwrap(), "written, and never closed");
        pool.unmount_and_check();
    });
}

#[test]
fn unsynced_writes_become_durable_by_themselves() {
    sandbox(|| {
        let pool = Pool::small();
        let (pid, samples) = (pool.pid(), write_without_syncing(&pool));
        // The daemon commits within 5 s. Any question to it meanwhile might prompt a commit.
        thread::sleep(Duration::from_secs(8));
        pool.kill(pid);
        pool.mount();
        samples.iter().for_each(Sample::verify);
    });
}

#[test]
fn unmount_refuses_a_busy_pool_and_leaves_it_serving() {
    sandbox(|| {
        let pool = Pool::small();
        let open = fs::File::create(pool.path("open")).unwrap();
        pool.command("unmount").is_refused().mentions("busy");
        let sample = Sample::write(pool.path("later"), MIB);
        drop(open);
        pool.remount();
        sample.verify();
    });
}

#[test]
fn a_foreground_daemon_is_the_process_that_was_started() {
    sandbox(|| {
        let pool = Pool::created(6, &[]);
        let mut daemon = pool.mount_command("").arg("--foreground").spawn().unwrap();
        within(60, || holds(pool.command("status").run().code == Some(0), "not mounted"));
        assert_eq!(pool.pid() as u32, daemon.id());
        pool.unmount();
        assert!(daemon.wait().unwrap().success());
    });
}
