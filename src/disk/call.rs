//! A call to a disk: how urgent it is, what it does, and how its outcome gets to the caller.

use super::health::Condition;
use crossbeam::channel::{Receiver, bounded};
use parking_lot::Mutex;
use std::fmt;
use std::io::{self, ErrorKind};
use std::time::Instant;

/// A transfer of this size is taken to last as long as one seek.
const BYTES_PER_SEEK: f64 = 768.0 * 1024.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// Someone is waiting: reads, the journal, labels.
    Urgent,
    /// New segments: one at a time, since two would make the disk seek between them.
    Bulk,
    /// Scrubbing and rebuilding: one call at a time, and only when no urgent one is there.
    Background,
}

/// What a call does, which decides when it is allowed and what its failure means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read(usize),
    /// `earlier` is what calls before it left unsynced, and it waits for.
    Write {
        bytes: usize,
        earlier: usize,
    },
    /// Allowed in any condition but hung; its caller judges the outcome.
    Probe,
}

impl Access {
    /// The expected duration, in small reads.
    pub(super) fn weight(self) -> f64 {
        match self {
            Self::Read(bytes) => 1.0 + bytes as f64 / BYTES_PER_SEEK,
            Self::Write { bytes, earlier } => 2.0 + (bytes + earlier) as f64 / BYTES_PER_SEEK,
            Self::Probe => 0.0,
        }
    }

    pub(super) fn written_bytes(self) -> usize {
        if let Self::Write { bytes, earlier } = self { bytes + earlier } else { 0 }
    }

    pub(super) fn allowed(self, condition: Condition) -> bool {
        match self {
            Self::Read(_) => condition.readable(),
            Self::Write { .. } => condition.writable(),
            Self::Probe => condition != Condition::Hung,
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read(bytes) => write!(out, "read of {bytes} bytes"),
            Self::Write { bytes, .. } => write!(out, "write of {bytes} bytes"),
            Self::Probe => out.write_str("probe"),
        }
    }
}

/// What to do with a call's outcome. The worker and the watchdog race for it, and the first wins.
pub(super) struct Completion<F>(Mutex<Option<F>>);

impl<F> Completion<F> {
    pub(super) fn new(done: F) -> Self {
        Self(Mutex::new(Some(done)))
    }

    pub(super) fn finish<T>(&self, outcome: io::Result<T>)
    where
        F: FnOnce(io::Result<T>),
    {
        // Taken in a statement of its own, so that it runs with the lock released.
        let done = self.0.lock().take();
        if let Some(done) = done {
            done(outcome);
        }
    }
}

/// The outcome of a call, which always comes: a hung call is ended by the watchdog.
pub(crate) struct Pending<T>(Receiver<io::Result<T>>);

impl<T> Pending<T> {
    /// Comes with the function that delivers the outcome.
    pub(super) fn new() -> (Self, impl FnOnce(io::Result<T>)) {
        let (sender, receiver) = bounded(1);
        // The caller is free to stop waiting, and then nobody receives it.
        (Self(receiver), move |outcome| drop(sender.send(outcome)))
    }

    pub(crate) fn wait(self) -> io::Result<T> {
        self.0.recv().unwrap_or_else(|_| Err(out_of_service()))
    }

    /// Nothing if the call is still under way at `deadline`.
    pub(crate) fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        self.0.recv_deadline(deadline).ok()
    }
}

pub(super) fn out_of_service() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the disk has failed or does not answer")
}
