//! What is known of one disk's state, and when a disk in trouble is tried again.

use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

const RETRY_MIN: Duration = Duration::from_secs(1);
const RETRY_MAX: Duration = Duration::from_secs(60);
/// Trouble after this long without any starts the back-off afresh.
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);

/// From best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Condition {
    #[default]
    Online,
    /// A write found no space. Metadata is still tried, and files can be removed.
    Full,
    /// A write failed. What the disk holds is still read.
    ReadOnly,
    Failed,
    /// A call did not return in time.
    Hung,
}

impl Condition {
    pub(crate) fn readable(self) -> bool {
        self <= Self::ReadOnly
    }

    pub(crate) fn writable(self) -> bool {
        self <= Self::Full
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Full => "full",
            Self::ReadOnly => "read-only",
            Self::Failed => "failed",
            Self::Hung => "hung",
        }
    }
}

/// Counts that last for as long as the disk is in the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub read: u64,
    pub write: u64,
    /// Files that were damaged, cut short or missing.
    pub checksum: u64,
    pub timeout: u64,
}

impl Errors {
    pub(crate) fn total(&self) -> u64 {
        self.read + self.write + self.checksum + self.timeout
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            read: self.read.saturating_add(other.read),
            write: self.write.saturating_add(other.write),
            checksum: self.checksum.saturating_add(other.checksum),
            timeout: self.timeout.saturating_add(other.timeout),
        }
    }
}

#[derive(Default)]
pub(super) struct Health {
    pub condition: Condition,
    pub errors: Errors,
    pub read_errors_in_a_row: u32,
    /// When the disk last left `Online`, and how long it is left alone from then.
    trouble: Option<(Instant, Duration)>,
}

impl Health {
    /// Whether that is a change for the worse.
    pub(super) fn worsen(&mut self, condition: Condition) -> bool {
        if condition <= self.condition {
            return false;
        }
        if self.condition == Condition::Online {
            let wait = match self.trouble {
                Some((when, wait)) if when.elapsed() < FORGIVEN_AFTER => (wait * 2).clamp(RETRY_MIN, RETRY_MAX),
                _ => Duration::ZERO,
            };
            self.trouble = Some((Instant::now(), wait));
        }
        self.condition = condition;
        true
    }

    pub(super) fn retry_is_due(&self) -> bool {
        self.trouble.is_none_or(|(when, wait)| when.elapsed() >= wait)
    }
}
