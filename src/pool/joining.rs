//! Disks joining and leaving. Changes are made in memory, and the next epoch records them.

use super::attached::AttachedDisk;
use super::contents::{Contents, Placement};
use super::litter::is_litter;
use super::members::Members;
use super::membership::{DiskId, Member, MemberState, Membership, count_by_domain};
use super::placement::choose_layout;
use super::space::Capacity;
use super::survey::{self, Found};
use super::tenancy::{LOCKS_MAX, Tenancy};
use super::{label, lease, outlook, remote_space};
use crate::base::error::Tolerate;
use crate::base::error::{Error, Kind, Result};
use crate::base::text::{count, shown, size};
use crate::base::trace::HISTORY;
use crate::code::Layout;
use crate::disk::{Condition, Disk, Lock, reserve, store};
use crate::disk::{DiskQueue, DiskSet};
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

/// A directory that is to join a pool.
#[derive(Clone)]
pub(crate) struct Newcomer {
    pub queue: Arc<DiskQueue>,
    pub domain: Option<String>,
}

/// Its callers make one change at a time.
pub(crate) struct Joining {
    members: Arc<Members>,
    contents: Arc<Contents>,
    capacity: Capacity,
    tenancy: Arc<Tenancy>,
    disk_set: Arc<DiskSet>,
}

/// What came of marking a directory.
#[derive(PartialEq, Eq)]
enum Marking {
    Done,
    /// Another process has it, so it was not touched.
    Locked,
}

impl Joining {
    pub(super) fn new(
        members: &Arc<Members>,
        contents: &Arc<Contents>,
        tenancy: &Arc<Tenancy>,
        disk_set: &Arc<DiskSet>,
    ) -> Self {
        Self {
            members: Arc::clone(members),
            contents: Arc::clone(contents),
            capacity: Capacity::new(members, contents),
            tenancy: Arc::clone(tenancy),
            disk_set: Arc::clone(disk_set),
        }
    }

    /// Whether a directory may join: it is empty, or holds only what an interrupted joining left.
    fn check_vacant(&self, membership: &Membership, found: io::Result<Found>) -> Result<()> {
        let found = found?;
        let leftover =
            found.identity.is_some_and(|(pool, id)| pool == self.members.pool_id() && membership.member(id).is_none())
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
        let membership = self.members.membership();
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
        let membership = self.members.membership();
        let attached_disks: Vec<_> = newcomers
            .iter()
            .zip(membership.next_disk..)
            .map(|(newcomer, id)| AttachedDisk::new(self.members.pool_id(), DiskId(id), Arc::clone(&newcomer.queue)))
            .collect();
        if let Some((old, new)) = replacing.zip(attached_disks.first()) {
            let needed = self.contents.totals().disk(old).bytes;
            let free = new.queue.space().map_or(0, |(_, space)| space.free);
            if free < needed {
                let path = shown(&new.queue.path);
                return Err(Error::new(
                    Kind::NoSpace,
                    format!("{path} has {} free, and the disk that it replaces holds {}", size(free), size(needed)),
                ));
            }
        }
        self.members.edit(&[], |membership| membership.next_disk += attached_disks.len() as u32);
        record()?;
        self.mark(&attached_disks, membership.members.len())?;
        self.members.edit(&attached_disks, |membership| {
            for (attached, newcomer) in attached_disks.iter().zip(newcomers) {
                membership.members.push(Member {
                    id: attached.id,
                    path: attached.queue.path.as_os_str().as_bytes().to_vec(),
                    domain: newcomer.domain.clone(),
                    state: MemberState::Staying,
                    settled: 0,
                    offered: Vec::new(),
                });
                if let Some(old) = replacing {
                    succeed(membership, old, attached.id);
                }
            }
        });
        for attached in &attached_disks {
            log::info!(target: HISTORY, "{} has joined the pool as disk {}", shown(&attached.queue.path), attached.id);
        }
        remote_space::find_shared(&self.members);
        Ok(())
    }

    /// Writes each newcomer's marker, or leaves all of them empty.
    fn mark(&self, attached_disks: &[AttachedDisk], members_before: usize) -> Result<()> {
        let start = |(rank, attached): (usize, &AttachedDisk)| {
            let (marker, lease) = (attached.marker(), self.tenancy.lease().clone());
            attached.queue.probe(move |disk| {
                if members_before + rank < LOCKS_MAX && !disk.lock(Lock::Exclusive) {
                    return Ok(Marking::Locked);
                }
                wipe(disk)?;
                store::put(disk, &marker, &[])?;
                reserve::top_up(disk)?;
                lease.write(disk).map(|()| Marking::Done)
            })
        };
        let pending: Vec<_> = attached_disks.iter().enumerate().map(start).collect();
        let outcomes: Vec<_> = pending.into_iter().map(|marked| marked.wait()).collect();
        let mut outcome = check_distinct(attached_disks);
        for (attached, marking) in attached_disks.iter().zip(&outcomes) {
            let cause = match marking {
                Ok(Marking::Done) => continue,
                Ok(Marking::Locked) => "another batchfs process is using it".into(),
                Err(error) => error.to_string(),
            };
            outcome = outcome.and(Err(Error::io(format!("cannot write to {}: {cause}", shown(&attached.queue.path)))));
        }
        if outcome.is_err() {
            for (attached, marking) in attached_disks.iter().zip(&outcomes) {
                if !matches!(marking, Ok(Marking::Locked)) {
                    vacate(attached);
                }
            }
        }
        outcome
    }

    /// Empties the directories of a pool whose creation failed.
    pub(crate) fn abandon(&self) {
        for attached in &self.members.attached_disks() {
            vacate(attached);
        }
    }

