//! Changes that are in memory and in no run yet, and what they weigh.

use super::key::Key;
use std::collections::{BTreeMap, btree_map};

/// What an entry costs in memory beside its value.
const ENTRY_OVERHEAD: usize = 112;
/// About what a key and the length of its value take in a run.
const STORED_OVERHEAD: usize = 14;

pub(super) struct Slot {
    /// Nothing for a deletion.
    value: Option<Box<[u8]>>,
    /// Changed since the last cut.
    fresh: bool,
}

impl Slot {
    pub(super) fn fresh(value: Option<Box<[u8]>>) -> Self {
        Self { value, fresh: true }
    }

    /// A change that the journal holds already.
    pub(super) fn journalled(value: Option<Box<[u8]>>) -> Self {
        Self { value, fresh: false }
    }

    pub(super) fn value(&self) -> Option<&[u8]> {
        self.value.as_deref()
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.fresh
    }

    fn memory(&self) -> usize {
        ENTRY_OVERHEAD + self.value().map_or(0, <[u8]>::len)
    }

    fn record_bytes(&self, key: Key) -> usize {
        match self.value() {
            Some(value) if !key.is_transient() => STORED_OVERHEAD + value.len(),
            _ => 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Memtable {
    slots: BTreeMap<Key, Slot>,
    memory: usize,
    record_bytes: usize,
    garbage_bytes: u64,
}

impl Memtable {
    pub(super) fn get(&self, key: Key) -> Option<&Slot> {
        self.slots.get(&key)
    }

    pub(super) fn starting_at(&self, key: Key) -> btree_map::Range<'_, Key, Slot> {
        self.slots.range(key..)
    }

    /// Fills or empties a key's slot, and returns what was there.
    pub(super) fn swap(&mut self, key: Key, slot: Option<Slot>) -> Option<Slot> {
        let old = match slot {
            Some(slot) => {
                self.memory += slot.memory();
                self.record_bytes += slot.record_bytes(key);
                self.slots.insert(key, slot)
            }
            None => self.slots.remove(&key),
        };
        if let Some(old) = &old {
            self.memory -= old.memory();
            self.record_bytes -= old.record_bytes(key);
        }
        old
    }

    /// Lays later changes over these.
    pub(super) fn absorb(&mut self, newer: Self) {
        self.garbage_bytes += newer.garbage_bytes;
        for (key, slot) in newer.slots {
            self.swap(key, Some(slot));
        }
    }

    pub(super) fn mark_journalled(&mut self, key: Key) {
        if let Some(slot) = self.slots.get_mut(&key) {
            slot.fresh = false;
        }
    }

    pub(super) fn fresh_keys(&self) -> Vec<Key> {
        self.slots.iter().filter(|(_, slot)| slot.fresh).map(|(key, _)| *key).collect()
    }

    pub(super) fn note_garbage(&mut self, bytes: u64) {
        self.garbage_bytes += bytes;
    }

    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    /// What its lasting records will take in a run.
    pub(super) fn record_bytes(&self) -> usize {
        self.record_bytes
    }

    /// What it makes obsolete in older runs, beyond the usual size of a record.
    pub(super) fn garbage_bytes(&self) -> u64 {
        self.garbage_bytes
    }
}
