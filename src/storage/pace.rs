//! How background work rests, wakes, gives way to users, and stops.

use super::signal::Signal;
use crate::pool::Reader;
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::{Duration, Instant};

const REST_MAX: Duration = Duration::from_secs(1);

/// What came of one step of background work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// It did something, so there may be more.
    Worked,
    Idle,
}

pub(crate) struct Pace {
    reader: Arc<Reader>,
    wake: Signal,
    /// When long work is to end.
    stop_at: Mutex<Option<Instant>>,
}

impl Pace {
    pub(super) fn new(reader: &Arc<Reader>) -> Self {
        Self { reader: Arc::clone(reader), wake: Signal::default(), stop_at: Mutex::default() }
    }

    /// Raised when there is news for the background.
    pub(crate) fn wake_signal(&self) -> &Signal {
        &self.wake
    }

    pub(crate) fn stop_in(&self, time: Duration) {
        *self.stop_at.lock() = Some(Instant::now() + time);
        self.wake.raise();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stop_at.lock().is_some_and(|when| when <= Instant::now())
    }

    /// Sleeps until the time is up, or there is news.
    pub(crate) fn rest(&self, time: Duration) {
        let seen = self.wake.count();
        if !self.is_stopping() {
            self.wake.wait_past(seen, time);
        }
    }

    /// Runs one step of a long job. If users read meanwhile, it then rests for as long as it took.
    pub(crate) fn giving_way<T>(&self, step: impl FnOnce() -> T) -> T {
        let reads = || {
            let counts = self.reader.counts();
            counts.direct + counts.repair_group + counts.decoded
        };
        let (before, started) = (reads(), Instant::now());
        let outcome = step();
        if reads() != before {
            self.rest(started.elapsed().min(REST_MAX));
        }
        outcome
    }
}
