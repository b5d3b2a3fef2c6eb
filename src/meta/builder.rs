//! Writing a new run, from its leaves up.

use super::key::Key;
use super::merge::Merge;
use super::mirror::MirroredFile;
use super::node::{self, NodeBuilder, Pointer};
use super::run::Run;
use super::run_store::RunStore;
use super::writer::Writer;
use crate::base::error::{Result, encode};
use crate::disk::reserve::Draw;
use crate::pool::AttachedDisk;
use std::sync::Arc;

/// About what a deleted record still takes in an older run.
const BYTES_PER_DELETION: u64 = 48;

/// Where a new run will stand among the others.
#[derive(Clone, Copy)]
pub(super) enum Standing {
    /// Deletions are left out, since they have nothing to hide.
    Oldest,
    /// `churn_min` is the garbage in older runs that is known of beyond what the records show.
    AboveOthers { churn_min: u64 },
}

impl Standing {
    pub(super) fn keeps(self, value: Option<&[u8]>) -> bool {
        value.is_some() || matches!(self, Self::AboveOthers { .. })
    }
}

/// Writes what `merge` yields to `mirrors`. Nothing if that leaves nothing to keep.
pub(super) fn write_run(
    run_store: &Arc<RunStore>,
    mirrors: &[AttachedDisk],
    mut merge: Merge<'_>,
    standing: Standing,
    draw: Draw,
) -> Result<Option<Arc<Run>>> {
    let file = MirroredFile::new(run_store, run_store.pool().epochs.fresh_id(), &[]);
    let mut builder =
        Builder { writer: file.start_copies(mirrors.to_vec(), draw), levels: vec![NodeBuilder::default()] };
    let mut churn = 0;
    let mut previous = None;
    while let Some((key, value)) = merge.peek() {
        assert!(previous < Some(key), "the keys of a new run are out of order");
        previous = Some(key);
        if standing.keeps(value) {
            churn += churn_of(key, value);
            builder.push(0, key, value);
        }
        merge.advance()?;
    }
    let Some(root) = builder.close_all() else { return Ok(None) };
    let height = (builder.levels.len() - 1) as u8;
    file.finish_copies(builder.writer);
    if let Standing::AboveOthers { churn_min } = standing {
        churn = churn.max(churn_min);
    }
    Ok(Some(Run::written(file, root, height, churn)))
}

/// The bytes that merging all runs is likely to free on account of one change.
fn churn_of(key: Key, value: Option<&[u8]>) -> u64 {
    match value {
        None => BYTES_PER_DELETION,
        Some(value) if key.is_transient() => value.len() as u64,
        Some(_) => 0,
    }
}

struct Builder {
    writer: Writer,
    /// The unfinished node of each level, the leaf first.
    levels: Vec<NodeBuilder>,
}

impl Builder {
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
        assert!(bytes.len() <= node::BYTES_MAX as usize, "a metadata node is too large to be read back");
        self.writer.write(&bytes);
        Some((last, pointer))
    }

    fn close(&mut self, level: usize) {
        if let Some((last, pointer)) = self.emit(level) {
            self.push(level + 1, last, Some(&encode(&pointer)));
        }
    }

    /// Writes the nodes that are left. Nothing if there was no entry.
    fn close_all(&mut self) -> Option<Pointer> {
        let mut level = 0;
        while level + 1 < self.levels.len() {
            self.close(level);
            level += 1;
        }
        let (_, root) = self.emit(level)?;
        Some(root)
    }
}
