//! The cleaner: moving the live bytes out of segments that are partly dead, or very small.

use super::reap::PendingDeletes;
use crate::base::error::{Error, Result};
use crate::disk::Priority;
use crate::disk::frame::UNIT;
use crate::fs::buffer::padding;
use crate::fs::catalog::PAGE;
use crate::fs::extent::Extent;
use crate::fs::{Fs, Ino};
use crate::pool::segment::BYTES_MAX;
use crate::pool::{Segment, SegmentId, ShardSetId};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Small segments are merged when there are this many, so that a trickle is not rewritten each time.
const SMALL_TO_MERGE: usize = 4;
const VICTIMS_MAX: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::fs) enum Pressure {
    Busy,
    Idle,
    /// A change is about to be refused, unless padding can be saved.
    Tight,
    /// A write is waiting for room.
    Full,
}

impl Pressure {
    /// Segments under this size are merged, since each pads its last stripe and its shard files.
    fn small_bytes(self, segment_bytes: u64) -> u64 {
        match self {
            Self::Busy => 0,
            Self::Idle => segment_bytes / 8,
            Self::Tight | Self::Full => segment_bytes / 2,
        }
    }

    /// A segment is cleaned when less than this much of it is live, in percent. The fuller a
    /// segment, the more copying a byte of space costs, so it takes more garbage in the whole pool.
    fn threshold(self, pool_live_percent: u64) -> u64 {
        match self {
            Self::Full => 100,
            Self::Idle | Self::Tight if pool_live_percent < 95 => 90,
            Self::Idle | Self::Tight => 50,
            Self::Busy if pool_live_percent < 60 => 50,
            Self::Busy => 0,
        }
    }
}

impl Fs {
    /// One pass of the cleaner. True if it freed anything.
    pub(in crate::fs) fn clean(&self, pressure: Pressure) -> Result<bool> {
        let activity = || self.state.read().last_activity;
        let before = activity();
        self.clean_until(pressure, || pressure == Pressure::Idle && activity() != before)
    }

    pub(super) fn clean_until(&self, pressure: Pressure, enough: impl Fn() -> bool) -> Result<bool> {
        let state = self.state.read();
        let (events, segment_bytes) = (state.garbage_events, state.budget.segment as u64);
        let stored = state.stored_bytes();
        let threshold = pressure.threshold(state.counters()?.live_bytes.saturating_mul(100) / stored.max(1));
        drop(state);
        if threshold == 0
            || self.maintenance.cleaned.lock().is_some_and(|(seen, tried)| seen == events && tried >= pressure)
        {
            return Ok(false);
        }
        let mut victims = self.find_victims(threshold, pressure, segment_bytes)?.into_iter().peekable();
        let mut freed = false;
        while let Some((first, mut live)) = victims.next() {
            let mut batch = vec![first];
            while let Some((next, bytes)) =
                victims.next_if(|(_, bytes)| live + bytes <= segment_bytes && batch.len() < PAGE)
            {
                batch.push(next);
                live += bytes;
            }
            let step = || {
                let mut pending_deletes = self.maintenance.deletes.lock();
                self.evacuate(&mut pending_deletes, &batch, false)
            };
            freed |= if pressure >= Pressure::Tight { step() } else { self.giving_way(step) }?;
            if self.is_stopping() || enough() {
                return Ok(freed);
            }
        }
        if !freed {
            *self.maintenance.cleaned.lock() = Some((events, pressure));
        }
        Ok(freed)
    }

    /// The segments to clean with their live bytes, the emptiest first.
    fn find_victims(&self, threshold: u64, pressure: Pressure, segment_bytes: u64) -> Result<Vec<(SegmentId, u64)>> {
        let small_bytes = pressure.small_bytes(segment_bytes);
        let small_to_merge = if pressure >= Pressure::Tight { 2 } else { SMALL_TO_MERGE };
        let (mut victims, mut small) = (Vec::new(), Vec::new());
        self.each_segment(0, |segment| {
            let live = self.state.read().usage(segment.id)?;
            let percent = live.saturating_mul(100) / segment.record.len;
            // Shards shrink by whole units, one for each data block.
            let row = (segment.shape.data_blocks() * UNIT) as u64;
            if percent < threshold && (live.div_ceil(row) < segment.record.len.div_ceil(row) || percent < 50) {
                // Neighbours in age are taken together, unless every percent counts.
                victims.push((if percent < 90 { percent / 10 * 10 } else { percent }, segment.id, live));
            } else if segment.record.len < small_bytes && small.len() < VICTIMS_MAX {
                small.push((100, segment.id, live));
            }
            if victims.len() >= 2 * VICTIMS_MAX {
                victims.sort_unstable();
                victims.truncate(VICTIMS_MAX);
            }
            Ok(!self.is_stopping())
        })?;
        if small.len() >= small_to_merge || victims.iter().any(|&(_, _, live)| live > 0) {
            victims.append(&mut small);
        }
        victims.sort_unstable();
        Ok(victims.into_iter().map(|(_, id, live)| (id, live)).collect())
    }