    /// Starts moving a disk's shards to the others, unless they could not hold `stored` bytes safely.
    pub(crate) fn dismiss(&self, id: DiskId, stored: u64) -> Result<()> {
        let settings = self.contents.settings();
        let before = self.members.membership();
        let mut after = before.clone();
        after.member_mut(id).ok_or_else(|| Error::refused(format!("the pool has no disk {id}")))?.state =
            MemberState::Removed;
        let left = after.staying().count();
        let width = self
            .contents
            .totals()
            .kinds
            .keys()
            .map(|kind| kind.width as usize)
            .fold(settings.shape.layout.width, usize::max);
        let sound =
            after.staying().filter(|member| self.members.condition(member.id) == Some(Condition::Online)).count();
        if left < width {
            let is_reshaping = settings.shape.layout.width <= left;
            let remedy = if is_reshaping && !self.can_write_whole(&before, &settings.shape.layout) {
                "the reshape cannot finish without every disk of its stripes, so `replace` those that are lost"
                    .to_owned()
            } else if is_reshaping {
                "wait until the reshape has finished".to_owned()
            } else if let Some(layout) = self.layout_that_frees(&before, &after, stored) {
                format!(
                    "`replace` the disk, or first `reshape` with {}, which survives {}",
                    outlook::flags(&layout),
                    count(layout.tolerance, "lost disk")
                )
            } else if sound + 1 >= width {
                "`replace` the disk, or `add` another first".to_owned()
            } else {
                "`replace` the disk".to_owned()
            };
            return Err(Error::refused(format!(
                "a stripe needs {width} disks to keep its tolerance and only {left} would be left; {remedy}"
            )));
        }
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
        let room = self.capacity.capacity_when_empty(&after, &settings);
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
        let map = before.fixed_map(width);
        let spare = after.fixed_map(width).into_iter().find(|disk| !map.contains(disk));
        self.members.edit(&[], |membership| {
            if let Some(spare) = spare.filter(|_| settings.placement == Placement::Fixed) {
                take_place(membership, id, spare);
            } else if let Some(member) = membership.member_mut(id) {
                member.state = MemberState::Removed;
            }
        });
        Ok(())
    }

    /// A layout that `reshape` would accept now, and under which the members of `after` would do.
    fn layout_that_frees(&self, before: &Membership, after: &Membership, stored: u64) -> Option<Layout> {
        let layout = choose_layout(None, None, &count_by_domain(after.staying())).ok()?;
        let sound =
            after.staying().filter(|member| self.members.condition(member.id) == Some(Condition::Online)).count();
        let survivable = |membership: &Membership| layout.tolerance / membership.crowding(layout.width);
        let fits = |membership: &Membership| {
            stored <= self.capacity.capacity_for(membership, &layout, self.contents.settings().placement)
        };
        let would_do = layout.width <= sound && survivable(after) >= survivable(before) && fits(before) && fits(after);
        (would_do && self.can_write_whole(before, &layout)).then_some(layout)
    }

    /// Whether new stripes would lack no shard. Fixed placement does not go around a lost disk.
    fn can_write_whole(&self, membership: &Membership, layout: &Layout) -> bool {
        let is_online = |id: DiskId| self.members.condition(id) == Some(Condition::Online);
        match self.contents.settings().placement {
            Placement::Fixed => membership.fixed_map(layout.width).into_iter().all(is_online),
            Placement::Spread => membership.staying().filter(|member| is_online(member.id)).count() >= layout.width,
        }
    }

    /// Drops the leaving disks that hold nothing any more. Once an epoch has recorded that, the
    /// caller passes them to [`Joining::let_go`].
    pub(crate) fn retire_emptied(&self) -> Vec<AttachedDisk> {
        let totals = self.contents.totals();
        self.members.drop_leavers(|id| totals.disk(id).shards == 0)
    }

    /// Empties a retired disk, if it still answers and is still itself.
    pub(crate) fn let_go(&self, attached: &AttachedDisk) {
        let marker = attached.marker();
        let is_itself =
            attached.queue.condition().writable() && attached.queue.probe(move |disk| disk.len(&marker)).wait().is_ok();
        if is_itself {
            vacate(attached);
        }
        self.eject(&attached.queue);
    }

    /// Stops watching a disk, and unlocks its directory for whoever comes next.
    pub(crate) fn eject(&self, queue: &Arc<DiskQueue>) {
        let released = queue.probe(|disk| {
            disk.let_go();
            Ok(())
        });
        released.wait().tolerate("letting go of a directory");
        self.disk_set.eject(queue);
    }
}

/// Refuses newly marked disks of which two are one directory, as two mounts of one export are.
fn check_distinct(attached_disks: &[AttachedDisk]) -> Result<()> {
    let pending: Vec<_> = attached_disks.iter().map(|attached| attached.queue.probe(|disk| disk.list(""))).collect();
    for (attached, names) in attached_disks.iter().zip(pending) {
        let names = names.wait().tolerate("listing a new disk").unwrap_or_default();
        let is_marked_here =
            |other: &&AttachedDisk| other.id != attached.id && names.iter().any(|name| **name == *other.marker());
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
    let emptied = attached.queue.probe(|disk| {
        wipe(disk)?;
        disk.lock(Lock::Released);
        Ok(())
    });
    if let Err(error) = emptied.wait() {
        log::warn!("cannot empty {}: {error}", shown(&attached.queue.path));
    }
}

fn succeed(membership: &mut Membership, old: DiskId, new: DiskId) {
    let domain = membership.member(old).and_then(|member| member.domain.clone());
    if let Some(member) = membership.member_mut(new) {
        member.domain = domain;
    }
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
