//! Segments that are still in memory: the open one that takes writes, and sealed ones on their way
//! to the disks. Extents point into them from the start, so storing one changes no extent.
//!
//! Invariants:
//! - Bytes are added, staged and dropped only inside a transaction. So under a view, every segment
//!   that an extent refers to is either here or in the catalogue.
//! - A sealed segment never changes, and at most one thread has a claim on it.

use super::signal::Signal;
use crate::base::error::Result;
use crate::catalog::{Transaction, View};
use crate::disk::frame::UNIT;
use crate::pool::{Budget, Buffer, Epochs, Pool, SegmentId, ShardSetId, Spares};
use parking_lot::RwLock;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A commit copies up to this much of a segment into the journal, rather than write its shards.
const STAGED_MAX: u64 = 1 << 20;
/// Writers wait when this many segments, or bytes, are sealed and not yet stored.
const SEALED_MAX: usize = 4;
const SEALED_BYTES_MAX: usize = 64 << 20;
const ALIGNED_FROM: u64 = 128 << 10;

pub(crate) struct WriteBuffers {
    spares: Arc<Spares>,
    epochs: Arc<Epochs>,
    segments: RwLock<Segments>,
    /// Raised when a segment is sealed, stored, or given back by its claimant.
    changed: Signal,
}

#[derive(Default)]
struct Segments {
    open: Option<Unwritten>,
    sealed: Vec<Unwritten>,
}

struct Unwritten {
    id: SegmentId,
    /// Shared only once sealed.
    bytes: Arc<Buffer>,
    len: usize,
    /// Where each piece that the catalogue holds starts, and where the last one ends.
    staged: Vec<u64>,
    staged_len: usize,
    /// Less than `STAGED_MAX` on small disks, whose journal is short.
    staged_max: usize,
    /// The name that a thread is storing it under.
    claim: Option<ShardSetId>,
    opened: Instant,
}

/// Where some bytes went.
pub(crate) struct Appended {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: usize,
}

/// The right to store one sealed segment.
pub(super) struct Claim {
    pub id: SegmentId,
    pub shard_set: ShardSetId,
    bytes: Arc<Buffer>,
    len: usize,
}

/// One segment in memory, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Buffered {
    pub id: SegmentId,
    pub len: u64,
    pub is_sealed: bool,
    pub is_staged: bool,
}

impl Claim {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Unwritten {
    fn is_small(&self) -> bool {
        self.len - self.staged_len <= self.staged_max
    }
}

impl Segments {
    fn all(&self) -> impl Iterator<Item = &Unwritten> {
        self.sealed.iter().chain(&self.open)
    }

    fn claimed(&self, claim: &Claim) -> usize {
        let index = self.sealed.iter().position(|buffer| buffer.claim == Some(claim.shard_set));
        index.expect("a claimed segment stays until its claimant is done")
    }
}

/// The padding that lines a file's pages up with a segment's units, so that reading a page reads
/// one unit. Short, odd-sized pieces are packed tight instead.
pub(crate) fn padding(segment_offset: u64, file_offset: u64, len: u64) -> u64 {
    let aligned = len >= ALIGNED_FROM || len.is_multiple_of(UNIT as u64);
    if aligned { file_offset.wrapping_sub(segment_offset) % UNIT as u64 } else { 0 }
}

impl WriteBuffers {
    /// What the last mount left staged becomes sealed segments again.
    pub(super) fn load(pool: &Pool, view: &View) -> Result<Self> {
        let mut segments = Segments::default();
        for staged in view.staged()? {
            let len = staged.bytes.len();
            let mut bytes = pool.spares.buffer(len)?;
            bytes.copy_from_slice(&staged.bytes);
            segments.sealed.push(Unwritten {
                id: staged.id,
                bytes: Arc::new(bytes),
                len,
                staged: staged.offsets,
                staged_len: len,
                staged_max: 0,
                claim: None,
                opened: Instant::now(),
            });
        }
        Ok(Self {
            spares: Arc::clone(&pool.spares),
            epochs: Arc::clone(&pool.epochs),
            segments: segments.into(),
            changed: Signal::default(),
        })
    }

    pub(crate) fn signal(&self) -> &Signal {
        &self.changed
    }

