//! The records of segments, and the bytes of those that are durable but in no shard yet.

use super::keys::{SegmentKey, ShardSetKey, StagedKey, TableKey};
use super::store::{Catalog, Flow, PAGE, Transaction, View, until};
use crate::base::error::{Error, Result};
use crate::pool::segment::{BYTES_MAX, SegmentRecord};
use crate::pool::{Segment, SegmentId, ShardSetId};
use std::sync::Arc;

pub(crate) struct Staged {
    pub id: SegmentId,
    /// Where each of its records starts.
    pub offsets: Vec<u64>,
    pub bytes: Vec<u8>,
}

impl View {
    fn with_shape(&self, id: SegmentId, record: SegmentRecord) -> Result<Arc<Segment>> {
        let shape = self.shape(record.layout)?;
        Segment::new(id, record, shape).map(Arc::new)
    }

    pub(crate) fn segment(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        self.get(SegmentKey { segment: id })?.map(|record| self.with_shape(id, record)).transpose()
    }

    pub(crate) fn segment_of(&self, shard_set: ShardSetId) -> Result<Option<Arc<Segment>>> {
        self.get(ShardSetKey { shard_set })?.map_or(Ok(None), |id| self.segment(id))
    }

    /// A page of segments, from `first` on.
    pub(crate) fn segments(&self, first: SegmentId) -> Result<Vec<Arc<Segment>>> {
        let mut segments = Vec::new();
        self.scan(SegmentKey { segment: first }.onwards(), |key, record| {
            segments.push(self.with_shape(key.segment, record)?);
            Ok(until(segments.len() >= PAGE))
        })?;
        Ok(segments)
    }

    /// Up to `limit` of the shard sets from `first` to `last` that a segment has.
    pub(crate) fn shard_sets(&self, first: ShardSetId, last: ShardSetId, limit: usize) -> Result<Vec<ShardSetId>> {
        let keys = self.keys(ShardSetKey { shard_set: first }..=ShardSetKey { shard_set: last }, limit)?;
        Ok(keys.into_iter().map(|key| key.shard_set).collect())
    }

    pub(crate) fn staged(&self) -> Result<Vec<Staged>> {
        let mut found: Vec<Staged> = Vec::new();
        self.scan_bare(StagedKey::all(), |StagedKey { segment: id, offset }, piece| {
            let earlier = found.pop_if(|staged| staged.id == id);
            let mut staged = earlier.unwrap_or(Staged { id, offsets: Vec::new(), bytes: Vec::new() });
            if offset != staged.bytes.len() as u64 || offset + piece.len() as u64 > BYTES_MAX {
                return Err(Error::io(format!("the staged bytes of segment {:x} are malformed", id.0)));
            }
            staged.offsets.push(offset);
            staged.bytes.extend_from_slice(piece);
            found.push(staged);
            Ok(Flow::Continue(()))
        })?;
        Ok(found)
    }
}

impl Transaction<'_> {
    /// Records a segment whose shards are durable. It is then looked at, as it may be dead already.
    pub(crate) fn add_segment(&mut self, segment: &Segment) {
        self.link_segment(segment);
        self.note_emptied(segment.id);
    }

    /// The same bytes, in other shards or on other disks.
    pub(crate) fn replace_segment(&mut self, old: &Segment, new: &Segment) {
        assert!((old.id, old.record.len) == (new.id, new.record.len), "a segment would change its contents");
        self.unlink_segment(old);
        self.link_segment(new);
    }

    /// Drops a segment's record if no extent refers to it, and returns it then.
    pub(crate) fn drop_if_dead(&mut self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        let dead = if self.usage(id)? == 0 { self.segment(id)? } else { None };
        if let Some(dead) = &dead {
            self.unlink_segment(dead);
        }
        Ok(dead)
    }

    fn link_segment(&mut self, segment: &Segment) {
        self.put(SegmentKey { segment: segment.id }, &segment.record);
        self.put(ShardSetKey { shard_set: segment.record.shard_set }, &segment.id);
        self.change_totals(|totals| totals.add(segment));
    }

    fn unlink_segment(&mut self, segment: &Segment) {
        self.delete(SegmentKey { segment: segment.id });
        self.delete(ShardSetKey { shard_set: segment.record.shard_set });
        self.change_totals(|totals| totals.remove(segment));
    }

    pub(crate) fn stage(&mut self, segment: SegmentId, offset: u64, bytes: Vec<u8>) {
        self.put_bare(StagedKey { segment, offset }, bytes);
    }

    pub(crate) fn unstage(&mut self, segment: SegmentId, offset: u64) {
        self.delete(StagedKey { segment, offset });
    }
}

impl Catalog {
    /// Visits the segments from `first` on, holding no lock meanwhile. What `visit` is given may be
    /// out of date by then.
    pub(crate) fn each_segment(
        &self,
        mut first: SegmentId,
        mut visit: impl FnMut(&Arc<Segment>) -> Result<Flow>,
    ) -> Result<()> {
        loop {
            let page = self.read().segments(first)?;
            for segment in &page {
                if visit(segment)?.is_break() {
                    return Ok(());
                }
            }
            match page.last() {
                Some(last) if page.len() == PAGE => first = SegmentId(last.id.0 + 1),
                _ => return Ok(()),
            }
        }
    }
}
