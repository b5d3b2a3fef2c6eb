//! When users last changed something, and whether that is stored.
//!
//! Invariant: a change is noted inside its transaction, so a commit that begins later covers it.

use crate::base::error::{Kind, Result};
use parking_lot::Mutex;
use std::time::{Duration, Instant};

const IDLE_AFTER: Duration = Duration::from_secs(3);

pub(crate) struct Activity(Mutex<Times>);

struct Times {
    last_change: Instant,
    /// When the latest commit that succeeded began.
    last_commit: Instant,
    /// The last commit is under way, so nothing more may be acknowledged.
    is_closing: bool,
}

impl Activity {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self(Mutex::new(Times { last_change: now, last_commit: now, is_closing: false }))
    }

    pub(crate) fn require_open(&self) -> Result<()> {
        if self.0.lock().is_closing { Err(Kind::ReadOnly.into()) } else { Ok(()) }
    }

    pub(crate) fn note_change(&self) -> Result<()> {
        let mut times = self.0.lock();
        if times.is_closing {
            return Err(Kind::ReadOnly.into());
        }
        // Even a clock that has not moved must show the change as the later of the two.
        times.last_change = Instant::now().max(times.last_commit + Duration::from_nanos(1));
        Ok(())
    }

    pub(super) fn note_commit(&self, began: Instant) {
        let mut times = self.0.lock();
        times.last_commit = times.last_commit.max(began);
    }

    pub(crate) fn close(&self) {
        self.0.lock().is_closing = true;
    }

    pub(crate) fn last_change(&self) -> Instant {
        self.0.lock().last_change
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.last_change().elapsed() >= IDLE_AFTER
    }

    /// Whether users have made changes that would be lost if the daemon ended now. A commit can fail
    /// with none at stake, as when an idle pool has lost too many disks.
    pub(crate) fn has_unstored_changes(&self) -> bool {
        let times = self.0.lock();
        times.last_commit < times.last_change
    }
}
