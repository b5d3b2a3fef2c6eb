//! What a request means for a file's set-id bits and capabilities.
//!
//! `FUSE_HANDLE_KILLPRIV_V2` saves a GETXATTR before every write, and leaves the set-id bits to the
//! filesystem. But the kernel then sends the same request for calls that ext4 treats differently.
//! Those are told apart by the system call that the caller is in. Where that cannot be seen, a doubt
//! goes against the bits if the caller could have cleared them anyway, and for them otherwise.

use super::open_files::OpenFiles;
use crate::base::error::Result;
use crate::fs::{Caller, Fs, Ino, Inode, SetIdLoss, SystemCall, Update};

const CAPABILITY: &[u8] = b"security.capability";

/// A SETATTR request.
pub(super) struct SetAttributes {
    pub ino: Ino,
    pub caller: Caller,
    pub update: Update,
    /// `FATTR_KILL_SUIDGID`: set on every `chown` that names an id, and on an unprivileged truncation.
    pub kill_flag: bool,
}

impl SetAttributes {
    pub(super) fn apply(&self, fs: &Fs, open_files: &OpenFiles) -> Result<Inode> {
        // The kernel holds the inode's lock, so its mode and owner cannot change in between.
        let inode = fs.attributes.get(self.ino)?;
        let set_id_loss = if inode.has_set_id() { self.loss(&inode, open_files) } else { None };
        fs.attributes.update(self.ino, Update { set_id_loss, ..self.update })
    }

    fn loss(&self, inode: &Inode, open_files: &OpenFiles) -> Option<SetIdLoss> {
        let Self { caller, update, .. } = *self;
        if update.uid.is_some() || update.gid.is_some() {
            return if self.is_copy_up(inode) { None } else { Some(SetIdLoss::Chown(caller)) };
        }
        match update.size {
            Some(_) if self.kill_flag => Some(SetIdLoss::UnprivilegedModification(caller)),
            Some(_) => Some(SetIdLoss::Modification(caller)),
            None if update == Update::default() => self.loss_by_empty_request(inode, open_files),
            None => None,
        }
    }

    /// overlayfs makes a nameless copy of its own, and gives it the original's mode and then its
    /// owner. That is no `chown(2)`, and costs the file nothing.
    fn is_copy_up(&self, inode: &Inode) -> bool {
        let caller = self.caller;
        inode.links == 0
            && caller.owns(inode)
            && (caller.has_borrowed_rights() || caller.system_call() == SystemCall::Other)
    }

    /// A request that sets nothing is `chown(-1, -1)`, or comes before a write or a `fallocate`.
    fn loss_by_empty_request(&self, inode: &Inode, open_files: &OpenFiles) -> Option<SetIdLoss> {
        let caller = self.caller;
        let call = if open_files.has_writer(self.ino) { caller.system_call() } else { SystemCall::Chown };
        match call {
            SystemCall::Chown => Some(SetIdLoss::EmptyChown(caller)),
            // If this caller does write, that request takes the bits.
            _ if !caller.is_root() && caller.may_chmod(inode) != Some(true) => None,
            SystemCall::Other => Some(SetIdLoss::Modification(caller)),
            SystemCall::Unknown => Some(SetIdLoss::UnprivilegedModification(caller)),
        }
    }
}

/// The kernel removes a file's capabilities before it sends a `chown`. One that is going to be
/// refused has to be refused here already.
pub(super) fn check_xattr_removal(fs: &Fs, ino: Ino, name: &[u8], caller: Caller) -> Result<()> {
    if name != CAPABILITY {
        return Ok(());
    }
    let mut trial = fs.attributes.get(ino)?;
    if trial.has_set_id() && caller.system_call() == SystemCall::Chown {
        trial.lose_set_id(SetIdLoss::Chown(caller), None)?;
    }
    Ok(())
}
