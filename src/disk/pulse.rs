//! Telling a pause of this process from a slow disk.

use parking_lot::Mutex;
use std::time::{Duration, Instant};

pub(super) const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// When the watchdog last ran. A gap means that the whole process was stopped or starved.
#[derive(Default)]
pub(super) struct Pulse(Mutex<Option<Instant>>);

impl Pulse {
    pub(super) fn pause_before(&self, now: Instant) -> Option<Duration> {
        let gap = now.saturating_duration_since((*self.0.lock())?);
        (gap > 2 * WATCH_INTERVAL).then(|| gap - WATCH_INTERVAL)
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.pause_before(Instant::now()).is_some()
    }

    pub(super) fn beat(&self, now: Instant) {
        *self.0.lock() = Some(now);
    }
}
