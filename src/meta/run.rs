//! A run: a sorted, immutable tree of changes in one mirrored file.

use super::merge::Merge;
use super::mirror::{CHUNK_UNITS, MirroredFile, RunStore, Writer};
use super::node::{self, Node, NodeBuilder, Pointer};
use super::{Key, TRANSIENT_TABLE};
use crate::base::error::{Error, Result, encode};
use crate::disk::frame::{UNIT, units_covering};
use crate::pool::{AttachedDisk, DiskId};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// About what a deleted record still takes in an older run.
const BYTES_PER_DELETION: u64 = 48;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RunRecord {
    id: u64,
    /// The root is written last, so it ends the payload.
    root: Pointer,
    /// The levels of branches above the leaves.
    height: u8,
    /// An estimate of the bytes that merging all runs would free on this run's account.
    pub(super) churn: u64,
}

pub(crate) struct Run {
    pub(super) record: RunRecord,
    pub(super) file: MirroredFile,
}

impl Run {
    pub(super) fn open(run_store: &Arc<RunStore>, record: RunRecord, holders: &[DiskId]) -> Arc<Self> {
        Arc::new(Self { file: MirroredFile::new(run_store, record.id, holders), record })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.record.root.offset.saturating_add(self.record.root.len.into())
    }

    pub(super) fn units(&self) -> u64 {
        self.bytes().div_ceil(UNIT as u64)
    }

    /// Writes what `merge` yields to `mirrors`. Nothing if it yields nothing. Deletions are left
    /// out of the `oldest` run, where they have nothing to hide. `churn_min` is the garbage that
    /// is known of beyond what the records themselves show.
    pub(super) fn write(
        run_store: &Arc<RunStore>,
        mirrors: &[AttachedDisk],
        mut merge: Merge<'_>,
        oldest: bool,
        churn_min: u64,
    ) -> Result<Option<Arc<Self>>> {
        let file = MirroredFile::new(run_store, run_store.pool.fresh_id(), &[]);
        let mut builder =
            Builder { writer: Writer::new(&file, mirrors.to_vec()), levels: vec![NodeBuilder::default()] };
        let mut churn = 0;
        while let Some((key, value)) = merge.peek() {
            if value.is_some() || !oldest {
                churn += value
                    .map_or(BYTES_PER_DELETION, |value| if key.0 == TRANSIENT_TABLE { value.len() as u64 } else { 0 });
                builder.push(0, key, value);
            }
            merge.advance()?;
        }
        let Some((root, height)) = builder.finish() else { return Ok(None) };
        let churn = if oldest { churn } else { churn.max(churn_min) };
        Ok(Some(Arc::new(Self { record: RunRecord { id: file.id, root, height, churn }, file })))
    }

    /// Whether any disk took the run when it was written.
    pub(super) fn is_stored(&self) -> bool {
        self.file.copy_count() > 0
    }

    fn extent_of(&self, pointer: Pointer) -> Result<std::ops::Range<u64>> {
        let end = pointer
            .offset
            .checked_add(pointer.len.into())
            .filter(|&end| end <= self.bytes() && pointer.len <= node::BYTES_MAX);
        Ok(pointer.offset..end.ok_or_else(|| Error::io("a metadata pointer leads outside its run"))?)
    }

    fn node(&self, pointer: Pointer) -> Result<Arc<Node>> {
        let (cache, address) = (&self.file.run_store.cache, (self.record.id, pointer.offset));
        if let Some(node) = cache.get(address) {
            return Ok(node);
        }
        let bytes = self.file.read(units_covering(&self.extent_of(pointer)?))?;
        let node = Arc::new(Node::parse(bytes[pointer.offset as usize % UNIT..][..pointer.len as usize].to_vec())?);
        cache.insert(address, Arc::clone(&node));
        Ok(node)
    }

    /// The leaf that would hold `key`.
    pub(super) fn leaf(&self, key: Key) -> Result<Option<Arc<Node>>> {
        let mut node = self.node(self.record.root)?;
        for _ in 0..self.record.height {
            let Some(child) = node.child(node.seek(key))? else { return Ok(None) };
            node = self.node(child)?;
        }
        Ok(Some(node))
    }
}

