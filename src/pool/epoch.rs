//! Starting a new epoch: propose it on every disk, write its metadata, confirm it on every disk.
//!
//! Nothing is acknowledged under an epoch until all its participants have confirmed it, and nothing
//! of the epoch before is deleted until then. So whichever of the two a later mount sees, it is whole.

use super::label::{self, Label};
use super::membership::{DiskId, Member, Membership, Stamp};
use super::{AttachedDisk, Members, Pool};
use crate::base::error::{Error, Kind, Result};
use crate::disk::{Condition, Pending, Priority, reserve, store};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering;

/// Ids are an epoch above a counter, so those of two mounts cannot meet.
const COUNTER_BITS: u32 = 36;
const EPOCH_MAX: u32 = (1 << (64 - COUNTER_BITS)) - 1;

/// Everything that an epoch depends on. When it changes, a new epoch is due.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Standing {
    edits: u64,
    writable: Vec<DiskId>,
}

impl Standing {
    fn of(members: &Members) -> Self {
        let writable = members.attached_disks.values().filter(|attached| attached.queue.condition().writable());
        Self { edits: members.edits, writable: writable.map(|attached| attached.id).collect() }
    }
}

/// What the current epoch recorded.
pub(super) struct Recorded {
    standing: Standing,
    /// The disks that could not take a label or the metadata, mostly for being full.
    left_out: BTreeSet<DiskId>,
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
    standing: Standing,
}

impl Pool {
    /// Whether commits may still be acknowledged under the current epoch.
    pub(crate) fn epoch_holds(&self) -> bool {
        let members = self.members.read();
        members.recorded.as_ref().is_some_and(|recorded| recorded.standing == Standing::of(&members))
    }

    /// A new epoch is also due when a disk that the last one left out can take part again.
    pub(crate) fn epoch_is_due(&self) -> bool {
        let has_recovered = {
            let members = self.members.read();
            let mut left_out = members.recorded.iter().flat_map(|recorded| &recorded.left_out);
            left_out.any(|&id| members.condition(id) == Some(Condition::Online))
        };
        has_recovered || !self.epoch_holds()
    }

    /// Whether this mount has proposed an epoch, and so has ids of its own.
    pub(crate) fn has_ids(&self) -> bool {
        self.next_id.load(Ordering::Relaxed) != 0
    }

    /// The first step. Nothing if a disk failed, in which case `excluded` has grown.
    pub(crate) fn propose(&self, excluded: &mut ExcludedDisks) -> Result<Option<Proposal>> {
        self.require_up_to_date()?;
        let mut members = self.members.write();
        let standing = Standing::of(&members);
        let willing = standing.writable.iter().filter(|id| !excluded.no_label.contains(id));
        let mut participants: Vec<AttachedDisk> =
            willing.filter_map(|id| members.attached_disks.get(id).cloned()).collect();
        // Labels land in any order. This makes that so for simulated disks too.
        fastrand::shuffle(&mut participants);
        let mut membership = members.membership.clone();
        let epoch = members.last_epoch.saturating_add(1);
        if epoch > EPOCH_MAX {
            return Err(Error::io(
                "the pool has used up its epochs; mount it with -o ro and copy the files to a new pool",
            ));
        }
        members.last_epoch = epoch;
        drop(members);

        let takes_part = |member: &Member| participants.iter().any(|attached| attached.id == member.id);
        let tolerance = self.exposures(&membership).into_iter().map(|(tolerance, _)| tolerance).max().unwrap_or(0);
        let candidates = participants.iter().filter(|attached| !excluded.no_metadata.contains(&attached.id));
        // One copy more than is needed, since most losses just past the tolerance still decode.
        membership.mirrors = choose_mirrors(&membership, candidates.collect(), tolerance + 2);
        // Where the disks have no room for that many, enough to match what the data still survives.
        let margin = self.margin(|member, _| !takes_part(member));
        if margin < 0 || membership.mirrors.len() as i64 <= margin {
            return Err(self.too_few_writable());
        }
        membership.stamp = Stamp { epoch, nonce: self.tenancy.nonce };
        membership.tolerance = self.settings().shape.layout.tolerance as u32;
        let stamp = membership.stamp;
        membership.members.iter_mut().filter(|member| takes_part(member)).for_each(|member| member.offered.push(stamp));

        let proposal = Proposal { membership, participants, standing };
        if !self.write_labels(&proposal, label::PROPOSED, excluded) {
            return Ok(None);
        }
        // The random start keeps apart even the ids of two histories that share an epoch.
        let first_id = u64::from(epoch) << COUNTER_BITS | fastrand::u64(..1 << 20) << 14;
        let _ = self.next_id.compare_exchange(0, first_id, Ordering::Relaxed, Ordering::Relaxed);
        Ok(Some(proposal))
    }

    /// The last step. False if a disk failed, in which case `excluded` has grown.
    pub(crate) fn confirm(&self, proposal: &Proposal, excluded: &mut ExcludedDisks) -> bool {
        let stamp = proposal.membership.stamp;
        let all_confirmed = self.write_labels(proposal, label::CONFIRMED, excluded);
        let mut members = self.members.write();
        for attached in &proposal.participants {
            match members.membership.member_mut(attached.id) {
                Some(member) if excluded.no_label.contains(&attached.id) => member.offered.push(stamp),
                Some(member) => member.settle(stamp),
                None => {}
            }
        }
        members.membership.stamp = stamp;
        members.membership.mirrors.clone_from(&proposal.membership.mirrors);
        let left_out = excluded.no_label.union(&excluded.no_metadata).copied().collect();
        members.recorded = all_confirmed.then(|| Recorded { standing: proposal.standing.clone(), left_out });
        all_confirmed
    }

    fn write_labels(&self, proposal: &Proposal, name: &'static str, excluded: &mut ExcludedDisks) -> bool {
        let start = |attached: &AttachedDisk| {
            let bytes = Label { pool: self.id, disk: attached.id, membership: proposal.membership.clone() }.to_bytes();
            attached.write(Priority::Urgent, bytes.len(), move |disk| {
                reserve::drawing_on(disk, || store::replace(disk, name, &bytes))
            })
        };
        let pending: Vec<Pending<()>> = proposal.participants.iter().map(start).collect();
        let before = excluded.no_label.len();
        let outcomes = proposal.participants.iter().zip(pending);
        excluded.no_label.extend(outcomes.filter_map(|(attached, written)| written.wait().err().map(|_| attached.id)));
        excluded.no_label.len() == before
    }

    pub(super) fn too_few_writable(&self) -> Error {
        if self.margin(|_, condition| !condition.is_some_and(Condition::writable)) >= 0 {
            Error::new(Kind::NoSpace, "too many disks are full; free some space on them")
        } else {
            Error::io("more disks are missing or refuse writes than the pool tolerates")
        }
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
