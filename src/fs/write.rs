//! Writing to files, and deciding whether a change may go ahead.

use super::extent::{self, Extent};
use super::schema::{Ino, SIZE_MAX};
use super::{Fs, SetIdLoss, State, fail};
use crate::base::error::{Error, Result};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Writing {
    /// The kernel is writing back mapped pages, perhaps long after they were changed.
    pub from_mapping: bool,
    pub set_id_loss: Option<SetIdLoss>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allocation {
    /// Make the range a hole.
    pub zero: bool,
    pub keep_size: bool,
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|&end| end <= SIZE_MAX).map_or_else(|| fail(libc::EFBIG), Ok)
}

impl State {
    /// Looks at the disks again: whether the pool may be changed, and how much it can take.
    pub(super) fn refresh(&mut self) {
        self.fault =
            if self.pool.options.read_only { Some(Error::code(libc::EROFS)) } else { self.pool.check_writable().err() };
        self.budget = self.pool.budget(self.tree.stored_bytes());
    }

    /// The bytes in all segments, live or dead, before coding.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.pool.tally().stored_bytes() + self.buffers.bytes()
    }

    pub(super) fn room(&self) -> u64 {
        self.budget.room.saturating_sub(self.buffers.bytes())
    }
}

impl Fs {
    /// Holds a change back until there is memory, and room for what it `adds`, or refuses it.
    /// Changes that add nothing are never refused for want of space, so a full pool can be emptied.
    pub(super) fn admit(&self, adds: Option<u64>) -> Result<()> {
        let state = self.state.read();
        let (fault, memory_is_full, room) = (state.fault.clone(), state.memory_is_full(), state.room());
        drop(state);
        fault.map_or(Ok(()), Err)?;
        if memory_is_full {
            self.limit_memory()
                .or_else(|error| if adds.is_none() && error.errno() == libc::ENOSPC { Ok(()) } else { Err(error) })?;
        }
        match adds {
            Some(bytes) if bytes > room => self.make_room(bytes),
            _ => Ok(()),
        }
    }

    /// Whether a change other than a write might have to wait for the disks.
    pub(crate) fn change_would_wait(&self) -> bool {
        const ADDED_MAX: u64 = 128 << 10;
        let state = self.state.read();
        state.memory_is_full() || state.room() < ADDED_MAX
    }

    /// Whether a write would have to wait for the disks.
    pub(crate) fn write_would_wait(&self, len: usize) -> bool {
        let state = self.state.read();
        self.gate.is_locked_exclusive()
            || state.buffers.is_backed_up()
            || state.memory_is_full()
            || state.room() < len as u64
    }

    /// Returns how much was written, which is less than all only if an error came in between.
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: &[u8], how: Writing) -> Result<usize> {
        end_of(offset, data.len() as u64)?;
        let mut written = 0;
        while written == 0 && !data.is_empty() {
            self.admit(Some(data.len() as u64))?;
            self.flush_until(|buffers| !buffers.is_backed_up())?;
            let _gate = self.gate.read();
            while written < data.len() {
                let rest = &data[written..data.len().min(written + extent::LEN_MAX as usize)];
                let piece = |state: &mut State| {
                    // Other writers may have been admitted to the same room.
                    let fits = written > 0 || state.room() >= data.len() as u64;
                    fits.then(|| self.write_piece(state, ino, offset + written as u64, rest, how)).transpose()
                };
                match self.change(piece) {
                    Ok(Some(len)) => written += len,
                    Err(error) if written == 0 => return Err(error),
                    _ => break,
                }
            }
        }
        Ok(written)
    }

    fn write_piece(&self, state: &mut State, ino: Ino, start: u64, data: &[u8], how: Writing) -> Result<usize> {
        state.note_activity()?;
        let mut inode = state.inode(ino)?;
        inode.require_file()?;
        let (segment, offset, len) = state.append(start, data)?;
        if state.buffers.open.is_none() {
            self.flushing.raise();
        }
        let extent = Extent { ino, start, len: len as u64, segment, offset };
        state.punch(ino, &mut inode, start..extent.end())?;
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
        Ok(len)
    }

    /// `fallocate`. Nothing is overwritten in place, so no space can be set aside for a range; the
    /// call only checks that the space is there now.
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let end = end_of(offset, len)?;
        let adds = if how.zero { None } else { Some(len.saturating_sub(self.attributes(ino)?.stored)) };
        self.operate(adds, |state| {
            let mut inode = state.inode(ino)?;
            inode.require_file()?;
            if how.zero {
                state.punch(ino, &mut inode, offset..end)?;
            }
            if !how.keep_size {
                inode.size = inode.size.max(end);
            }
            inode.touch();
            state.tree.put(ino.key(), &inode);
            Ok(())
        })
    }
}
