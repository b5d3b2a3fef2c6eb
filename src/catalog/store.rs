//! The lock around the tree, typed access to it, and transactions.
//!
//! The other files of the catalogue are built on `get`, `scan`, `put` and `delete` alone.

use super::keys::{AllReservedKey, LayoutKey, SettingsKey, TableKey, TotalsKey, TrimKey};
use super::records::Ino;
use super::unsettled::{Past, Unsettled};
use crate::base::error::{Error, Result};
use crate::base::waiting;
use crate::code::Layout;
use crate::meta::{Key, Tree};
use crate::pool::{Contents, LayoutId, PoolId, SegmentId, Settings, Shape, Totals};
use parking_lot::{RwLock, RwLockReadGuard};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Deref, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

/// Long scans let go of the lock after this many records.
pub(crate) const PAGE: usize = 1024;
/// How long a thread that may not wait for a disk waits for the lock, whose holder may be reading one.
const LOCK_PATIENCE: Duration = Duration::from_millis(5);

/// Whether a scan goes on.
pub(crate) type Flow = ControlFlow<()>;

/// Held by a read from the moment it looks a segment up, so that the shards outlast it.
#[derive(Clone, Default)]
pub(crate) struct Pin(Arc<()>);

pub(crate) struct Catalog(RwLock<View>);

/// The records at one moment.
pub(crate) struct View {
    tree: Tree,
    pool_id: PoolId,
    /// Kept equal to the settings and the totals in the tree.
    contents: Arc<Contents>,
    shapes: BTreeMap<LayoutId, Arc<Shape>>,
    /// False while these tables are known to be empty, which saves a lookup for each file.
    may_have_reservations: bool,
    may_have_trims: bool,
    /// Segments whose last byte may have died.
    emptied: BTreeSet<SegmentId>,
    /// Counts events that may give the cleaner work.
    garbage_events: u64,
    unsettled: Unsettled,
    pin: Pin,
}

/// Changes that are kept together or not at all.
pub(crate) struct Transaction<'a> {
    view: &'a mut View,
    effects: Effects,
}

/// What a transaction does outside the tree. It is carried out only if the transaction is kept.
#[derive(Default)]
struct Effects {
    settings: Option<Settings>,
    totals: Option<Totals>,
    emptied: Vec<SegmentId>,
    garbage_events: u64,
    pasts: Vec<(Ino, Past)>,
    precedes_cut: bool,
}

/// What the metadata takes, in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    /// One copy of all runs.
    pub stored: u64,
    /// About how much the runs will grow by the changes in memory.
    pub pending: u64,
    pub memory: usize,
    /// The part of `memory` that no checkpoint is storing yet.
    pub uncut_memory: usize,
}

impl Catalog {
    /// The catalogue of a new pool, whose first transaction must give it settings.
    pub(crate) fn empty(tree: Tree, pool_id: PoolId, contents: &Arc<Contents>) -> Self {
        Self(RwLock::new(View {
            tree,
            pool_id,
            contents: Arc::clone(contents),
            shapes: BTreeMap::new(),
            may_have_reservations: false,
            may_have_trims: false,
            emptied: BTreeSet::new(),
            garbage_events: 1,
            unsettled: Unsettled::default(),
            pin: Pin::default(),
        }))
    }

    /// Reads the layouts, the settings and the totals, and hands them to `contents`.
    pub(crate) fn open(tree: Tree, pool_id: PoolId, contents: &Arc<Contents>) -> Result<Self> {
        let mut catalog = Self::empty(tree, pool_id, contents);
        let view = catalog.0.get_mut();
        let mut shapes = BTreeMap::new();
        view.scan_bare(LayoutKey::all(), |key, bytes| {
            let layout = Layout::from_bytes(bytes).map_err(|error| Error::io(error.to_string()))?;
            shapes.insert(key.layout, Shape::new(key.layout, layout));
            Ok(Flow::Continue(()))
        })?;
        view.shapes = shapes;
        let record = view.get(SettingsKey)?.ok_or_else(|| Error::io("the metadata has no settings"))?;
        let shape = view.shape(record.layout)?;
        contents.set_settings(Settings { shape, placement: record.placement, block: record.block });
        contents.set_totals(view.get(TotalsKey)?.unwrap_or_default());
        view.may_have_reservations = view.get(AllReservedKey)?.is_some();
        view.may_have_trims = !view.keys(TrimKey::all(), 1)?.is_empty();
        Ok(catalog)
    }

