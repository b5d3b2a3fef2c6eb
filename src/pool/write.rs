//! Encoding a segment and writing its shards.

use super::segment::SegmentRecord;
use super::{Pool, Segment, SegmentId, ShardSetId};
use crate::base::error::{Error, Kind, Result};
use crate::disk::frame::{STORED_UNIT, UNIT};
use crate::disk::{Condition, Priority, store};
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

const SPARE_BYTES_MAX: usize = 160 << 20;
const HUGE_PAGE: usize = 2 << 20;

/// Buffers kept for reuse, since faulting in fresh pages costs more than encoding into them.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<MmapMut>>);

/// Anonymous, page-aligned memory, whose first contents are arbitrary.
pub(crate) struct Buffer {
    map: Option<MmapMut>,
    len: usize,
    home: Arc<Spares>,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.map.as_mut().map_or(&mut [], |map| &mut map[..self.len])
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = self.home.0.lock();
        if spares.iter().map(|map| map.len()).sum::<usize>() + self.len <= SPARE_BYTES_MAX {
            spares.extend(self.map.take());
        }
    }
}

impl Pool {
    pub(crate) fn buffer(&self, len: usize) -> Result<Buffer> {
        let mut spares = self.buffers.0.lock();
        let fitting = spares.iter().rposition(|map| (len..=len * 2).contains(&map.len()));
        let spare = fitting.map(|index| spares.remove(index));
        drop(spares);
        let map = match spare {
            Some(map) => map,
            None if len < HUGE_PAGE => MmapMut::map_anon(len.max(1))?,
            None => {
                MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE)).inspect(|map| drop(map.advise(Advice::HugePage)))?
            }
        };
        Ok(Buffer { map: Some(map), len, home: Arc::clone(&self.buffers) })
    }

    pub(crate) fn free_spare_buffers(&self) {
        self.buffers.0.lock().clear();
    }

    /// Stores `bytes` durably as the shards of `file`, under the current settings. Slots whose disk
    /// is absent or fails are marked missing, up to the tolerance.
    pub(crate) fn write_segment(
        &self,
        id: SegmentId,
        file: ShardSetId,
        bytes: &[u8],
        priority: Priority,
    ) -> Result<Segment> {
        let (membership, settings) = (self.membership(), self.settings());
        let disks = self.place(&membership, &settings);
        let crowding = membership.crowding_of(&disks);
        let record = SegmentRecord {
            shard_set: file,
            layout: settings.shape.id,
            len: bytes.len() as u64,
            block: settings.block,
            crowding,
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
            pending.push(self.attached(disk).map(|attached| {
                let (shards, queue) = (Arc::clone(&shards), Arc::clone(&attached.queue));
                attached.write(priority, range.len(), move |disk| {
                    let written = store::put(disk, &file.name(), &shards[range]);
                    let _ = queue.measure_space(disk);
                    written
                })
            }));
        }
        drop(shards);
        let failed = pending.into_iter().map(|written| written.is_none_or(|written| written.wait().is_err()));
        segment.record.missing = failed.enumerate().filter_map(|(slot, failed)| failed.then_some(slot)).collect();
        if segment.record.missing.len() > segment.shape.layout.tolerance {
            self.remove_shards(segment.record.disks.iter().map(|&disk| (disk, file)));
            return Err(self.too_few_writable());
        }
        Ok(segment)
    }

    /// The shards of all slots, end to end. Working one unit at a time across the roles keeps the
    /// bytes in the nearest cache from the copy to the checksum.
    pub(super) fn encode(&self, segment: &Segment, bytes: &[u8]) -> Result<Buffer> {
        let code = &segment.shape.layout.code;
        let role_len = segment.role_units() as usize * STORED_UNIT;
        let mut shards = self.buffer(role_len * code.blocks())?;
        let mut roles: Vec<_> = segment.shape.roles.iter().flatten().zip(shards.chunks_mut(role_len)).collect();
        roles.sort_unstable_by_key(|(role, _)| **role);
        let mut streams: Vec<_> = roles
            .into_iter()
            .map(|(&role, stored)| (segment.salt(self.id, role), stored.chunks_mut(STORED_UNIT)))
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

    /// Whether a segment written now would keep its promise.
    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.is_fenced() {
            return Err(Error::new(Kind::ReadOnly, "another host has taken the pool over"));
        }
        self.require_up_to_date()?;
        if self.margin(|_, condition| !condition.is_some_and(Condition::writable)) < 0 {
            return Err(Error::new(Kind::ReadOnly, "more disks are missing or refuse writes than the pool tolerates"));
        }
        Ok(())
    }

    /// Deletes shards that nothing refers to, behind all other work. What an absent disk keeps is swept when it returns.
    pub(crate) fn remove_shards(&self, shards: impl IntoIterator<Item = (super::DiskId, ShardSetId)>) {
        let start = |(disk, file): (_, ShardSetId)| {
            Some(self.attached(disk)?.write(Priority::Background, 0, move |disk| disk.remove(&file.name())))
        };
        let pending: Vec<_> = shards.into_iter().filter_map(start).collect();
        pending.into_iter().for_each(|removed| drop(removed.wait()));
    }
}
