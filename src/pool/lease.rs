//! The lease that keeps two hosts from writing one pool.
//!
//! It rests on exclusive creation alone, which NFS and sshfs have, and on no clock. A lease is
//! broken only when its holder is provably gone, or when the user says so.

use super::label::{sealed, unsealed};
use crate::base::error::{Tolerate, encode};
use crate::disk::reserve::{self, Draw};
use crate::disk::{Disk, store};
use serde::{Deserialize, Serialize};
use std::{fs, io};

pub(super) const NAME: &str = "lease";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(super) host: String,
    machine: String,
    boot: String,
    namespace: String,
    pub(super) pid: u32,
    started: u64,
    /// Whether every disk was on a local filesystem.
    local: bool,
    nonce: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Holder {
    Gone,
    Running,
    /// On another host, or in another container, where nothing can be seen from here.
    Unknown,
}

/// Where a pool's disks are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Whereabouts {
    AllLocal,
    SomeRemote,
}

fn line(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

/// When a process that is still alive started, in ticks since boot.
fn start_time(pid: u32) -> Option<u64> {
    let stat = line(&format!("/proc/{pid}/stat"));
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    fields.nth(18)?.parse().ok()
}

impl Lease {
    pub(super) fn for_this_process(disks: Whereabouts) -> Self {
        Self {
            host: line("/proc/sys/kernel/hostname"),
            // The machine id is meant to stay private, so only a digest of it is stored.
            machine: match line("/etc/machine-id") {
                id if id.is_empty() => id,
                id => format!(
                    "{:016x}",
                    siphasher::sip::SipHasher13::new_with_key(b"batchfs lease id").hash(id.as_bytes())
                ),
            },
            boot: line("/proc/sys/kernel/random/boot_id"),
            namespace: fs::read_link("/proc/self/ns/pid").unwrap_or_default().to_string_lossy().into_owned(),
            pid: std::process::id(),
            started: start_time(std::process::id()).unwrap_or(0),
            local: disks == Whereabouts::AllLocal,
            nonce: fastrand::u64(..),
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(unsealed(bytes)?).ok()
    }

    pub(super) fn read(disk: &dyn Disk) -> Option<Self> {
        match store::get(disk, NAME, 4096) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            read => Self::from_bytes(&read.tolerate("reading a lease")?),
        }
    }

    /// Fails with `AlreadyExists` if anyone was first.
    pub(super) fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        reserve::drawing_on(disk, Draw::All, || {
            disk.create(NAME)?;
            let written = disk.append(NAME, 0, &sealed(encode(self)));
            disk.close(NAME);
            store::or_discard(disk, NAME, written)
        })
    }

    /// What has become of the holder of `other`. The caller holds the local locks.
    pub(super) fn judge(&self, other: &Self) -> Holder {
        let same_machine = self.host == other.host && self.machine == other.machine;
        if self.local && other.local {
            // Only one kernel has a local filesystem at a time, and it granted the locks.
            Holder::Gone
        } else if same_machine && self.boot == other.boot && self.namespace == other.namespace {
            if start_time(other.pid) == Some(other.started) { Holder::Running } else { Holder::Gone }
        } else if same_machine && !self.machine.is_empty() && self.boot != other.boot {
            Holder::Gone
        } else {
            Holder::Unknown
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_on_shared_disks_is_broken_only_when_its_holder_is_provably_gone() {
        let ours = Lease { machine: "m".into(), ..Lease::for_this_process(Whereabouts::SomeRemote) };
        let judge = |change: fn(&mut Lease)| {
            let mut other = ours.clone();
            change(&mut other);
            ours.judge(&other)
        };
        assert_eq!(judge(|_| ()), Holder::Running);
        assert_eq!(judge(|other| other.started += 1), Holder::Gone);
        assert_eq!(judge(|other| other.boot.push('x')), Holder::Gone);
        assert_eq!(judge(|other| other.namespace.push('x')), Holder::Unknown);
        assert_eq!(judge(|other| (other.boot, other.host) = ("b".into(), "elsewhere".into())), Holder::Unknown);
        assert_eq!(
            judge(|other| (other.boot, other.machine, other.local) = ("b".into(), "n".into(), true)),
            Holder::Unknown
        );
    }
}
