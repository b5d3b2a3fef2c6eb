//! What the map is ordered by.

use serde::{Deserialize, Serialize};

/// A table and three numbers, ordered in that sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Key(pub u8, pub u64, pub u64, pub u64);

impl Key {
    pub(super) const FIRST: Self = Self(0, 0, 0, 0);

    pub(super) fn is_transient(self) -> bool {
        let Self(table, ..) = self;
        table == TRANSIENT_TABLE
    }
}

/// The table for bulky values that are soon deleted. Runs that hold many are compacted early.
pub(crate) const TRANSIENT_TABLE: u8 = 0;

/// A key with its value, or with nothing if it was deleted.
pub(super) type Change<'a> = (Key, Option<&'a serde_bytes::Bytes>);
