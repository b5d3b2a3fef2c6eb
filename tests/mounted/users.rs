//! Several users: permissions, groups, ACLs, and pools that an ordinary user owns.

use crate::harness::*;
use rustix::fs::{CWD, FileType, Mode, XattrFlags, getxattr, mknodat, setxattr};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

/// fusermount3 wants a user with a name, and every system has these two: daemon and nobody.
const OWNER: User = User::new(1);
const STRANGER: User = User::new(65534);
const TEAM: u32 = 4242;
const MEMBER: User = User { groups: &[TEAM], ..User::new(4243) };

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

fn shared_pool() -> Pool {
    require_root();
    let pool = Pool::created(6, &[]);
    pool.mount_with("allow_other");
    chmod(&pool.mountpoint, 0o1777);
    pool
}

/// A copy of the binary, since other users may not be able to reach the checkout.
fn public_binary() -> PathBuf {
    fs::copy(BATCHFS, scratch("batchfs")).unwrap();
    chmod(&scratch("batchfs"), 0o755);
    scratch("batchfs")
}

#[test]
fn as_root_allow_other_enforces_permissions() {
    sandbox(|| {
        let pool = shared_pool();
        let (private, public, closed) = (pool.path("private"), pool.path("public"), pool.path("closed"));
        OWNER.does(|| {
            fs::create_dir(&closed).unwrap();
            for path in [&private, &public, &closed.join("file")] {
                fs::write(path, "text").unwrap();
            }
            chmod(&private, 0o600);
            chmod(&public, 0o644);
            chmod(&closed, 0o700);
        });
        assert_eq!(fs::metadata(&private).unwrap().uid(), OWNER.uid);
        STRANGER.does(|| {
            assert_eq!(fs::read(&public).unwrap(), b"text");
            assert_errno(fs::write(&public, "changed"), libc::EACCES);
            assert_errno(fs::read(&private), libc::EACCES);
            assert_errno(fs::read(closed.join("file")), libc::EACCES);
            assert_errno(fs::remove_file(&public), libc::EPERM);
            assert_errno(chown(&public, Some(STRANGER.uid), None), libc::EPERM);
        });

        chmod(&public, 0o6777);
        STRANGER.does(|| fs::write(&public, "changed").unwrap());
        assert_eq!(mode(&public), 0o777, "a stranger's write must clear setuid and setgid");
    });
}

#[test]
fn as_root_secondary_groups_and_setgid_directories_apply() {
    sandbox(|| {
        let pool = shared_pool();
        let team = pool.path("team");
        fs::create_dir(&team).unwrap();
        chown(&team, None, Some(TEAM)).unwrap();
        chmod(&team, 0o2770);
        STRANGER.does(|| assert_errno(File::create(team.join("file")), libc::EACCES));
        MEMBER.does(|| {
            File::create(team.join("file")).unwrap();
            chmod(&team.join("file"), 0o2755);
            fs::create_dir(team.join("directory")).unwrap();
            File::create(pool.path("elsewhere")).unwrap();
        });

        pool.remount();
        let group = |name| fs::metadata(pool.path(name)).unwrap().gid();
        assert_eq!(["team/file", "team/directory", "elsewhere"].map(group), [TEAM, TEAM, MEMBER.gid]);
        assert_eq!(mode(&team.join("directory")) & 0o2000, 0o2000);
        assert_eq!(mode(&team.join("file")), 0o2755);
    });
}

const ACCESS_ACL: &str = "system.posix_acl_access";
const DEFAULT_ACL: &str = "system.posix_acl_default";

