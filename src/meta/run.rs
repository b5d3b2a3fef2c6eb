//! A run: a sorted, immutable tree of changes in one mirrored file.

use super::cache::Address;
use super::key::Key;
use super::mirror::MirroredFile;
use super::node::{self, Node, Pointer};
use super::run_store::RunStore;
use crate::base::error::{Error, Result};
use crate::disk::frame::{UNIT, units_covering};
use crate::pool::DiskId;
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RunRecord {
    id: u64,
    /// The root is written last, so it ends the payload.
    root: Pointer,
    /// The levels of branches above the leaves.
    height: u8,
    /// An estimate of the bytes that merging all runs would free on this run's account.
    churn: u64,
}

pub(crate) struct Run {
    record: RunRecord,
    file: MirroredFile,
}

impl Run {
    pub(super) fn open(run_store: &Arc<RunStore>, record: RunRecord, holders: &[DiskId]) -> Arc<Self> {
        Arc::new(Self { file: MirroredFile::new(run_store, record.id, holders), record })
    }

    /// The run that has just been written to `file`.
    pub(super) fn written(file: MirroredFile, root: Pointer, height: u8, churn: u64) -> Arc<Self> {
        Arc::new(Self { record: RunRecord { id: file.id(), root, height, churn }, file })
    }

    pub(super) fn record(&self) -> &RunRecord {
        &self.record
    }

    pub(super) fn file(&self) -> &MirroredFile {
        &self.file
    }

    pub(super) fn height(&self) -> u8 {
        self.record.height
    }

    pub(super) fn churn(&self) -> u64 {
        self.record.churn
    }

    pub(super) fn root(&self) -> Result<Arc<Node>> {
        self.node(self.record.root)
    }

    pub(super) fn bytes(&self) -> u64 {
        self.record.root.offset.saturating_add(self.record.root.len.into())
    }

    pub(super) fn units(&self) -> u64 {
        self.bytes().div_ceil(UNIT as u64)
    }

    /// Whether any disk took the run when it was written.
    pub(super) fn is_stored(&self) -> bool {
        self.file.copy_count() > 0
    }

    pub(super) fn extent_of(&self, pointer: Pointer) -> Result<Range<u64>> {
        let end = pointer
            .offset
            .checked_add(pointer.len.into())
            .filter(|&end| end <= self.bytes() && pointer.len <= node::BYTES_MAX);
        Ok(pointer.offset..end.ok_or_else(|| Error::io("a metadata pointer leads outside its run"))?)
    }

    pub(super) fn node(&self, pointer: Pointer) -> Result<Arc<Node>> {
        let cache = self.file.run_store().cache();
        let address = Address { run: self.record.id, offset: pointer.offset };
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
        let mut node = self.root()?;
        for _ in 0..self.record.height {
            let Some(child) = node.child(node.seek(key))? else { return Ok(None) };
            node = self.node(child)?;
        }
        Ok(Some(node))
    }
}
