//! Starting a new epoch: propose it on every disk, write its metadata, confirm it on every disk.
//!
//! Invariants:
//! - Nothing is acknowledged under an epoch until all its participants have confirmed it, and nothing
//!   of the epoch before is deleted until then. So whichever of the two a later mount sees is whole.
//! - No id is given out before this mount's first proposal is on the disks.

use super::attached::AttachedDisk;
use super::contents::Contents;
use super::label::{self, Label};
use super::members::{Census, Members, Standing};
use super::membership::{DiskId, Member, Membership, Stamp};
use super::redundancy::Redundancy;
use super::split::Strangers;
use crate::base::error::{Error, Result, Tolerate};
use crate::disk::reserve::{self, Draw};
use crate::disk::{Condition, Pending, Priority, store};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Ids are an epoch above a counter, so those of two mounts cannot meet.
const COUNTER_BITS: u32 = 36;
const EPOCH_MAX: u32 = (1 << (64 - COUNTER_BITS)) - 1;

pub(crate) struct Epochs {
    members: Arc<Members>,
    contents: Arc<Contents>,
    redundancy: Redundancy,
    strangers: Arc<Strangers>,
    /// Part of every stamp that this mount makes.
    nonce: u32,
    history: Mutex<History>,
    /// Zero until the first proposal.
    next_id: AtomicU64,
}

struct History {
    /// The highest epoch that any disk may have heard of.
    last_epoch: u32,
    /// Nothing until this mount has put an epoch in force.
    in_force: Option<InForce>,
}

struct InForce {
    basis: Basis,
    /// The disks that could not take a label or the metadata, mostly for being full.
    left_out: BTreeSet<DiskId>,
}

/// Everything that an epoch depends on. When it changes, a new epoch is due.
#[derive(Clone, PartialEq, Eq)]
struct Basis {
    standing: Standing,
    /// Another tolerance calls for another number of metadata mirrors.
    settings_changes: u64,
}

/// The disks that let an attempt down, and are left out of the next.
#[derive(Default)]
pub(crate) struct ExcludedDisks {
    no_label: BTreeSet<DiskId>,
    pub no_metadata: BTreeSet<DiskId>,
}

pub(crate) struct Proposal {
    pub membership: Membership,
    participants: Vec<AttachedDisk>,
    basis: Basis,
}

impl Epochs {
    /// `before` has the highest epoch before this mount, and the nonce for its own.
    pub(super) fn new(
        members: &Arc<Members>,
        contents: &Arc<Contents>,
        strangers: &Arc<Strangers>,
        before: Stamp,
    ) -> Self {
        Self {
            members: Arc::clone(members),
            contents: Arc::clone(contents),
            redundancy: Redundancy::new(members, contents),
            strangers: Arc::clone(strangers),
            nonce: before.nonce,
            history: History { last_epoch: before.epoch, in_force: None }.into(),
            next_id: 0.into(),
        }
    }

    /// Whether commits may still be acknowledged under the current epoch.
    pub(crate) fn holds(&self) -> bool {
        let now = Basis { standing: self.members.standing(), settings_changes: self.contents.settings_changes() };
        self.history.lock().in_force.as_ref().is_some_and(|in_force| in_force.basis == now)
    }

    /// A new epoch is also due when a disk that the last one left out can take part again.
    pub(crate) fn is_due(&self) -> bool {
        let left_out = self.history.lock().in_force.as_ref().map(|in_force| in_force.left_out.clone());
        let has_recovered = left_out.iter().flatten().any(|&id| self.members.condition(id) == Some(Condition::Online));
        has_recovered || !self.holds()
    }

    /// Whether this mount has proposed an epoch, and so has ids of its own.
    pub(crate) fn has_ids(&self) -> bool {
        self.next_id.load(Ordering::Relaxed) != 0
    }

    /// A number that no run, shard set or segment of this pool has had, or will have again.
    pub(crate) fn fresh_id(&self) -> u64 {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        assert!(id != 0, "an id was asked for before this mount had an epoch");
        id
    }

