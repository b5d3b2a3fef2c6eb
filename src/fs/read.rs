//! Reading files, and finding their holes.

use super::attributes::{Attributes, atime_is_stale};
use super::readahead::{ReadAhead, Stream, Waiting};
use crate::base::error::{Result, fail};
use crate::catalog::{Catalog, Flow, Ino, RECORDS_PER_PAGE, until};
use crate::pool::{Pool, Reader, Slice, Turn};
use crate::storage::{InMemory, Plan, Storage, WriteBuffers};
use std::sync::Arc;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub ino: Ino,
    pub handle: u64,
    pub offset: u64,
    pub len: u64,
    /// `O_DIRECT`: nothing is read ahead, and nothing that was is used.
    pub direct: bool,
    pub note_access: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// A read that has been given all that could be had without waiting for a disk.
pub(crate) struct Started {
    reading: Reading,
    plan: Plan,
}

impl Started {
    pub(crate) fn would_wait(&self) -> bool {
        !self.plan.pieces().is_empty()
    }
}

pub(crate) struct FileReader {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    reader: Arc<Reader>,
    read_ahead: Arc<ReadAhead>,
    attributes: Arc<Attributes>,
}

impl FileReader {
    pub(super) fn new(
        pool: &Pool,
        storage: &Storage,
        read_ahead: &Arc<ReadAhead>,
        attributes: &Arc<Attributes>,
    ) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            reader: Arc::clone(&pool.reader),
            read_ahead: Arc::clone(read_ahead),
            attributes: Arc::clone(attributes),
        }
    }

    pub(crate) fn start(&self, reading: Reading) -> Result<Started> {
        let Reading { ino, handle, offset, len, .. } = reading;
        let view = self.catalog.view()?;
        let inode = view.inode(ino)?;
        inode.require_file()?;
        let range = offset.min(inode.size)..offset.saturating_add(len).min(inode.size);
        let mut plan = Plan::new(&view, &self.buffers, ino, range, InMemory::Copied)?;
        drop(view);
        log::debug!("bytes {:?} lie in {} pieces on the disks", plan.range(), plan.pieces().len());
        if reading.note_access && atime_is_stale(&inode) {
            self.attributes.note_access(ino);
        }
        if reading.direct {
            plan.fill(|piece| self.reader.read_at_once(piece, Turn::OnlyIfIdle));
        } else if self.read_ahead.serve(ino, handle, &mut plan, Waiting::No) == Stream::Inactive {
            plan.fill(|piece| self.reader.read_at_once(piece, Turn::Any));
        }
        Ok(Started { reading, plan })
    }

    pub(crate) fn finish(&self, Started { reading, mut plan }: Started) -> Result<Slice> {
        if !plan.pieces().is_empty() && !reading.direct {
            self.read_ahead.serve(reading.ino, reading.handle, &mut plan, Waiting::Yes);
        }
        if !plan.pieces().is_empty() {
            let pieces: Vec<_> = plan.pieces().iter().map(|piece| piece.content.clone()).collect();
            let mut slices = self.reader.read(&pieces)?.into_iter();
            plan.fill(|_| slices.next());
        }
        Ok(plan.assemble())
    }

    pub(crate) fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        let mut at = offset;
        loop {
            // A page at a time, so that a file of many extents keeps nobody from the lock.
            let view = self.catalog.view()?;
            let size = view.inode(ino)?.size;
            if offset >= size {
                return fail(libc::ENXIO);
            }
            if target == Seek::Data {
                let extents = view.extents(ino, &(offset..size), 1)?;
                return extents.first().map_or_else(|| fail(libc::ENXIO), |extent| Ok(extent.start.max(offset)));
            }
            let mut passed = 0;
            view.scan_extents(ino, &(at..size), |extent| {
                if extent.start > at {
                    return Flow::Break(());
                }
                (at, passed) = (extent.end(), passed + 1);
                until(passed >= RECORDS_PER_PAGE)
            })?;
            if passed < RECORDS_PER_PAGE || at >= size {
                return Ok(at.min(size));
            }
        }
    }
}
