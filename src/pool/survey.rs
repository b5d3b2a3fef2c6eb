//! Reading the labels of some directories, and deciding which epoch is in force.

use super::label::{self, Label, Unreadable};
use super::lease::Lease;
use super::membership::{DiskId, Membership, PoolId, Stamp};
use crate::base::error::{Error, Kind, Result};
use crate::base::text::shown;
use crate::disk::{Disk, DiskQueue, store};
use std::io;
use std::sync::Arc;

/// What one directory holds at its top.
#[derive(Default)]
pub(super) struct Found {
    pub names: Vec<String>,
    pub identity: Option<(PoolId, DiskId)>,
    pub proposed: Option<Membership>,
    pub confirmed: Option<Membership>,
    pub has_marker: bool,
    pub newer: Option<(u32, u64)>,
    pub lease: Option<Lease>,
}

impl Found {
    pub(super) fn read(disk: &dyn Disk) -> io::Result<Self> {
        let mut found = Self { names: disk.list("")?, ..Self::default() };
        let mut read_errors = Vec::new();
        let copies = [label::PROPOSED, label::CONFIRMED].map(|name| {
            found.names.iter().find(|present| *present == name)?;
            let bytes = store::get(disk, name, label::BYTES_MAX).map_err(|error| read_errors.push(error)).ok()?;
            let label = Label::from_bytes(&bytes);
            if let Err(Unreadable::Newer { version, features }) = label {
                found.newer = Some((version, features));
            }
            label.ok()
        });
        if read_errors.len() == copies.len() {
            return Err(read_errors.swap_remove(0));
        }
        let markers: Vec<_> = found.names.iter().filter_map(|name| label::parse_marker(name)).collect();
        // The marker outranks a label, whose bytes may have been swapped with another disk's.
        found.identity = match markers[..] {
            [only] => Some(only),
            _ => copies.iter().flatten().next_back().map(|label| (label.pool, label.disk)),
        };
        found.has_marker = found.identity.is_some_and(|identity| markers.contains(&identity));
        [found.proposed, found.confirmed] = copies.map(|copy| {
            copy.filter(|label| Some((label.pool, label.disk)) == found.identity).map(|label| label.membership)
        });
        found.lease = Lease::read(disk);
        Ok(found)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.has_marker && self.proposed.is_some() && self.confirmed.is_some()
    }
}

pub(super) struct Labelled {
    pub queue: Arc<DiskQueue>,
    pub id: DiskId,
    pub found: Found,
    /// The epoch that this disk takes to be in force.
    pub stamp: Option<Stamp>,
}

pub(super) struct Survey {
    pub pool: PoolId,
    pub membership: Membership,
    pub last_epoch: u32,
    /// The members that were found, in order of id.
    pub disks: Vec<Labelled>,
    /// Why each other directory is not used.
    pub passed_over: Vec<String>,
}

pub(super) fn read_all(queues: &[Arc<DiskQueue>]) -> Vec<io::Result<Found>> {
    let start = |queue: &Arc<DiskQueue>| {
        let measured = Arc::clone(queue);
        queue.probe(move |disk| measured.measure_space(disk).and_then(|_| Found::read(disk)))
    };
    let pending: Vec<_> = queues.iter().map(start).collect();
    pending.into_iter().map(|found| found.wait()).collect()
}

/// The error for a pool that may well lie behind a directory which cannot be read.
pub(crate) fn unreachable(cause: &Error) -> Error {
    match cause.kind() {
        Kind::PermissionDenied => Error::new(
            Kind::PermissionDenied,
            format!("{cause}; run this as the user who made the pool, or as root with sudo"),
        ),
        Kind::NotFound => {
            Error::new(Kind::NoPool, format!("no pool found: {cause}; check the path, and that its disk is mounted"))
        }
        _ => Error::new(Kind::NoPool, format!("no pool found: {cause}; check that disk or server, and `dmesg`")),
    }
}

