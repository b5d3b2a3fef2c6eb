//! How a command ends.

use std::process::ExitCode;

pub(super) type Outcome = Result<ExitCode, Box<dyn std::error::Error>>;

/// Exit codes beyond 0, 1 for an error, and 2 for a wrong command line.
pub(super) const EXIT_DEGRADED: u8 = 3;
pub(super) const EXIT_FAILED: u8 = 4;