    /// The first step. Nothing if a disk failed, in which case `excluded` has grown.
    pub(crate) fn propose(&self, excluded: &mut ExcludedDisks) -> Result<Option<Proposal>> {
        self.strangers.require_up_to_date()?;
        let settings_changes = self.contents.settings_changes();
        let Census { mut membership, writable: mut participants, standing } = self.members.census();
        participants.retain(|attached| !excluded.no_label.contains(&attached.id));
        // Labels land in any order. This makes that so for simulated disks too.
        fastrand::shuffle(&mut participants);
        let stamp = Stamp { epoch: self.next_epoch()?, nonce: self.nonce };

        let takes_part = |member: &Member| participants.iter().any(|attached| attached.id == member.id);
        let candidates = participants.iter().filter(|attached| !excluded.no_metadata.contains(&attached.id));
        // One copy more than is needed, since most losses just past the tolerance still decode.
        let wanted = self.redundancy.highest_tolerance(&membership) + 2;
        membership.mirrors = choose_mirrors(&membership, candidates.collect(), wanted);
        // Where the disks have no room for that many, enough to match what the data still survives.
        let margin = self.redundancy.margin(|member, _| !takes_part(member));
        if margin < 0 || membership.mirrors.len() as i64 <= margin {
            return Err(self.redundancy.too_few_writable());
        }
        membership.stamp = stamp;
        membership.tolerance = self.contents.settings().shape.layout.tolerance as u32;
        for member in membership.members.iter_mut().filter(|member| takes_part(member)) {
            member.offered.push(stamp);
        }

        let proposal = Proposal { membership, participants, basis: Basis { standing, settings_changes } };
        if !self.write_labels(&proposal, label::PROPOSED, excluded) {
            return Ok(None);
        }
        // The random start keeps apart even the ids of two histories that share an epoch.
        let first_id = u64::from(stamp.epoch) << COUNTER_BITS | fastrand::u64(..1 << 20) << 14;
        if !self.has_ids() {
            self.next_id.store(first_id, Ordering::Relaxed);
        }
        Ok(Some(proposal))
    }

    fn next_epoch(&self) -> Result<u32> {
        let mut history = self.history.lock();
        if history.last_epoch >= EPOCH_MAX {
            return Err(Error::io(
                "the pool has used up its epochs; mount it with -o ro and copy the files to a new pool",
            ));
        }
        history.last_epoch += 1;
        Ok(history.last_epoch)
    }

    /// The last step. False if a disk failed, in which case `excluded` has grown.
    pub(crate) fn confirm(&self, proposal: &Proposal, excluded: &mut ExcludedDisks) -> bool {
        let stamp = proposal.membership.stamp;
        let all_confirmed = self.write_labels(proposal, label::CONFIRMED, excluded);
        self.members.record_epoch(|membership| {
            for attached in &proposal.participants {
                match membership.member_mut(attached.id) {
                    Some(member) if excluded.no_label.contains(&attached.id) => member.offered.push(stamp),
                    Some(member) => member.settle(stamp),
                    None => {}
                }
            }
            membership.stamp = stamp;
            membership.mirrors.clone_from(&proposal.membership.mirrors);
        });
        let left_out = excluded.no_label.union(&excluded.no_metadata).copied().collect();
        self.history.lock().in_force = all_confirmed.then(|| InForce { basis: proposal.basis.clone(), left_out });
        all_confirmed
    }

    fn write_labels(&self, proposal: &Proposal, name: &'static str, excluded: &mut ExcludedDisks) -> bool {
        let start = |attached: &AttachedDisk| {
            let label =
                Label { pool: self.members.pool_id(), disk: attached.id, membership: proposal.membership.clone() };
            let bytes = label.to_bytes();
            attached.write(Priority::Urgent, bytes.len(), move |disk| {
                reserve::drawing_on(disk, Draw::All, || store::replace(disk, name, &bytes))
            })
        };
        let pending: Vec<Pending<()>> = proposal.participants.iter().map(start).collect();
        let mut all_written = true;
        for (attached, written) in proposal.participants.iter().zip(pending) {
            if written.wait().tolerate(format_args!("disk {}: writing {name}", attached.id)).is_none() {
                excluded.no_label.insert(attached.id);
                all_written = false;
            }
        }
        all_written
    }
}

/// Sound disks first, spread over the domains, and among those the ones that are mirrors already.
fn choose_mirrors(membership: &Membership, mut candidates: Vec<&AttachedDisk>, wanted: usize) -> Vec<DiskId> {
    let mut chosen: Vec<DiskId> = Vec::new();
    let domain = |id| membership.member(id).map(Member::failure_domain);
    while chosen.len() < wanted {
        let rank = |attached: &AttachedDisk| {
            let neighbours = chosen.iter().filter(|&&other| domain(other) == domain(attached.id)).count();
            let leaving = !membership.member(attached.id).is_some_and(Member::stays);
            let free = attached.queue.space().map_or(0, |(_, space)| space.free);
            (
                neighbours,
                leaving,
                attached.queue.condition(),
                !membership.mirrors.contains(&attached.id),
                std::cmp::Reverse(free),
                attached.id,
            )
        };
        let Some(best) = (0..candidates.len()).min_by_key(|&index| rank(candidates[index])) else { break };
        chosen.push(candidates.remove(best).id);
    }
    chosen
}
