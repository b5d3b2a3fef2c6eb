//! One node of a run's tree: keys in order, each with a value or a deletion.
//!
//! In a branch each key is the last of a child, and its value points at that child.

use super::key::{Change, Key};
use crate::base::error::{Error, Result, encode};
use serde::{Deserialize, Serialize};
use std::ops::Range;

const TARGET_BYTES: usize = 8 << 10;
/// Far above any node that is written, so that a bad pointer cannot ask for much memory.
pub(super) const BYTES_MAX: u32 = 8 << 20;

/// Where a node lies in its run's payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pointer {
    pub offset: u64,
    pub len: u32,
}

pub(crate) struct Node {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

struct Entry {
    key: Key,
    /// Where the value lies in the node's bytes; nothing for a deletion.
    value: Option<Range<u32>>,
}

impl Node {
    pub(crate) fn parse(bytes: Vec<u8>) -> Result<Self> {
        let mut entries: Vec<Entry> = Vec::with_capacity(bytes.len() / 32);
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let ((key, value), after): (Change<'_>, _) = postcard::take_from_bytes(rest)?;
            if entries.last().is_some_and(|last| last.key >= key) {
                return Err(Error::io("a metadata node is out of order"));
            }
            let end = (bytes.len() - after.len()) as u32;
            entries.push(Entry { key, value: value.map(|value| end - value.len() as u32..end) });
            rest = after;
        }
        entries.shrink_to_fit();
        Ok(Self { bytes, entries })
    }

    /// The position of the first key that is not below `key`.
    pub(super) fn seek(&self, key: Key) -> usize {
        self.entries.partition_point(|entry| entry.key < key)
    }

    pub(super) fn entry(&self, position: usize) -> Option<(Key, Option<&[u8]>)> {
        let Entry { key, value: range } = self.entries.get(position)?;
        Some((*key, range.as_ref().map(|range| &self.bytes[range.start as usize..range.end as usize])))
    }

    pub(super) fn child(&self, position: usize) -> Result<Option<Pointer>> {
        let Some((_, value)) = self.entry(position) else { return Ok(None) };
        Ok(Some(postcard::from_bytes(value.unwrap_or_default())?))
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes.capacity() + size_of_val(&self.entries[..]) + 128
    }
}

#[derive(Default)]
pub(super) struct NodeBuilder {
    bytes: Vec<u8>,
    last: Option<Key>,
}

impl NodeBuilder {
    pub(super) fn push(&mut self, key: Key, value: Option<&[u8]>) {
        let change: Change<'_> = (key, value.map(serde_bytes::Bytes::new));
        self.bytes.extend(encode(&change));
        self.last = Some(key);
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= TARGET_BYTES
    }

    /// The node's last key and bytes, unless it is empty.
    pub(super) fn take(&mut self) -> Option<(Key, Vec<u8>)> {
        Some((self.last.take()?, std::mem::take(&mut self.bytes)))
    }
}