    /// Copies as much of `data` as fits into the open segment.
    pub(crate) fn append(
        &self,
        _: &Transaction<'_>,
        budget: Budget,
        file_offset: u64,
        data: &[u8],
    ) -> Result<Appended> {
        let mut segments = self.segments.write();
        let mut open = match segments.open.take() {
            Some(open) => open,
            None => Unwritten {
                id: SegmentId(self.epochs.fresh_id()),
                bytes: Arc::new(self.spares.buffer(budget.segment)?),
                len: 0,
                staged: Vec::new(),
                staged_len: 0,
                staged_max: STAGED_MAX.min(budget.journal / 2) as usize,
                claim: None,
                opened: Instant::now(),
            },
        };
        let bytes = Arc::get_mut(&mut open.bytes).expect("an open segment has one owner");
        let padded = open.len + padding(open.len as u64, file_offset, data.len() as u64) as usize;
        let start = if padded < bytes.len() { padded } else { open.len };
        let len = data.len().min(bytes.len() - start);
        bytes[open.len..start].fill(0);
        bytes[start..start + len].copy_from_slice(&data[..len]);
        open.len = start + len;
        let appended = Appended { segment: open.id, offset: start as u64, len };
        if open.len == bytes.len() {
            segments.sealed.push(open);
            self.changed.raise();
        } else {
            segments.open = Some(open);
        }
        Ok(appended)
    }

    /// Lends the bytes of a segment to `look`. Nothing if it is not in memory.
    pub(crate) fn with_bytes<T>(&self, id: SegmentId, look: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let segments = self.segments.read();
        segments.all().find(|buffer| buffer.id == id).map(|buffer| look(&buffer.bytes[..buffer.len]))
    }

    pub(crate) fn list(&self) -> Vec<Buffered> {
        let segments = self.segments.read();
        let describe = |(index, buffer): (usize, &Unwritten)| Buffered {
            id: buffer.id,
            len: buffer.len as u64,
            is_sealed: index < segments.sealed.len(),
            is_staged: buffer.staged_len > 0,
        };
        segments.all().enumerate().map(describe).collect()
    }

    /// The shard sets that are being written.
    pub(crate) fn claims(&self) -> Vec<ShardSetId> {
        self.segments.read().sealed.iter().filter_map(|buffer| buffer.claim).collect()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.segments.read().all().map(|buffer| buffer.len as u64).sum()
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        let sealed = &self.segments.read().sealed;
        sealed.len() >= SEALED_MAX || sealed.iter().map(|buffer| buffer.len).sum::<usize>() >= SEALED_BYTES_MAX
    }

    pub(super) fn can_be_staged(&self) -> bool {
        self.segments.read().all().all(Unwritten::is_small)
    }

    fn seal_if(&self, is_due: impl FnOnce(&Unwritten) -> bool) {
        let mut segments = self.segments.write();
        if let Some(open) = segments.open.take_if(|open| is_due(open)) {
            segments.sealed.push(open);
            self.changed.raise();
        }
    }

    pub(crate) fn seal(&self) {
        self.seal_if(|_| true);
    }

    pub(super) fn seal_if_large(&self) {
        self.seal_if(|open| !open.is_small());
    }

    pub(crate) fn seal_if_older(&self, age: Duration) {
        self.seal_if(|open| open.opened.elapsed() >= age);
    }

    /// Puts the buffered bytes that are not yet durable into the catalogue.
    pub(super) fn stage(&self, transaction: &mut Transaction<'_>) {
        let Segments { open, sealed } = &mut *self.segments.write();
        for buffer in sealed.iter_mut().chain(open).filter(|buffer| buffer.staged_len < buffer.len) {
            let offset = buffer.staged_len as u64;
            transaction.stage(buffer.id, offset, buffer.bytes[buffer.staged_len..buffer.len].to_vec());
            buffer.staged.push(offset);
            buffer.staged_len = buffer.len;
        }
    }

    /// Takes a sealed segment that nobody else is storing.
    pub(super) fn claim(&self) -> Option<Claim> {
        let mut segments = self.segments.write();
        let buffer = segments.sealed.iter_mut().find(|buffer| buffer.claim.is_none())?;
        // A fresh name for each attempt, so that what a failed one left can never be mistaken for it.
        let shard_set = ShardSetId(self.epochs.fresh_id());
        buffer.claim = Some(shard_set);
        Some(Claim { id: buffer.id, shard_set, bytes: Arc::clone(&buffer.bytes), len: buffer.len })
    }

    /// For a segment that could not be stored.
    pub(super) fn give_back(&self, claim: Claim) {
        let mut segments = self.segments.write();
        let index = segments.claimed(&claim);
        segments.sealed[index].claim = None;
        self.changed.raise();
    }

    /// Drops a segment that is stored or dead, with its staged bytes.
    pub(super) fn finish(&self, transaction: &mut Transaction<'_>, claim: &Claim) {
        let mut segments = self.segments.write();
        let index = segments.claimed(claim);
        for offset in segments.sealed.remove(index).staged {
            transaction.unstage(claim.id, offset);
        }
        self.changed.raise();
    }
}
