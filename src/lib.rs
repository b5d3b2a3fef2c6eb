//! Batch codes and the read scheduler of the batchfs filesystem.

pub mod code;
pub mod schedule;
