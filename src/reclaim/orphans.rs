//! Removing, a page at a time, the records of deleted files and of trimmed ranges.

use super::deletes::Deleter;
use crate::base::error::{Result, Tolerate};
use crate::base::waiting;
use crate::catalog::{Catalog, Dismantled, Ino, PAGE};
use crate::storage::{Accounts, Committer, OpenInodes, Pace, Storage};
use std::sync::Arc;

pub(crate) struct Remover {
    catalog: Arc<Catalog>,
    open_inodes: Arc<OpenInodes>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    pace: Arc<Pace>,
    deleter: Arc<Deleter>,
}

impl Remover {
    pub(super) fn new(storage: &Storage, deleter: &Arc<Deleter>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            open_inodes: Arc::clone(&storage.open_inodes),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            pace: Arc::clone(&storage.pace),
            deleter: Arc::clone(deleter),
        }
    }

    /// Takes the kernel's lookups back. A small orphan goes at once, and a large one in the background.
    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        let Some(orphan) = self.open_inodes.forget(ino, count) else { return };
        let dismantled = self.catalog.transact(|transaction| {
            self.accounts.require_changeable()?;
            if self.committer.memory_is_full(transaction) {
                return Ok(Dismantled::InPart);
            }
            transaction.dismantle(orphan)
        });
        if dismantled.tolerate("removing an orphan at once") != Some(Dismantled::Wholly) {
            self.open_inodes.note_unused_orphan();
        }
    }

    /// Removes the orphans that nobody uses, such as those that a crash left.
    pub(crate) fn remove_orphans(&self) -> Result<()> {
        if !self.open_inodes.take_unused_orphans() {
            return Ok(());
        }
        let removed = self.remove_unused();
        if removed.is_err() {
            self.open_inodes.note_unused_orphan();
        }
        removed
    }

    fn remove_unused(&self) -> Result<()> {
        let mut next = Ino(0);
        loop {
            let page = self.catalog.read().orphans(next)?;
            let Some(last) = page.last() else { return Ok(()) };
            next = Ino(last.0 + 1);
            for ino in page {
                while self.remove_page_of(ino)? == Dismantled::InPart {
                    if self.catalog.read().emptied_count() >= PAGE {
                        self.deleter.delete_dead()?;
                    }
                    if self.pace.is_stopping() {
                        // The next mount goes on with a large file.
                        return Ok(());
                    }
                }
            }
        }
    }

    fn remove_page_of(&self, ino: Ino) -> Result<Dismantled> {
        self.committer.admit_page()?;
        self.catalog.transact(|transaction| {
            let is_spared = self.open_inodes.is_in_use(ino) || !transaction.is_orphan(ino)?;
            if is_spared { Ok(Dismantled::Wholly) } else { transaction.dismantle(ino) }
        })
    }

    pub(crate) fn finish_trim(&self, ino: Ino) -> Result<()> {
        while self.catalog.view()?.trim_of(ino)?.is_some() {
            waiting::allow()?;
            self.trim_page_of(ino)?;
        }
        Ok(())
    }

    /// Finishes the trims that a crash or a failure left.
    pub(crate) fn finish_trims(&self) -> Result<()> {
        let mut next = Ino(0);
        while !self.pace.is_stopping() {
            let Some(ino) = self.catalog.read().next_trim(next)? else { break };
            self.trim_page_of(ino)?;
            next = ino;
        }
        self.catalog.transact(|transaction| transaction.note_trims_finished())
    }

    fn trim_page_of(&self, ino: Ino) -> Result<()> {
        self.committer.admit_page()?;
        self.catalog.transact(|transaction| transaction.continue_trim(ino))
    }
}
