//! The tables: for each, its number, the named parts of its key, and the type of its value.

use super::records::{Counters, ExtentRecord, Ino, Inode, Link, Named, ScrubState, SettingsRecord};
use crate::disk::Errors;
use crate::meta::{Key, TRANSIENT_TABLE};
use crate::pool::segment::SegmentRecord;
use crate::pool::{DiskId, LayoutId, SegmentId, ShardSetId, Totals};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::ByteBuf;
use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

pub(super) trait TableKey: Copy {
    type Value: Serialize + DeserializeOwned;

    fn raw(self) -> Key;

    fn from_numbers(numbers: [u64; 3]) -> Self;

    /// The keys from this one to the end of the table.
    fn onwards(self) -> RangeInclusive<Self> {
        self..=Self::from_numbers([u64::MAX; 3])
    }

    fn all() -> RangeInclusive<Self> {
        Self::from_numbers([0; 3]).onwards()
    }

    /// The keys whose first part is `first`.
    fn under(first: impl KeyPart) -> RangeInclusive<Self> {
        let first = first.to_number();
        Self::from_numbers([first, 0, 0])..=Self::from_numbers([first, u64::MAX, u64::MAX])
    }
}

pub(super) trait KeyPart: Copy {
    fn to_number(self) -> u64;

    fn from_number(number: u64) -> Self;
}

impl KeyPart for u64 {
    fn to_number(self) -> u64 {
        self
    }

    fn from_number(number: u64) -> Self {
        number
    }
}

macro_rules! key_parts {
    ($($name:ident($inner:ty)),*) => {$(
        impl KeyPart for $name {
            fn to_number(self) -> u64 {
                self.0.into()
            }

            fn from_number(number: u64) -> Self {
                Self(number as $inner)
            }
        }
    )*};
}

key_parts!(Ino(u64), SegmentId(u64), ShardSetId(u64), LayoutId(u32));

macro_rules! tables {
    ($($(#[$doc:meta])* $name:ident in $table:tt { $($part:ident: $kind:ty),* } = $value:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) struct $name {
            $(pub $part: $kind),*
        }

        impl TableKey for $name {
            type Value = $value;

            fn raw(self) -> Key {
                let [first, second, third, ..] = [$(self.$part.to_number(),)* 0, 0];
                Key($table, first, second, third)
            }

            fn from_numbers([$($part,)* ..]: [u64; 3]) -> Self {
                Self { $($part: KeyPart::from_number($part)),* }
            }
        }
    )*};
}

/// Table 1 has one record for each of these.
macro_rules! settings {
    ($($(#[$doc:meta])* $number:literal => $name:ident = $value:ty;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        pub(super) struct $name;

        impl TableKey for $name {
            type Value = $value;

            fn raw(self) -> Key {
                Key(1, $number, 0, 0)
            }

            fn from_numbers(_: [u64; 3]) -> Self {
                Self
            }
        }
    )*};
}

/// The value of a table whose bytes are stored as they are.
type Bare = ();

tables! {
    /// Bytes that are durable but in no shard yet.
    StagedKey in TRANSIENT_TABLE { segment: SegmentId, offset: u64 } = Bare;
    /// A layout's stored form.
    LayoutKey in 2 { layout: LayoutId } = Bare;
    SegmentKey in 3 { segment: SegmentId } = SegmentRecord;
    ShardSetKey in 4 { shard_set: ShardSetId } = SegmentId;
    /// The bytes that extents refer to. It is absent when there are none.
    UsageKey in 5 { segment: SegmentId } = u64;
    /// The reverse of [`ExtentKey`].
    OwnerKey in 6 { segment: SegmentId, ino: Ino, end: u64 } = ();
    /// The inode has no name, and goes when its last user lets go.
    OrphanKey in 7 { ino: Ino } = ();
    InodeKey in 8 { ino: Ino } = Inode;
    EntryKey in 9 { directory: Ino, position: u64 } = Named<Link>;
    /// An extent is keyed by its end, so that a forward scan finds any offset.
    ExtentKey in 10 { ino: Ino, end: u64 } = ExtentRecord;
    XattrKey in 11 { ino: Ino, position: u64 } = Named<ByteBuf>;
    /// The start of a hole that `fallocate` has promised space for.
    ReservationKey in 12 { ino: Ino, end: u64 } = u64;
    /// The bytes in all such holes of an inode. No hole ends at 0, so the keys cannot meet.
    ReservedKey in 12 { ino: Ino } = u64;
    /// A range whose extents are dead, and are still being removed.
    TrimKey in 13 { ino: Ino } = Range<u64>;
}

settings! {
    0 => SettingsKey = SettingsRecord;
    1 => CountersKey = Counters;
    2 => TotalsKey = Totals;
    3 => DiskErrorsKey = BTreeMap<DiskId, Errors>;
    /// Present while a scrub is under way.
    4 => ScrubKey = ScrubState;
    /// Present while shards are being spread over new disks.
    5 => RebalanceKey = ();
    /// The sum of all reservations, while there are any.
    6 => AllReservedKey = u64;
}
