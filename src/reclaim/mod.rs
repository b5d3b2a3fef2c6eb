//! Getting space back: removing what was deleted, deleting shards, cleaning, and admitting changes.
//!
//! Invariant: a shard is deleted only after a commit that no longer refers to it, and after every
//! read that began before that commit.

mod admission;
mod cleaner;
mod deletes;
mod orphans;
mod parts;
mod rescue;

pub(crate) use admission::Admission;
pub(crate) use cleaner::{Cleaner, Evacuation, Pressure};
pub(crate) use deletes::{Deleter, SegmentLock};
pub(crate) use orphans::Remover;
pub(crate) use parts::Reclaim;
