//! `fallocate`: reserving space, punching holes, and zeroing.

use super::schema::Ino;
use super::space::Need;
use super::write::end_of;
use super::{Fs, State};
use crate::base::error::Result;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Allocation {
    Reserve(Size),
    /// Make the range a hole, and then reserve it.
    Zero(Size),
    Punch,
}

/// What becomes of a file's size if the range reaches past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Extend,
    Keep,
}

impl State {
    /// Whether a hole would cut one record in two.
    fn would_split(&self, ino: Ino, range: &Range<u64>) -> Result<bool> {
        let page = self.page(ino, &self.inode(ino)?, range.start..range.start + 1)?;
        let extents = page.extents.iter().map(|extent| extent.start..extent.end());
        Ok(extents
            .chain(page.reservations.iter().cloned())
            .any(|whole| whole.start < range.start && range.end < whole.end))
    }
}

impl Fs {
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = offset..end_of(offset, len)?;
        self.attributes(ino)?.require_file()?;
        let (Allocation::Reserve(size) | Allocation::Zero(size)) = how else { return self.punch(ino, &range) };
        self.finish_trim(ino)?;
        // All or nothing, as far as can be known: a call that is too large must leave no reservation.
        let gaps = self.gap_bytes(ino, range.clone())?;
        self.admit(if gaps > 0 { Need::Reservation(gaps) } else { Need::Nothing })?;
        if how == Allocation::Zero(size) {
            self.punch(ino, &range)?;
        }
        let mut rest = range.clone();
        while !rest.is_empty() {
            rest.start = self.operate_on_data(ino, Need::Nothing, |state| {
                let mut inode = state.inode(ino)?;
                let page = state.page(ino, &inode, rest.clone())?;
                for gap in page.gaps() {
                    // Others may have written since the admission, but not into the slack.
                    state.require_capacity(gap.end - gap.start)?;
                    state.reserve(ino, &mut inode, gap)?;
                }
                if size == Size::Extend && page.range.end == range.end {
                    inode.size = inode.size.max(range.end);
                }
                inode.touch();
                state.tree.put(ino.key(), &inode);
                Ok(page.range.end)
            })?;
        }
        Ok(())
    }

    fn gap_bytes(&self, ino: Ino, mut rest: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        while !rest.is_empty() {
            let state = self.view()?;
            let page = state.page(ino, &state.inode(ino)?, rest.clone())?;
            bytes += page.range.end - page.range.start - page.stored_bytes() - page.reserved_bytes();
            rest.start = page.range.end;
        }
        Ok(bytes)
    }

    fn punch(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let need = if self.view()?.would_split(ino, range)? { Need::Reshaping } else { Need::Nothing };
        self.operate_on_data(ino, need, |state| {
            let mut inode = state.inode(ino)?;
            state.trim(ino, &mut inode, range.clone())?;
            inode.touch();
            state.tree.put(ino.key(), &inode);
            Ok(())
        })
    }
}
