//! Disks joining and leaving. Changes are made in memory, and the next epoch records them.

use super::litter::is_litter;
use super::open::{LOCKS_MAX, Newcomer};
use super::outlook;
use super::roster::{DiskId, Member, Roster, Tenure, count_by_domain};
use super::survey::{self, Found};
use super::{Members, Placement, Pool, Seat, label, lease};
use crate::base::error::{Error, Result};
use crate::base::text::{count, shown, size};
use crate::code::Layout;
use crate::disk::{Condition, Disk, Lock, reserve, store};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

/// The names that a pool puts at the top of a disk, its marker aside.
fn is_ours(name: &str) -> bool {
    name.starts_with("label.")
        || reserve::is_part(name)
        || [lease::NAME, "probe", "probe.room", "data", "meta"].contains(&name)
}

/// Removes a pool's files from a disk, the marker last so that an interruption can be recognised.
fn wipe(disk: &dyn Disk) -> io::Result<()> {
    fn remove_tree(disk: &dyn Disk, name: &str, depth: u32) -> io::Result<()> {
        for child in if depth > 0 { disk.list(name)? } else { Vec::new() } {
            remove_tree(disk, &format!("{name}/{child}"), depth - 1)?;
        }
        disk.remove(name)
    }
    remove_tree(disk, "data", 2)?;
    remove_tree(disk, "meta", 1)?;
    let mut names: Vec<_> = disk.list("")?.into_iter().filter(|name| is_ours(name)).collect();
    names.sort_by_key(|name| label::parse_marker(name).is_some());
    names.iter().try_for_each(|name| disk.remove(name))
}

impl Pool {
    /// Whether a directory may join: it is empty, or holds only what an interrupted joining left.
    fn check_vacant(&self, roster: &Roster, found: io::Result<Found>) -> Result<()> {
        let found = found?;
        let leftover = found.identity.is_some_and(|(pool, id)| pool == self.id && roster.member(id).is_none())
            && !found.names.iter().any(|name| name == "data");
        let may_stay = |name: &str| is_litter(name) || (leftover && is_ours(name));
        match found.names.iter().find(|name| !may_stay(name)) {
            None => Ok(()),
            Some(_) if found.identity.is_some() => {
                Err(Error::refused("it is not empty: it is already a disk of a batchfs pool"))
            }
            Some(name) => Err(Error::refused(format!("it is not empty (it holds {name:?}); give an empty directory"))),
        }
    }

    /// Refuses directories that are not empty.
    pub(crate) fn check_newcomers(&self, newcomers: &[Newcomer]) -> Result<()> {
        let roster = self.roster();
        let drives: Vec<_> = newcomers.iter().map(|newcomer| Arc::clone(&newcomer.drive)).collect();
        for (drive, found) in drives.iter().zip(survey::read_all(&drives)) {
            self.check_vacant(&roster, found)
                .map_err(|error| error.during(format!("cannot use {}", shown(&drive.path))))?;
        }
        Ok(())
    }

    /// Marks empty directories as members. With `replacing`, the one newcomer takes that disk's place.
    ///
    /// `record` must make the roster durable. It is called before any directory is marked, so that the
    /// id on one that a crash leaves behind is never given to another.
    pub(crate) fn admit(
        &self,
        newcomers: &[Newcomer],
        replacing: Option<DiskId>,
        record: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.check_newcomers(newcomers)?;
        let roster = self.roster();
        let seats: Vec<_> = newcomers
            .iter()
            .zip(roster.next_disk..)
            .map(|(newcomer, id)| Seat::new(self.id, DiskId(id), Arc::clone(&newcomer.drive)))
            .collect();
        if let Some((old, new)) = replacing.zip(seats.first()) {
            let needed = self.tally().disk(old).bytes;
            let free = new.drive.space().map_or(0, |(_, space)| space.free);
            if free < needed {
                let path = shown(&new.drive.path);
                return Err(Error::new(
                    libc::ENOSPC,
                    format!("{path} has {} free, and the disk that it replaces holds {}", size(free), size(needed)),
                ));
            }
        }
        let mut members = self.members.write();
        members.roster.next_disk += seats.len() as u32;
        members.edits += 1;
        drop(members);
        record()?;
        self.mark(&seats, roster.members.len())?;
        self.enrol(seats, newcomers, replacing);
        self.find_shared_remote_space();
        Ok(())
    }

