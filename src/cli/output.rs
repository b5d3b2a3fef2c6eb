//! Printing: text, tables and progress.

use crate::base::error::{Error, Result};
use indicatif::{ProgressBar, ProgressStyle};
use std::io::{self, Write};

/// A reader that has had enough, like `head`, is no error.
pub(super) fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::from(error).during("cannot write to standard output"))
        }
        _ => Ok(()),
    }
}

pub(super) fn say(line: impl std::fmt::Display) -> Result<()> {
    print(&format!("{line}\n"))
}

pub(super) fn json(value: &impl serde::Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value).map_err(io::Error::from)?)
}

/// Lines up columns. Those that `numeric` lists are set flush right.
pub(super) fn table(rows: &[Vec<String>], numeric: &[usize]) -> String {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns)
        .map(|column| rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max().unwrap_or(0))
        .collect();
    let cell = |(column, (text, &width)): (usize, (&String, &usize))| {
        if numeric.contains(&column) { format!("{text:>width$}") } else { format!("{text:width$}") }
    };
    rows.iter()
        .map(|row| {
            format!("  {}\n", row.iter().zip(&widths).enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end())
        })
        .collect()
}

/// Drawn on a terminal only.
pub(super) fn progress_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes} {msg}");
    ProgressBar::new(0)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(indicatif::ProgressFinish::AndClear)
}
