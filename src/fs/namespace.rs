//! Making, linking, removing and renaming. The kernel has checked permissions before any of it.

use super::directory::Spot;
use super::schema::{Ino, Inode, Link, Named, Table, Time};
use super::space::{FILE_RECORD_BYTES, Need};
use super::{Fs, State, fail};
use crate::base::error::Result;
use crate::meta::Key;

const LINKS_MAX: u32 = 65000;
const TARGET_MAX: usize = 4095;
/// A rename that lengthens a name by more than this needs space for it.
const FREE_LENGTHENING: usize = 32;

#[derive(Clone, Default)]
pub(crate) struct NewFile {
    /// The type and the permissions asked for.
    pub mode: u32,
    /// Applied unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub target: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Renaming {
    Replace,
    NoReplace,
    Exchange,
}

/// The character device 0:0, by which overlayfs hides a name of its lower layers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Whiteout {
    pub uid: u32,
    pub gid: u32,
}

impl State {
    pub(super) fn new_inode(&mut self, file: &NewFile) -> Result<(Ino, Inode)> {
        let counters = self.count(|counters| {
            counters.last_inode += 1;
            counters.inodes += 1;
        })?;
        let now = Time::now();
        let NewFile { mode, uid, gid, device, .. } = *file;
        let inode = Inode {
            mode,
            uid,
            gid,
            device,
            atime: now,
            mtime: now,
            ctime: now,
            size: file.target.len() as u64,
            target: file.target.clone(),
            ..Inode::default()
        };
        Ok((Ino(counters.last_inode), inode))
    }

    /// A new inode with what it inherits from its directory. The caller names it and stores it.
    fn new_child(&mut self, parent: Ino, file: &NewFile) -> Result<(Ino, Inode)> {
        let directory = self.directory(parent)?;
        let (ino, mut inode) = self.new_inode(file)?;
        if directory.mode & libc::S_ISGID != 0 {
            inode.gid = directory.gid;
            inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
        }
        if inode.kind() != libc::S_IFLNK && !self.inherit_acl(parent, &directory, ino, &mut inode)? {
            inode.mode &= !(file.umask & 0o777);
        }
        Ok((ino, inode))
    }

    fn new_whiteout(&mut self, parent: Ino, Whiteout { uid, gid }: Whiteout) -> Result<Link> {
        let file = NewFile { mode: libc::S_IFCHR, uid, gid, ..NewFile::default() };
        let (ino, mut inode) = self.new_child(parent, &file)?;
        inode.links = 1;
        self.tree.put(ino.key(), &inode);
        Ok(Link::to(ino, &inode))
    }

    pub(super) fn amend(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) -> Result<Inode> {
        let mut inode = self.inode(ino)?;
        change(&mut inode);
        self.tree.put(ino.key(), &inode);
        Ok(inode)
    }

    /// Where a new name goes in a directory that still exists.
    fn vacancy(&self, parent: Ino, name: &[u8]) -> Result<Key> {
        match self.entry(parent, name)? {
            Spot { value: Some(_), .. } => fail(libc::EEXIST),
            _ if self.directory(parent)?.links == 0 => fail(libc::ENOENT),
            spot => Ok(spot.key),
        }
    }

    /// Changes what a name in a directory refers to, and keeps the directory's counts in step.
    pub(super) fn rebind(&mut self, key: Key, name: &[u8], old: Option<Link>, new: Option<Link>) -> Result<()> {
        match new {
            Some(value) => self.tree.put(key, &Named { name: name.to_vec(), value }),
            None => {
                self.tree.delete(key);
                self.tree.note_garbage(name.len());
            }
        }
        let subdirectories = |link: Option<Link>| u32::from(link.is_some_and(Link::is_directory));
        let recount = |directory: &mut Inode| {
            directory.size = (directory.size + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            directory.links = directory.links.saturating_add(subdirectories(new)).saturating_sub(subdirectories(old));
            directory.touch();
        };
        self.amend(Ino(key.1), recount).map(drop)
    }

    /// Takes one name from an inode, which a directory must be empty for. True if it was the last.
    pub(super) fn drop_link(&mut self, ino: Ino) -> Result<bool> {
        let inode = self.amend(ino, |inode| {
            inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
            inode.ctime = Time::now();
        })?;
        if inode.is_directory() && inode.size > 0 {
            return fail(libc::ENOTEMPTY);
        }
        if inode.links == 0 {
            self.tree.put(Table::Orphan.key(ino.0, 0), &());
        }
        Ok(inode.links == 0)
    }

    /// Records that an inode now has a name in `parent`. A directory cannot move into itself.
    fn move_under(&mut self, link: Link, parent: Ino) -> Result<()> {
        let mut ancestor = parent;
        while link.is_directory() && ancestor != Ino::ROOT {
            if ancestor == link.ino {
                return fail(libc::EINVAL);
            }
            ancestor = Ino(self.directory(ancestor)?.parent);
        }
        let adopt = |inode: &mut Inode| {
            inode.parent = if link.is_directory() { parent.0 } else { 0 };
            inode.ctime = Time::now();
        };
        self.amend(link.ino, adopt).map(drop)
    }
}

fn check_kinds(wants_directory: bool, victim: Link) -> Result<()> {
    match (wants_directory, victim.is_directory()) {
        (true, false) => fail(libc::ENOTDIR),
        (false, true) => fail(libc::EISDIR),
        _ => Ok(()),
    }
}

impl Fs {
    /// Makes a file of any type, and takes a hold on it. Without a name it is an `O_TMPFILE`.
    pub(crate) fn make(&self, parent: Ino, name: Option<&[u8]>, file: &NewFile) -> Result<(Ino, Inode)> {
        if file.target.len() > TARGET_MAX {
            return fail(libc::ENAMETOOLONG);
        }
        self.operate(Need::Records(FILE_RECORD_BYTES + file.target.len() as u64), |state| {
            let (ino, mut inode) = state.new_child(parent, file)?;
            match name {
                Some(name) => {
                    (inode.links, inode.parent) = if inode.is_directory() { (2, parent.0) } else { (1, 0) };
                    state.rebind(state.vacancy(parent, name)?, name, None, Some(Link::to(ino, &inode)))?;
                }
                None => state.tree.put(Table::Orphan.key(ino.0, 0), &()),
            }
            state.tree.put(ino.key(), &inode);
            let mut holds = self.holds.lock();
            holds.take(ino);
            if name.is_none() {
                holds.note_nameless(ino);
            }
            Ok((ino, inode))
        })
    }

