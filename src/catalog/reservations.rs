//! Space that `fallocate` has promised to holes of files.
//!
//! Nothing is overwritten in place, so the promise is kept in the accounts and not on the disks.
//! A write takes a reservation's place.

use super::keys::{AllReservedKey, ReservationKey, ReservedKey, TableKey};
use super::records::{Ino, Inode};
use super::store::{Transaction, View, until};
use crate::base::error::{Error, Result};
use std::ops::Range;

/// The bytes that two ranges share.
pub(super) fn overlap(one: &Range<u64>, other: &Range<u64>) -> u64 {
    one.end.min(other.end).saturating_sub(one.start.max(other.start))
}

impl View {
    fn sum(&self, key: impl TableKey<Value = u64>) -> Result<u64> {
        if self.may_have_reservations() { Ok(self.get(key)?.unwrap_or(0)) } else { Ok(0) }
    }

    pub(crate) fn reserved_bytes(&self) -> Result<u64> {
        self.sum(AllReservedKey)
    }

    pub(super) fn reserved_for(&self, ino: Ino) -> Result<u64> {
        self.sum(ReservedKey { ino })
    }

    /// Up to `limit` of the reservations that overlap a range, whole and in order.
    pub(super) fn reservations(&self, ino: Ino, range: &Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        let ending = |end| ReservationKey { ino, end };
        let mut found = Vec::new();
        self.scan(ending(range.start.saturating_add(1))..=ending(u64::MAX), |key, start| {
            if start < range.end {
                found.push(start..key.end);
            }
            Ok(until(key.end >= range.end || found.len() >= limit))
        })?;
        Ok(found)
    }
}

impl Transaction<'_> {
    /// Reserves a range that has neither extents nor reservations. The caller stores the inode.
    pub(crate) fn reserve(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        self.note_reservation();
        let mut start = range.start;
        let before = ReservationKey { ino, end: start };
        if start > 0
            && let Some(earlier) = self.get(before)?
        {
            self.delete(before);
            start = earlier;
        }
        self.put(ReservationKey { ino, end: range.end }, &start);
        self.add_reserved(ino, inode, (range.end - range.start) as i64)
    }

    /// Takes `range` out of the given reservations.
    pub(super) fn unreserve(
        &mut self,
        ino: Ino,
        inode: &mut Inode,
        of: &[Range<u64>],
        range: &Range<u64>,
    ) -> Result<()> {
        for reservation in of.iter().filter(|reservation| overlap(reservation, range) > 0) {
            if reservation.start < range.start {
                self.put(ReservationKey { ino, end: range.start }, &reservation.start);
            }
            let key = ReservationKey { ino, end: reservation.end };
            if reservation.end > range.end {
                self.put(key, &range.end);
            } else {
                self.delete(key);
            }
            self.add_reserved(ino, inode, -(overlap(reservation, range) as i64))?;
        }
        Ok(())
    }

    fn add_reserved(&mut self, ino: Ino, inode: &mut Inode, bytes: i64) -> Result<()> {
        let add = |sum: u64| sum.checked_add_signed(bytes).ok_or_else(|| Error::io("the reservations are out of step"));
        inode.reserved = add(inode.reserved)?;
        let total = add(self.reserved_bytes()?)?;
        self.set_sum(ReservedKey { ino }, inode.reserved);
        self.set_sum(AllReservedKey, total);
        Ok(())
    }

    fn set_sum(&mut self, key: impl TableKey<Value = u64>, sum: u64) {
        if sum == 0 { self.delete(key) } else { self.put(key, &sum) }
    }
}
