//! The accounts: what may still be promised to files, and whether a change may go ahead.
//!
//! There are two limits. *Room* is what the disks can take right now. *Free space* is what files may
//! still grow by: it counts dead bytes as free, and reservations as used. A slack lies between the
//! two, so that the cleaner can always make room for what the accounts allow. That is why a delete
//! frees its space at once, and why an overwrite works on a full pool.

use super::buffers::WriteBuffers;
use crate::base::error::{Error, Kind, Result};
use crate::catalog::View;
use crate::disk::frame::UNIT;
use crate::pool::{Budget, Capacity, Contents, Pool, Writability};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What an inode and its name may take in the metadata.
pub(crate) const FILE_RECORD_BYTES: u64 = 400;
/// What an extent and its reverse record take.
const EXTENT_RECORD_BYTES: u64 = 40;

/// What a change asks of the accounts.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    /// It adds next to nothing and is never refused for space, so that a full pool can be emptied.
    Nothing,
    /// Bytes of metadata for something new.
    Records(u64),
    /// More metadata for what is there already, as when a hole splits an extent.
    Splitting,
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
pub(crate) enum Shortage {
    FreeSpace,
    Room,
}

/// In bytes of files, not of disks. The field names are those of the JSON output.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub total: u64,
    pub used: u64,
    pub free: u64,
    /// The part of `used` that `fallocate` has promised and that is not yet written.
    #[serde(default)]
    pub reserved: u64,
    pub inodes: u64,
    #[serde(default)]
    pub free_inodes: u64,
}

/// Its methods take a view, under which the buffers, the totals and the budget agree.
pub(crate) struct Accounts {
    capacity: Arc<Capacity>,
    contents: Arc<Contents>,
    is_read_only: bool,
    writability: Arc<Writability>,
    buffers: Arc<WriteBuffers>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    budget: Budget,
    /// Why changes are refused at present.
    fault: Option<Error>,
    /// What was in use when the pool was last found full, or was mounted.
    high_water: u64,
}

/// In bytes of files.
#[derive(Clone, Copy, Debug)]
struct Balance {
    capacity: u64,
    slack: u64,
    /// Live and reserved.
    used: u64,
    /// Kept for the extents of reserved bytes, which may be written a page at a time.
    provision: u64,
    high_water: u64,
    record_cost: u64,
}

impl Balance {
    /// The capacity wavers with padding and metadata. Half of the slack absorbs that, so that what
    /// has fitted once fits again.
    fn free(&self) -> u64 {
        let regained = self.high_water.min(self.capacity - self.slack / 2);
        (self.capacity - self.slack).max(regained).saturating_sub(self.used + self.provision)
    }

    fn holds(&self, more: u64) -> bool {
        self.used + more + self.slack / 4 <= self.capacity
    }
}

impl Accounts {
    pub(super) fn new(pool: &Pool, buffers: &Arc<WriteBuffers>) -> Self {
        Self {
            capacity: Arc::clone(&pool.capacity),
            contents: Arc::clone(&pool.contents),
            is_read_only: pool.options.read_only,
            writability: Arc::clone(&pool.writability),
            buffers: Arc::clone(buffers),
            known: Mutex::default(),
        }
    }

    /// Looks at the disks again: whether the pool may be changed, and how much it can take.
    pub(crate) fn refresh(&self, view: &View) {
        // Held throughout, so that an older look cannot replace a newer one.
        let mut known = self.known.lock();
        known.fault = if self.is_read_only { Some(Kind::ReadOnly.into()) } else { self.writability.check().err() };
        known.budget = self.capacity.budget(view.footprint().stored);
    }

    /// Fails with the reason why changes are refused at present.
    pub(crate) fn require_changeable(&self) -> Result<()> {
        self.known.lock().fault.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn budget(&self) -> Budget {
        self.known.lock().budget
    }

    /// The bytes in all segments, live or dead, before coding.
    pub(crate) fn stored_bytes(&self, _: &View) -> u64 {
        self.contents.totals().stored_bytes() + self.buffers.bytes()
    }

    /// What the disks must be able to hold: all that is stored, and all that `fallocate` has promised.
    pub(crate) fn obligations(&self, view: &View) -> Result<u64> {
        Ok(self.stored_bytes(view) + view.reserved_bytes()? + self.balance(view)?.provision)
    }

    pub(crate) fn room(&self, _: &View) -> u64 {
        self.budget().room.saturating_sub(self.buffers.bytes())
    }

    fn balance(&self, view: &View) -> Result<Balance> {
        let Known { budget, high_water, .. } = *self.known.lock();
        let record_cost = budget.record_cost.max(1);
        let pending = view.footprint().pending * record_cost;
        let capacity = (budget.room + self.contents.totals().stored_bytes()).saturating_sub(pending);
        let reserved = view.reserved_bytes()?;
        Ok(Balance {
            capacity,
            slack: capacity / budget.slack_parts.max(1),
            used: view.counters()?.live_bytes + reserved,
            provision: (reserved / UNIT as u64 * EXTENT_RECORD_BYTES * record_cost).min(reserved / 4),
            high_water,
            record_cost,
        })
    }

    /// What `df` shows.
    pub(crate) fn usage(&self, view: &View) -> Result<Usage> {
        let balance = self.balance(view)?;
        // Writing that much costs some metadata and padding too.
        let free = balance.free() - balance.free() / 128;
        Ok(Usage {
            total: balance.used + free,
            used: balance.used,
            free,
            reserved: view.reserved_bytes()?,
            inodes: view.counters()?.inodes,
            free_inodes: free / (FILE_RECORD_BYTES * balance.record_cost),
        })
    }

    /// Notes that this much has fitted, for when some of it is deleted.
    pub(crate) fn note_high_water(&self, view: &View) -> Result<()> {
        let used = self.balance(view)?.used;
        let mut known = self.known.lock();
        known.high_water = known.high_water.max(used);
        Ok(())
    }

    /// Refuses a reservation that the disks could not hold even with part of the slack.
    pub(crate) fn require_capacity(&self, view: &View, bytes: u64) -> Result<()> {
        if self.balance(view)?.holds(bytes) { Ok(()) } else { Err(Kind::NoSpace.into()) }
    }

    pub(crate) fn shortage(&self, view: &View, need: Need) -> Result<Option<Shortage>> {
        if matches!(need, Need::Nothing) {
            return Ok(None);
        }
        let balance = self.balance(view)?;
        let (is_allowed, room) = match need {
            Need::Nothing => (true, 0),
            Need::Records(bytes) => (bytes * balance.record_cost <= balance.free(), bytes * balance.record_cost),
            Need::Splitting => (balance.holds(0), EXTENT_RECORD_BYTES * balance.record_cost),
            Need::Data { len, stored, reserved } if stored + reserved < len => {
                (len - stored - reserved <= balance.free(), len)
            }
            Need::Data { len, reserved, .. } => (reserved > 0 || balance.holds(0), len),
            Need::Reservation(bytes) => (bytes <= balance.free(), 0),
        };
        if !is_allowed {
            return Ok(Some(Shortage::FreeSpace));
        }
        Ok((room > self.room(view)).then_some(Shortage::Room))
    }
}