    /// Fails only on a thread that may not wait.
    pub(crate) fn view(&self) -> Result<RwLockReadGuard<'_, View>> {
        if waiting::is_forbidden() {
            self.0.try_read_for(LOCK_PATIENCE).ok_or_else(waiting::refusal)
        } else {
            Ok(self.0.read())
        }
    }

    /// For work that always may wait.
    pub(crate) fn read(&self) -> RwLockReadGuard<'_, View> {
        self.0.read()
    }

    /// Runs one transaction. If it fails, everything is as before.
    pub(crate) fn transact<T>(&self, change: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        let mut view = if waiting::is_forbidden() {
            self.0.try_write_for(LOCK_PATIENCE).ok_or_else(waiting::refusal)?
        } else {
            self.0.write()
        };
        let mut transaction = Transaction { view: &mut view, effects: Effects::default() };
        let outcome = change(&mut transaction);
        if outcome.is_ok() {
            transaction.keep();
        } else {
            transaction.view.tree.roll_back();
        }
        outcome
    }

    /// Runs a transaction that cannot fail.
    pub(crate) fn record(&self, change: impl FnOnce(&mut Transaction<'_>)) {
        self.record_and_restructure(change, |_, ()| ());
    }

    /// For committing alone: cuts, checkpoints and merges, which change how records are stored and
    /// never what they say.
    pub(crate) fn restructure<T>(&self, change: impl FnOnce(&mut Tree) -> T) -> T {
        change(&mut self.0.write().tree)
    }

    /// Both, with no other transaction in between.
    pub(crate) fn record_and_restructure<A, B>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> A,
        restructure: impl FnOnce(&mut Tree, A) -> B,
    ) -> B {
        let mut view = self.0.write();
        let mut transaction = Transaction { view: &mut view, effects: Effects::default() };
        let value = change(&mut transaction);
        transaction.keep();
        restructure(&mut view.tree, value)
    }

    /// Says that the latest cut is durable.
    pub(crate) fn settle(&self) {
        self.0.write().unsettled.settle();
    }

    /// Takes up to `limit` of the segments whose last byte may have died.
    pub(crate) fn take_emptied(&self, limit: usize) -> Vec<SegmentId> {
        let mut view = self.0.write();
        let mut taken = Vec::new();
        while taken.len() < limit
            && let Some(id) = view.emptied.pop_first()
        {
            taken.push(id);
        }
        taken
    }

    /// Returns when every read that has looked a segment up by now has ended.
    pub(crate) fn wait_for_reads(&self) {
        let earlier = std::mem::take(&mut self.0.write().pin);
        while Arc::strong_count(&earlier.0) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl View {
    pub(super) fn get<K: TableKey>(&self, key: K) -> Result<Option<K::Value>> {
        self.tree.get(key.raw())
    }

    /// Visits the keys of a range in order, with their values as they are stored.
    pub(super) fn scan_bare<K: TableKey>(
        &self,
        range: RangeInclusive<K>,
        mut visit: impl FnMut(K, &[u8]) -> Result<Flow>,
    ) -> Result<()> {
        self.tree.scan(range.start().raw()..=range.end().raw(), |Key(_, first, second, third), bytes| {
            visit(K::from_numbers([first, second, third]), bytes)
        })
    }

    pub(super) fn scan<K: TableKey>(
        &self,
        range: RangeInclusive<K>,
        mut visit: impl FnMut(K, K::Value) -> Result<Flow>,
    ) -> Result<()> {
        self.scan_bare(range, |key, bytes| visit(key, postcard::from_bytes(bytes)?))
    }

    pub(super) fn keys<K: TableKey>(&self, range: RangeInclusive<K>, limit: usize) -> Result<Vec<K>> {
        let mut keys = Vec::new();
        self.scan_bare(range, |key, _| {
            keys.push(key);
            Ok(until(keys.len() >= limit))
        })?;
        Ok(keys)
    }

    pub(super) fn pool_id(&self) -> PoolId {
        self.pool_id
    }

    pub(super) fn may_have_reservations(&self) -> bool {
        self.may_have_reservations
    }

    pub(super) fn may_have_trims(&self) -> bool {
        self.may_have_trims
    }

    pub(crate) fn shape(&self, id: LayoutId) -> Result<Arc<Shape>> {
        self.shapes.get(&id).cloned().ok_or_else(|| Error::io(format!("layout {} is not in the metadata", id.0)))
    }

    /// The stored shape that equals `layout`, or a new one.
    pub(crate) fn shape_for(&self, layout: Layout) -> Arc<Shape> {
        let bytes = layout.to_bytes();
        let known = self.shapes.values().find(|shape| shape.layout.to_bytes() == bytes).cloned();
        let next = LayoutId(self.shapes.keys().next_back().map_or(0, |last| last.0 + 1));
        known.unwrap_or_else(|| Shape::new(next, layout))
    }

    pub(crate) fn pin(&self) -> Pin {
        self.pin.clone()
    }

    /// What has been done to a file since the last commit.
    pub(crate) fn past_of(&self, ino: Ino) -> Past {
        self.unsettled.of(ino)
    }

    pub(crate) fn emptied_count(&self) -> usize {
        self.emptied.len()
    }

    pub(crate) fn garbage_events(&self) -> u64 {
        self.garbage_events
    }

    pub(crate) fn footprint(&self) -> Footprint {
        let tree = &self.tree;
        Footprint {
            stored: tree.stored_bytes(),
            pending: tree.pending_bytes(),
            memory: tree.memory(),
            uncut_memory: tree.uncut_memory(),
        }
    }
}

/// Ends a scan once `is_done`.
pub(crate) fn until(is_done: bool) -> Flow {
    if is_done { Flow::Break(()) } else { Flow::Continue(()) }
}

impl Deref for Transaction<'_> {
    type Target = View;

    fn deref(&self) -> &View {
        self.view
    }
}

