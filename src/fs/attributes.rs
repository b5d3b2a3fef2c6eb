//! Reading and setting an inode's attributes.

use super::schema::{Ino, Inode, SIZE_MAX, Time};
use super::space::Need;
use super::{Fs, SetIdLoss, State, fail};
use crate::base::error::Result;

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

impl Fs {
    pub(crate) fn attributes(&self, ino: Ino) -> Result<Inode> {
        self.view()?.inode(ino)
    }

    pub(crate) fn update(&self, ino: Ino, update: Update) -> Result<Inode> {
        let operation = |state: &mut State| {
            let mut inode = state.inode(ino)?;
            inode.ctime = Time::now();
            if let Some(size) = update.size {
                inode.require_file()?;
                if size > SIZE_MAX {
                    return fail(libc::EFBIG);
                }
                // As on ext4, growing a file keeps what is reserved past its end.
                if size <= inode.size {
                    state.trim(ino, &mut inode, size..u64::MAX)?;
                }
                (inode.size, inode.mtime) = (size, inode.ctime);
            }
            if let Some(loss) = update.set_id_loss {
                inode.lose_set_id(loss, update.gid)?;
            }
            if let Some(mode) = update.mode {
                inode.mode = inode.kind() | mode & 0o7777;
                state.apply_mode_to_acl(ino, &mut inode)?;
            }
            inode.uid = update.uid.unwrap_or(inode.uid);
            inode.gid = update.gid.unwrap_or(inode.gid);
            inode.atime = update.atime.unwrap_or(inode.atime);
            if let Some(mtime) = update.mtime {
                inode.mtime = mtime;
                self.holds.lock().set_time_pinned(ino, true);
            }
            state.tree.put(ino.key(), &inode);
            Ok(inode)
        };
        if update.size.is_none() {
            return self.operate(Need::Nothing, operation);
        }
        let inode = self.operate_on_data(ino, Need::Nothing, operation)?;
        // The later pages of the trim have changed what it stores.
        Ok(self.attributes(ino).unwrap_or(inode))
    }

    /// Records a read. Failing to is no reason to fail the read.
    pub(crate) fn note_access(&self, ino: Ino) {
        let due = |state: &State| {
            state.fault.is_none()
                && !state.memory_is_full()
                && state.inode(ino).is_ok_and(|inode| atime_is_stale(&inode))
        };
        if self.view().is_ok_and(|state| due(&state)) && !self.is_dormant() {
            let _ = self.change(|state| state.amend(ino, |inode| inode.atime = Time::now()));
        }
    }
}

impl Inode {
    pub(super) fn require_file(&self) -> Result<()> {
        match self.kind() {
            libc::S_IFREG => Ok(()),
            libc::S_IFDIR => fail(libc::EISDIR),
            _ => fail(libc::EINVAL),
        }
    }
}
