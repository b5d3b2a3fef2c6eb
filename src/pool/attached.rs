//! A member together with the directory that holds it now.

use super::label;
use super::membership::{DiskId, PoolId};
use crate::disk::{Access, Disk, DiskQueue, Pending, Priority};
use std::io;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct AttachedDisk {
    pub id: DiskId,
    pub queue: Arc<DiskQueue>,
    marker: Arc<str>,
}

impl AttachedDisk {
    pub(super) fn new(pool: PoolId, id: DiskId, queue: Arc<DiskQueue>) -> Self {
        Self { id, queue, marker: label::marker(pool, id).into() }
    }

    /// The name of the file that says whose directory this is.
    pub(super) fn marker(&self) -> Arc<str> {
        Arc::clone(&self.marker)
    }

    /// Queues a change, which goes ahead only if the directory is still this member's. An
    /// unmounted disk leaves an empty mountpoint behind, and that must stay empty.
    pub(crate) fn write(
        &self,
        priority: Priority,
        bytes: usize,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) -> Pending<()> {
        self.write_and_sync(priority, bytes, 0, work)
    }

    /// A write that also waits for `earlier` bytes, which calls before it left unsynced.
    pub(crate) fn write_and_sync(
        &self,
        priority: Priority,
        bytes: usize,
        earlier: usize,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) -> Pending<()> {
        let marker = Arc::clone(&self.marker);
        self.queue.call(priority, Access::Write { bytes, earlier }, move |disk| {
            disk.len(&marker)
                .map_err(|error| io::Error::new(error.kind(), format!("its label is out of reach: {error}")))?;
            work(disk)
        })
    }
}
