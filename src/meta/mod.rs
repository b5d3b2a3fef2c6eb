//! The metadata store: an ordered map, mirrored on the pool's own disks.
//!
//! It is a log-structured merge tree. Changes collect in memory, a commit appends them to a
//! journal, and a checkpoint writes them out as a sorted run and starts a new journal.
//!
//! Invariants:
//! - No file is ever overwritten, and no name used twice, so a copy that verifies is never stale.
//! - A commit is acknowledged only when every mirror of the epoch in force holds it. Losing a
//!   mirror therefore starts a new epoch, with a full set of mirrors, before anything else.
//! - Memory holds the changes since the last checkpoint and a cache, both bounded.

mod cache;
mod compact;
pub(crate) mod journal;
mod log;
mod merge;
mod mirror;
pub(crate) mod node;
mod recover;
mod run;
mod tree;

pub(crate) use compact::Merging;
pub(crate) use log::Log;
pub(crate) use recover::recover;
pub(crate) use tree::{Cut, Tree};

use serde::{Deserialize, Serialize};

/// A table and three numbers, ordered in that sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key(pub u8, pub u64, pub u64, pub u64);

impl Key {
    const FIRST: Self = Self(0, 0, 0, 0);
}

/// The table for bulky values that are soon deleted. Runs that hold many are compacted early.
pub(crate) const TRANSIENT_TABLE: u8 = 0;

/// A key with its value, or with nothing if it was deleted.
type Change<'a> = (Key, Option<&'a serde_bytes::Bytes>);
