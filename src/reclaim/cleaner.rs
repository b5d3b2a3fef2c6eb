//! The cleaner: moving the live bytes out of segments that are partly dead, or very small.
//!
//! Invariant: an extent is pointed at a copy only if it still refers to the original, since users
//! write all the while.

use super::deletes::{Deleter, SegmentLock};
use crate::base::error::{Error, Result, Tolerate};
use crate::catalog::{Catalog, Extent, PAGE, until};
use crate::disk::frame::UNIT;
use crate::pool::segment::BYTES_MAX;
use crate::pool::{Epochs, Pool, Redundancy, Repairer, Segment, SegmentId, ShardSetId, Writer};
use crate::storage::{Accounts, Activity, Committer, Pace, Step, Storage, padding};
use parking_lot::Mutex;
use std::sync::Arc;

/// Small segments are merged when there are this many, so that a trickle is not rewritten each time.
const SMALL_TO_MERGE: usize = 4;
const VICTIMS_MAX: usize = 8192;

/// How badly space is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pressure {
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

/// When the live bytes of some segments are copied out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Evacuation {
    /// Only if that saves space, and costs no safety.
    IfWorthIt,
    Forced,
}

pub(crate) struct Cleaner {
    catalog: Arc<Catalog>,
    activity: Arc<Activity>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    pace: Arc<Pace>,
    epochs: Arc<Epochs>,
    redundancy: Arc<Redundancy>,
    repairer: Arc<Repairer>,
    writer: Arc<Writer>,
    deleter: Arc<Deleter>,
    /// The last pass that found nothing to do.
    fruitless: Mutex<Option<Pass>>,
}

#[derive(Clone, Copy)]
struct Pass {
    garbage_events: u64,
    pressure: Pressure,
}

/// They are cleaned in the order of these fields.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Victim {
    rank: u64,
    id: SegmentId,
    live_bytes: u64,
}

struct LivePart {
    extent: Extent,
    bytes: Vec<u8>,
}

/// An extent, and where its bytes are in the new segment.
struct Copied {
    original: Extent,
    offset: u64,
}

/// Shards shrink by whole units, one for each data block.
fn row_bytes(segment: &Segment) -> u64 {
    (segment.shape.data_blocks() * UNIT) as u64
}

