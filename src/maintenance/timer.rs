//! The commits that nobody asks for, and saying why they fail.

use super::errors::ErrorCounts;
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::catalog::Catalog;
use crate::pool::{Epochs, Pool, Spares};
use crate::storage::{Activity, Committer, Storage, WriteBuffers};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// With the time that a commit takes, this keeps changes from staying in memory over 5 s.
const COMMIT_INTERVAL: Duration = Duration::from_secs(4);
/// A trickle of writes keeps a segment open no longer than this.
const OPEN_MAX: Duration = Duration::from_secs(60);
const IDLE_JOURNAL_MAX: u64 = 256 << 10;
const FILES_NAMED_MAX: usize = 10;

pub(crate) struct CommitTimer {
    catalog: Arc<Catalog>,
    activity: Arc<Activity>,
    buffers: Arc<WriteBuffers>,
    committer: Arc<Committer>,
    epochs: Arc<Epochs>,
    spares: Arc<Spares>,
    errors: Arc<ErrorCounts>,
    last_commit: Mutex<Instant>,
}

impl CommitTimer {
    pub(super) fn new(pool: &Pool, storage: &Storage, errors: &Arc<ErrorCounts>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            activity: Arc::clone(&storage.activity),
            buffers: Arc::clone(&storage.buffers),
            committer: Arc::clone(&storage.committer),
            epochs: Arc::clone(&pool.epochs),
            spares: Arc::clone(&pool.spares),
            errors: Arc::clone(errors),
            last_commit: Instant::now().into(),
        }
    }

    pub(super) fn tick(&self) -> Result<()> {
        let outcome = self.commit_if_due();
        if let Err(error) = &outcome {
            self.explain_failure(error);
        }
        outcome
    }

    fn commit_if_due(&self) -> Result<()> {
        let is_idle = self.activity.is_idle();
        self.buffers.seal_if_older(if is_idle { Duration::ZERO } else { OPEN_MAX });
        let is_due = self.last_commit.lock().elapsed() >= COMMIT_INTERVAL;
        if is_due {
            *self.last_commit.lock() = Instant::now();
            self.errors.save();
        }
        if is_due && is_idle {
            self.spares.free();
            if self.committer.lock_log().journal_len() > IDLE_JOURNAL_MAX {
                return self.committer.checkpoint();
            }
        }
        // A disk that comes or goes is recorded, and a lost mirror replaced, without waiting for a change.
        let is_urgent = self.epochs.is_due() || self.committer.wants_checkpoint(&self.catalog.read());
        if is_due || is_urgent { self.committer.commit() } else { Ok(()) }
    }

    /// Data that finds no room holds up every commit until enough is deleted, so its files are named.
    pub(crate) fn explain_failure(&self, error: &Error) {
        let mut explanation = error.to_string();
        if error.kind() == Kind::NoSpace
            && let Some(paths) = self.waiting_files().tolerate("naming the files whose data is waiting")
            && !paths.is_empty()
        {
            explanation += ", delete older files, or remove those whose data is waiting: ";
            explanation += &paths[..paths.len().min(FILES_NAMED_MAX)].join(", ");
            explanation += if paths.len() > FILES_NAMED_MAX { ", ..." } else { "" };
        }
        self.committer.explain_failure(explanation);
    }

    fn waiting_files(&self) -> Result<Vec<String>> {
        let mut inodes = BTreeSet::new();
        for buffer in self.buffers.list().into_iter().filter(|buffer| buffer.is_sealed) {
            inodes.extend(self.catalog.read().owners(buffer.id)?.iter().map(|extent| extent.ino));
        }
        self.catalog.paths_of(&inodes)
    }
}
