//! Mapped pages that the kernel wrote back and the pool refused.
//!
//! The kernel drops such pages, and tells only a program that goes on to call `msync` or `fsync`.
//! So they are logged, and reported until the next scrub.

use crate::base::error::{Error, Result};
use crate::catalog::{Catalog, Ino};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

const FILES_MAX: usize = 32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct FailedWritebacks {
    pub count: u64,
    /// Of the latest.
    pub cause: String,
    /// The paths of the first few files.
    pub files: Vec<String>,
}

#[derive(Default)]
pub(crate) struct WritebackLog(Mutex<Failures>);

#[derive(Default)]
struct Failures {
    report: FailedWritebacks,
    inodes: BTreeSet<Ino>,
    /// Finding a path takes a scan, which the failed request should not wait for.
    unnamed: BTreeSet<Ino>,
}

impl WritebackLog {
    pub(crate) fn note(&self, ino: Ino, error: &Error) {
        let mut failures = self.0.lock();
        failures.report.count += 1;
        failures.report.cause = error.to_string();
        let is_new = failures.inodes.len() < FILES_MAX && failures.inodes.insert(ino);
        if is_new {
            failures.unnamed.insert(ino);
        }
        let count = failures.report.count;
        drop(failures);
        if is_new || count.is_power_of_two() {
            log::error!("inode {}: the write-back of mapped pages failed, and they are lost: {error}", ino.0);
        }
    }

    pub(crate) fn report(&self) -> Option<FailedWritebacks> {
        Some(self.0.lock().report.clone()).filter(|report| report.count > 0)
    }

    pub(crate) fn clear(&self) {
        *self.0.lock() = Failures::default();
    }

    pub(crate) fn name_files(&self, catalog: &Catalog) -> Result<()> {
        let unnamed = std::mem::take(&mut self.0.lock().unnamed);
        for path in catalog.paths_of(&unnamed)? {
            log::error!("{path} has lost changes that were made through a mapping");
            self.0.lock().report.files.push(path);
        }
        Ok(())
    }
}
