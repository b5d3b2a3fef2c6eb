//! `fallocate`: reserving space, punching holes, and zeroing.

use super::operations::Operations;
use super::write::end_of;
use crate::base::error::Result;
use crate::catalog::{Catalog, Extent, Ino, View};
use crate::reclaim::{Admission, Reclaim, Remover};
use crate::storage::{Accounts, Need, Storage};
use std::ops::Range;
use std::sync::Arc;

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

pub(crate) struct Allocator {
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    admission: Arc<Admission>,
    remover: Arc<Remover>,
    operations: Arc<Operations>,
}

/// Whether a hole would cut one record in two.
fn would_split(view: &View, ino: Ino, range: &Range<u64>) -> Result<bool> {
    let page = view.page(ino, &view.inode(ino)?, range.start..range.start + 1)?;
    let mut records = page.extents.iter().map(Extent::in_file).chain(page.reservations.iter().cloned());
    Ok(records.any(|whole| whole.start < range.start && range.end < whole.end))
}

impl Allocator {
    pub(super) fn new(storage: &Storage, reclaim: &Reclaim, operations: &Arc<Operations>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            admission: Arc::clone(&reclaim.admission),
            remover: Arc::clone(&reclaim.remover),
            operations: Arc::clone(operations),
        }
    }

    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = offset..end_of(offset, len)?;
        self.catalog.view()?.inode(ino)?.require_file()?;
        let (Allocation::Reserve(size) | Allocation::Zero(size)) = how else { return self.punch(ino, &range) };
        self.remover.finish_trim(ino)?;
        // All or nothing, as far as can be known: a call that is too large must leave no reservation.
        let gaps = self.gap_bytes(ino, range.clone())?;
        self.admission.admit(if gaps > 0 { Need::Reservation(gaps) } else { Need::Nothing })?;
        if how == Allocation::Zero(size) {
            self.punch(ino, &range)?;
        }
        let mut rest = range.clone();
        while !rest.is_empty() {
            rest.start = self.operations.run_on_data(ino, Need::Nothing, |transaction| {
                let mut inode = transaction.inode(ino)?;
                let page = transaction.page(ino, &inode, rest.clone())?;
                for gap in page.gaps() {
                    // Others may have written since the admission, but not into the slack.
                    self.accounts.require_capacity(transaction, gap.end - gap.start)?;
                    transaction.reserve(ino, &mut inode, gap)?;
                }
                if size == Size::Extend && page.range.end == range.end {
                    inode.size = inode.size.max(range.end);
                }
                inode.touch();
                transaction.put_inode(ino, &inode);
                Ok(page.range.end)
            })?;
        }
        Ok(())
    }

    fn gap_bytes(&self, ino: Ino, mut rest: Range<u64>) -> Result<u64> {
        let mut bytes = 0;
        while !rest.is_empty() {
            let view = self.catalog.view()?;
            let page = view.page(ino, &view.inode(ino)?, rest.clone())?;
            bytes += page.range.end - page.range.start - page.stored_bytes() - page.reserved_bytes();
            rest.start = page.range.end;
        }
        Ok(bytes)
    }

    fn punch(&self, ino: Ino, range: &Range<u64>) -> Result<()> {
        let splits = would_split(&*self.catalog.view()?, ino, range)?;
        let need = if splits { Need::Splitting } else { Need::Nothing };
        self.operations.run_on_data(ino, need, |transaction| {
            let mut inode = transaction.inode(ino)?;
            transaction.trim(ino, &mut inode, range.clone())?;
            inode.touch();
            transaction.put_inode(ino, &inode);
            Ok(())
        })
    }
}
