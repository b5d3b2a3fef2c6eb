//! How much each disk has to give, and how much the pool can take.

use super::roster::{DiskId, Domain, Member, Roster};
use super::segment::BYTES_MAX;
use super::{Placement, Policy, Pool, placement};
use crate::code::Layout;
use crate::disk::Condition;
use crate::disk::frame::{STORED_UNIT, UNIT};
use std::collections::BTreeMap;

const SHARD_BYTES: u64 = 2 << 20;
/// On small disks, shards and the journal shrink to this fraction of the smallest disk.
const SHARDS_PER_DISK_MIN: u64 = 128;
const SHARD_BYTES_MIN: u64 = 64 << 10;
const JOURNAL_BYTES: u64 = 16 << 20;

/// One member's share of the space on its device.
#[derive(Clone, Debug)]
pub(super) struct Share<'a> {
    pub id: DiskId,
    pub domain: Domain<'a>,
    pub condition: Option<Condition>,
    pub free: u64,
    pub total: u64,
}

impl Share<'_> {
    fn readable(&self) -> bool {
        self.condition.is_some_and(Condition::readable)
    }
}

impl Pool {
    /// The shares of the members that stay. Directories on one device divide its free space so
    /// that they would all end up holding the same.
    pub(super) fn shares<'a>(&self, roster: &'a Roster) -> Vec<Share<'a>> {
        let tally = self.tally();
        let mut shares = Vec::new();
        let mut devices = BTreeMap::<u64, (_, Vec<usize>)>::new();
        let share = |member: &'a Member, condition| Share {
            id: member.id,
            domain: member.failure_domain(),
            condition,
            free: 0,
            total: 0,
        };
        for member in roster.staying() {
            let seat = self.seat(member.id);
            let condition = seat.as_ref().map(|seat| seat.drive.condition());
            if let Some(measured) =
                seat.and_then(|seat| seat.drive.space()).filter(|_| condition.is_some_and(Condition::readable))
            {
                let (newest, sharers) = devices.entry(measured.1.device).or_insert((measured, Vec::new()));
                if measured.0 > newest.0 {
                    *newest = measured;
                }
                sharers.push(shares.len());
            }
            shares.push(share(member, condition));
        }
        for ((_, space), sharers) in devices.into_values() {
            let used: Vec<u64> = sharers.iter().map(|&index| tally.disk(shares[index].id).bytes).collect();
            let needs = |level: u64| used.iter().map(|&used| level.saturating_sub(used)).fold(0, u64::saturating_add);
            let level = largest(space.free.saturating_add(used.iter().sum()), |level| needs(level) <= space.free);
            for (&index, used) in sharers.iter().zip(&used) {
                shares[index].free = level.saturating_sub(*used);
                shares[index].total = space.total / sharers.len() as u64;
            }
        }
        shares
    }

    fn grain(shares: &[Share<'_>]) -> u64 {
        let smallest = shares.iter().map(|share| share.total).filter(|&total| total > 0).min();
        (smallest.unwrap_or(u64::MAX) / SHARDS_PER_DISK_MIN).max(SHARD_BYTES_MIN)
    }

    /// The sizes that follow from the disks, given that the metadata takes `metadata` bytes a copy.
    pub(crate) fn budget(&self, metadata: u64) -> Budget {
        let (roster, policy) = (self.roster(), self.policy());
        let mut shares = self.shares(&roster);
        let grain = Self::grain(&shares);
        let journal = grain.min(JOURNAL_BYTES);
        let shard = grain.min(SHARD_BYTES.max(policy.block.into()));
        let blocks = policy.shape.data_blocks() as u64;
        let folded = policy.shape.roles.iter().map(Vec::len).max().unwrap_or(1) as u64;
        let role = (shard / folded).min(BYTES_MAX / blocks).max(UNIT as u64);
        let step = if role >= policy.block.into() { policy.block.into() } else { UNIT as u64 };
        // The cleaner needs room for a shard or two. A mirror needs it for a journal, the records
        // that delete everything, and a compaction; any other disk needs it to become a mirror.
        let reserve = 2 * shard + 2 * journal + 2 * metadata;
        shares.iter_mut().for_each(|share| share.free = share.free.saturating_sub(reserve));
        let room = capacity(&shares, &roster, &policy.shape.layout, policy.placement);
        Budget { segment: (role / step * step * blocks).min(BYTES_MAX) as usize, journal, room }
    }

    /// What the staying members of `roster` could hold under `policy` if the pool's data were gone.
    pub(crate) fn capacity_when_empty(&self, roster: &Roster, policy: &Policy) -> u64 {
        self.capacity_for(roster, &policy.shape.layout, policy.placement)
    }

    pub(crate) fn capacity_for(&self, roster: &Roster, layout: &Layout, placement: Placement) -> u64 {
        let tally = self.tally();
        let mut shares = self.shares(roster);
        let reserve = 4 * Self::grain(&shares).min(SHARD_BYTES);
        shares
            .iter_mut()
            .for_each(|share| share.free = (share.free + tally.disk(share.id).bytes).saturating_sub(reserve));
        capacity(&shares, roster, layout, placement)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Budget {
    /// The bytes in a full segment.
    pub segment: usize,
    /// How long the journal may grow.
    pub journal: u64,
    /// The bytes of files that can still be stored.
    pub room: u64,
}

/// The largest number up to `limit` that `fits`, which holds for every smaller one.
fn largest(limit: u64, fits: impl Fn(u64) -> bool) -> u64 {
    let (mut low, mut high) = (0, limit);
    while low < high {
        let middle = high - (high - low) / 2;
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    low
}

/// The most file bytes that any placement could store. If every slot is to take `x` bytes, a disk
/// can give at most `x` of them and a domain at most `crowding × x`.
fn capacity(shares: &[Share<'_>], roster: &Roster, layout: &Layout, placement: Placement) -> u64 {
    let crowding = roster.crowding(layout.width) as u64;
    let map = (placement == Placement::Fixed).then(|| placement::fixed_map(roster, layout.width));
    let mut domains = BTreeMap::<_, Vec<u64>>::new();
    for share in
        shares.iter().filter(|share| share.readable() && map.as_ref().is_none_or(|map| map.contains(&share.id)))
    {
        domains.entry(share.domain).or_default().push(share.free);
    }
    // Slots that fall to absent disks are written later, and take no space now.
    let slots = domains.values().map(|disks| (disks.len() as u64).min(crowding)).sum::<u64>().min(layout.width as u64);
    let offered = |x: u64| {
        domains.values().map(|disks| disks.iter().map(|&free| free.min(x)).sum::<u64>().min(crowding * x)).sum::<u64>()
    };
    let per_slot = largest(domains.values().flatten().sum::<u64>() / slots.max(1), |x| offered(x) >= slots * x);
    let roles = layout.code.blocks();
    let roles_on_disks = if map.is_some() { roles.next_multiple_of(layout.width) } else { roles };
    let data = u128::from(per_slot) * (layout.width * layout.code.data_blocks() * UNIT) as u128;
    (data / (roles_on_disks * STORED_UNIT) as u128) as u64
}
