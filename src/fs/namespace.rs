//! Finding, making, linking, removing and renaming.

use super::acl;
use super::operations::Operations;
use crate::base::error::{Result, fail};
use crate::catalog::{Catalog, Ino, Inode, Link, Spot, Time, Transaction, View};
use crate::storage::{FILE_RECORD_BYTES, Need, OpenInodes, Storage};
use std::sync::Arc;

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Removal {
    Unlink,
    Rmdir,
}

/// A name in a directory.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub parent: Ino,
    pub name: &'a [u8],
}

/// An inode for which one lookup has been counted.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Found {
    pub ino: Ino,
    pub inode: Inode,
}

pub(crate) struct Names {
    catalog: Arc<Catalog>,
    open_inodes: Arc<OpenInodes>,
    operations: Arc<Operations>,
}

impl NewFile {
    /// It has no name yet.
    pub(crate) fn to_inode(&self) -> Inode {
        let Self { mode, uid, gid, device, .. } = *self;
        let now = Time::now();
        let (size, target) = (self.target.len() as u64, self.target.clone());
        Inode { mode, uid, gid, device, atime: now, mtime: now, ctime: now, size, target, ..Inode::default() }
    }
}

impl Names {
    pub(super) fn new(storage: &Storage, operations: &Arc<Operations>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            open_inodes: Arc::clone(&storage.open_inodes),
            operations: Arc::clone(operations),
        }
    }

    /// "." finds any inode by number, for file handles.
    pub(crate) fn lookup(&self, parent: Ino, name: &[u8]) -> Result<Found> {
        let view = self.catalog.view()?;
        let ino = match name {
            b"." => parent,
            b".." => Ino(view.directory(parent)?.parent),
            _ => view.entry(parent, name)?.value.map_or_else(|| fail(libc::ENOENT), |link| Ok(link.ino))?,
        };
        let inode = view.inode(ino)?;
        if inode.links > 0 {
            self.open_inodes.count_lookup(ino);
        } else if !self.open_inodes.count_lookup_if_in_use(ino) {
            return fail(libc::ENOENT);
        }
        Ok(Found { ino, inode })
    }

    /// Makes a file of any type. Without a name it is an `O_TMPFILE`.
    pub(crate) fn make(&self, parent: Ino, name: Option<&[u8]>, file: &NewFile) -> Result<Found> {
        if file.target.len() > TARGET_MAX {
            return fail(libc::ENAMETOOLONG);
        }
        self.operations.run(Need::Records(FILE_RECORD_BYTES + file.target.len() as u64), |transaction| {
            let ino = transaction.new_ino()?;
            let mut inode = new_child(transaction, parent, ino, file)?;
            match name {
                Some(name) => {
                    (inode.links, inode.parent) = if inode.is_directory() { (2, parent.0) } else { (1, 0) };
                    transaction.rebind(vacancy(transaction, parent, name)?, Some(Link::to(ino, &inode)))?;
                }
                None => transaction.add_orphan(ino),
            }
            transaction.put_inode(ino, &inode);
            self.open_inodes.count_lookup(ino);
            if name.is_none() {
                self.open_inodes.note_nameless(ino);
            }
            Ok(Found { ino, inode })
        })
    }

    /// Gives an inode another name.
    pub(crate) fn link(&self, ino: Ino, parent: Ino, name: &[u8]) -> Result<Found> {
        self.operations.run(Need::Records(FILE_RECORD_BYTES), |transaction| {
            let spot = vacancy(transaction, parent, name)?;
            let inode = transaction.amend(ino, |inode| {
                inode.links += 1;
                inode.ctime = Time::now();
            })?;
            match inode.links {
                _ if inode.is_directory() => return fail(libc::EPERM),
                1 => transaction.remove_orphan(ino),
                links if links > LINKS_MAX => return fail(libc::EMLINK),
                _ => {}
            }
            transaction.rebind(spot, Some(Link::to(ino, &inode)))?;
            self.open_inodes.count_lookup(ino);
            Ok(Found { ino, inode })
        })
    }

    pub(crate) fn remove(&self, parent: Ino, name: &[u8], how: Removal) -> Result<()> {
        self.operations.run(Need::Nothing, |transaction| {
            let spot = transaction.entry(parent, name)?;
            let Some(link) = spot.value else { return fail(libc::ENOENT) };
            transaction.rebind(spot, None)?;
            self.take_name(transaction, link, how)
        })
    }

    fn take_name(&self, transaction: &mut Transaction<'_>, victim: Link, how: Removal) -> Result<()> {
        match how {
            Removal::Rmdir if !victim.is_directory() => return fail(libc::ENOTDIR),
            Removal::Unlink if victim.is_directory() => return fail(libc::EISDIR),
            _ => {}
        }
        if transaction.drop_link(victim.ino)?.links == 0 {
            self.open_inodes.note_nameless(victim.ino);
        }
        Ok(())
    }

    /// The old name goes to the whiteout, if there is one, in the same transaction.
    pub(crate) fn rename(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        how: Renaming,
        whiteout: Option<Whiteout>,
    ) -> Result<()> {
        let adds = whiteout.is_some() || to.name.len() > from.name.len() + FREE_LENGTHENING;
        self.operations.run(if adds { Need::Splitting } else { Need::Nothing }, |transaction| {
            let source = transaction.entry(from.parent, from.name)?;
            let Some(moved) = source.value else { return fail(libc::ENOENT) };
            let target = transaction.entry(to.parent, to.name)?;
            match (how, target.value) {
                (Renaming::NoReplace, Some(_)) => return fail(libc::EEXIST),
                (Renaming::Exchange, None) => return fail(libc::ENOENT),
                (_, Some(other)) if other.ino == moved.ino => return Ok(()),
                _ if transaction.directory(to.parent)?.links == 0 => return fail(libc::ENOENT),
                _ => {}
            }
            move_under(transaction, moved, to.parent)?;
            let mut left_behind = None;
            match target.value {
                Some(other) if how == Renaming::Exchange => {
                    move_under(transaction, other, from.parent)?;
                    left_behind = Some(other);
                }
                // Before the name leaves, since it may be all that keeps the victim from being empty.
                Some(victim) if moved.is_directory() => self.take_name(transaction, victim, Removal::Rmdir)?,
                Some(victim) => {
                    self.take_name(transaction, victim, Removal::Unlink)?;
                    transaction.note_replacement(victim.ino);
                }
                None => {}
            }
            match whiteout {
                Some(_) if how == Renaming::Exchange => return fail(libc::EINVAL),
                Some(whiteout) => left_behind = Some(new_whiteout(transaction, from.parent, whiteout)?),
                None => {}
            }
            transaction.rebind(source, left_behind)?;
            transaction.rebind(target, Some(moved))
        })
    }
}

