//! Waking threads without losing a wake-up: note the count, look for work, then wait past the count.

use parking_lot::{Condvar, Mutex};
use std::time::Duration;

#[derive(Default)]
pub(crate) struct Signal {
    count: Mutex<u64>,
    raised: Condvar,
}

impl Signal {
    pub(crate) fn count(&self) -> u64 {
        *self.count.lock()
    }

    pub(crate) fn raise(&self) {
        *self.count.lock() += 1;
        self.raised.notify_all();
    }

    pub(crate) fn wait_past(&self, seen: u64, limit: Duration) {
        self.raised.wait_while_for(&mut self.count.lock(), |count| *count == seen, limit);
    }
}
