//! Which thread serves a request: the FUSE thread if that takes no waiting, and otherwise a worker.
//!
//! Invariant: no FUSE thread waits for a disk, so a hung disk cannot hold all of them.

use crate::base::error::Result;
use crate::base::waiting;
use crate::base::workers::Workers;
use crate::fs::{Fs, Reading};
use crate::pool::Slice;
use std::sync::Arc;

/// Each kind of request has workers of its own, so that no kind can starve another.
pub(super) struct Dispatcher {
    fs: Arc<Fs>,
    readers: Arc<Workers>,
    writers: Arc<Workers>,
    finders: Arc<Workers>,
    seekers: Arc<Workers>,
}

impl Dispatcher {
    pub(super) fn new(fs: &Arc<Fs>) -> Self {
        Self {
            fs: Arc::clone(fs),
            readers: Workers::new("reader", 96),
            writers: Workers::new("writer", 32),
            finders: Workers::new("finder", 32),
            seekers: Workers::new("seeker", 4),
        }
    }

    fn hand_over(&self, workers: &Arc<Workers>, work: impl FnOnce(&Fs) + Send + 'static) {
        log::debug!("it has to wait, so a worker takes it");
        let fs = Arc::clone(&self.fs);
        workers.run(move || work(&fs));
    }

    fn serve<T>(
        &self,
        workers: &Arc<Workers>,
        operation: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Fs, Result<T>) + Send + 'static,
    ) {
        match waiting::attempt(|| operation(&self.fs)) {
            Some(outcome) => reply(&self.fs, outcome),
            None => self.hand_over(workers, move |fs| reply(fs, operation(fs))),
        }
    }

    pub(super) fn look<T>(
        &self,
        look: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        self.serve(&self.finders, look, |_, outcome| reply(outcome));
    }

    pub(super) fn change<T>(
        &self,
        change: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Fs, Result<T>) + Send + 'static,
    ) {
        self.serve(&self.writers, change, reply);
    }

    /// Like [`Dispatcher::look`], for a reply that is filled bit by bit. `fill` must not fail once it
    /// has added anything.
    pub(super) fn fill<R: Send + 'static>(
        &self,
        mut reply: R,
        fill: impl Fn(&Fs, &mut R) -> Result<()> + Send + 'static,
        send: fn(R, Result<()>),
    ) {
        match waiting::attempt(|| fill(&self.fs, &mut reply)) {
            Some(outcome) => send(reply, outcome),
            None => self.hand_over(&self.finders, move |fs| {
                let outcome = fill(fs, &mut reply);
                send(reply, outcome);
            }),
        }
    }

    pub(super) fn read(&self, reading: Reading, reply: impl FnOnce(Result<Slice>) + Send + 'static) {
        match waiting::attempt(|| self.fs.reader.start(reading)) {
            Some(Ok(started)) if !started.would_wait() => reply(self.fs.reader.finish(started)),
            Some(Err(error)) => reply(Err(error)),
            started => self.hand_over(&self.readers, move |fs| {
                let started = started.unwrap_or_else(|| fs.reader.start(reading));
                reply(started.and_then(|started| fs.reader.finish(started)));
            }),
        }
    }

    /// For a change that is sure to wait.
    pub(super) fn waiting(&self, work: impl FnOnce(&Fs) + Send + 'static) {
        self.hand_over(&self.writers, work);
    }

    pub(super) fn seeking(&self, work: impl FnOnce(&Fs) + Send + 'static) {
        self.hand_over(&self.seekers, work);
    }
}
