//! The batch codes and the read scheduler of the batchfs filesystem.
//!
//! [`code`] builds, encodes and decodes girth-8 batch codes with MDS parities. [`schedule`] chooses
//! which blocks to read for which requests. Both are pure: no I/O and no threads.

// The layers, from the bottom up. Each uses only those before it.
mod base;

pub mod code;

pub mod schedule;

mod disk;

mod pool;

mod meta;

mod catalog;

mod storage;

mod reclaim;

mod fs;

mod maintenance;

mod report;

mod volume;

mod fuse;

mod control;

mod daemon;

mod cli;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;

/// The body of the `batchfs` binary; no part of the library's interface.
#[doc(hidden)]
pub use cli::main as run_command_line;
