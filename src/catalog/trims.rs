//! Removing a range of a file in pages, so that no transaction is large.
//!
//! The first transaction makes the range a hole, and records what is left to remove as a *trim*.
//! Until that is done, reads pass over the range, and any other change to the file's data must
//! finish it first.

use super::extents::Extent;
use super::keys::{TableKey, TrimKey};
use super::records::{Ino, Inode};
use super::reservations::overlap;
use super::store::{Transaction, View};
use crate::base::error::Result;
use std::ops::Range;

/// The extents, and the reservations, that one transaction removes.
pub(crate) const RECORDS_PER_PAGE: usize = 256;

/// The start of a range, as far as one page of records reaches, with the records in it.
pub(crate) struct Page {
    pub range: Range<u64>,
    pub extents: Vec<Extent>,
    pub reservations: Vec<Range<u64>>,
}

impl Page {
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.extents.iter().filter_map(|extent| extent.clip(&self.range)).map(|part| part.len).sum()
    }

    pub(crate) fn reserved_bytes(&self) -> u64 {
        self.reservations.iter().map(|reservation| overlap(reservation, &self.range)).sum()
    }

    /// The parts that are neither stored nor reserved.
    pub(crate) fn gaps(&self) -> Vec<Range<u64>> {
        let stored = self.extents.iter().map(Extent::in_file);
        let mut taken: Vec<_> = stored.chain(self.reservations.iter().cloned()).collect();
        taken.sort_unstable_by_key(|range| range.start);
        taken.push(self.range.end..self.range.end);
        let mut gaps = Vec::new();
        let mut next = self.range.start;
        for range in taken {
            if next < range.start.min(self.range.end) {
                gaps.push(next..range.start.min(self.range.end));
            }
            next = next.max(range.end);
        }
        gaps
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dismantled {
    Wholly,
    InPart,
}

impl View {
    pub(crate) fn page(&self, ino: Ino, inode: &Inode, mut range: Range<u64>) -> Result<Page> {
        let may_have_extents = inode.stored > 0 && (range.start < inode.size || self.trim_of(ino)?.is_some());
        let extents = if may_have_extents { self.extents(ino, &range, RECORDS_PER_PAGE)? } else { Vec::new() };
        if let Some(last) = extents.get(RECORDS_PER_PAGE - 1) {
            range.end = range.end.min(last.end());
        }
        let reservations =
            if inode.reserved > 0 { self.reservations(ino, &range, RECORDS_PER_PAGE)? } else { Vec::new() };
        if let Some(last) = reservations.get(RECORDS_PER_PAGE - 1) {
            range.end = range.end.min(last.end);
        }
        Ok(Page { range, extents, reservations })
    }

    pub(crate) fn trim_of(&self, ino: Ino) -> Result<Option<Range<u64>>> {
        if self.may_have_trims() { self.get(TrimKey { ino }) } else { Ok(None) }
    }

    /// The first inode from `first` on that has a trim.
    pub(crate) fn next_trim(&self, first: Ino) -> Result<Option<Ino>> {
        if !self.may_have_trims() {
            return Ok(None);
        }
        Ok(self.keys(TrimKey { ino: first }.onwards(), 1)?.first().map(|key| key.ino))
    }

    /// The parts of extents that a range of a file reads from.
    pub(crate) fn live_extents(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Extent>> {
        let trimmed = self.trim_of(ino)?.unwrap_or(u64::MAX..u64::MAX);
        let around = [range.start..range.end.min(trimmed.start), range.start.max(trimmed.end)..range.end];
        let mut extents = Vec::new();
        for part in around.iter().filter(|part| !part.is_empty()) {
            extents.extend(self.extents(ino, part, usize::MAX)?.iter().filter_map(|extent| extent.clip(part)));
        }
        Ok(extents)
    }
}

impl Transaction<'_> {
    /// Makes a page's range a hole without a reservation. The caller stores the inode.
    pub(crate) fn clear(&mut self, ino: Ino, inode: &mut Inode, page: &Page) -> Result<()> {
        for extent in page.extents.iter().filter(|extent| extent.start < page.range.end) {
            inode.stored = inode.stored.saturating_sub(self.unmap(extent, &page.range)?);
        }
        self.unreserve(ino, inode, &page.reservations, &page.range)
    }

    pub(crate) fn set_trim(&mut self, ino: Ino, range: &Range<u64>) {
        self.note_trim();
        self.put(TrimKey { ino }, range);
    }

    /// Removes one page of a range, and records the rest. It is called before the size is lowered.
    /// The caller stores the inode.
    pub(crate) fn trim(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let earlier = self.trim_of(ino)?;
        assert!(earlier.as_ref().is_none_or(|earlier| *earlier == range), "inode {} would have two trims", ino.0);
        let page = self.page(ino, inode, range.clone())?;
        self.clear(ino, inode, &page)?;
        if page.range.end < range.end {
            self.set_trim(ino, &(page.range.end..range.end));
        } else if earlier.is_some() {
            self.delete(TrimKey { ino });
        }
        Ok(())
    }

    /// Removes one more page of an inode's trim, if it has one.
    pub(crate) fn continue_trim(&mut self, ino: Ino) -> Result<()> {
        if let Some(range) = self.trim_of(ino)? {
            let mut inode = self.inode(ino)?;
            self.trim(ino, &mut inode, range)?;
            self.put_inode(ino, &inode);
        }
        Ok(())
    }

    /// Removes a page of an orphan's extents, and then the orphan. One that has a name again is left.
    pub(crate) fn dismantle(&mut self, ino: Ino) -> Result<Dismantled> {
        let mut inode = self.inode(ino)?;
        if inode.links > 0 {
            return Ok(Dismantled::Wholly);
        }
        if self.trim_of(ino)?.is_some() {
            self.continue_trim(ino)?;
            return Ok(Dismantled::InPart);
        }
        self.trim(ino, &mut inode, 0..u64::MAX)?;
        if self.trim_of(ino)?.is_some() {
            self.put_inode(ino, &inode);
            return Ok(Dismantled::InPart);
        }
        if inode.xattr_names > 0 {
            self.delete_xattrs(ino)?;
        }
        self.delete_inode(ino, &inode)?;
        Ok(Dismantled::Wholly)
    }
}
