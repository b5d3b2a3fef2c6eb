//! What a request costs in time. Nothing here sleeps or does I/O.

use std::collections::HashSet;
use std::time::Duration;

use fuser::INodeNo;
use serde::Serialize;

const SEEK: Duration = Duration::from_millis(4);
const BANDWIDTH_DEFAULT_MB_PER_S: u32 = 200;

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
        if self.dirty.remove(&node) {
            self.counters.flushes += 1;
            self.seek();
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
        if self.head.replace((node, offset + bytes)) != Some((node, offset)) {
            self.seek();
        }
        self.owed += Duration::from_nanos(bytes * 1000 / u64::from(self.bandwidth_mb_per_s));
    }

    fn seek(&mut self) {
        self.counters.seeks += 1;
        self.owed += SEEK;
    }
}
