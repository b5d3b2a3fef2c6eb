//! What a request costs in time. Nothing here sleeps or does I/O.

use std::collections::HashSet;
use std::time::Duration;

use fuser::INodeNo;
use serde::{Deserialize, Serialize};

const SEEK: Duration = Duration::from_millis(4);
const LONG_SEEK: Duration = Duration::from_millis(8);
/// On a platter, a seek is short up to this distance.
const NEARBY_BYTES: u64 = 4 << 20;
const BANDWIDTH_DEFAULT_MB_PER_S: u32 = 200;

/// What it costs to move the head.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Geometry {
    /// Every seek takes 4 ms, and so does the sync of a file that has changed
    Flat,
    /// For a disk image: a seek takes 8 ms, 4 ms within 4 MiB, or the time to pass over a small gap.
    /// Every sync takes 4 ms
    Platter,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counters {
    pub requests: u64,
    /// Requests that met an injected fault.
    pub faulted: u64,
    reads: u64,
    read_bytes: u64,
    writes: u64,
    written_bytes: u64,
    flushes: u64,
    seeks: u64,
}

pub struct Mechanics {
    pub slowdown: u32,
    pub bandwidth_mb_per_s: u32,
    pub geometry: Geometry,
    pub counters: Counters,
    /// Where the last read or write ended.
    head: Option<(INodeNo, u64)>,
    dirty: HashSet<INodeNo>,
    owed: Duration,
}

impl Mechanics {
    pub fn new() -> Self {
        Self {
            slowdown: 1,
            bandwidth_mb_per_s: BANDWIDTH_DEFAULT_MB_PER_S,
            geometry: Geometry::Flat,
            counters: Counters::default(),
            head: None,
            dirty: HashSet::new(),
            owed: Duration::ZERO,
        }
    }

    pub fn read(&mut self, node: INodeNo, offset: u64, bytes: u64) {
        self.counters.reads += 1;
        self.counters.read_bytes += bytes;
        self.transfer(node, offset, bytes);
    }

    pub fn write(&mut self, node: INodeNo, offset: u64, bytes: u64) {
        self.counters.writes += 1;
        self.counters.written_bytes += bytes;
        self.touch(node);
        self.transfer(node, offset, bytes);
    }

    /// Notes a change to a file or directory, which is free until it is synced.
    pub fn touch(&mut self, node: INodeNo) {
        self.dirty.insert(node);
    }

    pub fn sync(&mut self, node: INodeNo) {
        let was_dirty = self.dirty.remove(&node);
        if was_dirty || self.geometry == Geometry::Platter {
            self.counters.flushes += 1;
            self.seek(SEEK);
        }
    }

    /// The time that the work since the last call takes.
    pub fn take_cost(&mut self) -> Duration {
        std::mem::take(&mut self.owed) * self.slowdown
    }

    fn transfer(&mut self, node: INodeNo, offset: u64, bytes: u64) {
        // The size alone answers a read at the end of a file.
        if bytes == 0 {
            return;
        }
        if self.head != Some((node, offset)) {
            self.seek(self.seek_time(node, offset));
        }
        self.head = Some((node, offset + bytes));
        self.owed += self.time_to_pass(bytes);
    }

    fn seek_time(&self, node: INodeNo, offset: u64) -> Duration {
        match self.head {
            _ if self.geometry == Geometry::Flat => SEEK,
            Some((last, end)) if last == node && end.abs_diff(offset) <= NEARBY_BYTES => {
                offset.checked_sub(end).map_or(SEEK, |gap| self.time_to_pass(gap).min(SEEK))
            }
            _ => LONG_SEEK,
        }
    }

    fn time_to_pass(&self, bytes: u64) -> Duration {
        Duration::from_nanos(bytes * 1000 / u64::from(self.bandwidth_mb_per_s))
    }

    fn seek(&mut self, time: Duration) {
        self.counters.seeks += 1;
        self.owed += time;
    }
}