/// Making a pool is advised only if every directory was read, and none has a trace of one.
fn explain_no_pool(labelled: &[Labelled], unreadable: &[Error], passed_over: &[String]) -> Error {
    let failed_with = |kind| unreadable.iter().find(|error| error.kind() == kind);
    if let Some(cause) = failed_with(Kind::PermissionDenied).or(failed_with(Kind::Io)) {
        return unreachable(cause);
    }
    if !labelled.is_empty() {
        return Error::new(Kind::NoPool, "no pool found: every label is damaged; name the pool's other disks too");
    }
    if let Some(cause) = unreadable.first() {
        return unreachable(cause);
    }
    let first = passed_over.first().map_or("no directory is named", String::as_str);
    Error::new(
        Kind::NoPool,
        format!("no pool found: {first}. If the disks are not mounted, mount them; `batchfs create` makes a new pool"),
    )
}

impl Survey {
    pub(super) fn of(queues: &[Arc<DiskQueue>]) -> Result<Self> {
        let mut pool = None;
        let mut disks: Vec<Labelled> = Vec::new();
        let mut passed_over = Vec::new();
        let mut unreadable = Vec::new();
        for (queue, found) in queues.iter().zip(read_all(queues)) {
            let path = shown(&queue.path);
            let found = match found {
                Ok(found) => found,
                Err(error) => {
                    let cause = format!("{path} cannot be read: {error}");
                    unreadable.push(Error::new(Kind::of_io(&error), cause.clone()));
                    passed_over.push(cause);
                    continue;
                }
            };
            if let Some((version, features)) = found.newer {
                return Err(Error::refused(format!(
                    "{path} has a newer format (version {version}, features {features:#x}) than this batchfs reads (version {}); upgrade batchfs",
                    label::FORMAT_VERSION
                )));
            }
            let Some((of_pool, id)) = found.identity else {
                passed_over.push(format!("{path} has no batchfs label, and is left untouched"));
                continue;
            };
            if *pool.get_or_insert(of_pool) != of_pool {
                let first = shown(&disks[0].queue.path);
                return Err(Error::refused(format!(
                    "{first} and {path} belong to two different pools; name the disks of one pool only"
                )));
            }
            if let Some(twin) = disks.iter().find(|disk| disk.id == id) {
                let twin = shown(&twin.queue.path);
                return Err(Error::refused(format!(
                    "{twin} and {path} are both disk {id}; one is a copy, so leave it out"
                )));
            }
            disks.push(Labelled { queue: Arc::clone(queue), id, found, stamp: None });
        }
        disks.sort_by_key(|disk| disk.id);
        let (Some(pool), Some(membership)) = (pool, elect(&mut disks)) else {
            return Err(explain_no_pool(&disks, &unreadable, &passed_over));
        };
        let proposals = disks.iter().filter_map(|disk| disk.found.proposed.as_ref());
        let last_epoch = proposals.map(|proposal| proposal.stamp.epoch).fold(membership.stamp.epoch, u32::max);
        let mut survey = Self { pool, membership, last_epoch, disks, passed_over };
        survey.reconcile()?;
        Ok(survey)
    }

