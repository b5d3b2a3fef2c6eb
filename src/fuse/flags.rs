//! The generic flags of a mount, which a remount may change while requests are served.

use fuser::MountOption;
use rustix::mount::MountFlags;
use std::sync::atomic::{AtomicUsize, Ordering};

/// As for any FUSE mount, devices and set-id bits do not count unless they are asked for.
pub(crate) const DEFAULT: MountFlags = MountFlags::NODEV.union(MountFlags::NOSUID);

/// fuser has no way to pass these, so they are set by a remount.
pub(super) const SET_AFTERWARDS: MountFlags =
    MountFlags::NODIRATIME.union(MountFlags::LAZYTIME).union(MountFlags::NOSYMFOLLOW);

#[derive(Debug)]
pub(crate) struct Flags(AtomicUsize);

impl Default for Flags {
    fn default() -> Self {
        Self::new(DEFAULT)
    }
}

impl Flags {
    pub(crate) fn new(flags: MountFlags) -> Self {
        Self(AtomicUsize::new(flags.bits() as usize))
    }

    pub(crate) fn set(&self, flags: MountFlags) {
        self.0.store(flags.bits() as usize, Ordering::Relaxed);
    }

    pub(super) fn get(&self) -> MountFlags {
        MountFlags::from_bits_retain(self.0.load(Ordering::Relaxed) as libc::c_ulong)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.get().contains(MountFlags::RDONLY)
    }

    /// Whether a read moves the access time. The kernel leaves that to a FUSE daemon.
    pub(super) fn notes_access(&self) -> bool {
        !self.get().intersects(MountFlags::NOATIME | MountFlags::RDONLY)
    }

    /// Whether a change to a directory is committed before it is acknowledged.
    pub(super) fn syncs_names(&self) -> bool {
        self.get().intersects(MountFlags::DIRSYNC | MountFlags::SYNCHRONOUS)
    }

    pub(super) fn for_fuser(&self) -> Vec<MountOption> {
        let flags = self.get();
        let options = [
            (flags.contains(MountFlags::RDONLY), MountOption::RO),
            (flags.contains(MountFlags::NOATIME), MountOption::NoAtime),
            (flags.contains(MountFlags::NOEXEC), MountOption::NoExec),
            (flags.contains(MountFlags::SYNCHRONOUS), MountOption::Sync),
            (flags.contains(MountFlags::DIRSYNC), MountOption::DirSync),
            (!flags.contains(MountFlags::NODEV), MountOption::Dev),
            (!flags.contains(MountFlags::NOSUID), MountOption::Suid),
        ];
        options.into_iter().filter_map(|(is_wanted, option)| is_wanted.then_some(option)).collect()
    }
}
