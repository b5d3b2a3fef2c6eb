//! Set-id bits and file capabilities go and stay as they do on ext4, which each test runs beside a pool.

use crate::harness::*;
use rustix::fs::{AtFlags, CWD, FallocateFlags, FileType, Mode, Timespec, Timestamps, UTIME_NOW, XattrFlags};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, fchown};
use std::path::{Path, PathBuf};

const OWNER: u32 = 4201;
const GROUP: u32 = 4202;
const OTHER_GROUP: u32 = 4203;
const CAPABILITY: &str = "security.capability";
/// Revision 2, with `cap_net_raw` permitted.
const NET_RAW: [u8; 20] = [0, 0, 0, 2, 0, 0x20, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const PAGE: usize = 4096;

#[derive(Clone, Copy)]
struct Actor {
    name: &'static str,
    user: User,
    lacks: CapabilitySet,
}

impl Actor {
    const fn user(name: &'static str, uid: u32, gid: u32, groups: &'static [u32]) -> Self {
        Self { name, user: User { uid, gid, groups }, lacks: CapabilitySet::empty() }
    }

    const fn root(name: &'static str, lacks: CapabilitySet) -> Self {
        Self { name, user: User::new(0), lacks }
    }

    fn does<T: Send>(self, action: impl FnOnce() -> T + Send) -> T {
        self.user.does(|| {
            let mut sets = capabilities(None).unwrap();
            sets.effective -= self.lacks;
            set_capabilities(None, sets).unwrap();
            action()
        })
    }
}

const ACTORS: [Actor; 9] = [
    Actor::root("root", CapabilitySet::empty()),
    Actor::root("root without CAP_FSETID", CapabilitySet::FSETID),
    Actor::root("root without CAP_FOWNER", CapabilitySet::FOWNER),
    Actor::user("the owner", OWNER, GROUP, &[]),
    Actor::user("the owner, in two groups", OWNER, OTHER_GROUP, &[GROUP]),
    Actor::user("the owner, outside the group", OWNER, OTHER_GROUP, &[]),
    Actor::user("a member", 4204, GROUP, &[]),
    Actor::user("a supplementary member", 4205, 4205, &[GROUP]),
    Actor::user("a stranger", 4206, 4206, &[]),
];

type Call = (&'static str, fn(&Path) -> io::Result<()>);

fn open(path: &Path, flags: i32) -> io::Result<File> {
    File::options().read(true).write(true).custom_flags(flags).open(path)
}

fn chmod(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

fn write_directly(path: &Path) -> io::Result<()> {
    open(path, libc::O_DIRECT)?.write_all_at(&memmap2::MmapMut::map_anon(PAGE)?, 0)
}

fn write_mapped(path: &Path) -> io::Result<()> {
    // SAFETY: nothing else uses the file meanwhile.
    let mut mapping = unsafe { memmap2::MmapMut::map_mut(&open(path, 0)?)? };
    mapping[0] = 1;
    mapping.flush()
}

fn splice(path: &Path) -> io::Result<()> {
    let (reader, mut writer) = io::pipe()?;
    writer.write_all(b"new")?;
    rustix::pipe::splice(reader, None, open(path, 0)?, None, 3, rustix::pipe::SpliceFlags::empty())?;
    Ok(())
}

fn copy_range(path: &Path) -> io::Result<()> {
    rustix::fs::copy_file_range(File::open(path.with_file_name("source"))?, None, open(path, 0)?, None, 3)?;
    Ok(())
}

/// By path, which rustix lacks: the kernel treats it differently from `ftruncate`.
fn truncate(path: &Path, length: usize) -> io::Result<()> {
    let path = std::ffi::CString::new(path.as_os_str().as_encoded_bytes())?;
    // SAFETY: the path is NUL-terminated and outlives the call.
    let result = unsafe { libc::truncate(path.as_ptr(), length as libc::off_t) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn allocate(path: &Path, flags: FallocateFlags) -> io::Result<()> {
    Ok(rustix::fs::fallocate(open(path, 0)?, flags, PAGE as u64, 2 * PAGE as u64)?)
}

fn set_times(path: &Path, tv_nsec: rustix::fs::Nsecs) -> io::Result<()> {
    let time = Timespec { tv_sec: 0, tv_nsec };
    Ok(rustix::fs::utimensat(CWD, path, &Timestamps { last_access: time, last_modification: time }, AtFlags::empty())?)
}

/// An access ACL with these tags and ids, each allowed everything.
fn set_acl(path: &Path, entries: &[(u16, u32)]) -> io::Result<()> {
    let mut bytes = 2_u32.to_le_bytes().to_vec();
    for (tag, id) in entries {
        bytes.extend([&tag.to_le_bytes()[..], &[7, 0], &id.to_le_bytes()].concat());
    }
    set_xattr(path, "system.posix_acl_access", &bytes)
}

fn set_xattr(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
    Ok(rustix::fs::setxattr(path, name, value, XattrFlags::empty())?)
}

const KEEP_SIZE: FallocateFlags = FallocateFlags::KEEP_SIZE;

const CHANGES_OF_CONTENTS: &[Call] = &[
    ("open", |path| open(path, 0).map(drop)),
    ("write", |path| open(path, 0)?.write_all(b"new")),
    ("append", |path| open(path, libc::O_APPEND)?.write_all(b"new")),
    ("empty write", |path| open(path, 0)?.write(b"").map(drop)),
    ("direct write", write_directly),
    ("mapped write", write_mapped),
    ("splice", splice),
    ("copy_file_range", copy_range),
    ("truncate", |path| truncate(path, 1)),
    ("truncate to the same size", |path| truncate(path, 2 * PAGE)),
    ("ftruncate", |path| open(path, 0)?.set_len(9 * PAGE as u64)),
    ("O_TRUNC", |path| open(path, libc::O_TRUNC).map(drop)),
    ("fallocate", |path| allocate(path, FallocateFlags::empty())),
    ("fallocate, keeping the size", |path| allocate(path, KEEP_SIZE)),
    ("punch", |path| allocate(path, FallocateFlags::PUNCH_HOLE | KEEP_SIZE)),
    ("zero", |path| allocate(path, FallocateFlags::ZERO_RANGE)),
    ("zero, keeping the size", |path| allocate(path, FallocateFlags::ZERO_RANGE | KEEP_SIZE)),
    ("unshare", |path| allocate(path, FallocateFlags::UNSHARE_RANGE)),
];

const CHANGES_OF_ATTRIBUTES: &[Call] = &[
    ("chown(-1, -1)", |path| chown(path, None, None)),
    ("chown to the same owner", |path| chown(path, Some(OWNER), None)),
    ("chown to the same group", |path| chown(path, None, Some(GROUP))),
    ("chown to another owner", |path| chown(path, Some(4206), None)),
    ("chown to another group", |path| chown(path, None, Some(OTHER_GROUP))),
    ("chown to root", |path| chown(path, Some(0), Some(0))),
    ("chmod 6777", |path| chmod(path, 0o6777)),
    ("chmod 2666", |path| chmod(path, 0o2666)),
    ("utimes", |path| set_times(path, 5)),
    ("touch", |path| set_times(path, UTIME_NOW)),
    ("a plain ACL", |path| set_acl(path, &[(0x01, 0), (0x04, 0), (0x20, 0)])),
    ("an ACL with a mask", |path| set_acl(path, &[(0x01, 0), (0x02, 4206), (0x04, 0), (0x10, 0), (0x20, 0)])),
    ("removing the ACL", |path| Ok(rustix::fs::removexattr(path, "system.posix_acl_access")?)),
    ("setxattr", |path| set_xattr(path, "user.note", b"text")),
    ("setcap", |path| set_xattr(path, CAPABILITY, &NET_RAW)),
    ("setcap -r", |path| Ok(rustix::fs::removexattr(path, CAPABILITY)?)),
];

/// With a writer about, a `chown(-1, -1)` looks the most like the start of a write.
const CHOWNS_OF_AN_OPEN_FILE: &[Call] = &[
    ("fchown(-1, -1)", |path| fchown(open(path, 0)?, None, None)),
    ("fchown to the same ids", |path| fchown(open(path, 0)?, Some(OWNER), Some(GROUP))),
    ("chown(-1, -1) while open", |path| open(path, 0).and_then(|_writer| chown(path, None, None))),
    ("fchown when unlinked", |path| {
        let file = open(path, 0)?;
        fs::remove_file(path)?;
        fchown(&file, Some(OWNER), Some(GROUP))?;
        // The new file's contents do not matter; it only carries the mode to where it is compared.
        File::create(path)?.set_permissions(Permissions::from_mode(file.metadata()?.mode() >> 9 & 7))
    }),
];

#[derive(Clone, Copy, Debug)]
enum Privilege {
    ModeAlone,
    WithCapability,
}

fn prepare(path: &Path, kind: FileType, mode: u32, privilege: Privilege) {
    match kind {
        FileType::RegularFile => fs::write(path, [0; 2 * PAGE]).unwrap(),
        FileType::Directory => fs::create_dir(path).unwrap(),
        _ => rustix::fs::mknodat(CWD, path, kind, Mode::empty(), 0).unwrap(),
    }
    chown(path, Some(OWNER), Some(GROUP)).unwrap();
    chmod(path, mode).unwrap();
    if let Privilege::WithCapability = privilege {
        set_xattr(path, CAPABILITY, &NET_RAW).unwrap();
    }
}

fn rights(path: &Path) -> String {
    let Ok(metadata) = fs::metadata(path) else { return "no file".into() };
    let capability = rustix::fs::getxattr(path, CAPABILITY, &mut [0; 64]);
    format!("{:o} {}:{} capability {capability:?}", metadata.mode(), metadata.uid(), metadata.gid())
}

/// The same files on ext4 and in a pool.
struct Twins {
    pool: Pool,
    roots: [PathBuf; 2],
    /// What was done to the file that has each index for its name.
    cases: Vec<String>,
    differences: Vec<String>,
}

impl Twins {
    fn new() -> Self {
        require_root();
        require_mounts();
        let ext4 = Volume::new("ext4", &["ext4", "-b", "4096"], 256).point;
        let pool = Pool::created(3, &[]);
        pool.mount_with("allow_other");
        let roots = [ext4, pool.mountpoint.clone()];
        for root in &roots {
            chmod(root, 0o777).unwrap();
            prepare(&root.join("source"), FileType::RegularFile, 0o644, Privilege::ModeAlone);
        }
        Self { pool, roots, cases: Vec::new(), differences: Vec::new() }
    }

    fn compare(&mut self, case: String, run: impl Fn(&Path) -> String) {
        let [ext4, pool] = self.roots.each_ref().map(|root| run(&root.join(self.cases.len().to_string())));
        if ext4 != pool {
            self.differences.push(format!("{case}\n  ext4: {ext4}\n  pool: {pool}"));
        }
        self.cases.push(case);
    }

    fn try_all(&mut self, calls: &[Call], kind: FileType, modes: &[u32], privilege: Privilege) {
        for &mode in modes {
            for actor in ACTORS {
                for (name, call) in calls {
                    self.compare(format!("{name} by {} on {kind:?} {mode:o} {privilege:?}", actor.name), |path| {
                        prepare(path, kind, mode, privilege);
                        let errno = actor.does(|| call(path)).map_err(|error| error.raw_os_error());
                        format!("{errno:?}, {}", rights(path))
                    });
                }
            }
        }
    }

    fn try_on_files(&mut self, calls: &[Call]) {
        for privilege in [Privilege::ModeAlone, Privilege::WithCapability] {
            self.try_all(calls, FileType::RegularFile, &[0o777, 0o4777, 0o2777, 0o2767, 0o6767, 0o6775], privilege);
        }
    }

    /// Compares once more after a remount, since the kernel's cache could hide what was stored.
    fn assert_alike(mut self) {
        self.pool.remount();
        for (index, case) in self.cases.iter().enumerate() {
            let [ext4, pool] = self.roots.each_ref().map(|root| rights(&root.join(index.to_string())));
            if ext4 != pool {
                self.differences.push(format!("after a remount, {case}\n  ext4: {ext4}\n  pool: {pool}"));
            }
        }
        let (count, cases) = (self.differences.len(), self.cases.len());
        assert!(count == 0, "{count} differences in {cases} cases:\n{:.6000}", self.differences.join("\n"));
    }
}

#[test]
fn as_root_changing_contents_clears_privileges_as_on_ext4() {
    sandbox(|| {
        let mut twins = Twins::new();
        twins.try_on_files(CHANGES_OF_CONTENTS);
        twins.assert_alike();
    });
}

#[test]
fn as_root_changing_attributes_clears_privileges_as_on_ext4() {
    sandbox(|| {
        let mut twins = Twins::new();
        twins.try_on_files(CHANGES_OF_ATTRIBUTES);
        twins.try_on_files(CHOWNS_OF_AN_OPEN_FILE);
        for kind in [FileType::Directory, FileType::Fifo] {
            twins.try_all(CHANGES_OF_ATTRIBUTES, kind, &[0o6777, 0o2767], Privilege::ModeAlone);
        }
        twins.assert_alike();
    });
}

#[test]
fn as_root_new_files_in_a_setgid_directory_get_the_modes_of_ext4() {
    type Make = fn(&Path, u32) -> io::Result<()>;
    const WAYS: [(&str, Make); 4] = [
        ("create", |path, mode| File::options().write(true).create_new(true).mode(mode).open(path).map(drop)),
        ("mkdir", |path, mode| Ok(rustix::fs::mkdir(path, mode.into())?)),
        ("mkfifo", |path, mode| Ok(rustix::fs::mknodat(CWD, path, FileType::Fifo, mode.into(), 0)?)),
        ("O_TMPFILE", |path, mode| {
            let mut options = File::options();
            let file = options.write(true).custom_flags(libc::O_TMPFILE).mode(mode).open(path.parent().unwrap())?;
            let name = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
            Ok(rustix::fs::linkat(CWD, name, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
        }),
    ];
    sandbox(|| {
        let mut twins = Twins::new();
        for mode in [0o6777, 0o2767, 0o644] {
            for actor in ACTORS {
                for (name, make) in WAYS {
                    twins.compare(format!("{name} {mode:o} by {}", actor.name), |directory| {
                        prepare(directory, FileType::Directory, 0o2777, Privilege::ModeAlone);
                        let path = directory.join("new");
                        let errno = actor.does(|| make(&path, mode)).map_err(|error| error.raw_os_error());
                        format!("{errno:?}, {}", rights(&path))
                    });
                }
            }
        }
        twins.assert_alike();
    });
}

#[test]
fn as_root_capabilities_in_a_user_namespace_count_as_on_ext4() {
    sandbox(|| {
        let mut twins = Twins::new();
        for command in [&["chown", ":"][..], &["fallocate", "-l", "1M"], &["truncate", "-s", "1"]] {
            for mode in [0o6777, 0o2767] {
                for actor in ACTORS {
                    twins.compare(format!("{command:?} by {} in a namespace on {mode:o}", actor.name), |path| {
                        prepare(path, FileType::RegularFile, mode, Privilege::ModeAlone);
                        let code = actor.does(|| program("unshare").arg("-r").args(command).arg(path).run().code);
                        format!("{code:?}, {}", rights(path))
                    });
                }
            }
        }
        twins.assert_alike();
    });
}

#[test]
fn as_root_an_overlay_treats_privileges_as_it_does_over_ext4() {
    const CALLS: &[Call] = &[
        ("open", |path| open(path, 0).map(drop)),
        ("touch", |path| set_times(path, UTIME_NOW)),
        ("write", |path| open(path, 0)?.write_all(b"new")),
        ("truncate", |path| truncate(path, 1)),
        ("O_TRUNC", |path| open(path, libc::O_TRUNC).map(drop)),
        ("fallocate", |path| allocate(path, FallocateFlags::empty())),
        ("chown(-1, -1)", |path| chown(path, None, None)),
        ("chown to the same owner", |path| chown(path, Some(OWNER), None)),
    ];
    sandbox(|| {
        let mut twins = Twins::new();
        let merged = directories("merged", 2);
        let lower = directories("lower", 1).remove(0);
        let mut cases = Vec::new();
        for privilege in [Privilege::ModeAlone, Privilege::WithCapability] {
            for mode in [0o6777, 0o2767] {
                for actor in ACTORS {
                    for (name, call) in CALLS {
                        let file = format!("{name} by {} on {mode:o} {privilege:?}", actor.name);
                        prepare(&lower.join(&file), FileType::RegularFile, mode, privilege);
                        cases.push((file, actor, call));
                    }
                }
            }
        }
        for (root, merged) in twins.roots.iter().zip(&merged) {
            crate::overlay::mount_overlay(&lower, root, merged);
        }
        for (file, actor, call) in cases {
            let outcome = |merged: &Path| {
                let path = merged.join(&file);
                let errno = actor.does(|| call(&path)).map_err(|error| error.raw_os_error());
                format!("{errno:?}, {}", rights(&path))
            };
            let (ext4, pool) = (outcome(&merged[0]), outcome(&merged[1]));
            if ext4 != pool {
                twins.differences.push(format!("{file}\n  ext4: {ext4}\n  pool: {pool}"));
            }
        }
        program("umount").args(&merged).succeeds();
        twins.assert_alike();
    });
}

#[test]
fn as_root_a_daemon_that_cannot_trace_its_callers_keeps_no_bit_that_should_go() {
    sandbox(|| {
        require_root();
        let pool = Pool::created(2, &[]);
        let mut mount = program("setpriv");
        mount.args(["--bounding-set", "-sys_ptrace", BATCHFS, "mount", "-o", "allow_other"]);
        mount.args(&pool.disks).arg(&pool.mountpoint).succeeds();
        let changes: [fn(&File); 3] = [
            |file| file.write_all_at(b"x", 0).unwrap(),
            |file| file.set_len(1).unwrap(),
            |file| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, PAGE as u64).unwrap(),
        ];
        let file = File::create(pool.path("file")).unwrap();
        fchown(&file, Some(OWNER), Some(GROUP)).unwrap();
        for change in changes {
            for user in [OWNER, OWNER + 10] {
                file.set_permissions(Permissions::from_mode(0o6777)).unwrap();
                User::new(user).does(|| change(&file));
                assert_eq!(file.metadata().unwrap().mode() & 0o7777, 0o777, "user {user}");
            }
        }
    });
}
