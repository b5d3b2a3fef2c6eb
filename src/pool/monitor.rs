//! Looking at every directory now and then: disks that vanish unused, and disks that come back.

use super::lease::{self, Lease};
use super::membership::Membership;
use super::open::LOCKS_MAX;
use super::survey::{self, Found};
use super::{AttachedDisk, DiskId, Pool, room};
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::disk::{Condition, Disk, DiskQueue, Lock, Pending, reserve, store};
use parking_lot::Mutex;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// The lease and the reserve are looked at in one round of this many.
const THOROUGH_EVERY: u64 = 5;

#[derive(Default)]
pub(super) struct Monitor(Mutex<Rounds>);

#[derive(Default)]
struct Rounds {
    count: u64,
    under_way: Vec<(Arc<DiskQueue>, Pending<()>)>,
}

impl Pool {
    /// Examines every disk on its own worker, and waits up to `patience` for the answers.
    pub(crate) fn examine(self: &Arc<Self>, patience: Duration) {
        let mut rounds = self.monitor.0.lock();
        rounds.count += 1;
        let thorough = rounds.count.is_multiple_of(THOROUGH_EVERY);
        let now = Instant::now();
        rounds.under_way.retain(|(_, answer)| answer.wait_until(now).is_none());
        let stragglers = rounds.under_way.len();
        let attached_disks = self.attached_disks();
        for queue in self.disk_set.queues() {
            if rounds.under_way[..stragglers].iter().any(|(other, _)| Arc::ptr_eq(other, &queue)) {
                continue;
            }
            let attached = attached_disks.iter().find(|attached| Arc::ptr_eq(&attached.queue, &queue)).cloned();
            let (pool, examined) = (Arc::clone(self), Arc::clone(&queue));
            let answer = queue.probe(move |disk| {
                match attached.filter(|_| examined.condition().readable()) {
                    Some(attached) => {
                        pool.check(&attached, disk, thorough).unwrap_or_else(|error| examined.fail(&error))
                    }
                    None if examined.retry_is_due() => drop(pool.welcome_back(&examined, disk)),
                    None => {}
                }
                if !examined.condition().writable() {
                    // So that the disk can be unmounted, or its directory given to `replace`.
                    disk.let_go();
                }
                Ok(())
            });
            rounds.under_way.push((queue, answer));
        }
        let mut fresh = rounds.under_way.split_off(stragglers);
        fresh.retain(|(_, answer)| answer.wait_until(now + patience).is_none());
        rounds.under_way.append(&mut fresh);
    }

    fn may_write(&self) -> bool {
        !self.options.read_only && !self.is_fenced()
    }

    fn check(&self, attached: &AttachedDisk, disk: &dyn Disk, thorough: bool) -> io::Result<()> {
        let space = attached.queue.measure_space(disk)?;
        if disk.len(&attached.marker).is_err() {
            if Found::read(disk)?.identity != Some((self.id, attached.id)) {
                return Err(io::Error::other("its label is gone"));
            }
            if self.may_write() && store::put(disk, &attached.marker, &[]).is_ok() {
                attached.queue.count_damage();
            }
        }
        if attached.queue.take_suspicion() {
            // A disk that can still read its label from the medium has bad files, which get repaired.
            Found::read(disk)?;
        }
        if !self.may_write() {
            return Ok(());
        }
        if attached.queue.condition().writable()
            && let Err(error) = disk.check_writable(&attached.marker)
        {
            attached.queue.refuse_writes(&error);
        } else if attached.queue.condition() != Condition::Online {
            if attached.queue.retry_is_due() {
                let was_let_go = !attached.queue.condition().writable();
                let condition = room::try_writing(&attached.queue, disk, space);
                if !was_let_go || (condition.writable() && self.lock_again(attached.id, disk)) {
                    attached.queue.restore(condition);
                }
            }
        } else if thorough {
            room::look_past_quota(&attached.queue, disk, space);
            if room::is_enough(space) {
                let _ = reserve::restore(disk);
            }
            // Reading it would keep an idle local disk from spinning down.
            if space.local && disk.len(lease::NAME).is_ok() {
                return Ok(());
            }
            match Lease::read(disk) {
                Some(lease) if lease == self.lease => {}
                Some(lease) if self.is_rival(&lease) => self.fence(),
                _ => drop(disk.remove(lease::NAME).and_then(|()| self.lease.write(disk))),
            }
        }
        Ok(())
    }