    /// Gives an inode another name, and takes a hold on it.
    pub(crate) fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Inode> {
        self.operate(Need::Records(FILE_RECORD_BYTES), |state| {
            let key = state.vacancy(parent, name)?;
            let inode = state.amend(ino, |inode| {
                inode.links += 1;
                inode.ctime = Time::now();
            })?;
            match inode.links {
                _ if inode.is_directory() => return fail(libc::EPERM),
                1 => state.tree.delete(Table::Orphan.key(ino.0, 0)),
                links if links > LINKS_MAX => return fail(libc::EMLINK),
                _ => {}
            }
            state.rebind(key, name, None, Some(Link::to(ino, &inode)))?;
            self.holds.lock().take(ino);
            Ok(inode)
        })
    }

    /// `rmdir` or `unlink`.
    pub(crate) fn remove(&self, parent: Ino, name: &[u8], directory: bool) -> Result<()> {
        self.operate(Need::Nothing, |state| {
            let Spot { key, value: Some(link) } = state.entry(parent, name)? else { return fail(libc::ENOENT) };
            check_kinds(directory, link)?;
            state.rebind(key, name, Some(link), None)?;
            self.unname(state, link.ino)
        })
    }

    fn unname(&self, state: &mut State, ino: Ino) -> Result<()> {
        if state.drop_link(ino)? {
            self.holds.lock().note_nameless(ino);
        }
        Ok(())
    }

    #[cfg(test)]
    pub(crate) fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), how: Renaming) -> Result<()> {
        self.rename_leaving(from, to, how, None)
    }

    /// Renames, and in the same transaction gives the old name to the whiteout, if there is one.
    pub(crate) fn rename_leaving(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        how: Renaming,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        let adds = whiteout.is_some() || to.1.len() > from.1.len() + FREE_LENGTHENING;
        self.operate(if adds { Need::Reshaping } else { Need::Nothing }, |state| {
            let Spot { key: from_key, value: Some(moved) } = state.entry(from.0, from.1)? else {
                return fail(libc::ENOENT);
            };
            let Spot { key: to_key, value: other } = state.entry(to.0, to.1)?;
            match (how, other) {
                (Renaming::NoReplace, Some(_)) => return fail(libc::EEXIST),
                (Renaming::Exchange, None) => return fail(libc::ENOENT),
                (_, Some(other)) if other.ino == moved.ino => return Ok(()),
                _ if state.directory(to.0)?.links == 0 => return fail(libc::ENOENT),
                _ => {}
            }
            state.move_under(moved, to.0)?;
            let swapped = other.filter(|_| how == Renaming::Exchange);
            match (swapped, other) {
                (Some(swapped), _) => state.move_under(swapped, from.0)?,
                // Before the name leaves, since it may be all that keeps the victim from being empty.
                (None, Some(victim)) => {
                    check_kinds(moved.is_directory(), victim).and_then(|()| self.unname(state, victim.ino))?
                }
                (None, None) => {}
            }
            let left_behind = match whiteout {
                Some(_) if how == Renaming::Exchange => return fail(libc::EINVAL),
                Some(whiteout) => Some(state.new_whiteout(from.0, whiteout)?),
                None => swapped,
            };
            state.rebind(from_key, from.1, Some(moved), left_behind)?;
            state.rebind(to_key, to.1, other, Some(moved))
        })
    }
}
