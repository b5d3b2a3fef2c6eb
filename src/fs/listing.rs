//! Listing a directory.

use crate::base::error::Result;
use crate::catalog::{Catalog, Flow, Ino, Inode, Link};
use crate::storage::{OpenInodes, Storage};
use std::sync::Arc;

/// One name in a listing.
pub(crate) struct Listed<'a> {
    pub name: &'a [u8],
    pub link: Link,
    /// Where a listing goes on after this name.
    pub position: u64,
    pub inode: Option<&'a Inode>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Names,
    /// Each name comes with its inode. Accepting one other than "." or ".." counts as a lookup.
    Inodes,
}

pub(crate) struct Lister {
    catalog: Arc<Catalog>,
    open_inodes: Arc<OpenInodes>,
}

impl Lister {
    pub(super) fn new(storage: &Storage) -> Self {
        Self { catalog: Arc::clone(&storage.catalog), open_inodes: Arc::clone(&storage.open_inodes) }
    }

    /// Offers the names after `position` until `accept` refuses one.
    pub(crate) fn list(
        &self,
        ino: Ino,
        position: u64,
        detail: Detail,
        mut accept: impl FnMut(Listed<'_>) -> bool,
    ) -> Result<()> {
        let view = self.catalog.view()?;
        let directory = view.directory(ino)?;
        for (name, target, at) in [(&b"."[..], ino, 1), (b"..", Ino(directory.parent), 2)] {
            if position < at
                && !accept(Listed { name, link: Link::to(target, &directory), position: at, inode: Some(&directory) })
            {
                return Ok(());
            }
        }
        view.scan_entries(ino, position, |entry| {
            let inode = if detail == Detail::Inodes { Some(view.inode(entry.link.ino)?) } else { None };
            if !accept(Listed { name: &entry.name, link: entry.link, position: entry.position, inode: inode.as_ref() })
            {
                return Ok(Flow::Break(()));
            }
            if detail == Detail::Inodes {
                self.open_inodes.count_lookup(entry.link.ino);
            }
            Ok(Flow::Continue(()))
        })
    }
}
