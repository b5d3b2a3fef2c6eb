//! Looking at every directory now and then: disks that vanish unused, and disks that come back.

use super::lease::{self, Lease};
use super::open::LOCKS_MAX;
use super::roster::Roster;
use super::survey::{self, Found};
use super::{DiskId, Pool, Seat, room};
use crate::base::error::{Error, Result};
use crate::base::text::shown;
use crate::disk::{Condition, Disk, Drive, Lock, Pending, reserve, store};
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
    under_way: Vec<(Arc<Drive>, Pending<()>)>,
}

impl Pool {
    /// Examines every drive on its own worker, and waits up to `patience` for the answers.
    pub(crate) fn examine(self: &Arc<Self>, patience: Duration) {
        let mut rounds = self.monitor.0.lock();
        rounds.count += 1;
        let thorough = rounds.count.is_multiple_of(THOROUGH_EVERY);
        let now = Instant::now();
        rounds.under_way.retain(|(_, answer)| answer.wait_until(now).is_none());
        let stragglers = rounds.under_way.len();
        let seats = self.seats();
        for drive in self.rack.drives() {
            if rounds.under_way[..stragglers].iter().any(|(other, _)| Arc::ptr_eq(other, &drive)) {
                continue;
            }
            let seat = seats.iter().find(|seat| Arc::ptr_eq(&seat.drive, &drive)).cloned();
            let (pool, examined) = (Arc::clone(self), Arc::clone(&drive));
            let answer = drive.probe(move |disk| {
                match seat.filter(|_| examined.condition().readable()) {
                    Some(seat) => pool.check(&seat, disk, thorough).unwrap_or_else(|error| examined.fail(&error)),
                    None if examined.retry_is_due() => drop(pool.welcome_back(&examined, disk)),
                    None => {}
                }
                if !examined.condition().writable() {
                    // So that the disk can be unmounted, or its directory given to `replace`.
                    disk.let_go();
                }
                Ok(())
            });
            rounds.under_way.push((drive, answer));
        }
        let mut fresh = rounds.under_way.split_off(stragglers);
        fresh.retain(|(_, answer)| answer.wait_until(now + patience).is_none());
        rounds.under_way.append(&mut fresh);
    }

    fn may_write(&self) -> bool {
        !self.options.read_only && !self.is_fenced()
    }

    fn check(&self, seat: &Seat, disk: &dyn Disk, thorough: bool) -> io::Result<()> {
        let space = seat.drive.measure_space(disk)?;
        if disk.len(&seat.marker).is_err() {
            if Found::read(disk)?.identity != Some((self.id, seat.id)) {
                return Err(io::Error::other("its label is gone"));
            }
            if self.may_write() && store::put(disk, &seat.marker, &[]).is_ok() {
                seat.drive.count_damage();
            }
        }
        if seat.drive.take_suspicion() {
            // A disk that can still read its label from the medium has bad files, which get healed.
            Found::read(disk)?;
        }
        if !self.may_write() {
            return Ok(());
        }
        if seat.drive.condition().writable()
            && let Err(error) = disk.check_writable(&seat.marker)
        {
            seat.drive.refuse_writes(&error);
        } else if seat.drive.condition() != Condition::Online {
            if seat.drive.retry_is_due() {
                let was_let_go = !seat.drive.condition().writable();
                let condition = room::try_writing(&seat.drive, disk, space);
                if !was_let_go || (condition.writable() && self.lock_again(seat.id, disk)) {
                    seat.drive.restore(condition);
                }
            }
        } else if thorough {
            room::look_past_quota(&seat.drive, disk, space);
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
        let rank = self.members.read().roster.members.iter().filter(|other| other.id < id).count();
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
        let mirrors = self.roster().mirrors;
        let seats = self.seats().into_iter().filter(|seat| seat.drive.condition().readable());
        let drives: Vec<_> = seats
            .enumerate()
            .filter(|(rank, seat)| *rank < WITNESSES || mirrors.contains(&seat.id))
            .map(|(_, seat)| seat.drive)
            .collect();
        for found in survey::read_all(&drives)
            .into_iter()
            .flatten()
            .filter(|found| found.identity.is_some_and(|(pool, _)| pool == self.id))
        {
            let foreign =
                |roster: &Roster| roster.stamp.epoch > self.tenancy.epoch && roster.stamp.nonce != self.tenancy.nonce;
            if found.confirmed.as_ref().is_some_and(foreign) || found.lease.is_some_and(|lease| self.is_rival(&lease)) {
                self.fence();
            }
        }
        if self.is_fenced() { Err(Error::io("another host has taken the pool over")) } else { Ok(()) }
    }

    fn is_rival(&self, lease: &Lease) -> bool {
        *lease != self.lease && self.lease.judge(lease) != lease::Holder::Gone
    }

    /// Seats a drive that turns out to hold a member which is missing or failed.
    fn welcome_back(&self, drive: &Arc<Drive>, disk: &dyn Disk) -> io::Result<()> {
        let found = Found::read(disk)?;
        let space = drive.measure_space(disk)?;
        let Some((_, id)) = found.identity.filter(|(pool, _)| *pool == self.id && found.newer.is_none()) else {
            self.forget_stranger(&drive.path);
            return Ok(());
        };
        let roster = self.roster();
        let Some(member) = roster.member(id) else { return Ok(()) };
        if self.condition(id).is_some_and(Condition::readable) {
            return Ok(());
        }
        if let Some(theirs) = found.confirmed.as_ref().filter(|theirs| !member.may_hold(theirs.stamp)) {
            self.note_stranger(id, &drive.path, theirs);
            return Ok(());
        }
        self.forget_stranger(&drive.path);
        let seat = Seat::new(self.id, id, Arc::clone(drive));
        let mut condition = Condition::Online;
        if self.may_write() {
            if !self.lock_again(id, disk) {
                return Ok(());
            }
            if !found.has_marker {
                store::put(disk, &seat.marker, &[])?;
            }
            condition = room::try_writing(drive, disk, space);
            if found.lease.as_ref() != Some(&self.lease) {
                let _ = disk.remove(lease::NAME).and_then(|()| self.lease.write(disk));
            }
        }
        disk.take_back();
        let mut members = self.members.write();
        if let Some(member) = members.roster.member_mut(id) {
            member.path = drive.path.as_os_str().as_bytes().to_vec();
            if members.seats.insert(id, seat).is_none() {
                log::info!("disk {} has arrived", shown(&drive.path));
            }
            drive.restore(condition);
        }
        Ok(())
    }

    /// Asks every readable disk for its space again.
    pub(crate) fn measure_space(&self) {
        let start = |seat: &Seat| {
            let drive = Arc::clone(&seat.drive);
            seat.drive.probe(move |disk| drive.measure_space(disk))
        };
        let pending: Vec<_> = self.seats().iter().filter(|seat| seat.drive.condition().readable()).map(start).collect();
        let deadline = Instant::now() + Duration::from_millis(500);
        pending.iter().for_each(|space| drop(space.wait_until(deadline)));
    }
}
