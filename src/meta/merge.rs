//! Walking several sorted layers as one, where the newest layer that has a key decides it.

use super::cursor::Cursor;
use super::key::Key;
use super::memtable::{Memtable, Slot};
use super::run::Run;
use crate::base::error::Result;
use std::collections::btree_map;
use std::sync::Arc;

enum Layer<'a> {
    Memory { head: Option<(&'a Key, &'a Slot)>, rest: btree_map::Range<'a, Key, Slot> },
    Run(Cursor<'a>),
}

impl<'a> Layer<'a> {
    fn memory(memtable: &'a Memtable, from: Key) -> Self {
        let mut rest = memtable.starting_at(from);
        let head = rest.next();
        Self::Memory { head, rest }
    }

    fn peek(&self) -> Option<(Key, Option<&[u8]>)> {
        match self {
            Self::Memory { head, .. } => head.map(|(key, slot)| (*key, slot.value())),
            Self::Run(cursor) => cursor.peek(),
        }
    }
}

pub(super) struct Merge<'a> {
    /// The newest first.
    layers: Vec<Layer<'a>>,
}

impl<'a> Merge<'a> {
    /// Starts at the first key that is not below `from`.
    pub(super) fn seek(memtables: impl Iterator<Item = &'a Memtable>, runs: &'a [Arc<Run>], from: Key) -> Result<Self> {
        let mut layers: Vec<_> = memtables.map(|memtable| Layer::memory(memtable, from)).collect();
        for run in runs {
            layers.push(Layer::Run(Cursor::seek(run, from)?));
        }
        Ok(Self { layers })
    }

    pub(super) fn of_memtable(memtable: &'a Memtable) -> Self {
        Self { layers: vec![Layer::memory(memtable, Key::FIRST)] }
    }

    /// A pass over all that the runs hold.
    pub(super) fn of_runs(runs: &'a [Arc<Run>]) -> Result<Self> {
        let mut layers = Vec::new();
        for run in runs {
            layers.push(Layer::Run(Cursor::whole_pass(run)?));
        }
        Ok(Self { layers })
    }

    pub(super) fn peek(&self) -> Option<(Key, Option<&[u8]>)> {
        self.layers.iter().filter_map(Layer::peek).min_by_key(|(key, _)| *key)
    }

    pub(super) fn advance(&mut self) -> Result<()> {
        let Some((current, _)) = self.peek() else { return Ok(()) };
        for layer in self.layers.iter_mut().filter(|layer| layer.peek().is_some_and(|(key, _)| key == current)) {
            match layer {
                Layer::Memory { head, rest } => *head = rest.next(),
                Layer::Run(cursor) => cursor.advance()?,
            }
        }
        Ok(())
    }
}
