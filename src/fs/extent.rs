//! The map from a file's bytes to segments, with its reverse and the count of live bytes.

use super::State;
use super::schema::{ExtentRecord, Ino, Table};
use crate::base::error::{Error, Result};
use crate::meta::Key;
use crate::pool::SegmentId;
use std::ops::{ControlFlow, Range};

/// No extent is longer, which bounds how far a lookup scans over deleted ones.
pub(super) const LEN_MAX: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub ino: Ino,
    /// Where it starts in the file.
    pub start: u64,
    pub len: u64,
    pub segment: SegmentId,
    /// Where it starts in the segment.
    pub offset: u64,
}

impl Extent {
    pub(super) fn parse(key: Key, record: ExtentRecord) -> Result<Self> {
        let ExtentRecord::Plain { segment, offset, len } = record;
        let start =
            key.2.checked_sub(len.into()).filter(|_| len > 0).ok_or_else(|| Error::io("an extent is malformed"))?;
        Ok(Self { ino: Ino(key.1), start, len: len.into(), segment, offset: offset.into() })
    }

    pub(super) fn end(&self) -> u64 {
        self.start + self.len
    }

    pub(super) fn in_segment(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    fn key(&self) -> Key {
        Table::Extent.key(self.ino.0, self.end())
    }

    pub(super) fn owner_key(&self) -> Key {
        Key(Table::Owner as u8, self.segment.0, self.ino.0, self.end())
    }

    /// The part that lies within a range of the file.
    pub(super) fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self { start, len: end - start, offset: self.offset + (start - self.start), ..*self })
    }
}

impl State {
    /// Visits the extents that overlap a range of a file, whole and in order, until told to stop.
    pub(super) fn scan_extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
        mut visit: impl FnMut(Extent) -> bool,
    ) -> Result<()> {
        let keys = Table::Extent.key(ino.0, range.start.saturating_add(1))
            ..=Table::Extent.key(ino.0, range.end.saturating_add(LEN_MAX));
        self.tree.scan(keys, |key, bytes| {
            let extent = Extent::parse(key, postcard::from_bytes(bytes)?)?;
            let more = extent.start < range.end && visit(extent) && extent.end() < range.end;
            Ok(if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })
    }

    pub(super) fn extents(&self, ino: Ino, range: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        self.scan_extents(ino, range, |extent| {
            extents.push(extent);
            extents.len() < limit
        })?;
        Ok(extents)
    }

    pub(super) fn extent_ending(&self, ino: Ino, end: u64) -> Result<Option<Extent>> {
        let key = Table::Extent.key(ino.0, end);
        self.tree.get(key)?.map(|record| Extent::parse(key, record)).transpose()
    }

    /// The extents that refer to a segment, in order of inode and offset.
    pub(super) fn owners(&self, segment: SegmentId) -> Result<Vec<Extent>> {
        let keys = self.tree.list::<()>(Table::Owner.under(segment.0), usize::MAX)?;
        let extent = |(key, ()): (Key, ())| {
            let extent = self.extent_ending(Ino(key.2), key.3)?.filter(|extent| extent.segment == segment);
            extent
                .ok_or_else(|| Error::io(format!("segment {:x} lists an extent that inode {} lacks", segment.0, key.2)))
        };
        keys.into_iter().map(extent).collect()
    }

    fn link_extent(&mut self, extent: &Extent) {
        self.tree.put(
            extent.key(),
            &ExtentRecord::Plain { segment: extent.segment, offset: extent.offset as u32, len: extent.len as u32 },
        );
        self.tree.put(extent.owner_key(), &());
    }

    fn unlink_extent(&mut self, extent: &Extent) {
        self.tree.delete(extent.key());
        self.tree.delete(extent.owner_key());
    }

    fn add_usage(&mut self, segment: SegmentId, bytes: i64) -> Result<()> {
        let key = Table::Usage.key(segment.0, 0);
        match self.usage(segment)?.checked_add_signed(bytes) {
            None => return Err(Error::io(format!("the usage of segment {:x} is out of step", segment.0))),
            Some(0) => {
                self.tree.delete(key);
                self.emptied.insert(segment);
            }
            Some(usage) => self.tree.put(key, &usage),
        }
        self.garbage_events += u64::from(bytes < 0);
        self.count(|counters| counters.live_bytes = counters.live_bytes.saturating_add_signed(bytes)).map(drop)
    }

    /// Maps a range that is a hole, joining the extent before it where the bytes are adjacent.
    pub(super) fn map(&mut self, mut extent: Extent) -> Result<()> {
        self.add_usage(extent.segment, extent.len as i64)?;
        let joins = |before: &Extent| {
            before.segment == extent.segment
                && before.in_segment().end == extent.offset
                && before.len + extent.len <= LEN_MAX
        };
        if extent.start > 0
            && let Some(before) = self.extent_ending(extent.ino, extent.start)?.filter(joins)
        {
            self.unlink_extent(&before);
            extent = Extent { len: before.len + extent.len, ..before };
        }
        self.link_extent(&extent);
        Ok(())
    }

    /// Takes the part of an extent that is in `range` out of the map, and returns its length.
    pub(super) fn unmap(&mut self, extent: &Extent, range: &Range<u64>) -> Result<u64> {
        self.unlink_extent(extent);
        for rest in [0..range.start, range.end..u64::MAX].iter().filter_map(|outside| extent.clip(outside)) {
            self.link_extent(&rest);
        }
        let len = extent.clip(range).map_or(0, |part| part.len);
        self.add_usage(extent.segment, -(len as i64)).map(|()| len)
    }
}
