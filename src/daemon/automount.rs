//! Being started by an automounter.
//!
//! autofs holds up whoever walks into an automount point until the mount is made. Only the
//! automounter's process group is exempt, and systemd runs `mount` in that group. So the daemon must
//! stay in the group until it has mounted, or it would wait for itself. But the exempt group sets
//! off no automount either, so it steps out of it to open disks that are automounts themselves.

use crate::base::mounts::{self, Entry};
use crate::base::sys;
use std::path::Path;

/// Runs `open`, which must not walk the mountpoint, where automounts work.
pub(super) fn with_automounts<T>(mountpoint: &Path, open: impl FnOnce() -> T) -> T {
    let group = sys::process_group();
    if !mounts::all().iter().any(|entry| stays_unmounted(entry, group, mountpoint)) {
        return open();
    }
    sys::join_process_group(std::process::id());
    let opened = open();
    sys::join_process_group(group);
    opened
}

/// Whether this is an automount, other than the pool's, that `group` cannot set off.
fn stays_unmounted(entry: &Entry, group: u32, mountpoint: &Path) -> bool {
    // A group of another PID namespace shows as 0, and could not be joined again.
    let is_exempt = group != 0 && entry.option("pgrp").is_some_and(|exempt| exempt == *group.to_string());
    entry.filesystem == "autofs" && entry.point != mountpoint && is_exempt
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_automount_of_our_own_group_is_a_reason_to_step_out() {
        let line = b"40 25 0:37 / /srv/disk1 rw,relatime - autofs systemd-1 rw,fd=29,pgrp=1,timeout=0,direct";
        let entry = Entry::parse(line).unwrap();
        assert!(stays_unmounted(&entry, 1, Path::new("/mnt/pool")));
        assert!(!stays_unmounted(&entry, 700, Path::new("/mnt/pool")));
        assert!(!stays_unmounted(&entry, 1, Path::new("/srv/disk1")));
    }
}
