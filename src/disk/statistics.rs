//! Measuring one disk's load and speed, which reads are scheduled by.

use super::backlog::Running;
use super::call::Access;
use super::health::Condition;
use std::time::{Duration, Instant};

/// A disk's load and speed at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Statistics {
    pub condition: Condition,
    /// Reads and writes queued or running.
    pub queued: usize,
    /// The same, in small reads.
    pub backlog: f64,
    /// Smoothed seconds for one small read; zero before the first.
    pub service_s: f64,
    /// How long the disk has been busy with a read without finishing anything.
    pub stalled_s: f64,
    pub reads: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

#[derive(Default)]
pub(super) struct Meter {
    statistics: Statistics,
    last_finish: Option<Instant>,
    /// When a read last measured the disk, or one was last asked for.
    last_sample: Option<Instant>,
}

impl Meter {
    pub(super) fn is_idle(&self) -> bool {
        self.statistics.queued == 0
    }

    pub(super) fn enqueue(&mut self, access: Access) {
        self.statistics.queued += usize::from(access != Access::Probe);
        self.statistics.backlog += access.weight();
    }

    pub(super) fn dequeue(&mut self, access: Access) {
        self.statistics.queued -= usize::from(access != Access::Probe);
        self.statistics.backlog =
            if self.is_idle() { 0.0 } else { (self.statistics.backlog - access.weight()).max(0.0) };
    }

    /// Shows the disk as busy for a read that bypasses the queue, until [`Meter::end_turn`].
    pub(super) fn take_turn(&mut self) {
        self.statistics.queued += 1;
    }

    pub(super) fn end_turn(&mut self) {
        self.statistics.queued -= 1;
    }

    pub(super) fn count_read(&mut self, bytes: usize) {
        self.statistics.reads += 1;
        self.statistics.read_bytes += bytes as u64;
    }

    /// Without a start, the call is counted but not timed.
    pub(super) fn record_success(&mut self, access: Access, started: Option<Instant>) {
        let now = Instant::now();
        match access {
            Access::Probe => return,
            Access::Write { bytes, .. } => self.statistics.written_bytes += bytes as u64,
            Access::Read(bytes) => {
                if let Some(started) = started {
                    // Time spent behind another call is queueing, not service.
                    let busy = now - started.max(self.last_finish.unwrap_or(started));
                    self.record_service(busy.as_secs_f64() / access.weight());
                }
                self.count_read(bytes);
                self.last_sample = Some(now);
            }
        }
        self.last_finish = Some(now);
    }

    fn record_service(&mut self, sample_s: f64) {
        let mean_s = self.statistics.service_s;
        // A sample far below the mean counts for more, so that a recovery is soon believed.
        let share = if mean_s == 0.0 {
            1.0
        } else if sample_s * 8.0 < mean_s {
            0.4
        } else {
            0.15
        };
        self.statistics.service_s += (sample_s - mean_s) * share;
    }

    pub(super) fn forget_speed(&mut self) {
        self.statistics.service_s = 0.0;
    }

    pub(super) fn wants_sample(&mut self, interval: Duration) -> bool {
        let due = self.is_idle() && self.last_sample.is_none_or(|last| last.elapsed() >= interval);
        if due {
            self.last_sample = Some(Instant::now());
        }
        due
    }

    pub(super) fn statistics(&self, condition: Condition, running: &[Running], now: Instant) -> Statistics {
        let stalls = running.iter().filter_map(|call| {
            let started = call.started()?;
            let since = started.max(self.last_finish.unwrap_or(started));
            Some(now.saturating_duration_since(since).as_secs_f64() / call.access().weight().max(1.0))
        });
        Statistics { condition, stalled_s: stalls.reduce(f64::min).unwrap_or(0.0), ..self.statistics }
    }
}
