//! This process's hold on the pool: the locks and the lease, and finding out that they are lost.
//!
//! Invariant: once the pool is fenced it stays so, and nothing more is written, replaced or deleted.

use super::attached::AttachedDisk;
use super::lease::{self, Holder, Lease, Whereabouts};
use super::members::Members;
use super::membership::{DiskId, Membership, Stamp};
use super::options::Options;
use super::survey::{self, Found, Survey};
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::text::{printable, shown};
use crate::base::trace::HISTORY;
use crate::disk::{Disk, Lock, reserve, store};
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Locks are taken on this many disks, those with the lowest ids, since each costs a descriptor.
pub(super) const LOCKS_MAX: usize = 64;
/// The disks that are asked, beside the mirrors, whether another host has had the pool.
const WITNESSES: usize = 16;
const RELEASE_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Tenancy {
    members: Arc<Members>,
    lease: Lease,
    /// The lease files that were judged dead when the pool was opened. Only these may be broken.
    /// One that could not be read is there as nothing.
    stale_leases: BTreeMap<DiskId, Option<Lease>>,
    /// The highest epoch before this mount, and the nonce of all that it makes.
    stamp: Stamp,
    is_fenced: AtomicBool,
}

/// What becomes of the lease when the pool is let go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LeaseFate {
    Removed,
    Left,
}

pub(super) fn busy(holder: Option<&Lease>) -> Error {
    let by = holder.map_or(String::new(), |lease| format!(" by process {}", lease.pid));
    Error::new(Kind::Busy, format!("the pool is already mounted or in use{by}; unmount it first"))
}

impl Tenancy {
    /// Empty directories have no other user, so there is no lease to judge.
    pub(super) fn of_new_pool(members: &Arc<Members>) -> Self {
        Self {
            members: Arc::clone(members),
            lease: Lease::for_this_process(Whereabouts::AllLocal),
            stale_leases: BTreeMap::new(),
            stamp: Stamp { epoch: 0, nonce: fastrand::u32(..) },
            is_fenced: false.into(),
        }
    }

    /// Refuses if the survey shows a lease whose holder may still be there.
    pub(super) fn after(survey: &Survey, members: &Arc<Members>, options: Options) -> Result<Self> {
        let are_local = survey.disks.iter().all(|disk| disk.queue.space().is_some_and(|(_, space)| space.local));
        let ours = Lease::for_this_process(if are_local { Whereabouts::AllLocal } else { Whereabouts::SomeRemote });
        // A disk that dropped out of an earlier epoch still has that epoch's lease.
        let current = survey.disks.iter().filter(|disk| disk.stamp == Some(survey.membership.stamp));
        let mut left_behind = None;
        for lease in current.filter_map(|disk| disk.found.lease.as_ref()) {
            let (host, pid) = (printable(lease.host.as_bytes()), lease.pid);
            match ours.judge(lease) {
                Holder::Running => return Err(busy(Some(lease))),
                Holder::Unknown if !options.takeover => {
                    return Err(Error::refused(format!(
                        "the pool is already mounted on host {host} (process {pid}); unmount it there, or mount with -o takeover if that host is down"
                    )));
                }
                Holder::Unknown => {
                    left_behind = Some(format!("the pool is taken over from process {pid} on host {host}"))
                }
                Holder::Gone => left_behind = Some(format!("process {pid} on host {host} did not unmount the pool")),
            }
        }
        if let Some(what) = left_behind {
            log::warn!(target: HISTORY, "{what}; changes after its last commit are lost");
        }
        let leased = survey.disks.iter().filter(|disk| disk.found.names.iter().any(|name| name == lease::NAME));
        Ok(Self {
            members: Arc::clone(members),
            lease: ours,
            stale_leases: leased.map(|disk| (disk.id, disk.found.lease.clone())).collect(),
            stamp: Stamp { epoch: survey.last_epoch, nonce: fastrand::u32(..) },
            is_fenced: false.into(),
        })
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub(super) fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Whether the last mount did not end cleanly.
    pub(crate) fn follows_crash(&self) -> bool {
        !self.stale_leases.is_empty()
    }

    /// Whether the disks are another's by now, or have been let go.
    pub(crate) fn is_fenced(&self) -> bool {
        self.is_fenced.load(Ordering::Relaxed)
    }

    fn fence(&self) {
        if !self.is_fenced.swap(true, Ordering::Relaxed) {
            log::error!(
                "another host has taken the pool over; this mount writes nothing more, and should be unmounted"
            );
        }
    }

    fn is_rival(&self, lease: &Lease) -> bool {
        *lease != self.lease && self.lease.judge(lease) != Holder::Gone
    }

    /// Puts this process's lease on every disk. It is the first write of a mount, and is made only
    /// once the pool is known to be fit for writing.
    pub(crate) fn claim(&self) -> Result<()> {
        let start = |attached: &AttachedDisk| {
            let (lease, stale) = (self.lease.clone(), self.stale_leases.get(&attached.id).cloned());
            let marker = attached.marker();
            attached.queue.probe(move |disk| {
                let present = Lease::read(disk);
                if present.is_some() && stale.as_ref() != Some(&present) {
                    return Err(ErrorKind::AlreadyExists.into());
                }
                if disk.len(&marker).is_err() && Found::read(disk)?.identity.is_some() {
                    store::put(disk, &marker, &[])?;
                }
                disk.len(&marker)?;
                if stale.is_some() {
                    disk.remove(lease::NAME)?;
                }
                lease.write(disk)
            })
        };
        let disks = self.members.attached_disks();
        let pending: Vec<_> = disks.iter().map(start).collect();
        let mut is_contested = false;
        for (attached, written) in disks.iter().zip(pending) {
            let written = written.wait();
            is_contested |= written.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists);
            written.tolerate(format_args!("disk {}: writing the lease", shown(&attached.queue.path)));
        }
        // Another host may have come and gone since the survey, leaving no lease but a new epoch.
        let queues: Vec<_> = disks.into_iter().map(|attached| attached.queue).collect();
        if is_contested || Survey::of(&queues)?.membership.stamp != self.members.membership().stamp {
            return Err(busy(None));
        }
        Ok(())
    }

