//! Processes, mounts and users.

use super::{Run, program, require_mounts, require_root, scratch, within};
use rustix::fs::{Advice, fadvise};
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{
    Gid, Pid, Signal, Uid, WaitOptions, geteuid, getpid, kill_process, set_child_subreaper, waitpid,
};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use std::ffi::OsString;
use std::fmt::Debug;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, io, thread};

#[track_caller]
pub fn assert_errno<T: Debug>(result: Result<T, impl Into<io::Error>>, errno: i32) {
    let expected = io::Error::from_raw_os_error(errno);
    match result.map_err(Into::into) {
        Err(error) if error.raw_os_error() == Some(errno) => {}
        other => panic!("expected {expected}, got {other:?}"),
    }
}

/// Makes the next reads of a file reach the daemon.
pub fn drop_cached_pages(file: &File) {
    fadvise(file, 0, None, Advice::DontNeed).unwrap();
}

/// Root of a user namespace does not count: it has no other users to act as.
pub fn is_root() -> bool {
    let users = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    geteuid().is_root() && users.split_whitespace().nth(2) != Some("1")
}

fn process(pid: i32) -> Pid {
    Pid::from_raw(pid).unwrap()
}

pub fn signal(pid: i32, signal: i32) {
    assert!(children().contains(&pid), "process {pid} is not this test's");
    kill_process(process(pid), Signal::from_named_raw(signal).unwrap()).unwrap();
}

/// Works for daemons too, since the sandbox adopts them.
#[track_caller]
pub fn wait_for_exit(pid: i32) -> ExitStatus {
    within(60, || match waitpid(Some(process(pid)), WaitOptions::NOHANG) {
        Ok(None) => Err(format!("process {pid} is still running")),
        Ok(Some((_, status))) => Ok(ExitStatus::from_raw(status.as_raw())),
        Err(error) => panic!("waiting for process {pid}: {error}"),
    })
}

pub(super) fn adopt_orphans() {
    set_child_subreaper(Some(getpid())).unwrap();
}

fn children() -> Vec<i32> {
    let child = |entry: fs::DirEntry| {
        let pid: i32 = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let parent: u32 = stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()?;
        (parent == std::process::id()).then_some(pid)
    };
    fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect()
}

/// Each round orphans the next generation, which then becomes ours.
pub(super) fn kill_descendants() {
    within(30, || {
        let children = children();
        for &pid in &children {
            // Either call fails if another thread has reaped the child meanwhile.
            let _ = kill_process(process(pid), Signal::KILL);
            let _ = waitpid(Some(process(pid)), WaitOptions::NOHANG);
        }
        super::holds(children.is_empty(), format!("{children:?} will not die"))
    });
}

/// Each mountpoint with its filesystem type, oldest first.
fn mounts() -> Vec<(PathBuf, String)> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let mount = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ').skip(1);
        let path = unescape(fields.next()?);
        Some((path, String::from_utf8_lossy(fields.next()?).into_owned()))
    };
    table.split(|&byte| byte == b'\n').filter_map(mount).collect()
}

/// The mount table writes a space, tab, newline or backslash as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap().to_vec();
    for (digits, rest) in parts.map(|part| part.split_at(3)) {
        bytes.push(u8::from_str_radix(str::from_utf8(digits).unwrap(), 8).unwrap());
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

pub fn mounts_under(directory: &Path) -> Vec<PathBuf> {
    let paths = mounts().into_iter().map(|(path, _)| path);
    paths.filter(|path| path.starts_with(directory)).collect()
}

/// The types of the filesystems that are stacked on a mountpoint.
pub fn mounts_at(mountpoint: &Path) -> Vec<String> {
    let here = mounts().into_iter().filter(|(path, _)| path == mountpoint);
    here.map(|(_, kind)| kind).collect()
}

pub(super) fn detach(mountpoint: &Path) {
    if unmount(mountpoint, UnmountFlags::DETACH).is_err() {
        let _ = Command::new("fusermount3").arg("-uz").arg(mountpoint).status();
    }
}

/// A new mount namespace starts with a copy of every mount, and a copy would keep somebody else's
/// daemon running after they unmount. Dropping the copy leaves their mount as it is.
pub(super) fn let_go_of_inherited_fuse_mounts() {
    let needed = [env::current_exe().unwrap(), scratch("")];
    for (path, kind) in mounts().iter().rev() {
        let is_fuse = kind == "fuse" || kind.starts_with("fuse.");
        if is_fuse && !needed.iter().any(|needed| needed.starts_with(path)) {
            // In a user namespace, inherited mounts are locked in place.
            let _ = unmount(path, UnmountFlags::DETACH);
        }
    }
}

pub fn tmpfs(directory: &Path, mebibytes: usize) {
    require_mounts();
    fs::create_dir_all(directory).unwrap();
    let options = format!("size={mebibytes}m,mode=755");
    let mut mount = program("mount");
    mount.args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(directory).succeeds();
}

#[derive(Clone, Copy)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: &'static [u32],
}

impl User {
    pub const fn new(id: u32) -> Self {
        Self { uid: id, gid: id, groups: &[] }
    }

    /// Runs `action`, and any program that it starts, as this user.
    pub fn does<T: Send>(self, action: impl FnOnce() -> T + Send) -> T {
        require_root();
        let as_user = move || {
            let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
            let groups: Vec<_> = self.groups.iter().copied().map(Gid::from_raw).collect();
            // These change this thread alone, where libc's wrappers would change the whole process.
            set_thread_groups(&groups).unwrap();
            set_thread_res_gid(gid, gid, gid).unwrap();
            set_thread_res_uid(uid, uid, uid).unwrap();
            action()
        };
        thread::scope(|scope| scope.spawn(as_user).join().unwrap())
    }
}

/// Gives this test's own mount namespace a `/dev` that has only the named devices.
pub fn own_dev(devices: &[&str]) {
    let dev = scratch("dev");
    tmpfs(&dev, 1);
    for name in devices {
        File::create(dev.join(name)).unwrap();
        program("mount").arg("--bind").args([Path::new("/dev").join(name), dev.join(name)]).succeeds();
    }
    program("mount").arg("--rbind").arg(dev).arg("/dev").succeeds();
}
