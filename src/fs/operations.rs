//! Running a user's change: first its admission, and then one transaction.

use crate::base::error::Result;
use crate::base::waiting;
use crate::catalog::{Catalog, Ino, Transaction};
use crate::reclaim::{Admission, Reclaim, Remover};
use crate::storage::{Activity, Need, Storage};
use std::sync::Arc;

pub(super) struct Operations {
    catalog: Arc<Catalog>,
    activity: Arc<Activity>,
    admission: Arc<Admission>,
    remover: Arc<Remover>,
}

impl Operations {
    pub(super) fn new(storage: &Storage, reclaim: &Reclaim) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            activity: Arc::clone(&storage.activity),
            admission: Arc::clone(&reclaim.admission),
            remover: Arc::clone(&reclaim.remover),
        }
    }

    /// It needs a writable pool, and the space for `need`.
    pub(super) fn run<T>(&self, need: Need, operation: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.admission.admit(need)?;
        self.catalog.transact(|transaction| {
            self.activity.require_open()?;
            let value = operation(transaction)?;
            // Only now, since a call that fails must not wake half of a pool.
            self.activity.note_change()?;
            Ok(value)
        })
    }

    /// A change to a file's data, which runs when the file has no trim. A trim that it begins is
    /// finished before this returns, if the pool allows, and otherwise in the background.
    pub(super) fn run_on_data<T>(
        &self,
        ino: Ino,
        need: Need,
        operation: impl Fn(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        loop {
            self.remover.finish_trim(ino)?;
            let done = self.run(need, |transaction| {
                if transaction.trim_of(ino)?.is_some() {
                    return Ok(None);
                }
                let value = operation(transaction)?;
                if transaction.trim_of(ino)?.is_some() {
                    // Rolls the transaction back, so that a worker does all of it.
                    waiting::allow()?;
                }
                Ok(Some(value))
            })?;
            let Some(value) = done else { continue };
            if !waiting::is_forbidden()
                && let Err(error) = self.remover.finish_trim(ino)
            {
                log::warn!("inode {}: its space will be freed later: {error}", ino.0);
            }
            return Ok(value);
        }
    }
}