/// The kernel's encoding of an ACL that lets in the file's owner and `MEMBER` alone.
fn acl(owner: u16, mask: u16) -> Vec<u8> {
    let unnamed = u32::MAX;
    let entries: [(u16, u16, u32); 5] = [
        (0x01, owner, unnamed), // owner
        (0x02, 7, MEMBER.uid),  // named user
        (0x04, 0, unnamed),     // owning group
        (0x10, mask, unnamed),  // mask
        (0x20, 0, unnamed),     // others
    ];
    let mut bytes = 2_u32.to_le_bytes().to_vec();
    for (tag, permissions, id) in entries {
        bytes.extend([&tag.to_le_bytes()[..], &permissions.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    bytes
}

fn stored_acl(path: &Path, kind: &str) -> Vec<u8> {
    let mut bytes = [0; 256];
    let length = getxattr(path, kind, &mut bytes).unwrap();
    bytes[..length].to_vec()
}

#[test]
fn as_root_acls_grant_access_and_defaults_are_inherited() {
    sandbox(|| {
        let pool = shared_pool();
        let (top, file, inner) = (pool.path("top"), pool.path("top/file"), pool.path("top/inner"));
        fs::create_dir(&top).unwrap();
        for kind in [ACCESS_ACL, DEFAULT_ACL] {
            setxattr(&top, kind, &acl(7, 7), XattrFlags::empty()).unwrap();
        }
        fs::write(&file, "text").unwrap();
        fs::create_dir(&inner).unwrap();

        pool.unmount();
        pool.mount_with("allow_other");
        // A default ACL takes the place of the umask.
        assert_eq!([&top, &file, &inner].map(|path| mode(path)), [0o770, 0o660, 0o770]);
        assert_eq!(stored_acl(&file, ACCESS_ACL), acl(6, 6));
        assert_eq!(stored_acl(&inner, DEFAULT_ACL), acl(7, 7));
        MEMBER.does(|| fs::write(&file, "changed").unwrap());
        STRANGER.does(|| assert_errno(fs::read(&file), libc::EACCES));

        chmod(&file, 0o640);
        assert_eq!(stored_acl(&file, ACCESS_ACL), acl(6, 4));
        MEMBER.does(|| {
            assert_eq!(fs::read(&file).unwrap(), b"changed");
            assert_errno(fs::write(&file, "again"), libc::EACCES);
        });
    });
}

fn assert_shut_out(binary: &Path, pool: &Pool) {
    let shards = files_under(&pool.disks[0]);
    assert!(shards.iter().any(|path| path.starts_with(pool.disks[0].join("data"))));
    let spare = &directories("spare", 1)[0];
    STRANGER.does(|| {
        let control = |subcommand: &str, arguments: &[&Path]| {
            Command::new(binary).arg(subcommand).arg(&pool.mountpoint).args(arguments).is_refused()
        };
        control("scrub", &[]);
        control("add", &[spare]);
        control("replace", &[&pool.disks[0], spare]);
        control("unmount", &[]);
        shards.iter().for_each(|shard| assert!(File::open(shard).is_err(), "{shard:?}"));
    });
    assert_eq!(fs::read_dir(spare).unwrap().count(), 0);
    assert_eq!(mounts_at(&pool.mountpoint), ["fuse.batchfs"]);
}

#[test]
fn as_root_using_a_shared_pool_gives_no_control_of_it() {
    sandbox(|| {
        let pool = shared_pool();
        let sample = STRANGER.does(|| Sample::write(pool.path("file"), 10 * MIB));
        pool.locate(&sample.path);
        assert_shut_out(&public_binary(), &pool);
    });
}

/// udev opens `/dev/fuse` to every user, but containers often have no udev. This test's own mount
/// namespace gets a node that belongs to `OWNER`, and the system's stays as it is.
fn give_the_owner_a_fuse_device() {
    let node = scratch("dev/fuse");
    tmpfs(&scratch("dev"), 1);
    let device = fs::metadata("/dev/fuse").unwrap().rdev();
    mknodat(CWD, &node, FileType::CharacterDevice, Mode::RUSR | Mode::WUSR, device).unwrap();
    chown(&node, Some(OWNER.uid), None).unwrap();
    program("mount").arg("--bind").arg(&node).arg("/dev/fuse").succeeds();
}

#[test]
fn as_root_an_ordinary_user_runs_the_demo_and_owns_a_pool() {
    sandbox(|| {
        require_root();
        program("fusermount3").arg("--version").succeeds();
        give_the_owner_a_fuse_device();
        let (binary, pool, home) = (public_binary(), Pool::of(directories("disk", 6)), directories("home", 1));
        for directory in pool.disks.iter().chain([&pool.mountpoint, &home[0]]) {
            chown(directory, Some(OWNER.uid), Some(OWNER.gid)).unwrap();
        }
        let command = |subcommand: &str| {
            let mut command = Command::new(&binary);
            command.arg(subcommand).current_dir(&home[0]);
            command.envs([("HOME", &home[0]), ("TMPDIR", &home[0])]);
            command
        };
        let mount = || command("mount").args(&pool.disks).arg(&pool.mountpoint).succeeds();

        let sample = OWNER.does(|| {
            command("demo").succeeds();
            command("create").args(&pool.disks).succeeds();
            mount();
            let sample = Sample::write(pool.path("file"), 10 * MIB);
            command("scrub").arg(&pool.mountpoint).succeeds();
            command("locate").arg(&sample.path).succeeds();
            sample
        });
        STRANGER.does(|| assert_errno(fs::read(&sample.path), libc::EACCES));
        assert_shut_out(&binary, &pool);
        // Root may control any pool, though FUSE keeps it out of this mount.
        pool.command("status").succeeds();
        OWNER.does(|| {
            command("unmount").arg(&pool.mountpoint).succeeds();
            mount();
            sample.verify();
            command("unmount").arg(&pool.mountpoint).succeeds();
        });
        assert!(mounts_at(&pool.mountpoint).is_empty());
    });
}