    /// Takes up a disk that was let go. False if another process has it by now.
    fn lock_again(&self, id: DiskId, disk: &dyn Disk) -> bool {
        let rank = self.members.read().membership.members.iter().filter(|other| other.id < id).count();
        if rank < LOCKS_MAX && !disk.lock(Lock::Exclusive) {
            return false;
        }
        disk.take_back();
        true
    }

    fn fence(&self) {
        if !self.fenced.swap(true, Ordering::Relaxed) {
            log::error!(
                "another host has taken the pool over; this mount writes nothing more, and should be unmounted"
            );
        }
    }

    /// Makes sure that no other host has had the pool since this mount began, as can happen while a
    /// machine is suspended. It comes before anything that replaces or deletes a file.
    pub(crate) fn confirm_tenancy(&self) -> Result<()> {
        const WITNESSES: usize = 16;
        let mirrors = self.membership().mirrors;
        let attached_disks = self.attached_disks().into_iter().filter(|attached| attached.queue.condition().readable());
        let queues: Vec<_> = attached_disks
            .enumerate()
            .filter(|(rank, attached)| *rank < WITNESSES || mirrors.contains(&attached.id))
            .map(|(_, attached)| attached.queue)
            .collect();
        for found in survey::read_all(&queues)
            .into_iter()
            .flatten()
            .filter(|found| found.identity.is_some_and(|(pool, _)| pool == self.id))
        {
            let foreign = |membership: &Membership| {
                membership.stamp.epoch > self.tenancy.epoch && membership.stamp.nonce != self.tenancy.nonce
            };
            if found.confirmed.as_ref().is_some_and(foreign) || found.lease.is_some_and(|lease| self.is_rival(&lease)) {
                self.fence();
            }
        }
        if self.is_fenced() { Err(Error::io("another host has taken the pool over")) } else { Ok(()) }
    }

    fn is_rival(&self, lease: &Lease) -> bool {
        *lease != self.lease && self.lease.judge(lease) != lease::Holder::Gone
    }

    /// Attached disks a disk that turns out to hold a member which is missing or failed.
    fn welcome_back(&self, queue: &Arc<DiskQueue>, disk: &dyn Disk) -> io::Result<()> {
        let found = Found::read(disk)?;
        let space = queue.measure_space(disk)?;
        let Some((_, id)) = found.identity.filter(|(pool, _)| *pool == self.id && found.newer.is_none()) else {
            self.forget_stranger(&queue.path);
            return Ok(());
        };
        let membership = self.membership();
        let Some(member) = membership.member(id) else { return Ok(()) };
        if self.condition(id).is_some_and(Condition::readable) {
            return Ok(());
        }
        if let Some(theirs) = found.confirmed.as_ref().filter(|theirs| !member.may_hold(theirs.stamp)) {
            self.note_stranger(id, &queue.path, theirs);
            return Ok(());
        }
        self.forget_stranger(&queue.path);
        let attached = AttachedDisk::new(self.id, id, Arc::clone(queue));
        let mut condition = Condition::Online;
        if self.may_write() {
            if !self.lock_again(id, disk) {
                return Ok(());
            }
            if !found.has_marker {
                store::put(disk, &attached.marker, &[])?;
            }
            condition = room::try_writing(queue, disk, space);
            if found.lease.as_ref() != Some(&self.lease) {
                let _ = disk.remove(lease::NAME).and_then(|()| self.lease.write(disk));
            }
        }
        disk.take_back();
        let mut members = self.members.write();
        if let Some(member) = members.membership.member_mut(id) {
            member.path = queue.path.as_os_str().as_bytes().to_vec();
            if members.attached_disks.insert(id, attached).is_none() {
                log::info!("disk {} has arrived", shown(&queue.path));
            }
            queue.restore(condition);
        }
        Ok(())
    }

    /// Asks every readable disk for its space again.
    pub(crate) fn measure_space(&self) {
        let start = |attached: &AttachedDisk| {
            let queue = Arc::clone(&attached.queue);
            attached.queue.probe(move |disk| queue.measure_space(disk))
        };
        let pending: Vec<_> =
            self.attached_disks().iter().filter(|attached| attached.queue.condition().readable()).map(start).collect();
        let deadline = Instant::now() + Duration::from_millis(500);
        pending.iter().for_each(|space| drop(space.wait_until(deadline)));
    }
}
