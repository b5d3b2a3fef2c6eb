//! The pool: which disks belong to it, and how segments are placed on them, read and repaired.
//!
//! Invariants:
//! - A shard set's id is used once, so whatever verifies is right, however old its disk.
//! - Nothing is written to a directory unless it carries the label of the member that is meant.
//! - The pool keeps no list of segments. Its callers store the records that it hands them.

mod attached;
mod contents;
mod epoch;
mod fetch;
mod joining;
pub(crate) mod label;
pub(crate) mod lease;
mod litter;
mod members;
pub(crate) mod membership;
mod memory;
mod monitor;
mod open;
mod options;
pub(crate) mod outlook;
pub(crate) mod paths;
mod placement;
mod read;
mod redundancy;
mod remote_space;
mod repair;
mod room;
pub(crate) mod segment;
mod space;
mod split;
mod survey;
mod tenancy;
mod writability;
mod write;

pub(crate) use crate::disk::Turn;
pub(crate) use attached::AttachedDisk;
pub(crate) use contents::{Contents, Placement, Settings};
pub(crate) use epoch::{Epochs, ExcludedDisks};
pub(crate) use fetch::ReadCounts;
pub(crate) use joining::{Joining, Newcomer};
pub(crate) use members::Members;
pub(crate) use membership::{DiskId, PoolId};
pub(crate) use memory::{Buffer, Spares};
pub(crate) use monitor::Monitor;
pub(crate) use open::{Pool, is_busy, missing_members};
pub(crate) use options::Options;
pub(crate) use placement::{Placer, choose_layout};
pub(crate) use read::{Reader, Slice};
pub(crate) use redundancy::Redundancy;
pub(crate) use repair::{Rebuilt, Repairer};
pub(crate) use segment::{LayoutId, Move, Piece, Segment, SegmentId, Shape, Shard, ShardSetId, Totals};
pub(crate) use space::{Budget, Capacity};
pub(crate) use split::{Kinship, Strangers};
pub(crate) use survey::unreachable;
pub(crate) use tenancy::Tenancy;
pub(crate) use writability::Writability;
pub(crate) use write::Writer;