impl Transaction<'_> {
    fn keep(self) {
        let Self { view, effects } = self;
        view.tree.keep();
        if let Some(settings) = effects.settings {
            view.shapes.insert(settings.shape.id, Arc::clone(&settings.shape));
            view.contents.set_settings(settings);
        }
        if let Some(totals) = effects.totals {
            view.contents.set_totals(totals);
        }
        view.emptied.extend(effects.emptied);
        view.garbage_events += effects.garbage_events;
        for (ino, past) in effects.pasts {
            view.unsettled.add(ino, past);
        }
        if effects.precedes_cut {
            view.unsettled.cut();
        }
    }

    pub(crate) fn note_truncation(&mut self, ino: Ino, size: u64) {
        self.effects.pasts.push((ino, Past { cut_to: Some(size), ..Past::default() }));
    }

    pub(crate) fn note_replacement(&mut self, ino: Ino) {
        self.effects.pasts.push((ino, Past { was_replaced: true, ..Past::default() }));
    }

    /// Says that a commit's cut follows this transaction at once.
    pub(crate) fn note_cut(&mut self) {
        self.effects.precedes_cut = true;
    }

    pub(super) fn put<K: TableKey>(&mut self, key: K, value: &K::Value) {
        self.view.tree.put(key.raw(), value);
    }

    pub(super) fn put_bare(&mut self, key: impl TableKey<Value = ()>, bytes: Vec<u8>) {
        self.view.tree.put_bytes(key.raw(), bytes);
    }

    pub(super) fn delete(&mut self, key: impl TableKey) {
        self.view.tree.delete(key.raw());
    }

    /// Says that a large record was deleted or replaced, so that its space is soon given back.
    pub(super) fn note_dead_record(&mut self, bytes: usize) {
        self.view.tree.note_garbage(bytes);
    }

    pub(super) fn note_reservation(&mut self) {
        self.view.may_have_reservations = true;
    }

    pub(super) fn note_trim(&mut self) {
        self.view.may_have_trims = true;
    }

    /// Lets lookups pass over the table of trims again, if it is empty. It must be all that the
    /// transaction does.
    pub(crate) fn note_trims_finished(&mut self) -> Result<()> {
        self.view.may_have_trims = self.view.may_have_trims && !self.keys(TrimKey::all(), 1)?.is_empty();
        Ok(())
    }

    /// Has a segment looked at, to see whether it is dead.
    pub(crate) fn note_emptied(&mut self, id: SegmentId) {
        self.effects.emptied.push(id);
    }

    /// Says that the cleaner may have work.
    pub(crate) fn note_garbage(&mut self) {
        self.effects.garbage_events += 1;
    }

    pub(super) fn publish_settings(&mut self, settings: Settings) {
        self.effects.settings = Some(settings);
    }

    pub(super) fn change_totals(&mut self, change: impl FnOnce(&mut Totals)) {
        let mut totals = self.effects.totals.take().unwrap_or_else(|| Totals::clone(&self.view.contents.totals()));
        change(&mut totals);
        self.put(TotalsKey, &totals);
        self.effects.totals = Some(totals);
    }
}
