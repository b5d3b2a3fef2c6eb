//! Encoding a segment, and writing and deleting its shards.

use super::contents::Contents;
use super::members::Members;
use super::memory::{Buffer, Spares};
use super::placement::Placer;
use super::redundancy::Redundancy;
use super::segment::{Segment, SegmentId, SegmentRecord, Shard, ShardSetId};
use crate::base::error::{Result, Tolerate};
use crate::disk::frame::{STORED_UNIT, UNIT};
use crate::disk::{Priority, store};
use std::sync::Arc;

pub(crate) struct Writer {
    members: Arc<Members>,
    contents: Arc<Contents>,
    redundancy: Redundancy,
    placer: Arc<Placer>,
    spares: Arc<Spares>,
}

impl Writer {
    pub(super) fn new(
        members: &Arc<Members>,
        contents: &Arc<Contents>,
        placer: &Arc<Placer>,
        spares: &Arc<Spares>,
    ) -> Self {
        Self {
            members: Arc::clone(members),
            contents: Arc::clone(contents),
            redundancy: Redundancy::new(members, contents),
            placer: Arc::clone(placer),
            spares: Arc::clone(spares),
        }
    }

    /// Stores `bytes` durably as a new shard set, under the current settings. Slots whose disk is
    /// absent or fails are marked missing, up to the tolerance.
    pub(crate) fn write_segment(&self, id: SegmentId, shard_set: ShardSetId, bytes: &[u8]) -> Result<Segment> {
        let (membership, settings) = (self.members.membership(), self.contents.settings());
        let disks = self.placer.place(&membership, &settings);
        let record = SegmentRecord {
            shard_set,
            layout: settings.shape.id,
            len: bytes.len() as u64,
            block: settings.block,
            crowding: membership.crowding_of(&disks),
            disks,
            missing: Vec::new(),
        };
        let mut segment = Segment::new(id, record, settings.shape)?;
        let shards = Arc::new(self.encode(&segment, bytes)?);
        let mut start = 0;
        let mut pending = Vec::new();
        for (slot, &disk) in segment.record.disks.iter().enumerate() {
            let range = start..start + segment.shard_len(slot) as usize;
            start = range.end;
            let Some(attached) = self.members.attached(disk) else {
                pending.push(None);
                continue;
            };
            let (shards, queue) = (Arc::clone(&shards), Arc::clone(&attached.queue));
            pending.push(Some(attached.write(Priority::Bulk, range.len(), move |disk| {
                let written = store::put(disk, &shard_set.name(), &shards[range]);
                queue.measure_space(disk).tolerate("measuring a disk");
                written
            })));
        }
        drop(shards);
        for (slot, written) in pending.into_iter().enumerate() {
            let disk = segment.record.disks[slot];
            let what = format_args!("segment {:x}, disk {disk}: writing a shard", id.0);
            if written.is_none_or(|written| written.wait().tolerate(what).is_none()) {
                segment.record.missing.push(slot);
            }
        }
        if segment.record.missing.len() > segment.shape.layout.tolerance {
            self.remove_shards(segment.shards());
            return Err(self.redundancy.too_few_writable());
        }
        log::debug!("segment {:x}: {} bytes stored as {}", id.0, bytes.len(), shard_set.name());
        Ok(segment)
    }

    /// The shards of all slots, end to end. Working one unit at a time across the roles keeps the
    /// bytes in the nearest cache from the copy to the checksum.
    fn encode(&self, segment: &Segment, bytes: &[u8]) -> Result<Buffer> {
        let code = &segment.shape.layout.code;
        let role_len = segment.role_units() as usize * STORED_UNIT;
        let mut shards = self.spares.buffer(role_len * code.blocks())?;
        let mut roles: Vec<_> = segment.shape.roles.iter().flatten().zip(shards.chunks_mut(role_len)).collect();
        roles.sort_unstable_by_key(|(role, _)| **role);
        let mut streams: Vec<_> = roles
            .into_iter()
            .map(|(&role, stored)| (segment.salt(self.members.pool_id(), role), stored.chunks_mut(STORED_UNIT)))
            .collect();
        for index in 0..segment.role_units() {
            let units = streams.iter_mut().filter_map(|(_, units)| units.next());
            let (mut payloads, sums): (Vec<_>, Vec<_>) = units.map(|unit| unit.split_at_mut(UNIT)).unzip();
            let (data, parities) = payloads.split_at_mut(code.data_blocks());
            for (role, payload) in data.iter_mut().enumerate() {
                let source = bytes.get(segment.offset_of(role, index * UNIT as u64) as usize..).unwrap_or(&[]);
                let (filled, padding) = payload.split_at_mut(source.len().min(UNIT));
                filled.copy_from_slice(&source[..filled.len()]);
                padding.fill(0);
            }
            code.encode(&data.iter().map(|payload| &**payload).collect::<Vec<_>>(), parities);
            for ((payload, sum), (salt, _)) in payloads.iter().zip(sums).zip(&streams) {
                sum.copy_from_slice(&salt.checksum(index, payload));
            }
        }
        drop(streams);
        Ok(shards)
    }

    /// Deletes shards that nothing refers to, behind all other work. What an absent disk keeps is
    /// swept when it returns.
    pub(crate) fn remove_shards(&self, shards: impl IntoIterator<Item = Shard>) {
        let mut pending = Vec::new();
        for Shard { disk, set } in shards {
            if let Some(attached) = self.members.attached(disk) {
                pending.push(attached.write(Priority::Background, 0, move |disk| disk.remove(&set.name())));
            }
        }
        for removed in pending {
            removed.wait().tolerate("deleting a shard");
        }
    }
}
