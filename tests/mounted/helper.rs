//! The mount helper: what mount(8) expects of it, and how it finds the disks.

use crate::boot::{helper, install_helper, util_linux};
use crate::harness::*;
use rustix::fs::{StatVfsMountFlags as Flags, statvfs};
use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};

fn call(source: impl AsRef<Path>, mountpoint: &Path, options: &str) -> Command {
    let mut command = Command::new(scratch("sbin/mount.batchfs"));
    command.args([source.as_ref(), mountpoint]).args(["-o", options]);
    command
}

fn flags(pool: &Pool) -> Flags {
    statvfs(&pool.mountpoint).unwrap().f_flag
}

/// A disk whose server can be stopped: another pool, mounted at `point`. Returns its daemon.
fn served_disk(point: PathBuf) -> i32 {
    fs::create_dir(&point).unwrap();
    let server = Pool { disks: directories("backing", 2), mountpoint: point };
    server.create(&[]);
    server.mount();
    server.pid()
}

#[test]
fn a_hung_disk_under_a_glob_gives_a_degraded_mount_and_is_taken_back() {
    sandbox(|| {
        helper();
        let server = served_disk(scratch("disk2"));
        let pool = Pool::of((0..6).map(|index| scratch(format!("disk{index}/pool"))).collect());
        pool.disks.iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
        pool.create(&[]);
        for glob in ["disk*/pool", "disk?/po*"] {
            signal(server, libc::SIGSTOP);
            let mut mount = call(scratch(glob), &pool.mountpoint, "wait=0,disk_timeout=3");
            mount.succeeds().mentions("1 disk missing").mentions("disk2");
            mount.succeeds();
            let sample = Sample::write(pool.path("file"), MIB);
            signal(server, libc::SIGCONT);
            pool.wait_until_healthy();
            sample.verify();
            pool.unmount();
        }
    });
}

#[test]
fn a_disk_that_appears_under_the_glob_is_taken_back_and_strangers_are_left_alone() {
    sandbox(|| {
        helper();
        let (pool, other) = (Pool::created(6, &[]), Pool::of(directories("other", 2)));
        other.create(&[]);
        fs::rename(&pool.disks[3], scratch("away")).unwrap();
        call(scratch("disk*"), &pool.mountpoint, "wait=0").succeeds().mentions("degraded");
        let samples = Sample::assortment(pool.path("samples"), 5);

        let strangers = [scratch("disk-empty"), scratch("disk-other")];
        fs::create_dir(&strangers[0]).unwrap();
        fs::rename(&other.disks[0], &strangers[1]).unwrap();
        symlink(&pool.mountpoint, scratch("disk-loop")).unwrap();
        let before = snapshot(&strangers);
        fs::rename(scratch("away"), scratch("disk-renamed")).unwrap();
        pool.wait_until_healthy();
        assert_eq!(pool.disk_status(&scratch("disk-renamed"))["state"], "online");
        samples.iter().for_each(Sample::verify);
        pool.unmount();
        assert_eq!(snapshot(&strangers), before);
    });
}

#[test]
fn a_list_may_hold_globs_and_tildes() {
    sandbox(|| {
        helper();
        let pool = Pool::created(6, &[]);
        let list = format!(":~/disk00[0-2]:~/disk003:{}", scratch("disk00[3-9]").display());
        call(list, &pool.mountpoint, "wait=0,log=~/log").env("HOME", scratch("")).succeeds();
        pool.command("status").succeeds();
        assert!(scratch("log").exists());
    });
}

#[test]
fn only_the_pool_that_was_asked_for_counts_as_mounted() {
    sandbox(|| {
        helper();
        let (pool, other) = (Pool::small(), Pool::of(directories("other", 2)));
        other.create(&[]);
        let point = &pool.mountpoint;
        call(scratch("disk*"), point, "defaults").succeeds();
        call(scratch("other*"), point, "defaults").exits_with(32).mentions("another pool");
        call(scratch("other*"), point, "remount,ro").exits_with(32).mentions("another pool");
        call(scratch("none*"), point, "defaults").exits_with(32).mentions("none*");
        tmpfs(point, 1);
        call(scratch("disk*"), point, "defaults").exits_with(32).mentions("tmpfs");
        assert_eq!(mounts_at(point), ["fuse.batchfs", "tmpfs"]);
        tmpfs(&scratch("memory"), 1);
        call(scratch("other*"), &scratch("memory"), "defaults").exits_with(32).mentions("tmpfs");
    });
}

