//! Warning of a change that may not be what was meant, before it is made.

use crate::base::error::{Error, Result};
use std::io::{self, IsTerminal, Write};

#[derive(clap::Args, Clone, Copy)]
pub(super) struct Consent {
    /// Go on after a warning without asking; nothing is asked unless on a terminal
    #[arg(short, long)]
    yes: bool,
}

impl Consent {
    /// Prints the warnings, and on a terminal asks whether to go on.
    pub(super) fn obtain(self, warnings: &[String]) -> Result<()> {
        for warning in warnings {
            log::warn!("{warning}");
        }
        if warnings.is_empty() || self.yes || !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return Ok(());
        }
        io::stderr().write_all(b"Go on? [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if ["y", "yes"].contains(&answer.trim().to_ascii_lowercase().as_str()) {
            Ok(())
        } else {
            Err(Error::refused("nothing was changed"))
        }
    }
}
