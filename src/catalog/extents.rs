//! The map from a file's bytes to segments, with its reverse and the count of live bytes.

use super::keys::{ExtentKey, OwnerKey, TableKey, UsageKey};
use super::records::{ExtentRecord, Ino};
use super::store::{Flow, Transaction, View, until};
use crate::base::error::{Error, Result};
use crate::pool::SegmentId;
use std::ops::Range;

/// No extent is longer, which bounds how far a lookup scans over deleted ones.
pub(crate) const EXTENT_LEN_MAX: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub ino: Ino,
    /// Where it starts in the file.
    pub start: u64,
    pub len: u64,
    pub segment: SegmentId,
    /// Where it starts in the segment.
    pub offset: u64,
}

impl Extent {
    pub(super) fn parse(key: ExtentKey, record: ExtentRecord) -> Result<Self> {
        let ExtentRecord::Plain { segment, offset, len } = record;
        let start =
            key.end.checked_sub(len.into()).filter(|_| len > 0).ok_or_else(|| Error::io("an extent is malformed"))?;
        Ok(Self { ino: key.ino, start, len: len.into(), segment, offset: offset.into() })
    }

    pub(crate) fn end(&self) -> u64 {
        self.start + self.len
    }

    pub(crate) fn in_file(&self) -> Range<u64> {
        self.start..self.end()
    }

    pub(crate) fn in_segment(&self) -> Range<u64> {
        self.offset..self.offset + self.len
    }

    fn key(&self) -> ExtentKey {
        ExtentKey { ino: self.ino, end: self.end() }
    }

    pub(super) fn owner_key(&self) -> OwnerKey {
        OwnerKey { segment: self.segment, ino: self.ino, end: self.end() }
    }

    /// The part that lies within a range of the file.
    pub(crate) fn clip(&self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Self { start, len: end - start, offset: self.offset + (start - self.start), ..*self })
    }
}

impl View {
    /// Visits the extents that overlap a range of a file, whole and in order.
    pub(crate) fn scan_extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
        mut visit: impl FnMut(Extent) -> Flow,
    ) -> Result<()> {
        let ending = |end| ExtentKey { ino, end };
        let keys = ending(range.start.saturating_add(1))..=ending(range.end.saturating_add(EXTENT_LEN_MAX));
        self.scan(keys, |key, record| {
            let extent = Extent::parse(key, record)?;
            if extent.start >= range.end {
                return Ok(Flow::Break(()));
            }
            let flow = visit(extent);
            Ok(until(flow.is_break() || extent.end() >= range.end))
        })
    }

    pub(crate) fn extents(&self, ino: Ino, range: &Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        self.scan_extents(ino, range, |extent| {
            extents.push(extent);
            until(extents.len() >= limit)
        })?;
        Ok(extents)
    }

    fn extent_ending(&self, ino: Ino, end: u64) -> Result<Option<Extent>> {
        let key = ExtentKey { ino, end };
        self.get(key)?.map(|record| Extent::parse(key, record)).transpose()
    }

    /// The extents that refer to a segment, in order of inode and offset.
    pub(crate) fn owners(&self, segment: SegmentId) -> Result<Vec<Extent>> {
        let extent = |OwnerKey { ino, end, .. }| {
            let extent = self.extent_ending(ino, end)?.filter(|extent| extent.segment == segment);
            extent
                .ok_or_else(|| Error::io(format!("segment {:x} lists an extent that inode {} lacks", segment.0, ino.0)))
        };
        self.keys(OwnerKey::under(segment), usize::MAX)?.into_iter().map(extent).collect()
    }

    /// The bytes of a segment that extents refer to.
    pub(crate) fn usage(&self, segment: SegmentId) -> Result<u64> {
        Ok(self.get(UsageKey { segment })?.unwrap_or(0))
    }
}

impl Transaction<'_> {
    fn link_extent(&mut self, extent: &Extent) {
        assert!((1..=EXTENT_LEN_MAX).contains(&extent.len), "an extent of {} bytes", extent.len);
        let record =
            ExtentRecord::Plain { segment: extent.segment, offset: extent.offset as u32, len: extent.len as u32 };
        self.put(extent.key(), &record);
        self.put(extent.owner_key(), &());
    }

    fn unlink_extent(&mut self, extent: &Extent) {
        self.delete(extent.key());
        self.delete(extent.owner_key());
    }

    fn add_usage(&mut self, segment: SegmentId, bytes: i64) -> Result<()> {
        match self.usage(segment)?.checked_add_signed(bytes) {
            None => return Err(Error::io(format!("the usage of segment {:x} is out of step", segment.0))),
            Some(0) => {
                self.delete(UsageKey { segment });
                self.note_emptied(segment);
            }
            Some(usage) => self.put(UsageKey { segment }, &usage),
        }
        if bytes < 0 {
            self.note_garbage();
        }
        self.count(|counters| counters.live_bytes = counters.live_bytes.saturating_add_signed(bytes)).map(drop)
    }

    /// Maps a range that is a hole, joining the extent before it where the bytes are adjacent.
    pub(crate) fn map(&mut self, mut extent: Extent) -> Result<()> {
        self.add_usage(extent.segment, extent.len as i64)?;
        let joins = |before: &Extent| {
            before.segment == extent.segment
                && before.in_segment().end == extent.offset
                && before.len + extent.len <= EXTENT_LEN_MAX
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
    pub(crate) fn unmap(&mut self, extent: &Extent, range: &Range<u64>) -> Result<u64> {
        self.unlink_extent(extent);
        for rest in [0..range.start, range.end..u64::MAX].iter().filter_map(|outside| extent.clip(outside)) {
            self.link_extent(&rest);
        }
        let len = extent.clip(range).map_or(0, |part| part.len);
        self.add_usage(extent.segment, -(len as i64))?;
        Ok(len)
    }
}