    fn enrol(&self, seats: Vec<Seat>, newcomers: &[Newcomer], replacing: Option<DiskId>) {
        let Members { roster, seats: seated, edits, .. } = &mut *self.members.write();
        for (seat, newcomer) in seats.into_iter().zip(newcomers) {
            let path = seat.drive.path.as_os_str().as_bytes().to_vec();
            let domain = newcomer.domain.clone();
            roster.members.push(Member {
                id: seat.id,
                path,
                domain,
                tenure: Tenure::Staying,
                settled: 0,
                offered: Vec::new(),
            });

            if let Some(old) = replacing {
                succeed(roster, old, seat.id);
            }
            seated.insert(seat.id, seat);
        }
        *edits += 1;
    }

    /// Writes each newcomer's marker, or leaves all of them empty.
    fn mark(&self, seats: &[Seat], members_before: usize) -> Result<()> {
        let start = |(rank, seat): (usize, &Seat)| {
            let (marker, lease) = (Arc::clone(&seat.marker), self.lease.clone());
            seat.drive.probe(move |disk| {
                if members_before + rank < LOCKS_MAX && !disk.lock(Lock::Exclusive) {
                    return Ok(false);
                }
                wipe(disk)?;
                store::put(disk, &marker, &[])?;
                reserve::restore(disk)?;
                lease.write(disk).map(|()| true)
            })
        };
        let pending: Vec<_> = seats.iter().enumerate().map(start).collect();
        let outcomes: Vec<_> = seats.iter().zip(pending).map(|(seat, marked)| (seat, marked.wait())).collect();
        if let Err(error) = check_distinct(seats) {
            seats.iter().for_each(vacate);
            return Err(error);
        }
        let Some((culprit, outcome)) = outcomes.iter().find(|(_, outcome)| !matches!(outcome, Ok(true))) else {
            return Ok(());
        };
        outcomes.iter().filter(|(_, outcome)| !matches!(outcome, Ok(false))).for_each(|(seat, _)| vacate(seat));
        let cause = outcome.as_ref().err().map_or("another batchfs process is using it".into(), io::Error::to_string);
        Err(Error::io(format!("cannot write to {}: {cause}", shown(&culprit.drive.path))))
    }

    /// Empties the directories of a pool whose creation failed.
    pub(crate) fn abandon(&self) {
        self.seats().iter().for_each(vacate);
    }

    /// Starts moving a disk's shards to the others, unless they could not hold `stored` bytes safely.
    pub(crate) fn dismiss(&self, id: DiskId, stored: u64) -> Result<()> {
        let policy = self.policy();
        let before = self.roster();
        let mut after = before.clone();
        after.member_mut(id).ok_or_else(|| Error::refused(format!("the pool has no disk {id}")))?.tenure =
            Tenure::Removed;
        let left = after.staying().count();
        let width =
            self.tally().kinds.keys().map(|kind| kind.width as usize).fold(policy.shape.layout.width, usize::max);
        if left < width {
            let remedy = if policy.shape.layout.width <= left {
                "wait until the reshape has finished".to_owned()
            } else if let Some(layout) = self.layout_that_frees(&before, &after, stored) {
                format!(
                    "`replace` the disk, or first `reshape` with {}, which survives {}",
                    outlook::flags(&layout),
                    count(layout.tolerance, "lost disk")
                )
            } else {
                "`replace` the disk, or `add` another first".to_owned()
            };
            return Err(Error::refused(format!(
                "a stripe needs {width} disks to keep its tolerance and only {left} would be left; {remedy}"
            )));
        }
        let sound = after.staying().filter(|member| self.condition(member.id) == Some(Condition::Online)).count();
        if sound < width {
            return Err(Error::refused(format!(
                "a stripe needs {width} disks and only {} online would be left; mend the others first",
                count(sound, "disk")
            )));
        }
        let survivable = |roster: &Roster| policy.shape.layout.tolerance / roster.crowding(width);
        if survivable(&after) < survivable(&before) {
            return Err(Error::refused(
                "the pool's tolerance of whole failure domains would fall; `replace` the disk instead",
            ));
        }
        let room = self.capacity_when_empty(&after, &policy);
        if stored > room {
            return Err(Error::new(
                libc::ENOSPC,
                format!(
                    "not enough space: the other disks can hold {} and the pool stores {}",
                    size(room),
                    size(stored)
                ),
            ));
        }
        let mut members = self.members.write();
        let map = super::placement::fixed_map(&before, width);
        let spare = super::placement::fixed_map(&after, width).into_iter().find(|disk| !map.contains(disk));
        match spare.filter(|_| policy.placement == Placement::Fixed) {
            Some(spare) => take_place(&mut members.roster, id, spare),
            None => members
                .roster
                .members
                .iter_mut()
                .filter(|member| member.id == id)
                .for_each(|member| member.tenure = Tenure::Removed),
        }
        members.edits += 1;
        Ok(())
    }

