//! Where the bytes of a range of a file are.

use super::buffers::WriteBuffers;
use crate::base::error::{Error, Result};
use crate::catalog::{Ino, Pin, View};
use crate::pool::{Piece, Segment, Slice};
use std::ops::Range;
use std::sync::Arc;

/// Something that belongs at an offset of a file.
pub(crate) struct At<T> {
    pub offset: u64,
    pub content: T,
}

/// What becomes of bytes that are still in the write buffers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum InMemory {
    Copied,
    LeftOut,
}

/// The stored bytes of a range of a file. The rest of the range is holes.
pub(crate) struct Plan {
    range: Range<u64>,
    ready: Vec<At<Slice>>,
    /// Still to be read.
    pieces: Vec<At<Piece>>,
    pin: Pin,
}

impl Plan {
    pub(crate) fn new(
        view: &View,
        buffers: &WriteBuffers,
        ino: Ino,
        range: Range<u64>,
        in_memory: InMemory,
    ) -> Result<Self> {
        let mut plan = Self { range, ready: Vec::new(), pieces: Vec::new(), pin: view.pin() };
        let mut last: Option<Arc<Segment>> = None;
        for extent in view.live_extents(ino, &plan.range)? {
            let lost =
                || Error::io(format!("inode {} refers to bytes that segment {:x} lacks", ino.0, extent.segment.0));
            let buffered = buffers.with_bytes(extent.segment, |bytes| {
                let bytes = bytes.get(extent.offset as usize..extent.in_segment().end as usize).ok_or_else(lost)?;
                if in_memory == InMemory::Copied {
                    plan.ready.push(At { offset: extent.start, content: bytes.to_vec().into() });
                }
                Ok::<(), Error>(())
            });
            if let Some(outcome) = buffered {
                outcome?;
                continue;
            }
            let segment = match last.take().filter(|segment| segment.id == extent.segment) {
                Some(segment) => segment,
                None => view.segment(extent.segment)?.ok_or_else(lost)?,
            };
            let mut offset = extent.start;
            for piece in segment.pieces(extent.in_segment())? {
                let len = piece.len();
                plan.pieces.push(At { offset, content: piece });
                offset += len;
            }
            last = Some(segment);
        }
        Ok(plan)
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub(crate) fn pieces(&self) -> &[At<Piece>] {
        &self.pieces
    }

    /// Keeps the shards of the plan for as long as it is held.
    pub(crate) fn pin(&self) -> Pin {
        self.pin.clone()
    }

    /// Takes from `source` the pieces that it has. It is asked for each in order.
    pub(crate) fn fill(&mut self, mut source: impl FnMut(&Piece) -> Option<Slice>) {
        for At { offset, content: piece } in std::mem::take(&mut self.pieces) {
            match source(&piece) {
                Some(bytes) => {
                    assert!(bytes.len() as u64 == piece.len(), "a read gave another length than was asked for");
                    self.ready.push(At { offset, content: bytes });
                }
                None => self.pieces.push(At { offset, content: piece }),
            }
        }
    }

    /// The bytes of the whole range.
    pub(crate) fn assemble(mut self) -> Slice {
        assert!(self.pieces.is_empty(), "bytes that were never read would be given as zeros");
        let len = (self.range.end - self.range.start) as usize;
        if let Some(whole) = self.ready.pop_if(|part| part.content.len() == len) {
            return whole.content;
        }
        let mut out = Vec::with_capacity(len);
        self.ready.sort_unstable_by_key(|part| part.offset);
        for part in &self.ready {
            out.resize((part.offset - self.range.start) as usize, 0);
            out.extend_from_slice(&part.content);
        }
        out.resize(len, 0);
        out.into()
    }
}