/// A new inode with what it inherits from its directory. The caller names it and stores it.
fn new_child(transaction: &mut Transaction<'_>, parent: Ino, ino: Ino, file: &NewFile) -> Result<Inode> {
    let directory = transaction.directory(parent)?;
    let mut inode = file.to_inode();
    if directory.mode & libc::S_ISGID != 0 {
        inode.gid = directory.gid;
        inode.mode |= if inode.is_directory() { libc::S_ISGID } else { 0 };
    }
    if inode.kind() != libc::S_IFLNK {
        match transaction.xattr(parent, &directory, acl::DEFAULT)? {
            Some(default) => acl::inherit(transaction, default, ino, &mut inode)?,
            None => inode.mode &= !(file.umask & 0o777),
        }
    }
    Ok(inode)
}

fn new_whiteout(transaction: &mut Transaction<'_>, parent: Ino, Whiteout { uid, gid }: Whiteout) -> Result<Link> {
    let ino = transaction.new_ino()?;
    let mut inode =
        new_child(transaction, parent, ino, &NewFile { mode: libc::S_IFCHR, uid, gid, ..NewFile::default() })?;
    inode.links = 1;
    transaction.put_inode(ino, &inode);
    Ok(Link::to(ino, &inode))
}

/// Where a new name goes in a directory that still exists.
fn vacancy(view: &View, parent: Ino, name: &[u8]) -> Result<Spot<Link>> {
    let spot = view.entry(parent, name)?;
    if spot.value.is_some() {
        return fail(libc::EEXIST);
    }
    if view.directory(parent)?.links == 0 { fail(libc::ENOENT) } else { Ok(spot) }
}

/// Records that an inode now has a name in `parent`. A directory cannot move into itself.
fn move_under(transaction: &mut Transaction<'_>, link: Link, parent: Ino) -> Result<()> {
    let mut ancestor = parent;
    while link.is_directory() && ancestor != Ino::ROOT {
        if ancestor == link.ino {
            return fail(libc::EINVAL);
        }
        ancestor = Ino(transaction.directory(ancestor)?.parent);
    }
    let adopt = |inode: &mut Inode| {
        inode.parent = if link.is_directory() { parent.0 } else { 0 };
        inode.ctime = Time::now();
    };
    transaction.amend(link.ino, adopt).map(drop)
}
