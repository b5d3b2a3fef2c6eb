//! One disk's condition: the errors that change it, and when a disk in trouble is tried again.

use super::store;
use crate::base::text::shown;
use serde::{Deserialize, Serialize};
use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

/// After this many failed reads in a row, the label is read to tell a bad disk from bad files.
const READ_ERRORS_TO_SUSPECT: u32 = 8;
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

pub(super) struct Health {
    /// The disk, as the log names it.
    name: String,
    condition: Condition,
    errors: Errors,
    read_errors_in_a_row: u32,
    trouble: Option<Trouble>,
}

/// When the disk last left `Online`, and how long it is left alone from then.
#[derive(Clone, Copy)]
struct Trouble {
    since: Instant,
    wait: Duration,
}

impl Health {
    pub(super) fn new(path: &Path) -> Self {
        Self {
            name: shown(path).to_string(),
            condition: Condition::Online,
            errors: Errors::default(),
            read_errors_in_a_row: 0,
            trouble: None,
        }
    }

    pub(super) fn condition(&self) -> Condition {
        self.condition
    }

    pub(super) fn errors(&self) -> Errors {
        self.errors
    }

    pub(super) fn record_good_read(&mut self) {
        self.read_errors_in_a_row = 0;
    }

    pub(super) fn record_read_error(&mut self, error: &io::Error, doing: &dyn Display) {
        if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::NotFound) {
            self.errors.checksum += 1;
        } else {
            self.errors.read += 1;
            self.read_errors_in_a_row += 1;
        }
        self.warn_sparingly(error, doing);
    }

    pub(super) fn record_write_error(&mut self, error: &io::Error, doing: &dyn Display) {
        self.errors.write += 1;
        let condition = if store::is_full(error) { Condition::Full } else { Condition::ReadOnly };
        if condition > self.condition {
            self.worsen(condition, &format_args!("{error}, during {doing}"));
        } else {
            self.warn_sparingly(error, doing);
        }
    }

    /// Logging at powers of two keeps a dying disk from flooding the log.
    fn warn_sparingly(&self, error: &io::Error, doing: &dyn Display) {
        let total = self.errors.total();
        if total.is_power_of_two() {
            log::warn!("disk {}: {error}, during {doing} (error {total} of this mount)", self.name);
        }
    }

    pub(super) fn record_damage(&mut self, what: &dyn Display) {
        self.errors.checksum += 1;
        let total = self.errors.total();
        let level = if total.is_power_of_two() { log::Level::Warn } else { log::Level::Debug };
        log::log!(level, "disk {}: {what} (error {total} of this mount)", self.name);
    }

    pub(super) fn record_failure(&mut self, cause: &dyn Display) {
        if self.condition < Condition::Failed {
            self.errors.read += 1;
            self.worsen(Condition::Failed, cause);
        } else {
            log::debug!("disk {} is still {}: {cause}", self.name, self.condition.name());
        }
    }

    pub(super) fn record_hang(&mut self, cause: &dyn Display) {
        self.errors.timeout += 1;
        if self.condition < Condition::Hung {
            self.worsen(Condition::Hung, cause);
        }
    }

    /// For when the last call of a hung disk has come back. No late write can land any more, so
    /// the disk may be examined and taken back.
    pub(super) fn end_hang(&mut self) {
        log::info!("disk {} has answered its last overdue call", self.name);
        self.condition = Condition::Failed;
    }

    fn worsen(&mut self, condition: Condition, cause: &dyn Display) {
        if self.condition == Condition::Online {
            let wait = match self.trouble {
                Some(last) if last.since.elapsed() < FORGIVEN_AFTER => (last.wait * 2).clamp(RETRY_MIN, RETRY_MAX),
                _ => Duration::ZERO,
            };
            self.trouble = Some(Trouble { since: Instant::now(), wait });
        }
        self.condition = condition;
        log::warn!("disk {} is now {}: {cause}", self.name, condition.name());
    }

    pub(super) fn restore(&mut self, condition: Condition) {
        assert!(self.condition != Condition::Hung, "a late write could still land on a hung disk");
        log::info!("disk {} is {} again", self.name, condition.name());
        self.condition = condition;
        self.read_errors_in_a_row = 0;
    }

    pub(super) fn take_suspicion(&mut self) -> bool {
        let suspect = self.read_errors_in_a_row >= READ_ERRORS_TO_SUSPECT;
        if suspect {
            self.read_errors_in_a_row = 0;
        }
        suspect
    }

    pub(super) fn retry_is_due(&self) -> bool {
        self.trouble.is_none_or(|trouble| trouble.since.elapsed() >= trouble.wait)
    }
}
