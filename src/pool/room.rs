//! Finding out by trial whether a disk takes writes, and how much of its free space is really there.
//!
//! A quota does not show in `statfs`. It shows when a disk that reports room refuses a write. The
//! free space of that moment is then taken to be withheld, so only what is deleted afterwards counts.

use crate::disk::{Condition, Disk, DiskQueue, Space, filler, reserve, store};
use std::io;

const PROBE: &str = "probe";
const PROBE_BYTES_MAX: u64 = 8 << 20;

fn enough_bytes(space: Space) -> u64 {
    (space.total / 64).clamp(reserve::BYTES, PROBE_BYTES_MAX)
}

/// Whether a disk that was full may be called online again.
pub(super) fn is_enough(space: Space) -> bool {
    space.free >= enough_bytes(space) && space.inodes.is_none_or(|inodes| inodes.free > reserve::INODES)
}

fn probe(disk: &dyn Disk, bytes: u64) -> io::Result<()> {
    store::put(disk, PROBE, &filler::bytes(bytes as usize))?;
    disk.remove(PROBE)
}

/// The condition of a disk that has been in trouble.
pub(super) fn try_writing(queue: &DiskQueue, disk: &dyn Disk, space: Space) -> Condition {
    let was_full = queue.condition() == Condition::Full;
    if was_full && !is_enough(space) {
        // A trial would take the last space from under the metadata, unless that is all withheld.
        if queue.withheld_bytes() > 0 && space.free == 0 && probe(disk, enough_bytes(space)).is_ok() {
            queue.set_withheld_bytes(0);
        }
        return Condition::Full;
    }
    match probe(disk, if was_full { enough_bytes(space) } else { 4096 }) {
        Ok(()) if is_enough(space) => Condition::Online,
        Ok(()) => Condition::Full,
        Err(error) if !store::is_full(&error) => Condition::ReadOnly,
        Err(_) => {
            if let Ok(now) = queue.measure_space(disk)
                && is_enough(now)
            {
                queue.set_withheld_bytes(queue.withheld_bytes() + now.free);
            }
            Condition::Full
        }
    }
}

/// Sees whether a quota has been raised, once the room under it has nearly run out.
pub(super) fn look_past_quota(queue: &DiskQueue, disk: &dyn Disk, space: Space) {
    let is_idle = queue.statistics(std::time::Instant::now()).queued == 0;
    // The trial takes all that is left for a moment, so it is made only when that is little.
    let is_nearly_full = space.free <= (space.total / 16).clamp(1 << 20, 8 * PROBE_BYTES_MAX);
    let is_due = queue.withheld_bytes() > 0 && is_nearly_full && is_idle;
    if is_due && probe(disk, space.free + 2 * enough_bytes(space)).is_ok() {
        queue.set_withheld_bytes(0);
    }
}
