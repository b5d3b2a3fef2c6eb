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

static SINK: Mutex<Sink> = Mutex::new(Sink::Terminal);

pub(super) fn switch_to(sink: Sink) {
    *SINK.lock() = sink;
}

pub(crate) fn start() {
    // The filter cannot be changed later. So the default one passes every level that `set_level` may choose.
    let filter = env_logger::Env::new().filter_or(FILTER_VARIABLE, "batchfs=debug,fuser=error");
    let mut builder = env_logger::Builder::from_env(filter);
    builder.format(|formatter, record| {
        // A log that cannot be written must not stop the filesystem.
        let _ = write_line(record.level(), &with_request(record.args()), formatter.timestamp_seconds());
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

fn write_line(level: Level, message: &str, time: impl Display) -> io::Result<()> {
    let (label, priority) = match level {
        Level::Error => ("error", libc::LOG_ERR),
        Level::Warn => ("warning", libc::LOG_WARNING),
        Level::Info => ("note", libc::LOG_INFO),
        Level::Debug | Level::Trace => ("debug", libc::LOG_DEBUG),
    };
    match &mut *SINK.lock() {
        Sink::Terminal => io::stderr().write_all(format!("batchfs: {label}: {message}\n").as_bytes()),
        Sink::File(file) => file.write_all(format!("{time} {label}: {message}\n").as_bytes()),
        Sink::Syslog => {
            sys::syslog(priority, message.as_bytes());
            Ok(())
        }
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
