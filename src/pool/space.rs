//! How much each disk has to give, and how much the pool can take.

use super::attached::AttachedDisk;
use super::contents::{Contents, Placement, Settings};
use super::members::Members;
use super::membership::{DiskId, Domain, Member, Membership};
use super::segment::BYTES_MAX;
use crate::base::error::Tolerate;
use crate::code::Layout;
use crate::disk::frame::{STORED_UNIT, UNIT};
use crate::disk::{Condition, Inodes};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

const MEASURE_PATIENCE: Duration = Duration::from_millis(500);
const SHARD_BYTES: u64 = 2 << 20;
/// On small disks, shards and the journal shrink to this fraction of the smallest disk.
const SHARDS_PER_DISK_MIN: u64 = 128;
const SHARD_BYTES_MIN: u64 = 64 << 10;
const JOURNAL_BYTES: u64 = 16 << 20;
/// The inodes that each disk keeps for runs, journals, labels, folders and the cleaner.
const INODES_KEPT: u64 = 16;
/// Where inodes are scarce, shards grow so that these run out no sooner than the bytes, but only to
/// this fraction of the disk.
const SHARDS_PER_SCARCE_DISK_MIN: u64 = 20;
/// One part in this many of the pool is never promised to files, so that the cleaner can gain.
const SLACK_PARTS: u64 = 64;
/// A record is stored once on a mirror, and every disk keeps room for two more copies.
const RECORD_COPIES: u64 = 3;

/// One member's share of the space on its device.
#[derive(Clone, Debug)]
pub(super) struct Share<'a> {
    pub id: DiskId,
    pub domain: Domain<'a>,
    pub condition: Option<Condition>,
    pub free: u64,
    pub total: u64,
    inodes: Option<Inodes>,
}

/// The sizes that follow from the smallest disk and from the layout.
struct Sizes {
    /// The bytes of each role in a full segment, and what a shard of them takes on a disk.
    role: u64,
    shard: u64,
    journal: u64,
}

impl Sizes {
    fn of(shares: &[Share<'_>], settings: &Settings) -> Self {
        let smallest = shares.iter().map(|share| share.total).filter(|&total| total > 0).min().unwrap_or(u64::MAX);
        let grain = (smallest / SHARDS_PER_DISK_MIN).max(SHARD_BYTES_MIN);
        let block = u64::from(settings.block);
        let per_inode =
            |share: &Share<'_>| Some(share.total / share.inodes?.total.saturating_sub(2 * INODES_KEPT).max(1));
        // A quarter more, since a commit can end a segment early.
        let scarce = shares.iter().filter_map(per_inode).max().unwrap_or(0) / 4 * 5;
        let mut wanted = grain.min(SHARD_BYTES.max(block));
        if scarce > wanted {
            wanted = wanted.max(scarce.next_multiple_of(block).min(smallest / SHARDS_PER_SCARCE_DISK_MIN));
        }
        let folded = settings.shape.roles.iter().map(Vec::len).max().unwrap_or(1) as u64;
        let role = (wanted / folded).min(BYTES_MAX / settings.shape.data_blocks() as u64).max(UNIT as u64);
        let step = if role >= block { block } else { UNIT as u64 };
        let role = role / step * step;
        Self { role, shard: role * folded / UNIT as u64 * STORED_UNIT as u64, journal: grain.min(JOURNAL_BYTES) }
    }

    /// What is left of free bytes for shards, whose files take whole blocks.
    fn usable(&self, free: u64) -> u64 {
        (u128::from(free) * u128::from(self.shard) / u128::from(self.shard.next_multiple_of(UNIT as u64))) as u64
    }

    /// The cleaner gains only by whole units, so small shards need more slack.
    fn slack_parts(&self) -> u64 {
        (self.role / UNIT as u64).clamp(16, SLACK_PARTS)
    }
}

impl Share<'_> {
    fn readable(&self) -> bool {
        self.condition.is_some_and(Condition::readable)
    }
}

/// Works from the disks' latest measurements, and keeps nothing of its own.
pub(crate) struct Capacity {
    members: Arc<Members>,
    contents: Arc<Contents>,
}

impl Capacity {
    pub(super) fn new(members: &Arc<Members>, contents: &Arc<Contents>) -> Self {
        Self { members: Arc::clone(members), contents: Arc::clone(contents) }
    }

    /// Asks every readable disk for its space again.
    pub(crate) fn measure(&self) {
        let start = |attached: &AttachedDisk| {
            let queue = Arc::clone(&attached.queue);
            attached.queue.probe(move |disk| queue.measure_space(disk))
        };
        let pending: Vec<_> = self.members.readable_disks().iter().map(start).collect();
        let deadline = Instant::now() + MEASURE_PATIENCE;
        for space in pending {
            space.wait_until(deadline).transpose().tolerate("measuring a disk");
        }
    }

