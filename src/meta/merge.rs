//! Walking several sorted layers as one, where the newest layer that has a key decides it.

use super::Key;
use super::run::{Cursor, Run};
use super::tree::{Memtable, Slot};
use crate::base::error::Result;
use std::collections::btree_map;
use std::sync::Arc;

enum Layer<'a> {
    Memory(Option<(&'a Key, &'a Slot)>, btree_map::Range<'a, Key, Slot>),
    Run(Cursor<'a>),
}

impl Layer<'_> {
    fn peek(&self) -> Option<(Key, Option<&[u8]>)> {
        match self {
            Self::Memory(head, _) => head.map(|(key, slot)| (*key, slot.value.as_deref())),
            Self::Run(cursor) => cursor.peek(),
        }
    }
}

pub(super) struct Merge<'a> {
    /// The newest first.
    layers: Vec<Layer<'a>>,
}

impl<'a> Merge<'a> {
    /// Starts at the first key that is not below `from`, or makes a pass over everything.
    pub(super) fn new(
        memtables: impl Iterator<Item = &'a Memtable>,
        runs: &'a [Arc<Run>],
        from: Option<Key>,
    ) -> Result<Self> {
        let key = from.unwrap_or(Key::FIRST);
        let in_memory = |memtable: &'a Memtable| {
            let mut rest = memtable.range(key..);
            Layer::Memory(rest.next(), rest)
        };
        let mut layers: Vec<_> = memtables.map(in_memory).collect();
        for run in runs {
            layers.push(Layer::Run(Cursor::seek(run, key, from.is_none())?));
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
                Layer::Memory(head, rest) => *head = rest.next(),
                Layer::Run(cursor) => cursor.advance()?,
            }
        }
        Ok(())
    }
}
