//! A segment's record, and where each of its bytes lies.
//!
//! The bytes fill whole stripes, block by block. What is left makes one last stripe of smaller
//! blocks, so padding is under one unit for each data block.

use super::membership::{DiskId, PoolId};
use crate::base::error::{Error, Result};
use crate::code::Layout;
use crate::disk::frame::{STORED_UNIT, Salt, Span, UNIT};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

pub(crate) const BYTES_MAX: u64 = 32 << 20;
/// Shard sets whose ids differ only in these low bits share a folder.
const FOLDER_BITS: u32 = 14;

/// What extents point at. It stays the same when the segment is moved or reshaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct SegmentId(pub u64);

/// One encoding of a segment: the name of its shard files, and part of every checksum in them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct ShardSetId(pub u64);

impl ShardSetId {
    pub(crate) fn name(self) -> String {
        format!("data/{:x}/{:x}", self.folder(), self.0)
    }

    pub(crate) fn folder(self) -> u64 {
        self.0 >> FOLDER_BITS
    }

    pub(crate) fn in_folder(folder: u64) -> RangeInclusive<Self> {
        Self(folder << FOLDER_BITS)..=Self(folder << FOLDER_BITS | ((1 << FOLDER_BITS) - 1))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct LayoutId(pub u32);

/// A layout as the pool uses it. A slot is the part of a stripe that one disk holds.
#[derive(Debug)]
pub(crate) struct Shape {
    pub id: LayoutId,
    pub layout: Layout,
    /// The roles of each slot, in the order in which its shard file holds them.
    pub roles: Vec<Vec<usize>>,
}

impl Shape {
    pub(crate) fn new(id: LayoutId, layout: Layout) -> Arc<Self> {
        let mut roles = vec![Vec::new(); layout.width];
        for (role, &slot) in layout.fold.iter().enumerate() {
            roles[slot].push(role);
        }
        Arc::new(Self { id, layout, roles })
    }

    pub(crate) fn data_blocks(&self) -> usize {
        self.layout.code.data_blocks()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SegmentRecord {
    pub shard_set: ShardSetId,
    pub layout: LayoutId,
    pub len: u64,
    pub block: u32,
    /// The most slots in one failure domain.
    pub crowding: u32,
    /// The disk of each slot.
    pub disks: Vec<DiskId>,
    /// The slots whose shard is known to be absent or damaged.
    pub missing: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub id: SegmentId,
    pub record: SegmentRecord,
    pub shape: Arc<Shape>,
}

/// One file of a shard set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shard {
    pub disk: DiskId,
    pub set: ShardSetId,
}

/// A slot that is to be written to a disk, which may be the one that has it now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Move {
    pub slot: usize,
    pub to: DiskId,
}

/// Bytes of one block. `rows` counts from the start of the role, across its stripes.
#[derive(Clone, Debug)]
pub(crate) struct Piece {
    pub segment: Arc<Segment>,
    pub role: usize,
    pub rows: Range<u64>,
}

impl Piece {
    pub(crate) fn len(&self) -> u64 {
        self.rows.end - self.rows.start
    }
}

impl Segment {
    pub(crate) fn new(id: SegmentId, record: SegmentRecord, shape: Arc<Shape>) -> Result<Self> {
        let sound = record.disks.len() == shape.layout.width
            && (1..=BYTES_MAX).contains(&record.len)
            && record.block > 0
            && (record.block as usize).is_multiple_of(UNIT)
            && record.missing.iter().all(|&slot| slot < record.disks.len());
        if sound {
            Ok(Self { id, record, shape })
        } else {
            Err(Error::io(format!("the record of segment {:x} is malformed", id.0)))
        }
    }

    fn stripe_len(&self) -> u64 {
        u64::from(self.record.block) * self.shape.data_blocks() as u64
    }

    /// The rows that a stripe takes in every role.
    pub(crate) fn stripe_rows(&self, stripe: u64) -> Range<u64> {
        let block = u64::from(self.record.block);
        let left = self.record.len.saturating_sub(stripe * self.stripe_len());
        let height = left.div_ceil(self.shape.data_blocks() as u64).next_multiple_of(UNIT as u64).min(block);
        stripe * block..stripe * block + height
    }

    pub(crate) fn stripe_of_row(&self, row: u64) -> u64 {
        row / u64::from(self.record.block)
    }

    /// Where in the segment a row of a data role comes from.
    pub(super) fn offset_of(&self, role: usize, row: u64) -> u64 {
        let stripe = self.stripe_of_row(row);
        let rows = self.stripe_rows(stripe);
        stripe * self.stripe_len() + role as u64 * (rows.end - rows.start) + (row - rows.start)
    }

    /// The length of every role, in units.
    pub(crate) fn role_units(&self) -> u64 {
        self.stripe_rows((self.record.len - 1) / self.stripe_len()).end / UNIT as u64
    }

    pub(crate) fn shard_len(&self, slot: usize) -> u64 {
        self.shape.roles[slot].len() as u64 * self.role_units() * STORED_UNIT as u64
    }

    /// Cuts a range of the segment at block boundaries.
    pub(crate) fn pieces(self: &Arc<Self>, range: Range<u64>) -> Result<Vec<Piece>> {
        if range.end > self.record.len {
            return Err(Error::io(format!("an extent lies past the end of segment {:x}", self.id.0)));
        }
        let mut pieces = Vec::new();
        let mut offset = range.start;
        while offset < range.end {
            let rows = self.stripe_rows(offset / self.stripe_len());
            let (within, height) = (offset % self.stripe_len(), rows.end - rows.start);
            let start = rows.start + within % height;
            let end = rows.end.min(start + (range.end - offset));
            pieces.push(Piece { segment: Arc::clone(self), role: (within / height) as usize, rows: start..end });
            offset += end - start;
        }
        Ok(pieces)
    }

    pub(crate) fn shards(&self) -> impl Iterator<Item = Shard> {
        self.record.disks.iter().map(|&disk| Shard { disk, set: self.record.shard_set })
    }

    pub(crate) fn slot_of(&self, role: usize) -> usize {
        self.shape.layout.fold[role]
    }

    pub(crate) fn disk_of(&self, role: usize) -> DiskId {
        self.record.disks[self.slot_of(role)]
    }

    pub(super) fn salt(&self, pool: PoolId, role: usize) -> Salt {
        Salt::new(&pool.0, self.record.shard_set.0, role as u64)
    }

    /// The units of other roles that come before a role in its shard file.
    pub(crate) fn units_before(&self, role: usize) -> u64 {
        self.shape.roles[self.slot_of(role)].iter().take_while(|&&other| other != role).count() as u64
            * self.role_units()
    }

    pub(super) fn span(&self, pool: PoolId, role: usize, units: Range<u64>) -> Span {
        Span { name: self.record.shard_set.name(), salt: self.salt(pool, role), base: self.units_before(role), units }
    }
}

/// Segments that are alike in what they survive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct StripeKind {
    pub layout: LayoutId,
    pub width: u32,
    pub tolerance: u32,
    pub crowding: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DiskTotals {
    pub shards: u64,
    pub bytes: u64,
    /// How many of its shards are yet to be written or repaired.
    pub missing: u64,
}

/// Sums over all segments, kept with them so that no mount has to count.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    /// Bytes before coding.
    pub kinds: BTreeMap<StripeKind, u64>,
    pub disks: BTreeMap<DiskId, DiskTotals>,
}

impl Totals {
    pub(crate) fn add(&mut self, segment: &Segment) {
        self.count(segment, u64::saturating_add);
    }

    pub(crate) fn remove(&mut self, segment: &Segment) {
        self.count(segment, u64::saturating_sub);
        self.kinds.retain(|_, bytes| *bytes > 0);
        self.disks.retain(|_, disk| disk.shards > 0);
    }

    fn count(&mut self, segment: &Segment, apply: fn(u64, u64) -> u64) {
        let (record, layout) = (&segment.record, &segment.shape.layout);
        let kind = StripeKind {
            layout: record.layout,
            width: layout.width as u32,
            tolerance: layout.tolerance as u32,
            crowding: record.crowding,
        };
        let bytes = self.kinds.entry(kind).or_default();
        *bytes = apply(*bytes, record.len);
        for (slot, &id) in record.disks.iter().enumerate() {
            let disk = self.disks.entry(id).or_default();
            disk.shards = apply(disk.shards, 1);
            disk.bytes = apply(disk.bytes, segment.shard_len(slot));
            disk.missing = apply(disk.missing, record.missing.contains(&slot).into());
        }
    }

    pub(crate) fn disk(&self, id: DiskId) -> DiskTotals {
        self.disks.get(&id).copied().unwrap_or_default()
    }

    pub(crate) fn stored_bytes(&self) -> u64 {
        self.kinds.values().sum()
    }
}