    /// Refuses disks that were written apart, and brings the membership up to date with the rest.
    fn reconcile(&mut self) -> Result<()> {
        let membership = &mut self.membership;
        self.disks.retain(|disk| {
            let known = membership.member(disk.id).is_some();
            if !known {
                self.passed_over.push(format!(
                    "{} is no longer a member of the pool, and is left untouched",
                    shown(&disk.queue.path)
                ));
            }
            known
        });
        drop_stray_proposals(&mut self.disks, membership);
        let (theirs, ours): (Vec<_>, Vec<_>) = self.disks.iter().partition(|disk| is_apart(disk, membership));
        if !theirs.is_empty() {
            let list =
                |disks: Vec<&Labelled>| disks.iter().map(|disk| shown(&disk.queue.path)).collect::<Vec<_>>().join(", ");
            return Err(Error::refused(format!(
                "these disks were written apart and cannot be merged: [{}] and [{}]. Nothing was changed. Mount the set to keep writable, and the other elsewhere with -o ro. Copy across what you want; only then empty the other's directories and replace them",
                list(ours),
                list(theirs)
            )));
        }
        // A proposal that no disk here confirmed may still have been confirmed by an absent one.
        let open_proposals = self.disks.iter().filter_map(|disk| disk.found.proposed.as_ref());
        for proposal in open_proposals.filter(|proposal| proposal.stamp > self.membership.stamp).collect::<Vec<_>>() {
            for (offered, member) in
                proposal.members.iter().flat_map(|member| member.offered.iter().map(|&stamp| (stamp, member.id)))
            {
                if let Some(member) = self.membership.member_mut(member).filter(|member| !member.may_hold(offered)) {
                    member.offered.push(offered);
                }
            }
        }
        for disk in &self.disks {
            if let Some((stamp, member)) = disk.stamp.zip(self.membership.member_mut(disk.id)) {
                member.settle(stamp);
            }
        }
        Ok(())
    }
}

/// The newest confirmed membership. If a disk's confirmed copy is damaged, its proposed copy stands
/// in, unless another disk shows that the proposal was never put in force.
fn elect(disks: &mut [Labelled]) -> Option<Membership> {
    let unconfirmed = |found: &Found| match (&found.proposed, &found.confirmed) {
        (Some(proposed), Some(confirmed)) if proposed.stamp != confirmed.stamp => Some(proposed.stamp),
        _ => None,
    };
    let mut abandoned: Vec<Stamp> = disks.iter().filter_map(|disk| unconfirmed(&disk.found)).collect();
    let proposals = disks.iter().filter_map(|disk| disk.found.proposed.as_ref());
    let incomplete = proposals.filter(|proposal| disks.iter().any(|disk| has_missed(disk, proposal)));
    abandoned.extend(incomplete.map(|proposal| proposal.stamp));
    let any_confirmed = disks.iter().any(|disk| disk.found.confirmed.is_some());
    let mut newest: Option<&Membership> = None;
    for disk in disks {
        // A newcomer has no confirmed copy to begin with, so its absence there proves nothing.
        let is_new =
            |proposal: &Membership| any_confirmed && proposal.member(disk.id).is_none_or(|member| member.settled == 0);
        let stand_in =
            disk.found.proposed.as_ref().filter(|proposal| !abandoned.contains(&proposal.stamp) && !is_new(proposal));
        let membership = disk.found.confirmed.as_ref().or(stand_in);
        disk.stamp = membership.map(|membership| membership.stamp);
        if disk.stamp > newest.map(|membership| membership.stamp) {
            newest = membership;
        }
    }
    newest.cloned()
}

fn takes_part(disk: &Labelled, proposal: &Membership) -> bool {
    proposal.member(disk.id).is_some_and(|member| member.offered.contains(&proposal.stamp))
}

/// Whether a disk was to take part in a proposal, and never got it. Nothing is confirmed until all have.
fn has_missed(disk: &Labelled, proposal: &Membership) -> bool {
    takes_part(disk, proposal) && disk.found.proposed.as_ref().is_some_and(|own| own.stamp < proposal.stamp)
}

fn is_apart(disk: &Labelled, membership: &Membership) -> bool {
    disk.stamp.zip(membership.member(disk.id)).is_some_and(|(stamp, member)| !member.may_hold(stamp))
}

/// A proposal that stands in for a damaged label, and that `membership` has never heard of, shows no
/// split if one of its participants is on this side. That disk would have had to confirm it.
fn drop_stray_proposals(disks: &mut [Labelled], membership: &Membership) {
    for index in 0..disks.len() {
        let Found { proposed: Some(proposal), confirmed: None, .. } = &disks[index].found else { continue };
        let refutes = |other: &Labelled| {
            takes_part(other, proposal) && other.found.confirmed.is_some() && !is_apart(other, membership)
        };
        if is_apart(&disks[index], membership) && disks.iter().any(refutes) {
            disks[index].stamp = None;
        }
    }
}
