//! Records found by name: directory entries and extended attributes.
//!
//! A name's key is its keyed hash, with the low byte set aside to tell colliding names apart. The
//! key never changes while the name exists, so it also serves as the position in a listing.

use super::schema::{Ino, Inode, Link, NAME_MAX, Named, Table};
use super::{Fs, State, fail};
use crate::base::error::Result;
use crate::meta::Key;
use serde::de::DeserializeOwned;
use siphasher::sip::SipHasher13;
use std::ops::ControlFlow;

/// Where a name is, or where it would go.
pub(super) struct Spot<T> {
    pub key: Key,
    pub value: Option<T>,
}

/// One name in a listing.
pub(crate) struct Listed<'a> {
    pub name: &'a [u8],
    pub link: Link,
    /// Where a listing goes on after this name.
    pub position: u64,
    pub inode: Option<&'a Inode>,
}

impl State {
    pub(super) fn find<T: DeserializeOwned>(&self, table: Table, owner: Ino, name: &[u8]) -> Result<Spot<T>> {
        // Positions are positive `off_t` values, and the lowest are those of "." and "..".
        let first = ((SipHasher13::new_with_key(&self.pool.id.0).hash(name) >> 2) & !0xff) + 0x100;
        let mut spot = Spot { key: table.key(owner.0, first), value: None };
        self.tree.scan(spot.key..=table.key(owner.0, first + 0xff), |key, bytes| {
            let record: Named<T> = postcard::from_bytes(bytes)?;
            if record.name == name {
                spot = Spot { key, value: Some(record.value) };
                return Ok(ControlFlow::Break(()));
            }
            spot.key.2 += u64::from(key == spot.key);
            Ok(ControlFlow::Continue(()))
        })?;
        if spot.key.2 > first + 0xff { fail(libc::ENOSPC) } else { Ok(spot) }
    }

    pub(super) fn entry(&self, directory: Ino, name: &[u8]) -> Result<Spot<Link>> {
        if name.len() > NAME_MAX { fail(libc::ENAMETOOLONG) } else { self.find(Table::Entry, directory, name) }
    }

    pub(super) fn inode(&self, ino: Ino) -> Result<Inode> {
        let Some(mut inode) = self.tree.get::<Inode>(ino.key())? else { return fail(libc::ENOENT) };
        if self.may_have_reservations && inode.kind() == libc::S_IFREG {
            inode.reserved = self.reserved_for(ino)?;
        }
        Ok(inode)
    }

    pub(super) fn directory(&self, ino: Ino) -> Result<Inode> {
        self.inode(ino).and_then(|inode| if inode.is_directory() { Ok(inode) } else { fail(libc::ENOTDIR) })
    }
}

impl Fs {
    /// Finds a name and takes a hold on its inode. "." finds any inode by number, for file handles.
    pub(crate) fn lookup(&self, parent: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        let state = self.view()?;
        let ino = match name {
            b"." => parent,
            b".." => Ino(state.directory(parent)?.parent),
            _ => state.entry(parent, name)?.value.map_or_else(|| fail(libc::ENOENT), |link| Ok(link.ino))?,
        };
        let inode = state.inode(ino)?;
        let mut holds = self.holds.lock();
        if inode.links == 0 && !holds.is_held(ino) {
            return fail(libc::ENOENT);
        }
        holds.take(ino);
        Ok((ino, inode))
    }

    /// Offers the names after `position` until `accept` refuses one. With `inodes`, each name comes
    /// with its inode, and accepting one other than "." or ".." takes a hold on it.
    pub(crate) fn list(
        &self,
        ino: Ino,
        position: u64,
        inodes: bool,
        mut accept: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        let state = self.view()?;
        let directory = state.directory(ino)?;
        for (name, target, at) in [(&b"."[..], ino, 1), (b"..", Ino(directory.parent), 2)] {
            if position < at
                && !accept(Listed { name, link: Link::to(target, &directory), position: at, inode: Some(&directory) })
            {
                return Ok(());
            }
        }
        state.tree.scan(
            Table::Entry.key(ino.0, position.saturating_add(1))..=Table::Entry.key(ino.0, u64::MAX),
            |key, bytes| {
                let Named::<Link> { name, value: link } = postcard::from_bytes(bytes)?;
                let inode = inodes.then(|| state.inode(link.ino)).transpose()?;
                if !accept(Listed { name: &name, link, position: key.2, inode: inode.as_ref() }) {
                    return Ok(ControlFlow::Break(()));
                }
                if inodes {
                    self.holds.lock().take(link.ino);
                }
                Ok(ControlFlow::Continue(()))
            },
        )
    }
}
