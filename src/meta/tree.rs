//! The map as its users see it: recent changes in memory over the runs on disk.

use super::compact::{Compaction, MergeGoal};
use super::journal::Record;
use super::key::{Change, Key};
use super::memtable::{Memtable, Slot};
use super::merge::Merge;
use super::run::Run;
use super::run_store::RunStore;
use crate::base::error::{Result, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ops::{ControlFlow, RangeInclusive};
use std::sync::Arc;

pub(crate) struct Tree {
    run_store: Arc<RunStore>,
    memtable: Memtable,
    /// Covers every fresh slot, and perhaps others.
    fresh: Vec<Key>,
    /// What a checkpoint has cut and is storing.
    frozen: Option<Frozen>,
    /// The newest first.
    runs: Vec<Arc<Run>>,
    /// Whether `runs` differs from what the journal's head lists.
    rearranged: bool,
    /// What the open transaction overwrote.
    undo: Vec<Overwritten>,
}

struct Overwritten {
    key: Key,
    slot: Option<Slot>,
}

struct Frozen {
    memtable: Arc<Memtable>,
    was_rearranged: bool,
}

/// All the changes up to one moment, on their way to the disks.
pub(crate) enum Cut {
    Nothing,
    Changes(Vec<u8>),
    Checkpoint(Checkpoint),
}

pub(crate) struct Checkpoint {
    memtable: Arc<Memtable>,
    runs: Vec<Arc<Run>>,
}

impl Checkpoint {
    pub(super) fn memtable(&self) -> &Memtable {
        &self.memtable
    }

    /// The runs beneath the memtable, the newest first.
    pub(super) fn runs(&self) -> &[Arc<Run>] {
        &self.runs
    }
}

impl Tree {
    pub(super) fn new(run_store: Arc<RunStore>, runs: Vec<Arc<Run>>) -> Self {
        Self {
            run_store,
            memtable: Memtable::default(),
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
        if let Some(slot) = self.memtables().find_map(|memtable| memtable.get(key)) {
            return slot.value().map(read).transpose();
        }
        for run in &self.runs {
            if let Some(leaf) = run.leaf(key)?
                && let Some((found, value)) = leaf.entry(leaf.seek(key))
                && found == key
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
        let mut merge = Merge::seek(self.memtables(), &self.runs, *range.start())?;
        while let Some((key, value)) = merge.peek().filter(|(key, _)| key <= range.end()) {
            if let Some(value) = value
                && visit(key, value)?.is_break()
            {
                break;
            }
            merge.advance()?;
        }
        Ok(())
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
        self.memtable.note_garbage(bytes as u64);
    }

    fn set(&mut self, key: Key, value: Option<Box<[u8]>>) {
        let old = self.memtable.swap(key, Some(Slot::fresh(value)));
        if !old.as_ref().is_some_and(Slot::is_fresh) {
            self.fresh.push(key);
        }
        self.undo.push(Overwritten { key, slot: old });
    }

    pub(super) fn replay(&mut self, changes: &[Change<'_>]) {
        for (key, value) in changes {
            self.memtable.swap(*key, Some(Slot::journalled(value.map(|value| Box::from(&**value)))));
        }
    }

    /// Ends a transaction, keeping its changes.
    pub(crate) fn keep(&mut self) {
        self.undo.clear();
        self.undo.shrink_to(1024);
    }

    /// Ends a transaction as if it had not begun.
    pub(crate) fn roll_back(&mut self) {
        while let Some(Overwritten { key, slot }) = self.undo.pop() {
            self.memtable.swap(key, slot);
        }
    }

    /// The memory that the changes which no checkpoint has yet cut take.
    pub(crate) fn uncut_memory(&self) -> usize {
        self.memtable.memory()
    }

    /// The memory of all changes that are in no run yet.
    pub(crate) fn memory(&self) -> usize {
        self.memtables().map(Memtable::memory).sum()
    }

    /// About how much the runs will grow when those changes are written.
    pub(crate) fn pending_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.record_bytes() as u64).sum()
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
    /// must be ended by [`Tree::finish_checkpoint`] or [`Tree::abandon_checkpoint`].
    pub(crate) fn cut(&mut self, journal_room: Option<u64>) -> Cut {
        assert!(self.frozen.is_none(), "two checkpoints overlap");
        self.keep();
        let mut keys = std::mem::take(&mut self.fresh);
        if let Some(room) = journal_room {
            keys.sort_unstable();
            keys.dedup();
            keys.retain(|key| self.memtable.get(*key).is_some_and(Slot::is_fresh));
            if keys.is_empty() {
                return Cut::Nothing;
            }
            let value_of = |key| self.memtable.get(key).and_then(Slot::value).map(serde_bytes::Bytes::new);
            let changes = keys.iter().map(|&key| (key, value_of(key)));
            let record = encode(&Record::Changes(changes.collect()));
            if record.len() as u64 <= room {
                for key in keys {
                    self.memtable.mark_journalled(key);
                }
                return Cut::Changes(record);
            }
        }
        let memtable = Arc::new(std::mem::take(&mut self.memtable));
        let was_rearranged = std::mem::take(&mut self.rearranged);
        self.frozen = Some(Frozen { memtable: Arc::clone(&memtable), was_rearranged });
        Cut::Checkpoint(Checkpoint { memtable, runs: self.runs.clone() })
    }

    /// Puts the run that a checkpoint wrote in place of the memtable that it froze.
    pub(crate) fn finish_checkpoint(&mut self, run: Option<Arc<Run>>) {
        assert!(self.frozen.is_some(), "no checkpoint is under way");
        self.frozen = None;
        if let Some(run) = run {
            self.runs.insert(0, run);
        }
    }

    /// Takes back the changes of a checkpoint that failed, as if they had not been cut.
    pub(crate) fn abandon_checkpoint(&mut self, snapshot: Checkpoint) {
        drop(snapshot);
        let frozen = self.frozen.take().expect("a snapshot is of a frozen memtable");
        let older = Arc::into_inner(frozen.memtable).expect("only the snapshot shared the memtable");
        let newer = std::mem::replace(&mut self.memtable, older);
        self.memtable.absorb(newer);
        self.fresh = self.memtable.fresh_keys();
        self.rearranged |= frozen.was_rearranged;
    }

    /// Runs that are worth merging now.
    pub(crate) fn plan_compaction(&self, goal: MergeGoal) -> Option<Compaction> {
        Compaction::plan(&self.run_store, &self.runs, goal)
    }

    /// Puts a merged run in place of its inputs. The next commit records that.
    pub(crate) fn install(&mut self, compaction: &Compaction, merged: Option<Arc<Run>>) {
        let inputs = compaction.inputs();
        let Some(start) = self.runs.iter().position(|run| Arc::ptr_eq(run, &inputs[0])) else { return };
        let replaced = start..start + inputs.len();
        let is_unchanged = self.runs[replaced.clone()].iter().zip(inputs).all(|(run, input)| Arc::ptr_eq(run, input));
        assert!(is_unchanged, "two merges overlap");
        self.runs.splice(replaced, merged);
        self.rearranged = true;
    }

    /// Something to call, without any lock, that reads every copy and counts the damaged ones.
    pub(crate) fn verifier(&self) -> impl FnOnce() -> usize + use<> {
        let runs = self.runs.clone();
        move || {
            let mut damaged = 0;
            for run in runs {
                damaged += run.file().verify(run.units());
            }
            damaged
        }
    }
}