#[test]
fn flags_and_exit_codes_are_those_of_mount() {
    sandbox(|| {
        let (helper, pool) = (helper(), Pool::created(4, &[]));
        let (disks, point) = (scratch("disk*"), &pool.mountpoint);
        Command::new(&helper).arg(&disks).exits_with(1);
        Command::new(&helper).arg("--help").succeeds();
        call(&disks, point, "rw").arg("-Z").exits_with(1);
        call(&disks, point, "nosuch").arg("-f").exits_with(1).mentions("nosuch");
        call(&disks, point, "remount,ro").exits_with(32).mentions("mount it first");
        call(&disks, &scratch("nowhere"), "rw").exits_with(32).mentions("nowhere");
        call(scratch("none*"), point, "wait=0").exits_with(32);
        call(&disks, point, "nosuch").args(["-sfnv", "-v"]).succeeds().mentions("would be mounted");
        assert!(mounts_at(point).is_empty());

        let mut mount = Command::new(&helper);
        mount.args(["-n", "-onoexec"]).arg(&disks).args(["-t", "fuse.batchfs", "-s"]).arg(point);
        mount.args(["-o", "nosuch", "-v"]).succeeds().mentions("is mounted");
        assert!(flags(&pool).contains(Flags::NOEXEC));
    });
}

