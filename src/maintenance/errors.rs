//! Each member's errors, over all its mounts.

use crate::base::error::{Result, Tolerate};
use crate::catalog::Catalog;
use crate::disk::Errors;
use crate::pool::{DiskId, Members, Pool};
use crate::storage::Storage;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) struct ErrorCounts {
    catalog: Arc<Catalog>,
    members: Arc<Members>,
    /// As they were when this mount began.
    past: BTreeMap<DiskId, Errors>,
}

impl ErrorCounts {
    pub(super) fn load(pool: &Pool, storage: &Storage) -> Result<Self> {
        let past = storage.catalog.read().disk_errors()?;
        Ok(Self { catalog: Arc::clone(&storage.catalog), members: Arc::clone(&pool.members), past })
    }

    /// Of the members that have any.
    pub(crate) fn get(&self) -> BTreeMap<DiskId, Errors> {
        let mut counts = BTreeMap::new();
        for member in self.members.membership().members {
            let recent = self.members.attached(member.id).map(|attached| attached.queue.errors());
            let errors = self.past.get(&member.id).copied().unwrap_or_default().plus(recent.unwrap_or_default());
            if errors.total() > 0 {
                counts.insert(member.id, errors);
            }
        }
        counts
    }

    /// Has the next commit store them.
    pub(crate) fn save(&self) {
        let errors = self.get();
        let saved = self.catalog.transact(|transaction| {
            if transaction.disk_errors()? != errors {
                transaction.set_disk_errors(&errors);
            }
            Ok(())
        });
        saved.tolerate("saving the error counts");
    }
}
