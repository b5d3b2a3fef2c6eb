//! The map as its users see it: recent changes in memory over the runs on disk.

use super::compact::Compaction;
use super::journal::Record;
use super::merge::Merge;
use super::mirror::Shelf;
use super::run::Run;
use super::{Change, Key};
use crate::base::error::{Result, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

/// What an entry costs in memory beside its value.
const ENTRY_OVERHEAD: usize = 112;

pub(super) struct Slot {
    /// Nothing for a deletion.
    pub value: Option<Box<[u8]>>,
    /// Changed since the last cut.
    fresh: bool,
}

pub(super) type Memtable = BTreeMap<Key, Slot>;

pub(crate) struct Tree {
    shelf: Arc<Shelf>,
    memtable: Memtable,
    memory: usize,
    /// Covers every fresh slot, and perhaps others.
    fresh: Vec<Key>,
    /// Memtables that a checkpoint has cut but not yet stored, the newest first.
    frozen: Vec<Arc<Memtable>>,
    /// The newest first.
    runs: Vec<Arc<Run>>,
    /// Whether `runs` differs from what the journal's head lists.
    rearranged: bool,
    /// What the open transaction overwrote.
    undo: Vec<(Key, Option<Slot>)>,
}

/// All the changes up to one moment, on their way to the disks.
pub(crate) enum Cut {
    Nothing,
    Changes(Vec<u8>),
    Checkpoint(Snapshot),
}

pub(crate) struct Snapshot {
    pub(super) frozen: Vec<Arc<Memtable>>,
    pub(super) runs: Vec<Arc<Run>>,
}

impl Tree {
    pub(super) fn new(shelf: Arc<Shelf>, runs: Vec<Arc<Run>>) -> Self {
        Self {
            shelf,
            memtable: Memtable::new(),
            memory: 0,
            fresh: Vec::new(),
            frozen: Vec::new(),
            runs,
            rearranged: false,
            undo: Vec::new(),
        }
    }

    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        std::iter::once(&self.memtable).chain(self.frozen.iter().map(|memtable| &**memtable))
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

    fn set(&mut self, key: Key, value: Option<Box<[u8]>>) {
        let old = self.swap(key, Some(Slot { value, fresh: true }));
        if old.as_ref().is_none_or(|old| !old.fresh) {
            self.fresh.push(key);
        }
        self.undo.push((key, old));
    }

    fn swap(&mut self, key: Key, slot: Option<Slot>) -> Option<Slot> {
        let cost = |slot: &Option<Slot>| {
            slot.as_ref().map_or(0, |slot| ENTRY_OVERHEAD + slot.value.as_ref().map_or(0, |value| value.len()))
        };
        self.memory += cost(&slot);
        let old = match slot {
            Some(slot) => self.memtable.insert(key, slot),
            None => self.memtable.remove(&key),
        };
        self.memory -= cost(&old);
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

    /// The memory that the changes since the last checkpoint take.
    pub(crate) fn memory(&self) -> usize {
        self.memory
    }

    pub(crate) fn has_changes(&self) -> bool {
        !self.fresh.is_empty() || !self.frozen.is_empty() || self.rearranged
    }

    /// The size of one copy of all runs.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.runs.iter().map(|run| run.bytes()).sum()
    }

    /// Takes the changes so far as a journal record if that fits in `journal_room`, and otherwise
    /// as a checkpoint. If the cut is not stored, the next one must be a checkpoint.
    pub(crate) fn cut(&mut self, journal_room: Option<u64>) -> Cut {
        self.keep();
        let fresh = std::mem::take(&mut self.fresh);
        if let Some(room) = journal_room.filter(|_| self.frozen.is_empty() && !self.rearranged) {
            let still_fresh =
                |key: &Key| self.memtable.get_mut(key).is_some_and(|slot| std::mem::take(&mut slot.fresh));
            let keys: Vec<Key> = fresh.into_iter().filter(still_fresh).collect();
            if keys.is_empty() {
                return Cut::Nothing;
            }
            let changes =
                keys.iter().map(|key| (*key, self.memtable[key].value.as_deref().map(serde_bytes::Bytes::new)));
            let record = encode(&Record::Changes(changes.collect()));
            if record.len() as u64 <= room {
                return Cut::Changes(record);
            }
        }
        if !self.memtable.is_empty() {
            self.frozen.insert(0, Arc::new(std::mem::take(&mut self.memtable)));
            self.memory = 0;
        }
        self.rearranged = false;
        Cut::Checkpoint(Snapshot { frozen: self.frozen.clone(), runs: self.runs.clone() })
    }

    /// Puts the run that a checkpoint wrote in place of the memtables that it froze.
    pub(crate) fn thaw(&mut self, run: Option<Arc<Run>>) {
        self.frozen.clear();
        self.runs.splice(0..0, run);
    }

    /// Runs that are worth merging now. An `idle` pool also merges to give space back.
    pub(crate) fn plan_compaction(&self, idle: bool) -> Option<Compaction> {
        Compaction::plan(&self.shelf, &self.runs, idle)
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
