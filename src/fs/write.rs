//! Writing to files.

use super::extent::{self, Extent};
use super::schema::{Ino, SIZE_MAX};
use super::space::Need;
use super::{Fs, SetIdLoss, State, fail};
use crate::base::error::Result;
use crate::base::waiting;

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
}

pub(super) fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= SIZE_MAX).map_or_else(|| fail(libc::EFBIG), Ok)
}

impl Fs {
    /// Returns how much was written, which is less than all only if an error came in between.
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: &[u8], how: Writing) -> Result<usize> {
        end_of(offset, data.len() as u64)?;
        let mut written = 0;
        match self.write_pieces(ino, offset, data, how, &mut written) {
            Ok(()) => Ok(written),
            // The same bytes can be written again, so a worker starts from the beginning.
            Err(error) if waiting::is_refusal(&error) => Err(error),
            // The kernel takes a short answer to a write-back for a whole one.
            Err(error) if how.from_mapping => {
                self.failed_writebacks.note(ino, &error);
                Err(error)
            }
            Err(error) if written == 0 => Err(error),
            Err(_) => Ok(written),
        }
    }

    fn write_pieces(&self, ino: Ino, offset: u64, data: &[u8], how: Writing, written: &mut usize) -> Result<()> {
        let mut need = Need::Nothing;
        while *written < data.len() {
            self.admit(need)?;
            self.finish_trim(ino)?;
            self.flush_until(|buffers| !buffers.is_backed_up())?;
            let _gate = match self.gate.try_read() {
                Some(gate) => gate,
                None => waiting::allow().map(|()| self.gate.read())?,
            };
            while *written < data.len() {
                let (start, rest) = (offset + *written as u64, &data[*written..]);
                match self.change(|state| self.write_piece(state, ino, start, rest, how))? {
                    Piece::Written(len) => *written += len,
                    Piece::Needs(next) => {
                        need = next;
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn write_piece(&self, state: &mut State, ino: Ino, start: u64, data: &[u8], how: Writing) -> Result<Piece> {
        let mut inode = state.inode(ino)?;
        inode.require_file()?;
        if state.trim_of(ino)?.is_some() {
            return Ok(Piece::Needs(Need::Nothing));
        }
        let need_of = |page: &super::trim::Page| Need::Data {
            len: page.range.end - start,
            stored: page.stored_bytes(),
            reserved: page.reserved_bytes(),
        };
        let mut page = state.page(ino, &inode, start..start + extent::LEN_MAX.min(data.len() as u64))?;
        if state.shortage(need_of(&page))?.is_some() {
            page.range.end = page.range.end.min(start + TIGHT_PIECE_BYTES as u64);
            if state.shortage(need_of(&page))?.is_some() {
                return Ok(Piece::Needs(need_of(&page)));
            }
        }
        state.note_activity()?;
        let (segment, offset, len) = state.append(start, &data[..(page.range.end - start) as usize])?;
        if state.buffers.open.is_none() {
            self.flushing.raise();
        }
        let extent = Extent { ino, start, len: len as u64, segment, offset };
        page.range.end = extent.end();
        state.clear(ino, &mut inode, &page)?;
        state.map(extent)?;
        inode.stored += extent.len;
        inode.size = inode.size.max(extent.end());
        let mut holds = self.holds.lock();
        if !how.from_mapping {
            holds.set_time_pinned(ino, false);
        }
        if !holds.is_time_pinned(ino) {
            inode.touch();
        }
        if let Some(loss) = how.set_id_loss {
            inode.lose_set_id(loss, None)?;
        }
        state.tree.put(ino.key(), &inode);
        Ok(Piece::Written(len))
    }
}
