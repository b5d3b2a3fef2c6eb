//! Unmounting loses no change in silence, and raises no false alarm.

use crate::boot::install_helper;
use crate::harness::*;
use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, io, thread};

fn log() -> String {
    fs::read_to_string(scratch("log")).unwrap()
}

fn wait_for_log(phrase: &str) {
    within(60, || holds(log().contains(phrase), log()));
}

fn plain_umount(pool: &Pool) {
    program("umount").args(["--internal-only", "--no-mtab"]).arg(&pool.mountpoint).succeeds();
}

fn umount_helper() -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/umount.batchfs"));
    let binaries = Path::new(BATCHFS).parent().unwrap().display();
    command.env("PATH", format!("{binaries}:{}", env::var("PATH").unwrap()));
    command
}

fn logging_pool() -> Pool {
    let pool = Pool::of_tmpfs(&[32; 3]);
    pool.create(&[]);
    pool.mount_with(&format!("log={}", scratch("log").display()));
    pool
}

/// A mounted pool whose disks others have filled while a closed file waited for its commit.
struct Stuck {
    pool: Pool,
    pid: i32,
    waiting: Sample,
}

impl Stuck {
    fn new() -> Self {
        Self::of(logging_pool())
    }

    fn of(pool: Pool) -> Self {
        let pid = pool.pid();
        // A timed commit may come before the disks are full.
        for attempt in 0..10 {
            let waiting = Sample::write_unsynced(pool.path(format!("waiting{attempt}")), 900 * KIB);
            signal(pid, libc::SIGSTOP);
            for disk in &pool.disks {
                let mut filler = File::create(disk.join("filler")).unwrap();
                assert_errno(io::copy(&mut io::repeat(1), &mut filler), libc::ENOSPC);
            }
            signal(pid, libc::SIGCONT);
            if File::open(&pool.mountpoint).unwrap().sync_all().is_err() {
                return Self { pool, pid, waiting };
            }
            make_room(&pool);
            pool.wait_until_healthy();
        }
        panic!("every commit found room");
    }

    fn is_mounted(&self) -> bool {
        !mounts_at(&self.pool.mountpoint).is_empty()
    }
}

fn make_room(pool: &Pool) {
    pool.disks.iter().for_each(|disk| fs::remove_file(disk.join("filler")).unwrap());
}

#[test]
fn unmount_and_its_helper_refuse_until_the_changes_are_stored() {
    sandbox(|| {
        let stuck = Stuck::new();
        let pool = &stuck.pool;
        pool.command("unmount").exits_with(1).mentions("stays mounted").mentions("--force");
        pool.command("umount").exits_with(1).mentions("stays mounted");
        umount_helper().arg(&pool.mountpoint).arg("-n").exits_with(32).mentions("stays mounted");
        assert!(stuck.is_mounted());
        stuck.waiting.verify();

        make_room(pool);
        within(60, || {
            let outcome = umount_helper().arg("-n").arg(&pool.mountpoint).run();
            holds(outcome.code == Some(0), outcome)
        });
        pool.mount();
        stuck.waiting.verify();
    });
}

#[test]
fn force_discards_the_changes_and_says_so() {
    sandbox(|| {
        let stuck = Stuck::new();
        stuck.pool.command("unmount").arg("--force").succeeds().mentions("could not be stored");
        assert!(!wait_for_exit(stuck.pid).success() && !stuck.is_mounted());
        make_room(&stuck.pool);
        batchfs("check").args(&stuck.pool.disks).succeeds();
    });
}

#[test]
fn a_force_that_finds_the_pool_busy_discards_nothing_later() {
    sandbox(|| {
        let stuck = Stuck::new();
        let open = File::open(&stuck.waiting.path).unwrap();
        stuck.pool.command("unmount").arg("--force").is_refused().mentions("busy");
        drop(open);
        plain_umount(&stuck.pool);
        wait_for_log("keeps them");
        make_room(&stuck.pool);
        stuck.pool.mount();
        stuck.waiting.verify();
    });
}

