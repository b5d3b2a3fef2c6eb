//! Reading and setting an inode's attributes.

use super::acl;
use super::caller::Caller;
use super::operations::Operations;
use super::set_id::SetIdLoss;
use crate::base::error::{Result, Tolerate, fail};
use crate::catalog::{Catalog, Ino, Inode, Time, Transaction};
use crate::storage::{Accounts, Committer, Need, OpenInodes, Storage};
use std::sync::Arc;

pub(super) const SIZE_MAX: u64 = i64::MAX as u64;
const DAY_S: i64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Update {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    pub set_id_loss: Option<SetIdLoss>,
}

/// The `relatime` rule.
pub(super) fn atime_is_stale(inode: &Inode) -> bool {
    let now = Time::now();
    let changed_since = |time: Time| inode.atime <= time && time <= now;
    changed_since(inode.mtime) || changed_since(inode.ctime) || now.seconds.saturating_sub(inode.atime.seconds) >= DAY_S
}

pub(crate) struct Attributes {
    catalog: Arc<Catalog>,
    open_inodes: Arc<OpenInodes>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    operations: Arc<Operations>,
}

impl Attributes {
    pub(super) fn new(storage: &Storage, operations: &Arc<Operations>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            open_inodes: Arc::clone(&storage.open_inodes),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            operations: Arc::clone(operations),
        }
    }

    pub(crate) fn get(&self, ino: Ino) -> Result<Inode> {
        self.catalog.view()?.inode(ino)
    }

    pub(crate) fn update(&self, ino: Ino, update: Update) -> Result<Inode> {
        let operation = |transaction: &mut Transaction<'_>| self.apply(transaction, ino, update);
        if update.size.is_none() {
            return self.operations.run(Need::Nothing, operation);
        }
        let inode = self.operations.run_on_data(ino, Need::Nothing, operation)?;
        // The later pages of the trim have changed what it stores.
        Ok(self.get(ino).tolerate("looking at a truncated file").unwrap_or(inode))
    }

    fn apply(&self, transaction: &mut Transaction<'_>, ino: Ino, update: Update) -> Result<Inode> {
        let mut inode = transaction.inode(ino)?;
        inode.ctime = Time::now();
        if let Some(size) = update.size {
            inode.require_file()?;
            if size > SIZE_MAX {
                return fail(libc::EFBIG);
            }
            // As on ext4, growing a file keeps what is reserved past its end.
            if size <= inode.size {
                transaction.trim(ino, &mut inode, size..u64::MAX)?;
                transaction.note_truncation(ino, size);
            }
            (inode.size, inode.mtime) = (size, inode.ctime);
        }
        if let Some(loss) = update.set_id_loss {
            inode.lose_set_id(loss, update.gid)?;
        }
        if let Some(mode) = update.mode {
            inode.mode = inode.kind() | mode & 0o7777;
            acl::follow_mode(transaction, ino, &mut inode)?;
        }
        inode.uid = update.uid.unwrap_or(inode.uid);
        inode.gid = update.gid.unwrap_or(inode.gid);
        inode.atime = update.atime.unwrap_or(inode.atime);
        if let Some(mtime) = update.mtime {
            inode.mtime = mtime;
            self.open_inodes.pin_time(ino);
        }
        transaction.put_inode(ino, &inode);
        Ok(inode)
    }

    /// For a change of contents that comes with no word on privileges, as `fallocate` does.
    pub(crate) fn prepare_modification(&self, ino: Ino, caller: Caller) -> Result<()> {
        if self.get(ino)?.has_set_id() {
            self.update(ino, Update { set_id_loss: Some(SetIdLoss::Modification(caller)), ..Update::default() })?;
        }
        Ok(())
    }

    /// Records a read. Failing to is no reason to fail the read.
    pub(crate) fn note_access(&self, ino: Ino) {
        // On full disks the commit would take from their reserve.
        let is_full = self.accounts.budget().room == 0;
        if is_full || self.accounts.require_changeable().is_err() || self.committer.is_dormant() {
            return;
        }
        let noted = self.catalog.transact(|transaction| {
            if !self.committer.memory_is_full(transaction) && atime_is_stale(&transaction.inode(ino)?) {
                transaction.amend(ino, |inode| inode.atime = Time::now())?;
            }
            Ok(())
        });
        noted.tolerate("recording an access time");
    }
}
