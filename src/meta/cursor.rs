//! A position in a run, which moves through its keys in order.

use super::key::Key;
use super::mirror::CHUNK_UNITS;
use super::node::{Node, Pointer};
use super::run::Run;
use crate::base::error::Result;
use crate::disk::frame::{UNIT, units_covering};
use std::sync::Arc;

pub(super) struct Cursor<'a> {
    run: &'a Run,
    /// From the root down. Empty at the end of the run.
    path: Vec<Step>,
    /// Only for a pass over the whole run, whose leaves would crowd all else out of the cache.
    window: Option<Window>,
}

struct Step {
    node: Arc<Node>,
    position: usize,
}

/// The part of the run's payload that was last read.
#[derive(Default)]
struct Window {
    start: u64,
    bytes: Vec<u8>,
}

impl<'a> Cursor<'a> {
    /// At the first key that is not below `key`.
    pub(super) fn seek(run: &'a Run, key: Key) -> Result<Self> {
        Self::new(run, key, None)
    }

    pub(super) fn whole_pass(run: &'a Run) -> Result<Self> {
        Self::new(run, Key::FIRST, Some(Window::default()))
    }

    fn new(run: &'a Run, key: Key, window: Option<Window>) -> Result<Self> {
        let root = run.root()?;
        let mut cursor = Self { run, path: vec![Step { position: root.seek(key), node: root }], window };
        cursor.descend(key)?;
        Ok(cursor)
    }

    pub(super) fn peek(&self) -> Option<(Key, Option<&[u8]>)> {
        self.path.last().and_then(|step| step.node.entry(step.position))
    }

    pub(super) fn advance(&mut self) -> Result<()> {
        self.skip_entry();
        self.descend(Key::FIRST)
    }

    fn skip_entry(&mut self) {
        if let Some(step) = self.path.last_mut() {
            step.position += 1;
        }
    }

    /// Moves on until the path ends at an entry of a leaf that is not below `key`.
    fn descend(&mut self, key: Key) -> Result<()> {
        let leaf_depth = usize::from(self.run.height()) + 1;
        while let Some(Step { node, position }) = self.path.last() {
            if node.entry(*position).is_none() {
                self.path.pop();
                self.skip_entry();
            } else if self.path.len() == leaf_depth {
                break;
            } else if let Some(pointer) = node.child(*position)? {
                let child = match &mut self.window {
                    Some(window) if self.path.len() + 1 == leaf_depth => window.leaf(self.run, pointer)?,
                    _ => self.run.node(pointer)?,
                };
                self.path.push(Step { position: child.seek(key), node: child });
            }
        }
        Ok(())
    }
}

impl Window {
    fn leaf(&mut self, run: &Run, pointer: Pointer) -> Result<Arc<Node>> {
        let extent = run.extent_of(pointer)?;
        if extent.start < self.start || extent.end > self.start + self.bytes.len() as u64 {
            let units = units_covering(&extent);
            let end = units.end.max(units.start + CHUNK_UNITS).min(run.units());
            self.bytes = run.file().read(units.start..end)?;
            self.start = units.start * UNIT as u64;
        }
        let within = (extent.start - self.start) as usize..(extent.end - self.start) as usize;
        Ok(Arc::new(Node::parse(self.bytes[within].to_vec())?))
    }
}
