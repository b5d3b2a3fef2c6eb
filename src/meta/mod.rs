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

mod builder;
mod cache;
mod compact;
mod cursor;
mod fan_out;
pub(crate) mod journal;
mod journal_file;
mod key;
mod log;
mod memtable;
mod merge;
mod mirror;
pub(crate) mod node;
mod recover;
mod run;
mod run_store;
#[cfg(test)]
mod tests;
mod tree;
mod writer;

pub(crate) use compact::MergeGoal;
pub(crate) use key::{Key, TRANSIENT_TABLE};
pub(crate) use log::Log;
pub(crate) use recover::recover;
pub(crate) use tree::{Cut, Tree};