    /// The shares of the members that stay. Directories on one device divide its free space so
    /// that they would all end up holding the same.
    pub(super) fn shares<'a>(&self, membership: &'a Membership) -> Vec<Share<'a>> {
        let totals = self.contents.totals();
        let mut shares = Vec::new();
        let mut devices = BTreeMap::<u64, (_, Vec<usize>)>::new();
        let share = |member: &'a Member, condition| Share {
            id: member.id,
            domain: member.failure_domain(),
            condition,
            free: 0,
            total: 0,
            inodes: None,
        };
        for member in membership.staying() {
            let attached = self.members.attached(member.id);
            let condition = attached.as_ref().map(|attached| attached.queue.condition());
            if let Some(measured) = attached
                .and_then(|attached| attached.queue.space())
                .filter(|_| condition.is_some_and(Condition::readable))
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
            let used: Vec<u64> = sharers.iter().map(|&index| totals.disk(shares[index].id).bytes).collect();
            let needs = |level: u64| used.iter().map(|&used| level.saturating_sub(used)).fold(0, u64::saturating_add);
            let level = largest(space.free.saturating_add(used.iter().sum()), |level| needs(level) <= space.free);
            for (&index, used) in sharers.iter().zip(&used) {
                shares[index].free = level.saturating_sub(*used);
                let each = |whole: u64| whole / sharers.len() as u64;
                shares[index].total = each(space.total);
                shares[index].inodes =
                    space.inodes.map(|inodes| Inodes { free: each(inodes.free), total: each(inodes.total) });
            }
        }
        // Each shard takes an inode, and some are not full.
        let shard = Sizes::of(&shares, &self.contents.settings()).shard / 8 * 7;
        for share in &mut shares {
            if let Some(inodes) = share.inodes {
                share.free = share.free.min(inodes.free.saturating_sub(INODES_KEPT).saturating_mul(shard));
            }
        }
        shares
    }

    /// The sizes that follow from the disks, given that the metadata takes `metadata` bytes a copy.
    pub(crate) fn budget(&self, metadata: u64) -> Budget {
        let (membership, settings) = (self.members.membership(), self.contents.settings());
        let mut shares = self.shares(&membership);
        let sizes = Sizes::of(&shares, &settings);
        // The cleaner needs room for a shard or two. A mirror needs it for a journal, the records
        // that delete everything, and a compaction; any other disk needs it to become a mirror.
        let reserve = 2 * sizes.shard + 2 * sizes.journal + 2 * metadata;
        for share in &mut shares {
            share.free = sizes.usable(share.free.saturating_sub(reserve));
        }
        let layout = &settings.shape.layout;
        let blocks = settings.shape.data_blocks() as u64;
        let disks = if settings.placement == Placement::Fixed { layout.width } else { shares.len() } as u64;
        Budget {
            segment: (sizes.role * blocks).min(BYTES_MAX) as usize,
            journal: sizes.journal,
            room: capacity(&shares, &membership, layout, settings.placement),
            slack_parts: sizes.slack_parts(),
            record_cost: (RECORD_COPIES * disks * blocks).div_ceil(layout.code.blocks() as u64),
        }
    }

    /// What the staying members of `membership` could hold under `settings` if the pool's data were gone.
    pub(crate) fn capacity_when_empty(&self, membership: &Membership, settings: &Settings) -> u64 {
        self.capacity_for(membership, &settings.shape.layout, settings.placement)
    }

    pub(crate) fn capacity_for(&self, membership: &Membership, layout: &Layout, placement: Placement) -> u64 {
        let totals = self.contents.totals();
        let mut shares = self.shares(membership);
        let sizes = Sizes::of(&shares, &self.contents.settings());
        let reserve = 2 * sizes.shard + 2 * sizes.journal;
        for share in &mut shares {
            share.free = sizes.usable((share.free + totals.disk(share.id).bytes).saturating_sub(reserve));
        }
        let bytes = capacity(&shares, membership, layout, placement);
        bytes - bytes / sizes.slack_parts()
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
    /// One part in this many of the pool is left to the cleaner.
    pub slack_parts: u64,
    /// The bytes of `room` that one byte of metadata takes away.
    pub record_cost: u64,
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
fn capacity(shares: &[Share<'_>], membership: &Membership, layout: &Layout, placement: Placement) -> u64 {
    let crowding = membership.crowding(layout.width) as u64;
    let map = (placement == Placement::Fixed).then(|| membership.fixed_map(layout.width));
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
