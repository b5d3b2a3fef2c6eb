//! Who belongs to a pool, as of one epoch.

use crate::base::text::printable;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub [u8; 16]);

impl fmt::Display for PoolId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// Never given to a second disk of the same pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct DiskId(pub u32);

impl fmt::Display for DiskId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// An epoch, with a random part that tells apart two histories that reached the same number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub epoch: u32,
    pub nonce: u32,
}

impl Stamp {
    pub(crate) fn bits(self) -> u64 {
        u64::from(self.epoch) << 32 | u64::from(self.nonce)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum MemberState {
    Staying,
    /// Its shards are moving to any disk that has room.
    Removed,
    /// Its shards are moving to this disk.
    ReplacedBy(DiskId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub id: DiskId,
    /// Where it was last seen. For people only: disks are found by their labels.
    pub path: Vec<u8>,
    pub domain: Option<String>,
    pub state: MemberState,
    /// The last epoch that the disk is known to have confirmed.
    pub settled: u32,
    /// Later epochs of this history that it may have confirmed.
    pub offered: Vec<Stamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Domain<'a> {
    Named(&'a str),
    /// A disk in no named domain fails alone.
    Alone(DiskId),
}

impl Member {
    pub(crate) fn failure_domain(&self) -> Domain<'_> {
        self.domain.as_deref().map_or(Domain::Alone(self.id), Domain::Named)
    }

    pub(crate) fn stays(&self) -> bool {
        self.state == MemberState::Staying
    }

    /// False if a disk that confirmed `stamp` was written apart from this history.
    pub(crate) fn may_hold(&self, stamp: Stamp) -> bool {
        stamp.epoch <= self.settled || self.offered.contains(&stamp)
    }

    pub(crate) fn settle(&mut self, stamp: Stamp) {
        self.settled = self.settled.max(stamp.epoch);
        self.offered.retain(|offer| offer.epoch > stamp.epoch);
    }
}

impl fmt::Display for Member {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} (disk {})", printable(&self.path), self.id)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub stamp: Stamp,
    /// The tolerance of new stripes, for messages when the metadata cannot be read.
    pub tolerance: u32,
    pub next_disk: u32,
    /// Under `fixed` placement their order is the map from slots to disks.
    pub members: Vec<Member>,
    /// The disks that hold this epoch's metadata.
    pub mirrors: Vec<DiskId>,
}

impl Membership {
    pub(crate) fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub(crate) fn member_mut(&mut self, id: DiskId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    pub(crate) fn staying(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.stays())
    }

    /// The most slots that one domain must take when a stripe is spread as evenly as can be.
    pub(crate) fn crowding(&self, width: usize) -> usize {
        crowding(&count_by_domain(self.staying()), width)
    }

    /// The disk of each slot under `fixed` placement.
    pub(super) fn fixed_map(&self, width: usize) -> Vec<DiskId> {
        let disks = self.staying().map(|member| (member.id, member.failure_domain()));
        first_fitting(disks, width, self.crowding(width))
    }

    /// The most of `disks` that share a domain.
    pub(crate) fn crowding_of(&self, disks: &[DiskId]) -> u32 {
        let members = self.members.iter().filter(|member| disks.contains(&member.id));
        count_by_domain(members).into_iter().max().unwrap_or(1) as u32
    }
}

pub(crate) fn crowding(domain_sizes: &[usize], width: usize) -> usize {
    (1..width).find(|&most| domain_sizes.iter().map(|&size| size.min(most)).sum::<usize>() >= width).unwrap_or(width)
}

pub(crate) fn count_by_domain<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<usize> {
    let mut counts = BTreeMap::new();
    for member in members {
        *counts.entry(member.failure_domain()).or_insert(0) += 1;
    }
    counts.into_values().collect()
}

/// The first `width` disks that do not crowd a domain.
pub(super) fn first_fitting<'a>(
    disks: impl Iterator<Item = (DiskId, Domain<'a>)>,
    width: usize,
    crowding: usize,
) -> Vec<DiskId> {
    let mut chosen = Vec::new();
    let mut taken = BTreeMap::new();
    for (id, domain) in disks {
        let count = taken.entry(domain).or_insert(0);
        if *count < crowding && chosen.len() < width {
            *count += 1;
            chosen.push(id);
        }
    }
    chosen
}
