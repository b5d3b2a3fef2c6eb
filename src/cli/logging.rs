//! Where log lines go: standard error, until a daemon turns to a file or to syslog.

use crate::base::sys;
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, Write};

pub(super) enum Sink {
    Terminal,
    File(File),
    Syslog,
}

static SINK: Mutex<Sink> = Mutex::new(Sink::Terminal);

pub(super) fn switch_to(sink: Sink) {
    *SINK.lock() = sink;
}

/// `BATCHFS_LOG` sets the level, in the syntax of `env_logger`.
pub(super) fn start() {
    let filter = env_logger::Env::new().filter_or("BATCHFS_LOG", "batchfs=info,fuser=error");
    let mut builder = env_logger::Builder::from_env(filter);
    builder.format(|formatter, record| {
        let (level, priority) = match record.level() {
            log::Level::Error => ("error", libc::LOG_ERR),
            log::Level::Warn => ("warning", libc::LOG_WARNING),
            log::Level::Info => ("note", libc::LOG_INFO),
            _ => ("debug", libc::LOG_DEBUG),
        };
        let message = record.args();
        // A log that cannot be written must not stop the filesystem.
        let _ = match &mut *SINK.lock() {
            Sink::Terminal => io::stderr().write_all(format!("batchfs: {level}: {message}\n").as_bytes()),
            Sink::File(file) => {
                file.write_all(format!("{} {level}: {message}\n", formatter.timestamp_seconds()).as_bytes())
            }
            Sink::Syslog => {
                sys::syslog(priority, message.to_string().as_bytes());
                Ok(())
            }
        };
        Ok(())
    });
    builder.init();
}
