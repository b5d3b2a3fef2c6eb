//! Whether users have made changes that would be lost if the daemon ended now.
//!
//! A commit can fail with nothing of theirs at stake, as when an idle pool has lost too many disks.

use super::Fs;
use crate::base::error::Result;
use parking_lot::Mutex;
use std::time::Instant;

/// When the latest commit that succeeded began. It covers all that was done before then.
#[derive(Default)]
pub(super) struct LastCommit(Mutex<Option<Instant>>);

impl LastCommit {
    pub(super) fn note_success(&self, began: Instant) {
        let mut latest = self.0.lock();
        *latest = Some(began).max(*latest);
    }
}

impl Fs {
    pub(crate) fn has_unstored_changes(&self) -> bool {
        let last_change = self.state.read().last_activity;
        self.last_commit.0.lock().is_none_or(|began| began < last_change)
    }

    /// Whether this is half of a pool whose epoch is put off, since users have nothing to store.
    /// Nothing in the background may then change it.
    pub(super) fn is_dormant(&self) -> bool {
        self.pool.epoch_is_due() && self.pool.is_half() && !self.has_unstored_changes()
    }

    /// Commits, and fails only if that leaves a user's change in memory alone.
    pub(crate) fn store_users_changes(&self) -> Result<()> {
        match self.sync() {
            Err(error) if self.has_unstored_changes() => Err(error),
            _ => Ok(()),
        }
    }
}
