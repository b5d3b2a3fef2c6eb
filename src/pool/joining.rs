//! Disks joining and leaving. Changes are made in memory, and the next epoch records them.

use super::litter::is_litter;
use super::membership::{DiskId, Member, MemberState, Membership, count_by_domain};
use super::open::{LOCKS_MAX, Newcomer};
use super::outlook;
use super::survey::{self, Found};
use super::{AttachedDisk, Members, Placement, Pool, label, lease};
use crate::base::error::{Error, Kind, Result};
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
    fn check_vacant(&self, membership: &Membership, found: io::Result<Found>) -> Result<()> {
        let found = found?;
        let leftover = found.identity.is_some_and(|(pool, id)| pool == self.id && membership.member(id).is_none())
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
        let membership = self.membership();
        let queues: Vec<_> = newcomers.iter().map(|newcomer| Arc::clone(&newcomer.queue)).collect();
        for (queue, found) in queues.iter().zip(survey::read_all(&queues)) {
            self.check_vacant(&membership, found)
                .map_err(|error| error.during(format!("cannot use {}", shown(&queue.path))))?;
        }
        Ok(())
    }

    /// Marks empty directories as members. With `replacing`, the one newcomer takes that disk's place.
    ///
    /// `record` must make the membership durable. It is called before any directory is marked, so that the
    /// id on one that a crash leaves behind is never given to another.
    pub(crate) fn admit(
        &self,
        newcomers: &[Newcomer],
        replacing: Option<DiskId>,
        record: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.check_newcomers(newcomers)?;
        let membership = self.membership();
        let attached_disks: Vec<_> = newcomers
            .iter()
            .zip(membership.next_disk..)
            .map(|(newcomer, id)| AttachedDisk::new(self.id, DiskId(id), Arc::clone(&newcomer.queue)))
            .collect();
        if let Some((old, new)) = replacing.zip(attached_disks.first()) {
            let needed = self.totals().disk(old).bytes;
            let free = new.queue.space().map_or(0, |(_, space)| space.free);
            if free < needed {
                let path = shown(&new.queue.path);
                return Err(Error::new(
                    Kind::NoSpace,
                    format!("{path} has {} free, and the disk that it replaces holds {}", size(free), size(needed)),
                ));
            }
        }
        let mut members = self.members.write();
        members.membership.next_disk += attached_disks.len() as u32;
        members.edits += 1;
        drop(members);
        record()?;
        self.mark(&attached_disks, membership.members.len())?;
        self.enrol(attached_disks, newcomers, replacing);
        self.find_shared_remote_space();
        Ok(())
    }

    fn enrol(&self, attached_disks: Vec<AttachedDisk>, newcomers: &[Newcomer], replacing: Option<DiskId>) {
        let Members { membership, attached_disks: attached_by_id, edits, .. } = &mut *self.members.write();
        for (attached, newcomer) in attached_disks.into_iter().zip(newcomers) {
            let path = attached.queue.path.as_os_str().as_bytes().to_vec();
            let domain = newcomer.domain.clone();
            membership.members.push(Member {
                id: attached.id,
                path,
                domain,
                state: MemberState::Staying,
                settled: 0,
                offered: Vec::new(),
            });

            if let Some(old) = replacing {
                succeed(membership, old, attached.id);
            }
            attached_by_id.insert(attached.id, attached);
        }
        *edits += 1;
    }

    /// Writes each newcomer's marker, or leaves all of them empty.
    fn mark(&self, attached_disks: &[AttachedDisk], members_before: usize) -> Result<()> {
        let start = |(rank, attached): (usize, &AttachedDisk)| {
            let (marker, lease) = (Arc::clone(&attached.marker), self.lease.clone());
            attached.queue.probe(move |disk| {
                if members_before + rank < LOCKS_MAX && !disk.lock(Lock::Exclusive) {
                    return Ok(false);
                }
                wipe(disk)?;
                store::put(disk, &marker, &[])?;
                reserve::restore(disk)?;
                lease.write(disk).map(|()| true)
            })
        };
        let pending: Vec<_> = attached_disks.iter().enumerate().map(start).collect();
        let outcomes: Vec<_> =
            attached_disks.iter().zip(pending).map(|(attached, marked)| (attached, marked.wait())).collect();
        if let Err(error) = check_distinct(attached_disks) {
            attached_disks.iter().for_each(vacate);
            return Err(error);
        }
        let Some((culprit, outcome)) = outcomes.iter().find(|(_, outcome)| !matches!(outcome, Ok(true))) else {
            return Ok(());
        };
        outcomes.iter().filter(|(_, outcome)| !matches!(outcome, Ok(false))).for_each(|(attached, _)| vacate(attached));
        let cause = outcome.as_ref().err().map_or("another batchfs process is using it".into(), io::Error::to_string);
        Err(Error::io(format!("cannot write to {}: {cause}", shown(&culprit.queue.path))))
    }

    /// Empties the directories of a pool whose creation failed.
    pub(crate) fn abandon(&self) {
        self.attached_disks().iter().for_each(vacate);
    }

    /// Starts moving a disk's shards to the others, unless they could not hold `stored` bytes safely.
    pub(crate) fn dismiss(&self, id: DiskId, stored: u64) -> Result<()> {
        let settings = self.settings();
        let before = self.membership();
        let mut after = before.clone();
        after.member_mut(id).ok_or_else(|| Error::refused(format!("the pool has no disk {id}")))?.state =
            MemberState::Removed;
        let left = after.staying().count();
        let width =
            self.totals().kinds.keys().map(|kind| kind.width as usize).fold(settings.shape.layout.width, usize::max);
        if left < width {
            let remedy = if settings.shape.layout.width <= left {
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
                "a stripe needs {width} disks and only {} online would be left; repair the others first",
                count(sound, "disk")
            )));
        }
        let survivable = |membership: &Membership| settings.shape.layout.tolerance / membership.crowding(width);
        if survivable(&after) < survivable(&before) {
            return Err(Error::refused(
                "the pool's tolerance of whole failure domains would fall; `replace` the disk instead",
            ));
        }
        let room = self.capacity_when_empty(&after, &settings);
        if stored > room {
            return Err(Error::new(
                Kind::NoSpace,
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
        match spare.filter(|_| settings.placement == Placement::Fixed) {
            Some(spare) => take_place(&mut members.membership, id, spare),
            None => members
                .membership
                .members
                .iter_mut()
                .filter(|member| member.id == id)
                .for_each(|member| member.state = MemberState::Removed),
        }
        members.edits += 1;
        Ok(())
    }

    /// A layout that `reshape` would accept now, and under which the members of `after` would do.
    fn layout_that_frees(&self, before: &Membership, after: &Membership, stored: u64) -> Option<Layout> {
        let layout = super::choose_layout(None, None, &count_by_domain(after.staying())).ok()?;
        let sound = after.staying().filter(|member| self.condition(member.id) == Some(Condition::Online)).count();
        let survivable = |membership: &Membership| layout.tolerance / membership.crowding(layout.width);
        let fits =
            |membership: &Membership| stored <= self.capacity_for(membership, &layout, self.settings().placement);
        let would_do = layout.width <= sound && survivable(after) >= survivable(before) && fits(before) && fits(after);
        would_do.then_some(layout)
    }

    /// Drops the leaving disks that hold nothing any more. Once an epoch has recorded that, the
    /// caller passes them to [`Pool::let_go`].
    pub(crate) fn retire_emptied(&self) -> Vec<AttachedDisk> {
        let totals = self.totals();
        let members = &mut *self.members.write();
        let emptied = |member: &mut Member| !member.stays() && totals.disk(member.id).shards == 0;
        let retired: Vec<_> = members.membership.members.extract_if(.., emptied).collect();
        members.edits += retired.len() as u64;
        for gone in &retired {
            let heirs =
                members.membership.members.iter_mut().filter(|member| member.state == MemberState::ReplacedBy(gone.id));
            heirs.for_each(|member| member.state = gone.state);
        }
        retired.iter().filter_map(|member| members.attached_disks.remove(&member.id)).collect()
    }

    /// Empties a retired disk, if it still answers and is still itself.
    pub(crate) fn let_go(&self, attached: &AttachedDisk) {
        let marker = Arc::clone(&attached.marker);
        let is_itself =
            attached.queue.condition().writable() && attached.queue.probe(move |disk| disk.len(&marker)).wait().is_ok();
        if is_itself {
            vacate(attached);
        }
        self.eject(&attached.queue);
    }

    /// Stops watching a disk, and unlocks its directory for whoever comes next.
    pub(crate) fn eject(&self, queue: &Arc<crate::disk::DiskQueue>) {
        let _ = queue
            .probe(|disk| {
                disk.let_go();
                Ok(())
            })
            .wait();
        self.disk_set.eject(queue);
    }
}

/// Refuses newly marked attached disks of which two are one directory, as two mounts of one export are.
fn check_distinct(attached_disks: &[AttachedDisk]) -> Result<()> {
    let pending: Vec<_> = attached_disks.iter().map(|attached| attached.queue.probe(|disk| disk.list(""))).collect();
    for (attached, names) in attached_disks.iter().zip(pending) {
        let names = names.wait().unwrap_or_default();
        let is_marked_here =
            |other: &&AttachedDisk| other.id != attached.id && names.iter().any(|name| **name == *other.marker);
        if let Some(twin) = attached_disks.iter().find(is_marked_here) {
            return Err(Error::refused(format!(
                "{} is given twice (also as {}); name each directory once",
                shown(&attached.queue.path),
                shown(&twin.queue.path)
            )));
        }
    }
    Ok(())
}

fn vacate(attached: &AttachedDisk) {
    if let Err(error) = attached.queue.probe(|disk| wipe(disk).inspect(|()| _ = disk.lock(Lock::Released))).wait() {
        log::warn!("cannot empty {}: {error}", shown(&attached.queue.path));
    }
}

fn succeed(membership: &mut Membership, old: DiskId, new: DiskId) {
    let domain = membership.member(old).and_then(|member| member.domain.clone());
    membership.member_mut(new).into_iter().for_each(|member| member.domain.clone_from(&domain));
    take_place(membership, old, new);
}

/// Gives `new` the shards of `old`, and its place in the fixed map.
fn take_place(membership: &mut Membership, old: DiskId, new: DiskId) {
    let position = |id| membership.members.iter().position(|member| member.id == id);
    if let Some((from, to)) = position(old).zip(position(new)) {
        membership.members[from].state = MemberState::ReplacedBy(new);
        membership.members.swap(from, to);
    }
}