impl Cleaner {
    pub(super) fn new(pool: &Pool, storage: &Storage, deleter: &Arc<Deleter>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            activity: Arc::clone(&storage.activity),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            pace: Arc::clone(&storage.pace),
            epochs: Arc::clone(&pool.epochs),
            redundancy: Arc::clone(&pool.redundancy),
            repairer: Arc::clone(&pool.repairer),
            writer: Arc::clone(&pool.writer),
            deleter: Arc::clone(deleter),
            fruitless: Mutex::default(),
        }
    }

    /// One pass. When it is for idleness, it ends as soon as a user changes something.
    pub(crate) fn clean(&self, pressure: Pressure) -> Result<Step> {
        let before = self.activity.last_change();
        self.clean_until(pressure, || pressure == Pressure::Idle && self.activity.last_change() != before)
    }

    pub(super) fn clean_until(&self, pressure: Pressure, enough: impl Fn() -> bool) -> Result<Step> {
        let view = self.catalog.read();
        let pass = Pass { garbage_events: view.garbage_events(), pressure };
        let live_percent = view.counters()?.live_bytes.saturating_mul(100) / self.accounts.stored_bytes(&view).max(1);
        drop(view);
        let (threshold, segment_bytes) = (pressure.threshold(live_percent), self.accounts.budget().segment as u64);
        let repeats = |last: Pass| last.garbage_events == pass.garbage_events && last.pressure >= pressure;
        if threshold == 0 || self.fruitless.lock().is_some_and(repeats) {
            return Ok(Step::Idle);
        }
        let mut victims = self.find_victims(threshold, pressure, segment_bytes)?.into_iter().peekable();
        let mut outcome = Step::Idle;
        while let Some(first) = victims.next() {
            let (mut batch, mut live_bytes) = (vec![first.id], first.live_bytes);
            while let Some(next) =
                victims.next_if(|next| live_bytes + next.live_bytes <= segment_bytes && batch.len() < PAGE)
            {
                batch.push(next.id);
                live_bytes += next.live_bytes;
            }
            let step = || self.evacuate(&mut self.deleter.lock(), &batch, Evacuation::IfWorthIt);
            let step = if pressure >= Pressure::Tight { step() } else { self.pace.giving_way(step) }?;
            if step == Step::Worked {
                outcome = Step::Worked;
            }
            if self.pace.is_stopping() || enough() {
                return Ok(outcome);
            }
        }
        if outcome == Step::Idle {
            *self.fruitless.lock() = Some(pass);
        }
        Ok(outcome)
    }

    /// The segments to clean, the emptiest first.
    fn find_victims(&self, threshold: u64, pressure: Pressure, segment_bytes: u64) -> Result<Vec<Victim>> {
        let small_bytes = pressure.small_bytes(segment_bytes);
        let small_to_merge = if pressure >= Pressure::Tight { 2 } else { SMALL_TO_MERGE };
        let (mut victims, mut small) = (Vec::new(), Vec::new());
        self.catalog.each_segment(SegmentId(0), |segment| {
            let (id, len) = (segment.id, segment.record.len);
            let live_bytes = self.catalog.read().usage(id)?;
            let percent = live_bytes.saturating_mul(100) / len;
            let would_shrink = live_bytes.div_ceil(row_bytes(segment)) < len.div_ceil(row_bytes(segment));
            if percent < threshold && (would_shrink || percent < 50) {
                // Neighbours in age are taken together, unless every percent counts.
                victims.push(Victim { rank: if percent < 90 { percent / 10 * 10 } else { percent }, id, live_bytes });
            } else if len < small_bytes && small.len() < VICTIMS_MAX {
                small.push(Victim { rank: 100, id, live_bytes });
            }
            if victims.len() >= 2 * VICTIMS_MAX {
                victims.sort_unstable();
                victims.truncate(VICTIMS_MAX);
            }
            Ok(until(self.pace.is_stopping()))
        })?;
        if small.len() >= small_to_merge || victims.iter().any(|victim| victim.live_bytes > 0) {
            victims.append(&mut small);
        }
        victims.sort_unstable();
        Ok(victims)
    }

    /// Copies the live bytes of some segments into one new one, in file order, and deletes them.
    pub(crate) fn evacuate(&self, lock: &mut SegmentLock<'_>, ids: &[SegmentId], when: Evacuation) -> Result<Step> {
        let (mut parts, mut victims) = (Vec::new(), Vec::new());
        for &id in ids {
            let view = self.catalog.read();
            let Some(segment) = view.segment(id)? else { continue };
            let extents = view.owners(id)?;
            drop(view);
            // A segment that cannot be read stays, for its disks may come back.
            if let Some(live) = self.read_parts(&segment, &extents).tolerate("reading a segment to clean it") {
                parts.extend(live);
                victims.push(segment);
            }
        }
        let live_bytes: u64 = parts.iter().map(|part| part.extent.len).sum();
        let gains = victims.len() > 1 || victims.iter().any(|victim| live_bytes < victim.record.len);
        if victims.is_empty() || (!gains && when == Evacuation::IfWorthIt) {
            return Ok(Step::Idle);
        }
        if live_bytes > 0 {
            let mut bytes = Vec::new();
            let copies = pack(parts, padding_allowance(&victims, live_bytes), &mut bytes);
            let (id, shard_set) = (SegmentId(self.epochs.fresh_id()), ShardSetId(self.epochs.fresh_id()));
            let fresh = self.writer.write_segment(id, shard_set, &bytes)?;
            if when == Evacuation::IfWorthIt && !self.is_safe(&fresh, &victims) {
                lock.discard(fresh.shards());
                lock.delete_pending()?;
                return Ok(Step::Idle);
            }
            self.catalog.record(|transaction| transaction.add_segment(&fresh));
            self.repoint(&copies, fresh.id)?;
        }
        log::debug!("cleaned {} segments, with {live_bytes} live bytes", victims.len());
        lock.drop_dead(&victims.iter().map(|segment| segment.id).collect::<Vec<_>>())?;
        lock.delete_pending()?;
        Ok(Step::Worked)
    }

    /// Old data is not made less safe to gain space, but for one full disk, which the space is for.
    fn is_safe(&self, fresh: &Segment, victims: &[Arc<Segment>]) -> bool {
        let spare = self.redundancy.losses_to_spare(fresh);
        fresh.record.missing.is_empty()
            || (fresh.record.missing.len() == 1 && spare > 0)
            || victims.iter().all(|victim| self.redundancy.losses_to_spare(victim) <= spare)
    }

    /// Points at the copies whatever still refers to the originals.
    fn repoint(&self, copies: &[Copied], segment: SegmentId) -> Result<()> {
        for page in copies.chunks(PAGE / 4) {
            self.committer.limit_memory()?;
            self.catalog.transact(|transaction| {
                for Copied { original, offset } in page {
                    let range = original.in_file();
                    for current in transaction.extents(original.ino, &range, usize::MAX)? {
                        let Some(part) = current.clip(&range) else { continue };
                        if original.clip(&part.in_file()) == Some(part) {
                            transaction.unmap(&current, &range)?;
                            transaction.map(Extent {
                                segment,
                                offset: offset + (part.start - original.start),
                                ..part
                            })?;
                        }
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn read_parts(&self, segment: &Arc<Segment>, extents: &[Extent]) -> Result<Vec<LivePart>> {
        // One pass over the segment beats a seek for each of many extents.
        let is_dense =
            extents.len() > 8 || extents.iter().map(|extent| extent.len).sum::<u64>() > segment.record.len / 2;
        let whole =
            if is_dense { self.repairer.read_segment(segment).tolerate("reading a whole segment") } else { None };
        let read = |&extent: &Extent| {
            let bytes = match &whole {
                Some(whole) => whole
                    .get(extent.offset as usize..extent.in_segment().end as usize)
                    .ok_or_else(|| Error::io("an extent lies outside its segment"))?
                    .to_vec(),
                None => self.repairer.read_quietly(&segment.pieces(extent.in_segment())?)?,
            };
            Ok(LivePart { extent, bytes })
        };
        extents.iter().map(read).collect()
    }
}

/// The bytes that may go on alignment, which is given up before it eats what the cleaning gains.
fn padding_allowance(victims: &[Arc<Segment>], live_bytes: u64) -> u64 {
    let before: u64 = victims.iter().map(|segment| segment.record.len).sum();
    let allowance =
        (before.saturating_sub(live_bytes) / 2).min(live_bytes / 64).min(BYTES_MAX.saturating_sub(live_bytes));
    match victims {
        [only] => {
            allowance.min((before.next_multiple_of(row_bytes(only)) - row_bytes(only)).saturating_sub(live_bytes))
        }
        _ => allowance,
    }
}

/// Lays the parts out in `bytes`, in file order.
fn pack(mut parts: Vec<LivePart>, mut allowance: u64, bytes: &mut Vec<u8>) -> Vec<Copied> {
    parts.sort_unstable_by_key(|part| (part.extent.ino, part.extent.start));
    bytes.reserve(parts.iter().map(|part| part.bytes.len()).sum::<usize>() + allowance as usize);
    let mut copies = Vec::new();
    for part in parts {
        assert!(part.bytes.len() as u64 == part.extent.len, "a copy differs in length from its extent");
        let pad = padding(bytes.len() as u64, part.extent.start, part.extent.len);
        if pad <= allowance {
            allowance -= pad;
            bytes.resize(bytes.len() + pad as usize, 0);
        }
        copies.push(Copied { original: part.extent, offset: bytes.len() as u64 });
        bytes.extend(part.bytes);
    }
    copies
}