    /// Copies the live bytes of some segments into one new one, in file order, and deletes them.
    /// Unless `forced`, it does so only if that saves space. True if any segment went.
    pub(super) fn evacuate(
        &self,
        pending_deletes: &mut PendingDeletes,
        ids: &[SegmentId],
        forced: bool,
    ) -> Result<bool> {
        let mut parts = Vec::new();
        let mut victims = Vec::new();
        for &id in ids {
            let state = self.state.read();
            let Some(segment) = state.segment(id)? else { continue };
            let extents = state.owners(id)?;
            drop(state);
            // A segment that cannot be read stays, for its disks may come back.
            if let Ok(contents) = self.read_extents(&segment, &extents) {
                parts.extend(extents.into_iter().zip(contents));
                victims.push(segment);
            }
        }
        parts.sort_unstable_by_key(|(extent, _)| (extent.ino, extent.start));
        let tight: u64 = parts.iter().map(|(extent, _)| extent.len).sum();
        let before: u64 = victims.iter().map(|segment| segment.record.len).sum();
        // Alignment is given up before it eats what the cleaning gains.
        let mut slack = (before.saturating_sub(tight) / 2).min(tight / 64).min(BYTES_MAX.saturating_sub(tight));
        if let [only] = &victims[..] {
            let row = (only.shape.data_blocks() * UNIT) as u64;
            slack = slack.min((before.next_multiple_of(row) - row).saturating_sub(tight));
        }
        let mut bytes = Vec::with_capacity((tight + slack) as usize);
        let mut moved = BTreeMap::new();
        for (extent, content) in parts {
            let pad =
                Some(padding(bytes.len() as u64, extent.start, extent.len)).filter(|&pad| pad <= slack).unwrap_or(0);
            slack -= pad;
            bytes.resize(bytes.len() + pad as usize, 0);
            moved.insert((extent.ino, extent.start), (extent, bytes.len() as u64));
            bytes.extend(content);
        }
        if victims.is_empty() || (victims.len() == 1 && tight >= before && !forced) {
            return Ok(false);
        }
        if !bytes.is_empty() {
            let fresh = self.pool.write_segment(
                SegmentId(self.pool.fresh_id()),
                ShardSetId(self.pool.fresh_id()),
                &bytes,
                Priority::Bulk,
            )?;
            // Old data is not made less safe to gain space, but for one full disk, which the space is for.
            let spare = self.pool.losses_to_spare(&fresh);
            let is_safe = fresh.record.missing.is_empty()
                || (fresh.record.missing.len() == 1 && spare > 0)
                || victims.iter().all(|victim| self.pool.losses_to_spare(victim) <= spare);
            if !is_safe && !forced {
                pending_deletes.supersede(&fresh, None);
                return self.reap_these(pending_deletes, &[]).map(|()| false);
            }
            self.record(|state| {
                state.swap_segment(None, Some(&fresh));
                state.emptied.insert(fresh.id);
            });
            self.repoint(&moved, fresh.id)?;
        }
        let ids: Vec<_> = victims.iter().map(|segment| segment.id).collect();
        self.reap_these(pending_deletes, &ids).map(|()| true)
    }

    /// Points at the copies whatever still refers to the originals; users may have written meanwhile.
    fn repoint(&self, moved: &BTreeMap<(Ino, u64), (Extent, u64)>, segment: SegmentId) -> Result<()> {
        for page in moved.values().collect::<Vec<_>>().chunks(PAGE / 4) {
            self.limit_memory()?;
            self.change(|state| {
                for (original, offset) in page {
                    let range = original.start..original.end();
                    for current in state.extents(original.ino, &range, usize::MAX)? {
                        let Some(part) =
                            current.clip(&range).filter(|part| original.clip(&(part.start..part.end())) == Some(*part))
                        else {
                            continue;
                        };
                        state.unmap(&current, &range)?;
                        state.map(Extent { segment, offset: offset + (part.start - original.start), ..part })?;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// The bytes of some extents of one segment.
    pub(in crate::fs) fn read_extents(&self, segment: &Arc<Segment>, extents: &[Extent]) -> Result<Vec<Vec<u8>>> {
        // One pass over the segment beats a seek for each of many extents.
        let whole =
            if extents.len() > 8 || extents.iter().map(|extent| extent.len).sum::<u64>() > segment.record.len / 2 {
                self.pool.read_segment(segment).ok()
            } else {
                None
            };
        let read = |extent: &Extent| match &whole {
            Some(whole) => whole
                .get(extent.offset as usize..extent.in_segment().end as usize)
                .map(<[u8]>::to_vec)
                .ok_or_else(|| Error::io("an extent lies outside its segment")),
            None => self.pool.read_quietly(&segment.pieces(extent.in_segment())?),
        };
        extents.iter().map(read).collect()
    }
}
