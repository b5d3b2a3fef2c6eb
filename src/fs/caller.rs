//! Who made a request, and with what rights.
//!
//! A request carries one user, one group and a thread's id. The other groups and the capabilities
//! are read from `/proc`, which is slow, so only files with a set-id bit ask for them.

use crate::base::error::Tolerate;
use crate::catalog::Inode;
use std::ops::Range;
use std::time::Duration;

const CAP_FOWNER: u64 = 1 << 3;
const CAP_FSETID: u64 = 1 << 4;

const CHOWN_CALLS: &[libc::c_long] = &[
    libc::SYS_fchown,
    libc::SYS_fchownat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_lchown,
    // `fchown32` and `fchownat` of 32-bit programs. No native call of these numbers changes a file.
    207,
    if cfg!(target_arch = "aarch64") { 325 } else { 298 },
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Caller {
    uid: u32,
    gid: u32,
    /// Zero if it is outside the daemon's pid namespace.
    thread: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SystemCall {
    Chown,
    Other,
    /// The daemon may not look at the thread.
    Unknown,
}

impl Caller {
    pub(crate) fn new(uid: u32, gid: u32, thread: u32) -> Self {
        Self { uid, gid, thread }
    }

    pub(crate) fn is_root(self) -> bool {
        self.uid == 0
    }

    pub(crate) fn owns(self, inode: &Inode) -> bool {
        self.uid == inode.uid
    }

    /// Whether overlayfs or nfsd is asking, as a user other than the thread's own.
    pub(crate) fn has_borrowed_rights(self) -> bool {
        Task::read(self.thread).is_some_and(|task| task.uid != self.uid)
    }

    /// Whether the set-id bits stay when this caller changes a file's contents.
    pub(super) fn keeps_set_id(self) -> bool {
        match self.task() {
            Some(task) => task.capabilities & CAP_FSETID != 0 && self.is_in_first_namespace(),
            None => self.is_root(),
        }
    }

    /// Whether this caller may leave set-group-id on the file as it is owned now.
    pub(crate) fn keeps_set_gid(self, inode: &Inode) -> bool {
        match self.task() {
            Some(task) => task.groups.contains(&inode.gid) || self.is_capable(&task, CAP_FSETID, inode),
            None => self.is_root() || self.gid == inode.gid,
        }
    }

    /// `None` if that depends on capabilities that cannot be seen.
    pub(crate) fn may_chmod(self, inode: &Inode) -> Option<bool> {
        if self.owns(inode) {
            return Some(true);
        }
        let task = Task::read(self.thread)?;
        // A layer that lends its rights has done this check itself.
        Some(self.is_capable(&task, CAP_FOWNER, inode) || self.has_borrowed_rights())
    }

    /// The call in which the thread is waiting for the answer.
    pub(crate) fn system_call(self) -> SystemCall {
        // The kernel tells only once the thread has gone to sleep, which it is about to do.
        for _ in 0..2000 {
            let Some(text) = read_proc(self.thread, "syscall") else { break };
            match text.split_whitespace().next().map(str::parse) {
                Some(Ok(number)) if CHOWN_CALLS.contains(&number) => return SystemCall::Chown,
                Some(Ok(_)) => return SystemCall::Other,
                _ => std::thread::sleep(Duration::from_micros(200)),
            }
        }
        SystemCall::Unknown
    }

    /// The thread whose rights count. overlayfs asks as root on behalf of any user's thread, but a
    /// thread of nfsd, which is root's, says nothing about the user that it asks for.
    fn task(self) -> Option<Task> {
        Task::read(self.thread).filter(|task| task.uid == self.uid || self.is_root())
    }

    fn is_in_first_namespace(self) -> bool {
        self.mapped_ids("uid_map").contains(&ALL_IDS)
    }

    /// Anybody can have every capability in a user namespace, but only over the ids that it maps.
    fn is_capable(self, task: &Task, capability: u64, inode: &Inode) -> bool {
        let maps = |file, id: u32| {
            // Seen from inside, a map lists the ids of the namespace above, which mean nothing here.
            let is_our_own = read_proc(self.thread, file) == read_proc(std::process::id(), file);
            is_our_own || self.mapped_ids(file).iter().any(|ids| ids.contains(&id.into()))
        };
        task.capabilities & capability != 0 && maps("uid_map", inode.uid) && maps("gid_map", inode.gid)
    }

    fn mapped_ids(self, file: &str) -> Vec<Range<u64>> {
        // A kernel without user namespaces has no such file.
        let Some(map) = read_proc(self.thread, file) else { return vec![ALL_IDS] };
        let outside_ids = |line| match numbers(line)[..] {
            [_, first, count] => Some(u64::from(first)..u64::from(first) + u64::from(count)),
            _ => None,
        };
        map.lines().filter_map(outside_ids).collect()
    }
}

const ALL_IDS: Range<u64> = 0..u32::MAX as u64;

/// The rights with which a thread uses files.
struct Task {
    uid: u32,
    groups: Vec<u32>,
    capabilities: u64,
}

impl Task {
    fn read(thread: u32) -> Option<Self> {
        let status = read_proc(thread, "status")?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        // The real, effective and saved ids come before the one for files.
        let file_id = |name| numbers(field(name)?).get(3).copied();
        let mut groups = numbers(field("Groups:")?);
        groups.push(file_id("Gid:")?);
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Self { uid: file_id("Uid:")?, groups, capabilities })
    }
}

fn read_proc(thread: u32, file: &str) -> Option<String> {
    let bytes =
        std::fs::read(format!("/proc/{thread}/{file}")).tolerate(format_args!("reading the caller's {file}"))?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

fn numbers(line: &str) -> Vec<u32> {
    line.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}
