//! Space that `fallocate` has promised to holes of files.
//!
//! Nothing is overwritten in place, so the promise is kept in the accounts and not on the disks.
//! A reservation never overlaps an extent or another reservation: a write takes its place.

use super::State;
use super::schema::{Ino, Inode, Setting, Table};
use crate::base::error::{Error, Result};
use crate::meta::Key;
use std::ops::{ControlFlow, Range};

fn key(ino: Ino, end: u64) -> Key {
    Table::Reservation.key(ino.0, end)
}

/// The bytes that two ranges share.
pub(super) fn overlap(one: &Range<u64>, other: &Range<u64>) -> u64 {
    one.end.min(other.end).saturating_sub(one.start.max(other.start))
}

impl State {
    pub(super) fn reserved_bytes(&self) -> Result<u64> {
        if self.may_have_reservations { Ok(self.tree.get(Setting::Reserved.key())?.unwrap_or(0)) } else { Ok(0) }
    }

    pub(super) fn reserved_for(&self, ino: Ino) -> Result<u64> {
        Ok(self.tree.get(key(ino, 0))?.unwrap_or(0))
    }

    /// Up to `limit` of the reservations that overlap a range, whole and in order.
    pub(super) fn reservations(&self, ino: Ino, range: &Range<u64>, limit: usize) -> Result<Vec<Range<u64>>> {
        let mut found = Vec::new();
        self.tree.scan(key(ino, range.start.saturating_add(1))..=key(ino, u64::MAX), |Key(_, _, end, _), bytes| {
            let start: u64 = postcard::from_bytes(bytes)?;
            if start < range.end {
                found.push(start..end);
            }
            Ok(if end < range.end && found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(found)
    }

    /// Reserves a range that has neither extents nor reservations.
    pub(super) fn reserve(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        self.may_have_reservations = true;
        let mut start = range.start;
        if start > 0
            && let Some(earlier) = self.tree.get(key(ino, start))?
        {
            self.tree.delete(key(ino, start));
            start = earlier;
        }
        self.tree.put(key(ino, range.end), &start);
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
                self.tree.put(key(ino, range.start), &reservation.start);
            }
            if reservation.end > range.end {
                self.tree.put(key(ino, reservation.end), &range.end);
            } else {
                self.tree.delete(key(ino, reservation.end));
            }
            self.add_reserved(ino, inode, -(overlap(reservation, range) as i64))?;
        }
        Ok(())
    }

    fn add_reserved(&mut self, ino: Ino, inode: &mut Inode, bytes: i64) -> Result<()> {
        let add = |sum: u64| sum.checked_add_signed(bytes).ok_or_else(|| Error::io("the reservations are out of step"));
        inode.reserved = add(inode.reserved)?;
        let total = add(self.reserved_bytes()?)?;
        for (key, sum) in [(key(ino, 0), inode.reserved), (Setting::Reserved.key(), total)] {
            if sum == 0 { self.tree.delete(key) } else { self.tree.put(key, &sum) }
        }
        Ok(())
    }
}