struct Builder<'a> {
    writer: Writer<'a>,
    /// The unfinished node of each level, the leaf first.
    levels: Vec<NodeBuilder>,
}

impl Builder<'_> {
    fn push(&mut self, level: usize, key: Key, value: Option<&[u8]>) {
        if level == self.levels.len() {
            self.levels.push(NodeBuilder::default());
        }
        // A full node waits for the next entry, so that the top level is never left empty.
        if self.levels[level].is_full() {
            self.close(level);
        }
        self.levels[level].push(key, value);
    }

    fn emit(&mut self, level: usize) -> Option<(Key, Pointer)> {
        let (last, bytes) = self.levels[level].take()?;
        let pointer = Pointer { offset: self.writer.position(), len: bytes.len() as u32 };
        self.writer.write(&bytes);
        Some((last, pointer))
    }

    fn close(&mut self, level: usize) {
        if let Some((last, pointer)) = self.emit(level) {
            self.push(level + 1, last, Some(&encode(&pointer)));
        }
    }

    fn finish(mut self) -> Option<(Pointer, u8)> {
        let mut level = 0;
        while level + 1 < self.levels.len() {
            self.close(level);
            level += 1;
        }
        let (_, root) = self.emit(level)?;
        self.writer.finish();
        Some((root, level as u8))
    }
}

/// A position in a run.
pub(super) struct Cursor<'a> {
    run: &'a Run,
    /// The nodes from the root down, each with the position in it. Empty at the end.
    path: Vec<(Arc<Node>, usize)>,
    /// For a pass over the whole run: the units last read, which bypass the cache.
    window: Option<(u64, Vec<u8>)>,
}

impl<'a> Cursor<'a> {
    pub(super) fn seek(run: &'a Run, key: Key, whole_pass: bool) -> Result<Self> {
        let root = run.node(run.record.root)?;
        let position = root.seek(key);
        let mut cursor = Self { run, path: vec![(root, position)], window: whole_pass.then(Default::default) };
        cursor.descend(key)?;
        Ok(cursor)
    }

    pub(super) fn peek(&self) -> Option<(Key, Option<&[u8]>)> {
        self.path.last().and_then(|(leaf, position)| leaf.entry(*position))
    }

    pub(super) fn advance(&mut self) -> Result<()> {
        self.path.last_mut().into_iter().for_each(|(_, position)| *position += 1);
        self.descend(Key::FIRST)
    }

    /// Moves on until the path ends at an entry of a leaf that is not below `key`.
    fn descend(&mut self, key: Key) -> Result<()> {
        let leaf_depth = usize::from(self.run.record.height) + 1;
        while let Some((node, position)) = self.path.last() {
            if node.entry(*position).is_none() {
                self.path.pop();
                self.path.last_mut().into_iter().for_each(|(_, position)| *position += 1);
            } else if self.path.len() == leaf_depth {
                break;
            } else if let Some(pointer) = node.child(*position)? {
                let child =
                    if self.path.len() + 1 == leaf_depth { self.leaf(pointer)? } else { self.run.node(pointer)? };
                let position = child.seek(key);
                self.path.push((child, position));
            }
        }
        Ok(())
    }

    fn leaf(&mut self, pointer: Pointer) -> Result<Arc<Node>> {
        let Some((start, bytes)) = &mut self.window else { return self.run.node(pointer) };
        let extent = self.run.extent_of(pointer)?;
        if extent.start < *start || extent.end > *start + bytes.len() as u64 {
            let units = units_covering(&extent);
            *bytes = self.run.file.read(units.start..units.end.max(units.start + CHUNK_UNITS).min(self.run.units()))?;
            *start = units.start * UNIT as u64;
        }
        Ok(Arc::new(Node::parse(bytes[(extent.start - *start) as usize..(extent.end - *start) as usize].to_vec())?))
    }
}
