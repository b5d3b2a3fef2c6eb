//! Segments that are still in memory: the open one that takes writes, and sealed ones on their way
//! to the disks. Extents point into them from the start, so storing one changes no extent.

use super::schema::Table;
use super::{Fs, State};
use crate::base::error::{Error, Result};
use crate::base::waiting;
use crate::disk::Priority;
use crate::disk::frame::UNIT;
use crate::pool::segment::BYTES_MAX;
use crate::pool::{Buffer, SegmentId, ShardSetId};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A commit copies up to this much of a segment into the journal, rather than write its shards.
const STAGED_MAX: u64 = 1 << 20;
/// Writers wait when this many segments, or bytes, are sealed and not yet stored.
const SEALED_MAX: usize = 4;
const SEALED_BYTES_MAX: usize = 64 << 20;
const ALIGNED_FROM: u64 = 128 << 10;

pub(super) struct Unwritten {
    pub id: SegmentId,
    /// Shared only once sealed.
    bytes: Arc<Buffer>,
    len: usize,
    /// Where each piece that the metadata holds starts, and where the last one ends.
    staged: Vec<u64>,
    staged_len: usize,
    /// Less than `STAGED_MAX` on small disks, whose journal is short.
    staged_max: usize,
    /// The name that a thread is storing it under.
    pub claim: Option<ShardSetId>,
    pub opened: Instant,
}

impl Unwritten {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub(super) fn is_staged(&self) -> bool {
        self.staged_len > 0
    }

    fn is_small(&self) -> bool {
        self.len - self.staged_len <= self.staged_max
    }
}

#[derive(Default)]
pub(super) struct Buffers {
    pub open: Option<Unwritten>,
    pub sealed: Vec<Unwritten>,
}

impl Buffers {
    pub(super) fn all(&self) -> impl Iterator<Item = &Unwritten> {
        self.sealed.iter().chain(&self.open)
    }

    pub(super) fn get(&self, id: SegmentId) -> Option<&Unwritten> {
        self.all().find(|buffer| buffer.id == id)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.all().map(|buffer| buffer.len as u64).sum()
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.sealed.len() >= SEALED_MAX
            || self.sealed.iter().map(|buffer| buffer.len).sum::<usize>() >= SEALED_BYTES_MAX
    }

    pub(super) fn can_be_staged(&self) -> bool {
        self.all().all(Unwritten::is_small)
    }

    pub(super) fn seal(&mut self) {
        self.sealed.extend(self.open.take());
    }

    pub(super) fn seal_if_large(&mut self) -> bool {
        self.open.take_if(|open| !open.is_small()).map(|open| self.sealed.push(open)).is_some()
    }
}

/// The padding that lines a file's pages up with a segment's units, so that reading a page reads
/// one unit. Short, odd-sized pieces are packed tight instead.
pub(super) fn padding(segment_offset: u64, file_offset: u64, len: u64) -> u64 {
    let aligned = len >= ALIGNED_FROM || len.is_multiple_of(UNIT as u64);
    if aligned { file_offset.wrapping_sub(segment_offset) % UNIT as u64 } else { 0 }
}

impl State {
    fn new_buffer(&self, id: SegmentId, capacity: usize) -> Result<Unwritten> {
        Ok(Unwritten {
            id,
            bytes: Arc::new(self.pool.buffer(capacity)?),
            len: 0,
            staged: Vec::new(),
            staged_len: 0,
            staged_max: STAGED_MAX.min(self.budget.journal / 2) as usize,
            claim: None,
            opened: Instant::now(),
        })
    }

    /// Copies as much of `data` as fits into the open segment. Returns where, and how much.
    pub(super) fn append(&mut self, file_offset: u64, data: &[u8]) -> Result<(SegmentId, u64, usize)> {
        let mut open = match self.buffers.open.take() {
            Some(open) => open,
            None => self.new_buffer(SegmentId(self.pool.fresh_id()), self.budget.segment)?,
        };
        let bytes = Arc::get_mut(&mut open.bytes).expect("an open segment has one owner");
        let padded = open.len + padding(open.len as u64, file_offset, data.len() as u64) as usize;
        let start = if padded < bytes.len() { padded } else { open.len };
        let len = data.len().min(bytes.len() - start);
        bytes[open.len..start].fill(0);
        bytes[start..start + len].copy_from_slice(&data[..len]);
        open.len = start + len;
        let (id, full) = (open.id, open.len == bytes.len());
        self.buffers.open = Some(open);
        if full {
            self.buffers.seal();
        }
        Ok((id, start as u64, len))
    }