#[test]
fn after_a_plain_umount_the_daemon_keeps_the_changes_and_the_next_mount_says_so() {
    sandbox(|| {
        let stuck = Stuck::new();
        plain_umount(&stuck.pool);
        wait_for_log("keeps them");

        let said = scratch("said");
        let mut mounting = stuck.pool.mount_command("").stderr(File::create(&said).unwrap()).spawn().unwrap();
        within(60, || {
            let said = fs::read_to_string(&said).unwrap();
            holds(said.contains("cannot be stored") && said.contains(&format!("kill {}", stuck.pid)), said)
        });
        make_room(&stuck.pool);
        assert!(mounting.wait().unwrap().success());
        assert!(wait_for_exit(stuck.pid).success());
        stuck.waiting.verify();
    });
}

#[test]
fn changes_that_come_between_the_commit_and_the_unmount_are_kept() {
    sandbox(|| {
        let pool = logging_pool();
        let (trace, said) = (scratch("trace"), scratch("said"));
        let mut strace = program("strace");
        strace.args(["-e", "trace=umount2", "-e", "inject=umount2:delay_enter=15000000", "-o"]).arg(&trace);
        strace.args([BATCHFS, "unmount"]).arg(&pool.mountpoint).stderr(File::create(&said).unwrap());
        let mut unmounting = strace.spawn().unwrap();
        within(60, || holds(fs::read_to_string(&trace).is_ok_and(|calls| calls.contains("umount2(")), "no call yet"));
        let stuck = Stuck::of(pool);

        assert_eq!(unmounting.wait().unwrap().code(), Some(1));
        let said = fs::read_to_string(said).unwrap();
        assert!(said.contains("keeps them") && !stuck.is_mounted(), "{said}");
        make_room(&stuck.pool);
        stuck.pool.mount();
        stuck.waiting.verify();
    });
}

#[test]
fn sigterm_stores_pages_that_are_still_mapped() {
    sandbox(|| {
        let pool = Pool::small();
        let (pid, bytes) = (pool.pid(), noise(1, 20 * MIB));
        let file = File::create_new(pool.path("mapped")).unwrap();
        file.set_len(bytes.len() as u64).unwrap();
        // SAFETY: nothing else has the file, and the pages are not touched once the daemon is gone.
        let mut pages = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
        pages.copy_from_slice(&bytes);
        signal(pid, libc::SIGTERM);
        assert!(wait_for_exit(pid).success());
        pool.mount();
        assert_same(&fs::read(pool.path("mapped")).unwrap(), &bytes);
    });
}

#[test]
fn a_signal_ends_a_daemon_that_keeps_changes() {
    sandbox(|| {
        let stuck = Stuck::new();
        plain_umount(&stuck.pool);
        wait_for_log("keeps them");
        signal(stuck.pid, libc::SIGTERM);
        assert_eq!(wait_for_exit(stuck.pid).code(), Some(1));
        wait_for_log("could not be stored");
    });
}

#[test]
fn sigterm_stores_the_changes_if_room_is_made_soon() {
    sandbox(|| {
        let stuck = Stuck::new();
        signal(stuck.pid, libc::SIGTERM);
        wait_for_log("keeps them");
        make_room(&stuck.pool);
        assert!(wait_for_exit(stuck.pid).success());
        stuck.pool.mount();
        stuck.waiting.verify();
    });
}

#[test]
fn sigterm_does_not_wait_for_room_for_ever() {
    sandbox(|| {
        let stuck = Stuck::new();
        signal(stuck.pid, libc::SIGTERM);
        assert_eq!(wait_for_exit(stuck.pid).code(), Some(1));
        assert!(!stuck.is_mounted());
        wait_for_log("could not be stored");
    });
}

#[test]
fn a_failed_pool_is_refused_only_if_it_has_changes_to_lose() {
    sandbox(|| {
        let pool = Pool::mounted(3, &[]);
        let away = |index: usize| scratch(format!("away{index}"));
        let take_disks = || (0..3).for_each(|index| fs::rename(&pool.disks[index], away(index)).unwrap());
        let return_disks = || (0..3).for_each(|index| fs::rename(away(index), &pool.disks[index]).unwrap());
        let stored = Sample::write(pool.path("stored"), 10 * KIB);
        take_disks();
        within(60, || holds(pool.status()["state"] == "failed", "the pool has not failed"));
        pool.unmount();

        return_disks();
        pool.mount();
        fs::create_dir(pool.path("waiting")).unwrap();
        take_disks();
        // A timed commit may have stored the directory. Either way it must be there afterwards.
        let unmounted = pool.command("unmount").run().code == Some(0);
        return_disks();
        if !unmounted {
            pool.wait_until_healthy();
            pool.unmount();
        }
        pool.mount();
        stored.verify();
        assert!(pool.path("waiting").is_dir());
    });
}

