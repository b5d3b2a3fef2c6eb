//! Writing to files.

use super::attributes::SIZE_MAX;
use super::set_id::SetIdLoss;
use super::writeback::WritebackLog;
use crate::base::error::{Kind, Result, fail};
use crate::catalog::{Catalog, EXTENT_LEN_MAX, Extent, Ino, Page, Transaction};
use crate::reclaim::{Admission, Reclaim, Remover};
use crate::storage::{Accounts, Activity, Committer, Flusher, Growth, Need, OpenInodes, Storage, WriteBuffers};
use std::sync::Arc;

/// Where space is short, a write goes in pieces of this size, with cleaning in between.
const TIGHT_PIECE_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Writing {
    /// The kernel is writing back mapped pages, perhaps long after they were changed.
    pub from_mapping: bool,
    pub set_id_loss: Option<SetIdLoss>,
}

/// What came of one transaction of a write.
enum Piece {
    Written(usize),
    /// Nothing was done, since this must be admitted first.
    Needs(Need),
    /// Nothing was done, since half of a pool has put its epoch off until now.
    NeedsEpoch,
}

pub(super) fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= SIZE_MAX).map_or_else(|| fail(libc::EFBIG), Ok)
}

pub(crate) struct FileWriter {
    catalog: Arc<Catalog>,
    activity: Arc<Activity>,
    open_inodes: Arc<OpenInodes>,
    buffers: Arc<WriteBuffers>,
    accounts: Arc<Accounts>,
    flusher: Arc<Flusher>,
    committer: Arc<Committer>,
    admission: Arc<Admission>,
    remover: Arc<Remover>,
    failed_writebacks: Arc<WritebackLog>,
}

impl FileWriter {
    pub(super) fn new(storage: &Storage, reclaim: &Reclaim, failed_writebacks: &Arc<WritebackLog>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            activity: Arc::clone(&storage.activity),
            open_inodes: Arc::clone(&storage.open_inodes),
            buffers: Arc::clone(&storage.buffers),
            accounts: Arc::clone(&storage.accounts),
            flusher: Arc::clone(&storage.flusher),
            committer: Arc::clone(&storage.committer),
            admission: Arc::clone(&reclaim.admission),
            remover: Arc::clone(&reclaim.remover),
            failed_writebacks: Arc::clone(failed_writebacks),
        }
    }

    /// Returns how much was written, which is less than all only if an error came in between.
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: &[u8], how: Writing) -> Result<usize> {
        end_of(offset, data.len() as u64)?;
        let mut written = 0;
        let Err(error) = self.write_pieces(ino, offset, data, how, &mut written) else { return Ok(written) };
        // The same bytes can be written again, so a worker starts from the beginning.
        if error.kind() == Kind::WouldWait {
            return Err(error);
        }
        // The kernel takes a short answer to a write-back for a whole one.
        if how.from_mapping {
            self.failed_writebacks.note(ino, &error);
        } else if written > 0 {
            log::debug!("the write is cut short after {written} bytes: {error}");
            return Ok(written);
        }
        Err(error)
    }

    fn write_pieces(&self, ino: Ino, offset: u64, data: &[u8], how: Writing, written: &mut usize) -> Result<()> {
        self.committer.admit(Growth::Adds)?;
        while *written < data.len() {
            self.remover.finish_trim(ino)?;
            if self.buffers.is_backed_up() {
                // What a crash left staged can be in the way before this mount has an epoch.
                self.committer.require_epoch()?;
                self.flusher.flush_until(|buffers| !buffers.is_backed_up())?;
            }
            let gate = self.committer.enter_gate()?;
            let mut piece = Piece::Written(0);
            while *written < data.len() && matches!(piece, Piece::Written(_)) {
                let (start, rest) = (offset + *written as u64, &data[*written..]);
                piece = self.catalog.transact(|transaction| self.write_piece(transaction, ino, start, rest, how))?;
                if let Piece::Written(len) = piece {
                    *written += len;
                }
            }
            // Both take commits, which wait for the gate.
            drop(gate);
            match piece {
                Piece::Written(_) => {}
                Piece::Needs(need) => self.admission.admit(need)?,
                Piece::NeedsEpoch => self.committer.require_epoch()?,
            }
        }
        Ok(())
    }

    fn write_piece(
        &self,
        transaction: &mut Transaction<'_>,
        ino: Ino,
        start: u64,
        data: &[u8],
        how: Writing,
    ) -> Result<Piece> {
        let mut inode = transaction.inode(ino)?;
        inode.require_file()?;
        if transaction.trim_of(ino)?.is_some() {
            return Ok(Piece::Needs(Need::Nothing));
        }
        let need_of = |page: &Page| Need::Data {
            len: page.range.end - start,
            stored: page.stored_bytes(),
            reserved: page.reserved_bytes(),
        };
        let mut page = transaction.page(ino, &inode, start..start + EXTENT_LEN_MAX.min(data.len() as u64))?;
        if self.accounts.shortage(transaction, need_of(&page))?.is_some() {
            page.range.end = page.range.end.min(start + TIGHT_PIECE_BYTES as u64);
            if self.accounts.shortage(transaction, need_of(&page))?.is_some() {
                return Ok(Piece::Needs(need_of(&page)));
            }
        }
        if !self.committer.has_epoch() {
            return Ok(Piece::NeedsEpoch);
        }
        self.activity.note_change()?;
        let data = &data[..(page.range.end - start) as usize];
        let appended = self.buffers.append(transaction, self.accounts.budget(), start, data)?;
        let extent =
            Extent { ino, start, len: appended.len as u64, segment: appended.segment, offset: appended.offset };
        log::debug!("{} bytes at {start} go to segment {:x}, at {}", extent.len, extent.segment.0, extent.offset);
        page.range.end = extent.end();
        transaction.clear(ino, &mut inode, &page)?;
        transaction.map(extent)?;
        inode.stored += extent.len;
        inode.size = inode.size.max(extent.end());
        if !how.from_mapping {
            self.open_inodes.unpin_time(ino);
        }
        if !how.from_mapping || !self.open_inodes.is_time_pinned(ino) {
            inode.touch();
        }
        if let Some(loss) = how.set_id_loss {
            inode.lose_set_id(loss, None)?;
        }
        transaction.put_inode(ino, &inode);
        Ok(Piece::Written(appended.len))
    }
}
