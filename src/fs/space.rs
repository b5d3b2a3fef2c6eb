//! The accounts: what may still be promised to files, and whether a change may go ahead.
//!
//! There are two limits. *Room* is what the disks can take right now. *Free space* is what files may
//! still grow by: it counts dead bytes as free, and reservations as used. A slack lies between the
//! two, so that the cleaner can always make room for what the accounts allow. That is why a delete
//! frees its space at once, and why an overwrite works on a full pool.

use super::{Fs, State};
use crate::base::error::{Error, Kind, Result};
use crate::base::waiting;
use crate::disk::frame::UNIT;

/// What an inode and its name may take in the metadata.
pub(super) const FILE_RECORD_BYTES: u64 = 400;
/// What an extent and its reverse record take.
const EXTENT_RECORD_BYTES: u64 = 40;

/// What a change asks of the accounts.
#[derive(Clone, Copy, Debug)]
pub(super) enum Need {
    /// It adds next to nothing and is never refused for space, so that a full pool can be emptied.
    Nothing,
    /// Bytes of metadata for something new.
    Records(u64),
    /// More metadata for what is there already, as when a hole splits an extent.
    Reshaping,
    /// A write of `len` bytes. Some replace stored bytes, and some were reserved; the rest are growth.
    Data {
        len: u64,
        stored: u64,
        reserved: u64,
    },
    Reservation(u64),
}

/// Which limit stands in the way of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shortage {
    FreeSpace,
    Room,
}

/// In bytes of files.
#[derive(Clone, Copy, Debug)]
pub(super) struct Accounts {
    capacity: u64,
    slack: u64,
    /// Live and reserved.
    used: u64,
    /// Kept for the extents of reserved bytes, which may be written a page at a time.
    provision: u64,
    high_water: u64,
    record_cost: u64,
}

impl Accounts {
    pub(super) fn used(&self) -> u64 {
        self.used
    }

    /// The capacity wavers with padding and metadata. Half of the slack absorbs that, so that what
    /// has fitted once fits again.
    fn free(&self) -> u64 {
        let regained = self.high_water.min(self.capacity - self.slack / 2);
        (self.capacity - self.slack).max(regained).saturating_sub(self.used + self.provision)
    }

    /// What `df` shows. Writing that much costs some metadata and padding too.
    pub(super) fn promised_bytes(&self) -> u64 {
        self.free() - self.free() / 128
    }

    pub(super) fn promised_inodes(&self) -> u64 {
        self.promised_bytes() / (FILE_RECORD_BYTES * self.record_cost)
    }

    fn allows_rewriting(&self) -> bool {
        self.used + self.slack / 4 <= self.capacity
    }
}

impl State {
    /// Looks at the disks again: whether the pool may be changed, and how much it can take.
    pub(super) fn refresh(&mut self) {
        self.fault = if self.pool.options.read_only {
            Some(Error::from(Kind::ReadOnly))
        } else {
            self.pool.check_writable().err()
        };
        self.budget = self.pool.budget(self.tree.stored_bytes());
    }

    /// The bytes in all segments, live or dead, before coding.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.pool.totals().stored_bytes() + self.buffers.bytes()
    }

    pub(super) fn room(&self) -> u64 {
        self.budget.room.saturating_sub(self.buffers.bytes())
    }

    pub(super) fn accounts(&self) -> Result<Accounts> {
        let record_cost = self.budget.record_cost.max(1);
        let pending = self.tree.pending_bytes() * record_cost;
        let capacity = (self.budget.room + self.pool.totals().stored_bytes()).saturating_sub(pending);
        let reserved = self.reserved_bytes()?;
        Ok(Accounts {
            capacity,
            slack: capacity / self.budget.slack_parts.max(1),
            used: self.counters()?.live_bytes + reserved,
            provision: (reserved / UNIT as u64 * EXTENT_RECORD_BYTES * record_cost).min(reserved / 4),
            high_water: self.high_water,
            record_cost,
        })
    }

    /// Notes that this much has fitted, for when some of it is deleted.
    pub(super) fn note_high_water(&mut self) -> Result<()> {
        self.high_water = self.high_water.max(self.accounts()?.used);
        Ok(())
    }

    /// Refuses a reservation that the disks could not hold even with part of the slack.
    pub(super) fn require_capacity(&self, bytes: u64) -> Result<()> {
        let accounts = self.accounts()?;
        if (Accounts { used: accounts.used + bytes, ..accounts }).allows_rewriting() {
            Ok(())
        } else {
            Err(Error::from(Kind::NoSpace))
        }
    }

    pub(super) fn shortage(&self, need: Need) -> Result<Option<Shortage>> {
        if matches!(need, Need::Nothing) {
            return Ok(None);
        }
        let accounts = self.accounts()?;
        let (allowed, room) = match need {
            Need::Nothing => (true, 0),
            Need::Records(bytes) => (bytes * accounts.record_cost <= accounts.free(), bytes * accounts.record_cost),
            Need::Reshaping => (accounts.allows_rewriting(), EXTENT_RECORD_BYTES * accounts.record_cost),
            Need::Data { len, stored, reserved } if stored + reserved < len => {
                (len - stored - reserved <= accounts.free(), len)
            }
            Need::Data { len, reserved, .. } => (reserved > 0 || accounts.allows_rewriting(), len),
            Need::Reservation(bytes) => (bytes <= accounts.free(), 0),
        };
        Ok(if !allowed { Some(Shortage::FreeSpace) } else { (room > self.room()).then_some(Shortage::Room) })
    }
}

impl Fs {
    /// Holds a change back until there is memory and space for it, or refuses it.
    pub(super) fn admit(&self, need: Need) -> Result<()> {
        let state = self.view()?;
        if let Some(fault) = &state.fault {
            return Err(fault.clone());
        }
        let (memory_is_full, shortage) = (state.memory_is_full(), state.shortage(need)?);
        drop(state);
        if !self.pool.has_ids() {
            // Half of a pool has put its epoch off until now.
            waiting::allow()?;
            self.commit()?;
        }
        if memory_is_full {
            waiting::allow()?;
            self.free_memory(need)?;
        }
        if shortage.is_some() {
            waiting::allow()?;
            self.make_room(need)?;
        }
        Ok(())
    }
}