#[test]
fn every_generic_option_is_taken() {
    sandbox(|| {
        require_mounts();
        helper();
        let pool = Pool::created(4, &[]);
        let options = "defaults,async,atime,diratime,relatime,norelatime,strictatime,nostrictatime,nolazytime,\
                       auto,noauto,user,user=me,nouser,users,nousers,owner,noowner,group,nogroup,nofail,_netdev,\
                       iversion,noiversion,mand,nomand,silent,loud,symfollow,comment=a,x-a=b,X-mount.mkdir,\
                       noatime,nodiratime,lazytime,nosymfollow";
        call(scratch("disk*"), &pool.mountpoint, r#"context="u:r:t:s0:c1,c2",rootcontext=u:r:t"#).arg("-f").succeeds();
        call(scratch("disk*"), &pool.mountpoint, options).succeeds();
        assert!(flags(&pool).contains(Flags::NOATIME | Flags::NODIRATIME | Flags::NODEV | Flags::NOSUID));
        symlink(".", pool.path("link")).unwrap();
        assert_errno(fs::metadata(pool.path("link")), libc::ELOOP);
    });
}

#[test]
fn mount_passes_on_another_namespace() {
    sandbox(|| {
        install_helper();
        let pool = Pool::created(4, &[]);
        let mut guest = program("unshare").args(["--mount", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let of_guest = |name: &str| format!("/proc/{}/{name}", guest.id());
        let namespace = |link: &str| fs::read_link(link).unwrap();
        within(60, || holds(namespace(&of_guest("ns/mnt")) != namespace("/proc/self/ns/mnt"), "no namespace yet"));
        let mut mount = util_linux("mount");
        mount.args(["-t", "batchfs", "-N", &guest.id().to_string()]).args([&scratch("disk*"), &pool.mountpoint]);
        mount.succeeds();
        assert!(fs::read_to_string(of_guest("mounts")).unwrap().contains("fuse.batchfs"));
        assert!(mounts_at(&pool.mountpoint).is_empty());
        program("nsenter")
            .arg(format!("--mount={}", of_guest("ns/mnt")))
            .args([BATCHFS, "unmount"])
            .arg(&pool.mountpoint)
            .succeeds();
        drop(guest.stdin.take());
        guest.wait().unwrap();
        batchfs("check").args(&pool.disks).succeeds();
    });
}

/// Whether a read that reaches the daemon moves an old access time. The kernel may cache the time.
fn read_moves_access_time(pool: &Pool, name: &str, remount: impl FnOnce()) -> bool {
    let sample = Sample::write(pool.path(name), KIB);
    let old = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
    File::open(&sample.path).unwrap().set_times(FileTimes::new().set_accessed(old)).unwrap();
    remount();
    sample.verify();
    pool.remount();
    sample.path.metadata().unwrap().atime() != 1000
}

#[test]
fn remount_changes_what_it_can_and_refuses_the_rest() {
    sandbox(|| {
        install_helper();
        let pool = Pool::small();
        let line = format!("{} {} batchfs nofail 0 0\n", scratch("disk*").display(), pool.mountpoint.display());
        // Without a line of fstab, mount takes the source, the type and the options from the kernel.
        for fstab in [line.as_str(), ""] {
            fs::write(scratch("fstab"), fstab).unwrap();
            let _ = symlink(BATCHFS, scratch("sbin/mount.fuse.batchfs"));
            let remount = |options: &str| {
                let mut mount = util_linux("mount");
                mount.arg("-T").arg(scratch("fstab")).args(["-o", &format!("remount,{options}")]).arg(&pool.mountpoint);
                mount
            };
            let open = File::create(pool.path("open")).unwrap();
            remount("ro").exits_with(32).mentions("busy");
            drop(open);
            remount("ro,noexec").succeeds();
            assert!(flags(&pool).contains(Flags::RDONLY | Flags::NOEXEC));
            assert_errno(File::create(pool.path("refused")), libc::EROFS);
            remount("rw,exec").succeeds();
            assert!(!flags(&pool).intersects(Flags::RDONLY | Flags::NOEXEC));
            remount("hedge=off").exits_with(32).mentions("hedge");

            assert!(read_moves_access_time(&pool, "plain", || ()));
            assert!(!read_moves_access_time(&pool, "noatime", || drop(remount("noatime").succeeds())));
            assert!(!read_moves_access_time(&pool, "ro", || drop(remount("ro").succeeds())));

            let sample = Sample::write_unsynced(pool.path(format!("unsynced{}", fstab.len())), MIB);
            remount("ro").succeeds();
            pool.crash();
            pool.mount_with("ro");
            sample.verify();
            remount("rw").exits_with(32).mentions("unmount it");
            assert!(flags(&pool).contains(Flags::RDONLY));
            pool.remount();
        }
    });
}

#[test]
fn the_binary_takes_the_call_that_mount_fuse_makes() {
    sandbox(|| {
        let pool = Pool::created(4, &[]);
        Command::new(BATCHFS).args([&scratch("disk*"), &pool.mountpoint]).args(["-o", "rw,noexec"]).succeeds();
        assert!(flags(&pool).contains(Flags::NOEXEC));
    });
}

/// autofs would hold up for good a daemon that walked the mountpoint from another process group.
#[test]
fn the_daemon_stays_in_its_callers_process_group_until_it_has_mounted() {
    sandbox(|| {
        let (helper, pool) = (helper(), Pool::created(4, &[]));
        let mut strace = program("strace");
        strace.args(["-f", "-s", "4096", "-e", "trace=%file,setsid,setpgid", "-o"]).arg(scratch("trace"));
        let mut tracing = strace.arg(helper).args([&scratch("disk*"), &pool.mountpoint]).spawn().unwrap();
        let trace = within(60, || {
            let trace = fs::read_to_string(scratch("trace")).unwrap_or_default();
            if trace.contains("+++ exited") && trace.contains("setsid(") { Ok(trace) } else { Err(trace) }
        });
        let (before, after) = trace.split_once("setsid(").unwrap();
        let mountpoint = pool.mountpoint.to_str().unwrap();
        assert!(before.lines().any(|call| call.contains(" mount(") && call.contains(mountpoint)), "{trace}");
        assert!(!before.contains("setpgid(") && !after.contains(mountpoint), "{trace}");
        pool.unmount();
        assert!(tracing.wait().unwrap().success());
    });
}

#[test]
fn only_the_whole_pool_in_the_mode_asked_for_counts_as_mounted() {
    sandbox(|| {
        require_mounts();
        helper();
        let pool = Pool::small();
        let (disks, point, bound) = (scratch("disk*"), &pool.mountpoint, scratch("bound"));
        call(&disks, point, "ro").exits_with(32).mentions("but writable");
        fs::create_dir(pool.path("part")).unwrap();
        fs::create_dir(&bound).unwrap();
        util_linux("mount").arg("--bind").args([&pool.path("part"), &bound]).succeeds();
        call(&disks, &bound, "rw").exits_with(32).mentions("/part");
        util_linux("umount").arg("-i").arg(&bound).succeeds();

        call(&disks, point, "remount,ro").succeeds();
        assert_eq!(pool.status()["read_only"], true);
        call(&disks, point, "rw").exits_with(32).mentions("but read-only");
        call(&disks, point, "ro").succeeds();
        call(&disks, point, "remount,rw").succeeds();
        assert_eq!(pool.status()["read_only"], false);
    });
}

#[test]
fn a_pool_beneath_a_covered_directory_does_not_count_as_mounted() {
    sandbox(|| {
        helper();
        let pool = Pool { disks: directories("disk", 2), mountpoint: scratch("above/pool") };
        fs::create_dir_all(&pool.mountpoint).unwrap();
        pool.create(&[]);
        pool.mount();
        tmpfs(&scratch("above"), 1);
        fs::create_dir(&pool.mountpoint).unwrap();
        call(scratch("disk*"), &pool.mountpoint, "rw").exits_with(32).mentions("covered by tmpfs");
        util_linux("umount").arg(scratch("above")).succeeds();
        pool.unmount();
    });
}

#[test]
fn a_directory_that_is_bound_onto_itself_can_be_mounted_on() {
    sandbox(|| {
        require_mounts();
        helper();
        let pool = Pool::created(2, &[]);
        util_linux("mount").arg("--bind").args([&pool.mountpoint, &pool.mountpoint]).succeeds();
        call(scratch("disk*"), &pool.mountpoint, "rw").succeeds();
        pool.command("unmount").succeeds();
    });
}

#[test]
fn a_glob_may_match_a_disk_under_two_names() {
    sandbox(|| {
        helper();
        let pool = Pool::created(3, &[]);
        symlink(&pool.disks[1], scratch("disk-link")).unwrap();
        call(scratch("disk*"), &pool.mountpoint, "wait=0").succeeds();
        pool.command("status").succeeds();
        assert_eq!(pool.disk_status(&pool.disks[1])["state"], "online");
    });
}

#[test]
fn as_root_suid_and_dev_are_on_only_where_mount_is_asked_for_them() {
    sandbox(|| {
        require_root();
        install_helper();
        symlink(BATCHFS, scratch("sbin/mount.fuse.batchfs")).unwrap();
        let pool = Pool::created(2, &[]);
        let write_fstab = |options: &str| {
            let line = format!("{} {} batchfs {options} 0 0\n", scratch("disk*").display(), pool.mountpoint.display());
            fs::write(scratch("fstab"), line).unwrap();
        };
        let both = Flags::NOSUID | Flags::NODEV;
        let after_mount = |options: &str| {
            util_linux("mount").arg("-T").arg(scratch("fstab")).args(["-o", options]).arg(&pool.mountpoint).succeeds();
            flags(&pool) & both
        };
        for (in_fstab, typed, expected) in [
            ("defaults", "rw", both),
            ("suid,dev", "rw", Flags::empty()),
            ("suid,dev", "nosuid", Flags::NOSUID),
            ("nosuid,nodev", "suid", Flags::NODEV),
            ("suid,dev,user", "rw", both),
        ] {
            write_fstab(in_fstab);
            assert_eq!(after_mount(typed), expected, "{in_fstab} and {typed}");
            assert_eq!(after_mount(&format!("remount,{typed}")), expected, "{in_fstab} and remount,{typed}");
            pool.unmount();
        }

        fs::write(scratch("fstab"), "").unwrap();
        pool.mount();
        assert_eq!(after_mount("remount,noatime"), both);
        assert_eq!(after_mount("remount,suid"), Flags::NODEV);
        assert_eq!(after_mount("remount,noexec"), Flags::NODEV);
        assert_eq!(after_mount("remount,nosuid,dev"), Flags::NOSUID);
    });
}
