//! When a file loses set-user-id and set-group-id. The rules are those of the kernel's `fs/attr.c`.
//!
//! File capabilities are not here: the kernel removes that attribute with a request of its own.

use super::caller::Caller;
use crate::base::error::{Result, fail};
use crate::catalog::Inode;

/// A change that may cost a file its set-id bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetIdLoss {
    /// The contents change. The bits stay if the caller has `CAP_FSETID`.
    Modification(Caller),
    /// The contents change, and the kernel says that the caller lacks `CAP_FSETID`.
    UnprivilegedModification(Caller),
    /// A `chown` that names an owner or a group, which the kernel has allowed.
    Chown(Caller),
    /// `chown(-1, -1)`, which the kernel allows to anybody.
    EmptyChown(Caller),
}

impl Inode {
    /// A directory's bits mean something else, and never go.
    pub(crate) fn has_set_id(&self) -> bool {
        !self.is_directory() && self.mode & (libc::S_ISUID | libc::S_ISGID) != 0
    }

    /// `new_gid` is the group that a `chown` is about to give the file.
    pub(crate) fn lose_set_id(&mut self, loss: SetIdLoss, new_gid: Option<u32>) -> Result<()> {
        if !self.has_set_id() {
            return Ok(());
        }
        match loss {
            SetIdLoss::Modification(caller) if caller.keeps_set_id() => {}
            SetIdLoss::Modification(caller) | SetIdLoss::UnprivilegedModification(caller) => {
                self.mode &= !self.bits_lost_to(caller);
            }
            SetIdLoss::Chown(caller) | SetIdLoss::EmptyChown(caller) => {
                let lost = self.bits_lost_to(caller);
                if lost == 0 {
                    return Ok(());
                }
                // Losing a bit is a `chmod`, with all that a `chmod` asks for and does.
                let trusted = matches!(loss, SetIdLoss::Chown(_)) || caller.is_root();
                if !caller.may_chmod(self).unwrap_or(trusted) {
                    return fail(libc::EPERM);
                }
                self.mode &= !lost;
                if !caller.keeps_set_gid(&Inode { gid: new_gid.unwrap_or(self.gid), ..self.clone() }) {
                    self.mode &= !libc::S_ISGID;
                }
            }
        }
        Ok(())
    }

    /// Without group-execute, set-group-id grants nothing, so the group's members may leave it on.
    fn bits_lost_to(&self, caller: Caller) -> u32 {
        let has = |bit| self.mode & bit != 0;
        let loses_gid = has(libc::S_ISGID) && (has(libc::S_IXGRP) || !caller.keeps_set_gid(self));
        self.mode & libc::S_ISUID | if loses_gid { libc::S_ISGID } else { 0 }
    }
}