    /// Puts the buffered bytes that are not yet durable into the metadata.
    pub(super) fn stage(&mut self) {
        let Buffers { open, sealed } = &mut self.buffers;
        for buffer in sealed.iter_mut().chain(open).filter(|buffer| buffer.staged_len < buffer.len) {
            self.tree.put_bytes(
                Table::Staged.key(buffer.id.0, buffer.staged_len as u64),
                buffer.bytes()[buffer.staged_len..].to_vec(),
            );
            buffer.staged.push(buffer.staged_len as u64);
            buffer.staged_len = buffer.len;
        }
    }

    /// Turns what the last mount left staged back into sealed segments.
    pub(super) fn load_staged(&mut self) -> Result<()> {
        let mut found: Vec<(SegmentId, Vec<u64>, Vec<u8>)> = Vec::new();
        self.tree.scan(Table::Staged.starting(0), |key, piece| {
            let (id, mut starts, mut bytes) =
                found.pop_if(|(id, ..)| id.0 == key.1).unwrap_or((SegmentId(key.1), Vec::new(), Vec::new()));
            if key.2 != bytes.len() as u64 || key.2 + piece.len() as u64 > BYTES_MAX {
                return Err(Error::io(format!("the staged bytes of segment {:x} are malformed", id.0)));
            }
            starts.push(key.2);
            bytes.extend_from_slice(piece);
            found.push((id, starts, bytes));
            Ok(ControlFlow::Continue(()))
        })?;
        for (id, staged, bytes) in found {
            let mut buffer =
                Unwritten { staged, len: bytes.len(), staged_len: bytes.len(), ..self.new_buffer(id, bytes.len())? };
            Arc::get_mut(&mut buffer.bytes).expect("a new buffer has one owner").copy_from_slice(&bytes);
            self.buffers.sealed.push(buffer);
        }
        Ok(())
    }
}

impl Fs {
    /// Stores one sealed segment that nobody else is storing. False if there is none.
    pub(super) fn flush_one(&self) -> Result<bool> {
        let mut state = self.state.write();
        let Some(index) = state.buffers.sealed.iter().position(|buffer| buffer.claim.is_none()) else {
            return Ok(false);
        };
        let is_dead = state.usage(state.buffers.sealed[index].id)? == 0;
        // A fresh name for each attempt, so that what a failed one left can never be mistaken for it.
        let file = ShardSetId(self.pool.fresh_id());
        let buffer = &mut state.buffers.sealed[index];
        buffer.claim = Some(file);
        let (id, bytes, len) = (buffer.id, Arc::clone(&buffer.bytes), buffer.len);
        drop(state);

        let stored = (!is_dead).then(|| self.pool.write_segment(id, file, &bytes[..len], Priority::Bulk)).transpose();
        let outcome = self.change(|state| {
            let index = state
                .buffers
                .sealed
                .iter()
                .position(|buffer| buffer.id == id)
                .expect("a claimed segment stays until its claimant is done");
            state.buffers.sealed[index].claim = None;
            if let Some(segment) = stored? {
                state.swap_segment(None, Some(&segment));
                state.emptied.insert(id);
                state.garbage_events += u64::from(len < state.budget.segment);
            }
            for start in state.buffers.sealed.remove(index).staged {
                state.tree.delete(Table::Staged.key(id.0, start));
            }
            state.refresh();
            Ok(true)
        });
        self.flushing.raise();
        outcome
    }

    /// Stores sealed segments, or waits for those who are, until `enough` holds.
    pub(super) fn flush_until(&self, enough: impl Fn(&Buffers) -> bool) -> Result<()> {
        loop {
            let seen = self.flushing.count();
            let state = self.view()?;
            if enough(&state.buffers) {
                return Ok(());
            }
            waiting::allow()?;
            // A writer that stored a segment behind the flushers' would wait for all of them, and leave the disks idle.
            let under_way = state.buffers.sealed.iter().any(|buffer| buffer.claim.is_some());
            drop(state);
            if under_way || !self.flush_one()? {
                self.flushing.wait_past(seen, Duration::from_secs(1));
            }
        }
    }

    /// Puts all that has been written so far into shards.
    pub(super) fn flush_all(&self) -> Result<()> {
        let mut state = self.state.write();
        state.buffers.seal();
        let ids: Vec<_> = state.buffers.all().map(|buffer| buffer.id).collect();
        drop(state);
        self.flushing.raise();
        self.flush_until(|buffers| ids.iter().all(|&id| buffers.get(id).is_none()))
    }
}
