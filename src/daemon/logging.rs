//! Where log lines go: standard error, until a daemon turns to a file or to syslog.

use crate::base::{sys, trace};
use log::{Level, LevelFilter};
use parking_lot::Mutex;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};

/// Holds a filter in the syntax of `env_logger`. If it is set, it alone decides what is logged.
const FILTER_VARIABLE: &str = "BATCHFS_LOG";

pub(super) enum Sink {
    Terminal,
    File(File),
    Syslog,
}

/// The most lines that are kept for a sink that is not yet chosen.
const EARLY_LINES_MAX: usize = 1000;

struct Line {
    level: Level,
    time: String,
    message: String,
    /// A command shows such a line only when it is asked for `debug`.
    is_history: bool,
}

enum Destination {
    /// Lines go to the terminal, and are kept so that a daemon's log can start from the beginning.
    Undecided(Vec<Line>),
    Chosen(Sink),
}

static DESTINATION: Mutex<Destination> = Mutex::new(Destination::Undecided(Vec::new()));

pub(super) fn switch_to(mut sink: Sink) {
    let mut destination = DESTINATION.lock();
    if let Destination::Undecided(early) = &*destination {
        let is_terminal = matches!(sink, Sink::Terminal);
        for line in early.iter().filter(|line| line.is_history || !is_terminal) {
            sink.write(line);
        }
    }
    *destination = Destination::Chosen(sink);
}

pub(crate) fn start() {
    // The filter cannot be changed later. So the default one passes every level that `set_level` may choose.
    let filter = env_logger::Env::new().filter_or(FILTER_VARIABLE, "batchfs=debug,fuser=error");
    let mut builder = env_logger::Builder::from_env(filter);
    builder.format(|formatter, record| {
        let is_history = record.target() == trace::HISTORY && log::max_level() < LevelFilter::Debug;
        let time = formatter.timestamp_seconds().to_string();
        deliver(Line { level: record.level(), time, message: with_request(record.args()), is_history });
        Ok(())
    });
    builder.init();
    set_level(LevelFilter::Info);
}

pub(super) fn set_level(level: LevelFilter) {
    if std::env::var(FILTER_VARIABLE).is_err() {
        log::set_max_level(level);
    }
}

/// Tells the user why a command failed, whatever the level of the log.
pub(crate) fn complain(error: &dyn Display) {
    // There is nowhere else to say it.
    let _ = writeln!(io::stderr(), "batchfs: {error}");
}

fn with_request(message: impl Display) -> String {
    match trace::current() {
        Some(context) => format!("[{context}] {message}"),
        None => message.to_string(),
    }
}

fn deliver(line: Line) {
    // The log's descriptor could be any file for such a thread.
    if sys::has_own_descriptors() {
        return;
    }
    match &mut *DESTINATION.lock() {
        Destination::Chosen(sink) => sink.write(&line),
        Destination::Undecided(early) => {
            if !line.is_history {
                Sink::Terminal.write(&line);
            }
            if early.len() < EARLY_LINES_MAX {
                early.push(line);
            }
        }
    }
}

impl Sink {
    fn write(&mut self, Line { level, time, message, .. }: &Line) {
        let (label, priority) = match level {
            Level::Error => ("error", libc::LOG_ERR),
            Level::Warn => ("warning", libc::LOG_WARNING),
            Level::Info => ("note", libc::LOG_INFO),
            Level::Debug | Level::Trace => ("debug", libc::LOG_DEBUG),
        };
        // A log that cannot be written must not stop the filesystem.
        let _ = match self {
            Self::Terminal => io::stderr().write_all(format!("batchfs: {label}: {message}\n").as_bytes()),
            Self::File(file) => file.write_all(format!("{time} {label}: {message}\n").as_bytes()),
            Self::Syslog => return sys::syslog(priority, message.as_bytes()),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_names_the_request_of_its_thread() {
        assert_eq!(with_request("text"), "text");
        let _request = trace::enter(trace::Context::new(812, "read", 5));
        assert_eq!(with_request("text"), "[request 812 read inode 5] text");
    }
}
