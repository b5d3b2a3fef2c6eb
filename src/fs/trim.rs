//! Removing a range of a file in pages, so that no transaction is large.
//!
//! The first transaction makes the range a hole, and records what is left to remove. Until that is
//! done, reads pass over the range, and any other change to the file's data finishes it first.

use super::schema::{Ino, Inode, Table};
use super::space::Need;
use super::{Fs, State};
use crate::base::error::Result;
use crate::base::waiting;
use std::ops::Range;

/// The extents, and the reservations, that one transaction removes.
pub(super) const RECORDS_PER_PAGE: usize = 256;

/// The start of a range, as far as one page of records reaches, with the records in it.
pub(super) struct Page {
    pub range: Range<u64>,
    pub extents: Vec<super::extent::Extent>,
    pub reservations: Vec<Range<u64>>,
}

impl Page {
    pub(super) fn stored_bytes(&self) -> u64 {
        self.extents.iter().filter_map(|extent| extent.clip(&self.range)).map(|part| part.len).sum()
    }

    pub(super) fn reserved_bytes(&self) -> u64 {
        self.reservations.iter().map(|reservation| super::reservation::overlap(reservation, &self.range)).sum()
    }

    /// The parts that are neither stored nor reserved.
    pub(super) fn gaps(&self) -> Vec<Range<u64>> {
        let stored = self.extents.iter().map(|extent| extent.start..extent.end());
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

impl State {
    pub(super) fn page(&self, ino: Ino, inode: &Inode, mut range: Range<u64>) -> Result<Page> {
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

    /// Makes a page's range a hole without a reservation. The caller stores the inode.
    pub(super) fn clear(&mut self, ino: Ino, inode: &mut Inode, page: &Page) -> Result<()> {
        for extent in page.extents.iter().filter(|extent| extent.start < page.range.end) {
            inode.stored = inode.stored.saturating_sub(self.unmap(extent, &page.range)?);
        }
        self.unreserve(ino, inode, &page.reservations, &page.range)
    }

    pub(super) fn trim_of(&self, ino: Ino) -> Result<Option<Range<u64>>> {
        if self.may_have_trims { self.tree.get(Table::Trim.key(ino.0, 0)) } else { Ok(None) }
    }

    pub(super) fn set_trim(&mut self, ino: Ino, range: &Range<u64>) {
        self.may_have_trims = true;
        self.tree.put(Table::Trim.key(ino.0, 0), range);
    }

    /// Removes one page of a range, and records the rest. It is called before the size is lowered,
    /// on an inode that has no other trim. The caller stores the inode.
    pub(super) fn trim(&mut self, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let page = self.page(ino, inode, range.clone())?;
        self.clear(ino, inode, &page)?;
        if page.range.end < range.end {
            self.set_trim(ino, &(page.range.end..range.end));
        } else if self.trim_of(ino)?.is_some() {
            self.tree.delete(Table::Trim.key(ino.0, 0));
        }
        Ok(())
    }

    /// Removes one more page of an inode's trim, if it has one.
    pub(super) fn continue_trim(&mut self, ino: Ino) -> Result<()> {
        if let Some(range) = self.trim_of(ino)? {
            let mut inode = self.inode(ino)?;
            self.trim(ino, &mut inode, range)?;
            self.tree.put(ino.key(), &inode);
        }
        Ok(())
    }
}

impl Fs {
    pub(super) fn finish_trim(&self, ino: Ino) -> Result<()> {
        while self.view()?.trim_of(ino)?.is_some() {
            waiting::allow()?;
            self.admit_page()?;
            self.change(|state| state.continue_trim(ino))?;
        }
        Ok(())
    }

    /// A user's transaction on a file's data, which runs when the file has no trim. A trim that it
    /// begins is finished before this returns, if the pool allows, and otherwise in the background.
    pub(super) fn operate_on_data<T>(
        &self,
        ino: Ino,
        need: Need,
        operation: impl Fn(&mut State) -> Result<T>,
    ) -> Result<T> {
        loop {
            self.finish_trim(ino)?;
            let done = self.operate(need, |state| {
                if state.trim_of(ino)?.is_some() {
                    return Ok(None);
                }
                let value = operation(state)?;
                if state.trim_of(ino)?.is_some() {
                    // Rolls the transaction back, so that a worker does all of it.
                    waiting::allow()?;
                }
                Ok(Some(value))
            })?;
            if let Some(value) = done {
                if !waiting::is_forbidden()
                    && let Err(error) = self.finish_trim(ino)
                {
                    log::warn!("inode {}: its space will be freed later: {error}", ino.0);
                }
                return Ok(value);
            }
        }
    }

    /// Finishes the trims that a crash or a failure left.
    pub(super) fn finish_trims(&self) -> Result<()> {
        let mut next = 0;
        while self.state.read().may_have_trims && !self.is_stopping() {
            let found = self.state.read().tree.list::<()>(Table::Trim.starting(next), 1)?;
            let Some((key, ())) = found.first() else {
                let mut state = self.state.write();
                state.may_have_trims = state.has_records(Table::Trim)?;
                break;
            };
            self.admit_page()?;
            self.change(|state| state.continue_trim(Ino(key.1)))?;
            next = key.1;
        }
        Ok(())
    }
}
