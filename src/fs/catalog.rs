//! The records of segments, and the settings that the pool works by.

use super::State;
use super::schema::{Config, Counters, Setting, Table};
use crate::base::error::{Error, Result};
use crate::code::Layout;
use crate::pool::segment::SegmentRecord;
use crate::pool::{LayoutId, Segment, SegmentId, Settings, Shape, ShardSetId, Totals};
use std::ops::ControlFlow;
use std::sync::Arc;

/// Long scans let go of the lock after this many records.
pub(super) const PAGE: usize = 1024;

impl State {
    /// Reads the layouts and the settings, and hands them to the pool.
    pub(super) fn load_settings(&mut self) -> Result<()> {
        self.tree.scan(Table::Layout.starting(0), |key, bytes| {
            let id = LayoutId(key.1 as u32);
            let layout = Layout::from_bytes(bytes).map_err(|error| Error::io(error.to_string()))?;
            self.shapes.insert(id, Shape::new(id, layout));
            Ok(ControlFlow::Continue(()))
        })?;
        let config: Config =
            self.tree.get(Setting::Config.key())?.ok_or_else(|| Error::io("the metadata has no settings"))?;
        self.pool.set_settings(Settings {
            shape: self.shape(config.layout)?,
            placement: config.placement,
            block: config.block,
        });
        self.pool.set_totals(self.tree.get(Setting::Totals.key())?.unwrap_or_default());
        self.may_have_reservations = self.tree.get::<u64>(Setting::Reserved.key())?.is_some();
        self.may_have_trims = self.has_records(Table::Trim)?;
        Ok(())
    }

    fn shape(&self, id: LayoutId) -> Result<Arc<Shape>> {
        self.shapes.get(&id).cloned().ok_or_else(|| Error::io(format!("layout {} is not in the metadata", id.0)))
    }

    /// The stored shape that equals `layout`, or a new one.
    pub(super) fn shape_for(&self, layout: Layout) -> Arc<Shape> {
        let bytes = layout.to_bytes();
        let known = self.shapes.values().find(|shape| shape.layout.to_bytes() == bytes).cloned();
        known.unwrap_or_else(|| {
            Shape::new(LayoutId(self.shapes.keys().next_back().map_or(0, |last| last.0 + 1)), layout)
        })
    }

    pub(super) fn adopt_settings(&mut self, settings: Settings) {
        let shape = &settings.shape;
        self.tree.put_bytes(Table::Layout.key(shape.id.0.into(), 0), shape.layout.to_bytes());
        self.tree.put(
            Setting::Config.key(),
            &Config { layout: shape.id, placement: settings.placement, block: settings.block },
        );
        self.shapes.insert(shape.id, Arc::clone(shape));
        self.pool.set_settings(settings);
    }

    pub(super) fn has_records(&self, table: Table) -> Result<bool> {
        Ok(!self.tree.list::<()>(table.starting(0), 1)?.is_empty())
    }

    pub(super) fn counters(&self) -> Result<Counters> {
        Ok(self.tree.get(Setting::Counters.key())?.unwrap_or_default())
    }

    pub(super) fn count(&mut self, change: impl FnOnce(&mut Counters)) -> Result<Counters> {
        let mut counters = self.counters()?;
        change(&mut counters);
        self.tree.put(Setting::Counters.key(), &counters);
        Ok(counters)
    }

    fn attach(&self, id: SegmentId, record: SegmentRecord) -> Result<Arc<Segment>> {
        let shape = self.shape(record.layout)?;
        Segment::new(id, record, shape).map(Arc::new)
    }

    pub(super) fn segment(&self, id: SegmentId) -> Result<Option<Arc<Segment>>> {
        self.tree.get(id.key())?.map(|record| self.attach(id, record)).transpose()
    }

    pub(super) fn segment_of_file(&self, file: ShardSetId) -> Result<Option<Arc<Segment>>> {
        self.tree.get::<SegmentId>(file.key())?.map_or(Ok(None), |id| self.segment(id))
    }

    /// A page of segments, from id `first` on.
    pub(super) fn segments(&self, first: u64) -> Result<Vec<Arc<Segment>>> {
        let records = self.tree.list(Table::Segment.starting(first), PAGE)?;
        records.into_iter().map(|(key, record)| self.attach(SegmentId(key.1), record)).collect()
    }

    pub(super) fn usage(&self, id: SegmentId) -> Result<u64> {
        Ok(self.tree.get(Table::Usage.key(id.0, 0))?.unwrap_or(0))
    }

    /// Adds, changes or drops a segment's record. The pool's totals does not roll back, so nothing
    /// that can fail may follow this in a transaction.
    pub(super) fn swap_segment(&mut self, old: Option<&Segment>, new: Option<&Segment>) {
        let totals = self.swap_segment_in(Totals::clone(&self.pool.totals()), old, new);
        self.pool.set_totals(totals);
    }

    /// The same for a state that is not the pool's own. Returns the new totals.
    pub(super) fn swap_segment_in(
        &mut self,
        mut totals: Totals,
        old: Option<&Segment>,
        new: Option<&Segment>,
    ) -> Totals {
        if let Some(old) = old {
            totals.remove(old);
            self.tree.delete(old.id.key());
            self.tree.delete(old.record.shard_set.key());
        }
        if let Some(new) = new {
            totals.add(new);
            self.tree.put(new.id.key(), &new.record);
            self.tree.put(new.record.shard_set.key(), &new.id);
        }
        self.tree.put(Setting::Totals.key(), &totals);
        totals
    }
}

impl super::Fs {
    /// Visits the segments from id `first` on, holding no lock meanwhile, until `visit` says false.
    /// What it is given may be out of date by then.
    pub(super) fn each_segment(
        &self,
        mut first: u64,
        mut visit: impl FnMut(&Arc<Segment>) -> Result<bool>,
    ) -> Result<bool> {
        loop {
            let page = self.state.read().segments(first)?;
            for segment in &page {
                if !visit(segment)? {
                    return Ok(false);
                }
            }
            match page.last() {
                Some(last) if page.len() == PAGE => first = last.id.0 + 1,
                _ => return Ok(true),
            }
        }
    }
}