    /// A layout that `reshape` would accept now, and under which the members of `after` would do.
    fn layout_that_frees(&self, before: &Roster, after: &Roster, stored: u64) -> Option<Layout> {
        let layout = super::choose_layout(None, None, &count_by_domain(after.staying())).ok()?;
        let sound = after.staying().filter(|member| self.condition(member.id) == Some(Condition::Online)).count();
        let survivable = |roster: &Roster| layout.tolerance / roster.crowding(layout.width);
        let fits = |roster: &Roster| stored <= self.capacity_for(roster, &layout, self.policy().placement);
        let would_do = layout.width <= sound && survivable(after) >= survivable(before) && fits(before) && fits(after);
        would_do.then_some(layout)
    }

    /// Drops the leaving disks that hold nothing any more. Once an epoch has recorded that, the
    /// caller passes them to [`Pool::let_go`].
    pub(crate) fn retire_emptied(&self) -> Vec<Seat> {
        let tally = self.tally();
        let members = &mut *self.members.write();
        let emptied = |member: &mut Member| !member.stays() && tally.disk(member.id).shards == 0;
        let retired: Vec<_> = members.roster.members.extract_if(.., emptied).collect();
        members.edits += retired.len() as u64;
        for gone in &retired {
            let heirs = members.roster.members.iter_mut().filter(|member| member.tenure == Tenure::ReplacedBy(gone.id));
            heirs.for_each(|member| member.tenure = gone.tenure);
        }
        retired.iter().filter_map(|member| members.seats.remove(&member.id)).collect()
    }

    /// Empties a retired disk, if it still answers and is still itself.
    pub(crate) fn let_go(&self, seat: &Seat) {
        let marker = Arc::clone(&seat.marker);
        let is_itself =
            seat.drive.condition().writable() && seat.drive.probe(move |disk| disk.len(&marker)).wait().is_ok();
        if is_itself {
            vacate(seat);
        }
        self.eject(&seat.drive);
    }

    /// Stops watching a drive, and unlocks its directory for whoever comes next.
    pub(crate) fn eject(&self, drive: &Arc<crate::disk::Drive>) {
        let _ = drive
            .probe(|disk| {
                disk.let_go();
                Ok(())
            })
            .wait();
        self.rack.eject(drive);
    }
}

/// Refuses newly marked seats of which two are one directory, as two mounts of one export are.
fn check_distinct(seats: &[Seat]) -> Result<()> {
    let pending: Vec<_> = seats.iter().map(|seat| seat.drive.probe(|disk| disk.list(""))).collect();
    for (seat, names) in seats.iter().zip(pending) {
        let names = names.wait().unwrap_or_default();
        let is_marked_here = |other: &&Seat| other.id != seat.id && names.iter().any(|name| **name == *other.marker);
        if let Some(twin) = seats.iter().find(is_marked_here) {
            return Err(Error::refused(format!(
                "{} is given twice (also as {}); name each directory once",
                shown(&seat.drive.path),
                shown(&twin.drive.path)
            )));
        }
    }
    Ok(())
}

fn vacate(seat: &Seat) {
    if let Err(error) = seat.drive.probe(|disk| wipe(disk).inspect(|()| _ = disk.lock(Lock::Released))).wait() {
        log::warn!("cannot empty {}: {error}", shown(&seat.drive.path));
    }
}

fn succeed(roster: &mut Roster, old: DiskId, new: DiskId) {
    let domain = roster.member(old).and_then(|member| member.domain.clone());
    roster.member_mut(new).into_iter().for_each(|member| member.domain.clone_from(&domain));
    take_place(roster, old, new);
}

/// Gives `new` the shards of `old`, and its place in the fixed map.
fn take_place(roster: &mut Roster, old: DiskId, new: DiskId) {
    let position = |id| roster.members.iter().position(|member| member.id == id);
    if let Some((from, to)) = position(old).zip(position(new)) {
        roster.members[from].tenure = Tenure::ReplacedBy(new);
        roster.members.swap(from, to);
    }
}