    /// Makes sure that no other host has had the pool since this mount began, as can happen while a
    /// machine is suspended. It comes before anything that replaces or deletes a file.
    pub(crate) fn confirm(&self) -> Result<()> {
        let mirrors = self.members.membership().mirrors;
        let readable = self.members.readable_disks().into_iter().enumerate();
        let witnesses = readable.filter(|(rank, attached)| *rank < WITNESSES || mirrors.contains(&attached.id));
        let queues: Vec<_> = witnesses.map(|(_, attached)| attached.queue).collect();
        let is_foreign =
            |theirs: &Membership| theirs.stamp.epoch > self.stamp.epoch && theirs.stamp.nonce != self.stamp.nonce;
        for found in survey::read_all(&queues) {
            let Some(found) = found.tolerate("reading a label to confirm the lease") else { continue };
            let is_ours = found.identity.is_some_and(|(pool, _)| pool == self.members.pool_id());
            let has_rival = found.lease.is_some_and(|lease| self.is_rival(&lease));
            if is_ours && (has_rival || found.confirmed.as_ref().is_some_and(is_foreign)) {
                self.fence();
            }
        }
        if self.is_fenced() { Err(Error::io("another host has taken the pool over")) } else { Ok(()) }
    }

    /// Looks at the lease on one disk, and puts it back if it is gone. For use inside a call.
    pub(super) fn keep_up(&self, disk: &dyn Disk) -> io::Result<()> {
        match Lease::read(disk) {
            Some(lease) if lease == self.lease => {}
            Some(lease) if self.is_rival(&lease) => self.fence(),
            _ => self.renew(disk)?,
        }
        Ok(())
    }

    pub(super) fn renew(&self, disk: &dyn Disk) -> io::Result<()> {
        disk.remove(lease::NAME)?;
        self.lease.write(disk)
    }

    /// Takes up a disk that was let go. False if another process has it by now.
    pub(super) fn lock_again(&self, id: DiskId, disk: &dyn Disk) -> bool {
        let rank = self.members.membership().members.iter().filter(|other| other.id < id).count();
        if rank < LOCKS_MAX && !disk.lock(Lock::Exclusive) {
            return false;
        }
        disk.take_back();
        true
    }

    /// Gives up the locks. A disk that does not answer is left behind.
    pub(super) fn release(&self, fate: LeaseFate) {
        self.is_fenced.store(true, Ordering::Relaxed);
        let start = |attached: &AttachedDisk| {
            let lease = self.lease.clone();
            attached.queue.probe(move |disk| {
                let removes = fate == LeaseFate::Removed && Lease::read(disk) == Some(lease);
                let removed = if removes { disk.remove(lease::NAME) } else { Ok(()) };
                if removes {
                    // The next mount needs the space that the lease had.
                    reserve::top_up(disk).tolerate("restoring a reserve");
                }
                disk.let_go();
                removed
            })
        };
        let pending: Vec<_> = self.members.attached_disks().iter().map(start).collect();
        let deadline = Instant::now() + RELEASE_PATIENCE;
        for released in pending {
            released.wait_until(deadline).transpose().tolerate("removing a lease");
        }
    }
}
