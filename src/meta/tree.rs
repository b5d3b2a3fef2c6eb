//! The map as its users see it: recent changes in memory over the runs on disk.

use super::compact::{Compaction, Merging};
use super::journal::Record;
use super::merge::Merge;
use super::mirror::RunStore;
use super::run::Run;
use super::{Change, Key, TRANSIENT_TABLE};
use crate::base::error::{Result, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

/// What an entry costs in memory beside its value.
const ENTRY_OVERHEAD: usize = 112;
/// About what a key and the length of its value take in a run.
const STORED_OVERHEAD: usize = 14;

pub(super) struct Slot {
    /// Nothing for a deletion.
    pub value: Option<Box<[u8]>>,
    /// Changed since the last cut.
    fresh: bool,
}

pub(super) type Memtable = BTreeMap<Key, Slot>;

pub(crate) struct Tree {
    run_store: Arc<RunStore>,
    memtable: Memtable,
    weight: Weight,
    /// Covers every fresh slot, and perhaps others.
    fresh: Vec<Key>,
    /// What a checkpoint has cut and is storing.
    frozen: Option<Frozen>,
    /// The newest first.
    runs: Vec<Arc<Run>>,
    /// Whether `runs` differs from what the journal's head lists.
    rearranged: bool,
    /// What the open transaction overwrote.
    undo: Vec<(Key, Option<Slot>)>,
}

struct Frozen {
    memtable: Arc<Memtable>,
    weight: Weight,
    was_rearranged: bool,
}

/// What the changes in one memtable amount to, in bytes.
#[derive(Clone, Copy, Default)]
struct Weight {
    memory: usize,
    /// What its lasting records will take in a run.
    records: usize,
    /// What it makes obsolete in older runs, beyond the usual size of a record.
    garbage: u64,
}

impl Weight {
    fn of(key: Key, slot: &Slot) -> Self {
        let len = slot.value.as_ref().map_or(0, |value| value.len());
        let lasts = slot.value.is_some() && key.0 != TRANSIENT_TABLE;
        Self { memory: ENTRY_OVERHEAD + len, records: if lasts { STORED_OVERHEAD + len } else { 0 }, garbage: 0 }
    }
}

/// All the changes up to one moment, on their way to the disks.
pub(crate) enum Cut {
    Nothing,
    Changes(Vec<u8>),
    Checkpoint(Checkpoint),
}

pub(crate) struct Checkpoint {
    pub(super) memtable: Arc<Memtable>,
    pub(super) garbage_bytes: u64,
    pub(super) runs: Vec<Arc<Run>>,
}

impl Tree {
    pub(super) fn new(run_store: Arc<RunStore>, runs: Vec<Arc<Run>>) -> Self {
        Self {
            run_store,
            memtable: Memtable::new(),
            weight: Weight::default(),
            fresh: Vec::new(),
            frozen: None,
            runs,
            rearranged: false,
            undo: Vec::new(),
        }
    }

    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        std::iter::once(&self.memtable).chain(self.frozen.iter().map(|frozen| &*frozen.memtable))
    }

    pub(crate) fn get_with<T>(&self, key: Key, read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        if let Some(slot) = self.memtables().find_map(|memtable| memtable.get(&key)) {
            return slot.value.as_deref().map(read).transpose();
        }
        for run in &self.runs {
            let leaf = run.leaf(key)?;
            if let Some((_, value)) =
                leaf.as_ref().and_then(|leaf| leaf.entry(leaf.seek(key))).filter(|(found, _)| *found == key)
            {
                return value.map(read).transpose();
            }
        }
        Ok(None)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: Key) -> Result<Option<T>> {
        self.get_with(key, |bytes| Ok(postcard::from_bytes(bytes)?))
    }

    /// Visits the keys of a range in order. A layer that cannot be read is an error, never a gap.
    pub(crate) fn scan(
        &self,
        range: RangeInclusive<Key>,
        mut visit: impl FnMut(Key, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut merge = Merge::new(self.memtables(), &self.runs, Some(*range.start()))?;
        while let Some((key, value)) = merge.peek().filter(|(key, _)| key <= range.end()) {
            if value.map(|value| visit(key, value)).transpose()?.is_some_and(|flow| flow.is_break()) {
                break;
            }
            merge.advance()?;
        }
        Ok(())
    }

    /// Up to `limit` records of a range.
    pub(crate) fn list<T: DeserializeOwned>(&self, range: RangeInclusive<Key>, limit: usize) -> Result<Vec<(Key, T)>> {
        let mut records = Vec::new();
        self.scan(range, |key, bytes| {
            records.push((key, postcard::from_bytes(bytes)?));
            Ok(if records.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(records)
    }

    pub(crate) fn put<T: Serialize + ?Sized>(&mut self, key: Key, record: &T) {
        self.set(key, Some(encode(record).into()));
    }

    pub(crate) fn put_bytes(&mut self, key: Key, bytes: Vec<u8>) {
        self.set(key, Some(bytes.into()));
    }

    pub(crate) fn delete(&mut self, key: Key) {
        self.set(key, None);
    }

    /// Says that a large record was deleted or replaced, so that its space is soon given back.
    pub(crate) fn note_garbage(&mut self, bytes: usize) {
        self.weight.garbage += bytes as u64;
    }

    fn set(&mut self, key: Key, value: Option<Box<[u8]>>) {
        let old = self.swap(key, Some(Slot { value, fresh: true }));
        if old.as_ref().is_none_or(|old| !old.fresh) {
            self.fresh.push(key);
        }
        self.undo.push((key, old));
    }

    fn swap(&mut self, key: Key, slot: Option<Slot>) -> Option<Slot> {
        let weigh = |slot: &Option<Slot>| slot.as_ref().map(|slot| Weight::of(key, slot)).unwrap_or_default();
        let added = weigh(&slot);
        let old = match slot {
            Some(slot) => self.memtable.insert(key, slot),
            None => self.memtable.remove(&key),
        };
        let removed = weigh(&old);
        self.weight.memory = self.weight.memory + added.memory - removed.memory;
        self.weight.records = self.weight.records + added.records - removed.records;
        old
    }

    pub(super) fn replay(&mut self, changes: &[Change<'_>]) {
        for (key, value) in changes {
            self.swap(*key, Some(Slot { value: value.map(|value| Box::from(&**value)), fresh: false }));
        }
    }

    /// Ends a transaction, keeping its changes.
    pub(crate) fn keep(&mut self) {
        self.undo.clear();
        self.undo.shrink_to(1024);
    }

    /// Ends a transaction as if it had not begun.
    pub(crate) fn roll_back(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            self.swap(key, old);
        }
    }

    fn weights(&self) -> impl Iterator<Item = Weight> {
        std::iter::once(self.weight).chain(self.frozen.as_ref().map(|frozen| frozen.weight))
    }

    /// The memory that the changes which no checkpoint has yet cut take.
    pub(crate) fn uncut_memory(&self) -> usize {
        self.weight.memory
    }

    /// The memory of all changes that are in no run yet.
    pub(crate) fn memory(&self) -> usize {
        self.weights().map(|weight| weight.memory).sum()
    }

    /// About how much the runs will grow when those changes are written.
    pub(crate) fn pending_bytes(&self) -> u64 {
        self.weights().map(|weight| weight.records as u64).sum()
    }

    /// The size of one copy of all runs.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.bytes()).sum()
    }

    /// Whether runs were merged, which only a checkpoint can record.
    pub(crate) fn is_rearranged(&self) -> bool {
        self.rearranged
    }

    /// Takes the changes so far as a journal record if that fits in `journal_room`, and otherwise
    /// as a checkpoint. If a record is not stored, the next cut must be a checkpoint. A checkpoint
    /// must be ended by [`Tree::thaw`] or [`Tree::unfreeze`].
    pub(crate) fn cut(&mut self, journal_room: Option<u64>) -> Cut {
        assert!(self.frozen.is_none(), "two checkpoints overlap");
        self.keep();
        let mut keys = std::mem::take(&mut self.fresh);
        if let Some(room) = journal_room {
            keys.sort_unstable();
            keys.dedup();
            keys.retain(|key| self.memtable.get(key).is_some_and(|slot| slot.fresh));
            if keys.is_empty() {
                return Cut::Nothing;
            }
            let changes =
                keys.iter().map(|key| (*key, self.memtable[key].value.as_deref().map(serde_bytes::Bytes::new)));
            let record = encode(&Record::Changes(changes.collect()));
            if record.len() as u64 <= room {
                for key in keys {
                    self.memtable.entry(key).and_modify(|slot| slot.fresh = false);
                }
                return Cut::Changes(record);
            }
        }
        let memtable = Arc::new(std::mem::take(&mut self.memtable));
        let weight = std::mem::take(&mut self.weight);
        let was_rearranged = std::mem::take(&mut self.rearranged);
        self.frozen = Some(Frozen { memtable: Arc::clone(&memtable), weight, was_rearranged });
        Cut::Checkpoint(Checkpoint { memtable, garbage_bytes: weight.garbage, runs: self.runs.clone() })
    }

    /// Puts the run that a checkpoint wrote in place of the memtable that it froze.
    pub(crate) fn thaw(&mut self, run: Option<Arc<Run>>) {
        self.frozen = None;
        self.runs.splice(0..0, run);
    }

    /// Takes back the changes of a checkpoint that failed, as if they had not been cut.
    pub(crate) fn unfreeze(&mut self, snapshot: Checkpoint) {
        drop(snapshot);
        let frozen = self.frozen.take().expect("a snapshot is of a frozen memtable");
        let older = Arc::into_inner(frozen.memtable).expect("only the snapshot shared the memtable");
        let newer = std::mem::replace(&mut self.memtable, older);
        self.weight = Weight { garbage: frozen.weight.garbage + self.weight.garbage, ..frozen.weight };
        for (key, slot) in newer {
            self.swap(key, Some(slot));
        }
        self.fresh = self.memtable.iter().filter(|(_, slot)| slot.fresh).map(|(key, _)| *key).collect();
        self.rearranged |= frozen.was_rearranged;
    }

    /// Runs that are worth merging now.
    pub(crate) fn plan_compaction(&self, goal: Merging) -> Option<Compaction> {
        Compaction::plan(&self.run_store, &self.runs, goal)
    }

    /// Puts a merged run in place of its inputs. The next commit records that.
    pub(crate) fn install(&mut self, compaction: &Compaction, merged: Option<Arc<Run>>) {
        if let Some(start) = self.runs.iter().position(|run| Arc::ptr_eq(run, &compaction.inputs[0])) {
            self.runs.splice(start..start + compaction.inputs.len(), merged);
            self.rearranged = true;
        }
    }

    /// Something to call, without any lock, that reads every copy and counts the damaged ones.
    pub(crate) fn verifier(&self) -> impl FnOnce() -> usize + use<> {
        let runs = self.runs.clone();
        move || runs.iter().map(|run| run.file.verify(run.units())).sum()
    }
}