#[test]
fn starting_and_stopping_raise_no_alarm() {
    sandbox(|| {
        let pool = Pool::created(16, &[]);
        let hook = scratch("hook");
        fs::write(&hook, format!("#!/bin/sh\necho the hook ran >>{}\n", scratch("log").display())).unwrap();
        fs::set_permissions(&hook, fs::Permissions::from_mode(0o755)).unwrap();
        let options = format!("log={},hook={}", scratch("log").display(), hook.display());
        for round in 0..30 {
            pool.mount_with(&options);
            let pid = pool.pid();
            // The daemon looks at its state every 500 ms, so the rounds end on either side of that.
            thread::sleep(Duration::from_millis(410 + 3 * round));
            match round % 3 {
                0 => pool.unmount(),
                1 => plain_umount(&pool),
                _ => signal(pid, libc::SIGTERM),
            }
            assert!(wait_for_exit(pid).success());
        }
        assert!(log().lines().all(|line| line.contains(" note: ")), "{}", log());
    });
}

#[test]
fn a_filesystem_that_covers_the_pool_is_left_alone() {
    sandbox(|| {
        let pool = Pool::small();
        let pid = pool.pid();
        tmpfs(&pool.mountpoint, 1);
        fs::write(pool.path("other"), "kept").unwrap();
        pool.command("unmount").is_refused().mentions("covered by tmpfs");
        pool.command("unmount").arg("--force").is_refused().mentions("covered by tmpfs");
        signal(pid, libc::SIGTERM);
        assert!(wait_for_exit(pid).success());
        pool.command("unmount").is_refused().mentions("covered by tmpfs");
        assert_eq!(fs::read(pool.path("other")).unwrap(), b"kept");
    });
}

#[test]
fn the_helper_does_not_go_around_a_command_that_fails() {
    sandbox(|| {
        let pool = Pool::small();
        fs::create_dir(scratch("bin")).unwrap();
        symlink("/bin/false", scratch("bin/batchfs")).unwrap();
        let path = format!("{}:{}", scratch("bin").display(), env::var("PATH").unwrap());
        umount_helper().env("PATH", path).arg(&pool.mountpoint).exits_with(32);
        assert_eq!(mounts_at(&pool.mountpoint), ["fuse.batchfs"]);
    });
}

#[test]
fn the_helpers_r_makes_a_busy_pool_read_only_and_overrides_no_refusal() {
    sandbox(|| {
        install_helper();
        symlink(BATCHFS, scratch("sbin/mount.fuse.batchfs")).unwrap();
        let stuck = Stuck::new();
        let pool = &stuck.pool;
        let umount = || umount_helper().env("LIBMOUNT_UTAB", scratch("utab")).arg("-r").arg(&pool.mountpoint).run();
        assert_eq!(umount().code, Some(32));
        assert!(stuck.is_mounted());

        make_room(pool);
        pool.wait_until_healthy();
        let _reader = File::open(&stuck.waiting.path).unwrap();
        assert_eq!(umount().mentions("remounted read-only").code, Some(0));
        assert_errno(File::create(pool.path("refused")), libc::EROFS);
    });
}

#[test]
fn force_says_that_it_discards_nothing_while_another_mount_remains() {
    sandbox(|| {
        let stuck = Stuck::new();
        fs::create_dir(scratch("bound")).unwrap();
        program("mount").args(["-n", "--bind"]).args([&stuck.pool.mountpoint, &scratch("bound")]).succeeds();
        let forced = stuck.pool.command("unmount").arg("--force").succeeds();
        forced.mentions("nothing was discarded").mentions(format!("kill {}", stuck.pid));
        batchfs("unmount").arg("--force").arg(scratch("bound")).succeeds().mentions("could not be stored");
    });
}
