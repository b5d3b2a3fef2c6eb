//! The catalogue: the filesystem's records, by name and with their types, over the merge tree.
//!
//! A [`View`] reads, and a [`Transaction`] changes. Only this module knows the tables and their keys.
//!
//! Invariants, which every transaction keeps and `verify` checks:
//! - Every extent has its reverse record, and is counted in its segment's usage and in the live bytes.
//! - A reservation overlaps no extent and no other reservation, and is counted in its sums.
//! - Every segment has the record of its shard set, and is counted in the totals.
//! - An inode has an orphan record exactly when it has no name.

mod extents;
mod inodes;
mod keys;
mod names;
mod paths;
pub(crate) mod records;
mod reservations;
mod segments;
mod settings;
mod store;
mod trims;
mod unsettled;
mod verify;

pub(crate) use extents::{EXTENT_LEN_MAX, Extent};
pub(crate) use names::{Entry, Spot};
pub(crate) use records::{Ino, Inode, Link, NAME_MAX, ScrubState, Time};
pub(crate) use store::{Catalog, Flow, PAGE, Pin, Transaction, View, until};
pub(crate) use trims::{Dismantled, Page, RECORDS_PER_PAGE};
