//! Reading files, and finding their holes.

use super::attributes::atime_is_stale;
use super::schema::Ino;
use super::trim::RECORDS_PER_PAGE;
use super::{Fs, Pin, State, fail};
use crate::base::error::{Error, Result};
use crate::pool::{Piece, Segment, Slice};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub ino: Ino,
    pub handle: u64,
    pub offset: u64,
    pub len: u64,
    /// `O_DIRECT`: nothing is read ahead, and nothing that was is used.
    pub direct: bool,
    pub note_access: bool,
}

/// The stored bytes of a range of a file, by their offset in it. The rest of the range is holes.
pub(super) struct Plan {
    pub range: Range<u64>,
    pub ready: Vec<(u64, Slice)>,
    pub pieces: Vec<(u64, Piece)>,
    pub pin: Pin,
}

impl State {
    /// With `buffered` the plan also holds copies of the bytes that are still in memory.
    pub(super) fn plan(&self, ino: Ino, range: Range<u64>, buffered: bool) -> Result<Plan> {
        let mut plan = Plan { range, ready: Vec::new(), pieces: Vec::new(), pin: Arc::clone(&self.pin) };
        let mut last: Option<Arc<Segment>> = None;
        let trimmed = self.trim_of(ino)?.unwrap_or(u64::MAX..u64::MAX);
        let Range { start, end } = plan.range;
        let mut extents = Vec::new();
        for part in [start..end.min(trimmed.start), start.max(trimmed.end)..end].iter().filter(|part| !part.is_empty())
        {
            extents.extend(self.extents(ino, part, usize::MAX)?.iter().filter_map(|extent| extent.clip(part)));
        }
        for extent in extents {
            let lost =
                || Error::io(format!("inode {} refers to bytes that segment {:x} lacks", ino.0, extent.segment.0));
            if let Some(buffer) = self.buffers.get(extent.segment) {
                let bytes =
                    buffer.bytes().get(extent.offset as usize..extent.in_segment().end as usize).ok_or_else(lost)?;
                plan.ready.extend(buffered.then(|| (extent.start, bytes.to_vec().into())));
                continue;
            }
            let segment = match last.take().filter(|segment| segment.id == extent.segment) {
                Some(segment) => segment,
                None => self.segment(extent.segment)?.ok_or_else(lost)?,
            };
            let mut at = extent.start;
            for piece in segment.pieces(extent.in_segment())? {
                let len = piece.rows.end - piece.rows.start;
                plan.pieces.push((at, piece));
                at += len;
            }
            last = Some(segment);
        }
        Ok(plan)
    }
}

impl Plan {
    /// Takes from `source` the pieces that it has.
    pub(super) fn fill(&mut self, mut source: impl FnMut(&Piece) -> Option<Slice>) {
        self.pieces.retain(|(at, piece)| source(piece).map(|bytes| self.ready.push((*at, bytes))).is_none());
    }

    fn assemble(mut self) -> Slice {
        let len = (self.range.end - self.range.start) as usize;
        if let Some((_, whole)) = self.ready.pop_if(|(_, bytes)| bytes.len() == len) {
            return whole;
        }
        let mut out = Vec::with_capacity(len);
        self.ready.sort_unstable_by_key(|(at, _)| *at);
        for (at, bytes) in &self.ready {
            out.resize((at - self.range.start) as usize, 0);
            out.extend_from_slice(bytes);
        }
        out.resize(len, 0);
        out.into()
    }
}

/// A read that has been given all that could be had without waiting for a disk.
pub(crate) struct Started {
    reading: Reading,
    plan: Plan,
}

impl Started {
    pub(crate) fn would_wait(&self) -> bool {
        !self.plan.pieces.is_empty()
    }
}

impl Fs {
    pub(crate) fn start_read(&self, reading: Reading) -> Result<Started> {
        let state = self.view()?;
        let inode = state.inode(reading.ino)?;
        inode.require_file()?;
        let start = reading.offset.min(inode.size);
        let mut plan = state.plan(reading.ino, start..inode.size.min(start.saturating_add(reading.len)), true)?;
        drop(state);
        if reading.note_access && atime_is_stale(&inode) {
            self.note_access(reading.ino);
        }
        if reading.direct || !self.use_readahead(&reading, &mut plan, false) {
            plan.fill(|piece| self.pool.read_at_once(piece, reading.direct));
        }
        Ok(Started { reading, plan })
    }

    pub(crate) fn finish_read(&self, Started { reading, mut plan }: Started) -> Result<Slice> {
        if !plan.pieces.is_empty() && !reading.direct {
            self.use_readahead(&reading, &mut plan, true);
        }
        if !plan.pieces.is_empty() {
            let (offsets, pieces): (Vec<_>, Vec<_>) = plan.pieces.drain(..).unzip();
            plan.ready.extend(offsets.into_iter().zip(self.pool.read(&pieces)?));
        }
        Ok(plan.assemble())
    }

    /// `SEEK_DATA`, or else `SEEK_HOLE`.
    pub(crate) fn seek(&self, ino: Ino, offset: u64, data: bool) -> Result<u64> {
        let mut at = offset;
        loop {
            // A page at a time, so that a file of many extents keeps nobody from the lock.
            let state = self.view()?;
            let size = state.inode(ino)?.size;
            if offset >= size {
                return fail(libc::ENXIO);
            }
            if data {
                let extents = state.extents(ino, &(offset..size), 1)?;
                return extents.first().map_or_else(|| fail(libc::ENXIO), |extent| Ok(extent.start.max(offset)));
            }
            let mut passed = 0;
            state.scan_extents(ino, &(at..size), |extent| {
                if extent.start > at {
                    return false;
                }
                (at, passed) = (extent.end(), passed + 1);
                passed < RECORDS_PER_PAGE
            })?;
            if passed < RECORDS_PER_PAGE || at >= size {
                return Ok(at.min(size));
            }
        }
    }
}
