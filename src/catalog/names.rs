//! Records found by name: directory entries and extended attributes.
//!
//! A name's position is its keyed hash, with the low byte set aside to tell colliding names apart.
//! It never changes while the name exists, so it also serves as the position in a listing.

use super::keys::{EntryKey, TableKey, XattrKey};
use super::records::{Ino, Inode, Link, NAME_MAX, Named, Time};
use super::store::{Flow, Transaction, View};
use crate::base::error::{Result, fail};
use serde_bytes::ByteBuf;
use siphasher::sip::SipHasher13;

/// The kernel's own limit on the list of a file's attribute names.
const XATTR_NAMES_MAX: u32 = 64 << 10;

/// Where a name is, or where it would go.
pub(crate) struct Spot<T> {
    owner: Ino,
    name: Vec<u8>,
    position: u64,
    pub value: Option<T>,
}

pub(crate) struct Entry {
    pub directory: Ino,
    pub position: u64,
    pub name: Vec<u8>,
    pub link: Link,
}

impl Entry {
    fn new(key: EntryKey, record: Named<Link>) -> Self {
        Self { directory: key.directory, position: key.position, name: record.name, link: record.value }
    }
}

impl<T> Spot<T> {
    pub(super) fn position(&self) -> u64 {
        self.position
    }
}

impl View {
    fn find<T, K: TableKey<Value = Named<T>>>(
        &self,
        owner: Ino,
        name: &[u8],
        position_of: fn(K) -> u64,
    ) -> Result<Spot<T>> {
        // Positions are positive `off_t` values, and the lowest are those of "." and "..".
        let first = ((SipHasher13::new_with_key(&self.pool_id().0).hash(name) >> 2) & !0xff) + 0x100;
        let last = first + 0xff;
        let mut spot = Spot { owner, name: name.to_vec(), position: first, value: None };
        self.scan(K::from_numbers([owner.0, first, 0])..=K::from_numbers([owner.0, last, 0]), |key, record| {
            if record.name == name {
                (spot.position, spot.value) = (position_of(key), Some(record.value));
                return Ok(Flow::Break(()));
            }
            if position_of(key) == spot.position {
                spot.position += 1;
            }
            Ok(Flow::Continue(()))
        })?;
        if spot.position > last { fail(libc::ENOSPC) } else { Ok(spot) }
    }

    pub(crate) fn entry(&self, directory: Ino, name: &[u8]) -> Result<Spot<Link>> {
        if name.len() > NAME_MAX {
            return fail(libc::ENAMETOOLONG);
        }
        self.find(directory, name, |key: EntryKey| key.position)
    }

    /// Visits the entries of a directory that lie after a position.
    pub(crate) fn scan_entries(
        &self,
        directory: Ino,
        after: u64,
        mut visit: impl FnMut(Entry) -> Result<Flow>,
    ) -> Result<()> {
        let at = |position| EntryKey { directory, position };
        self.scan(at(after.saturating_add(1))..=at(u64::MAX), |key, record| visit(Entry::new(key, record)))
    }

    /// Visits the entries of all directories, from a key on.
    pub(super) fn scan_all_entries(&self, first: EntryKey, mut visit: impl FnMut(Entry) -> Result<Flow>) -> Result<()> {
        self.scan(first.onwards(), |key, record| visit(Entry::new(key, record)))
    }

    fn find_xattr(&self, ino: Ino, name: &[u8]) -> Result<Spot<ByteBuf>> {
        self.find(ino, name, |key: XattrKey| key.position)
    }

    pub(crate) fn xattr(&self, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if inode.xattr_names == 0 {
            return Ok(None);
        }
        Ok(self.find_xattr(ino, name)?.value.map(ByteBuf::into_vec))
    }

    pub(crate) fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        self.scan(XattrKey::under(ino), |_, record| {
            names.push(record.name);
            Ok(Flow::Continue(()))
        })?;
        Ok(names)
    }
}

impl Transaction<'_> {
    /// Changes what a name refers to, and keeps its directory's counts in step.
    pub(crate) fn rebind(&mut self, spot: Spot<Link>, new: Option<Link>) -> Result<()> {
        let Spot { owner: directory, name, position, value: old } = spot;
        let key = EntryKey { directory, position };
        match new {
            Some(value) => self.put(key, &Named { name, value }),
            None => {
                self.delete(key);
                self.note_dead_record(name.len());
            }
        }
        let subdirectories = |link: Option<Link>| u32::from(link.is_some_and(Link::is_directory));
        let recount = |directory: &mut Inode| {
            directory.size = (directory.size + u64::from(new.is_some())).saturating_sub(old.is_some().into());
            directory.links = directory.links.saturating_add(subdirectories(new)).saturating_sub(subdirectories(old));
            directory.touch();
        };
        self.amend(directory, recount).map(drop)
    }

    /// Takes one name from an inode, which a directory must be empty for. Returns the inode.
    pub(crate) fn drop_link(&mut self, ino: Ino) -> Result<Inode> {
        let inode = self.amend(ino, |inode| {
            inode.links = if inode.is_directory() { 0 } else { inode.links.saturating_sub(1) };
            inode.ctime = Time::now();
        })?;
        if inode.is_directory() && inode.size > 0 {
            return fail(libc::ENOTEMPTY);
        }
        if inode.links == 0 {
            self.add_orphan(ino);
        }
        Ok(inode)
    }

    /// Sets or removes an attribute. The caller stores the inode.
    pub(crate) fn store_xattr(&mut self, ino: Ino, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let spot = self.find_xattr(ino, name)?;
        let key = XattrKey { ino, position: spot.position };
        let listed_bytes = name.len() as u32 + 1;
        if let Some(old) = &spot.value {
            inode.xattr_names = inode.xattr_names.saturating_sub(listed_bytes);
            self.note_dead_record(name.len() + old.len());
            self.delete(key);
        }
        if let Some(value) = value {
            inode.xattr_names += listed_bytes;
            if inode.xattr_names > XATTR_NAMES_MAX {
                return fail(libc::ENOSPC);
            }
            self.put(key, &Named { name: spot.name, value: ByteBuf::from(value) });
        }
        Ok(())
    }

    pub(super) fn delete_xattrs(&mut self, ino: Ino) -> Result<()> {
        let (mut keys, mut bytes) = (Vec::new(), 0);
        self.scan_bare(XattrKey::under(ino), |key, record| {
            keys.push(key);
            bytes += record.len();
            Ok(Flow::Continue(()))
        })?;
        for key in keys {
            self.delete(key);
        }
        self.note_dead_record(bytes);
        Ok(())
    }
}
