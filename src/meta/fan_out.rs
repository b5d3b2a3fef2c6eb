//! Making one change on several disks at once.

use crate::disk::{Disk, Priority};
use crate::pool::{AttachedDisk, DiskId};
use std::io;
use std::sync::Arc;

/// Returns the disks where the write succeeded. The queue of each other disk has logged why not.
pub(super) fn on_each(
    attached_disks: &[AttachedDisk],
    priority: Priority,
    bytes: usize,
    earlier: usize,
    write: impl Fn(&dyn Disk) -> io::Result<()> + Send + Sync + 'static,
) -> Vec<AttachedDisk> {
    let write = Arc::new(write);
    let mut pending = Vec::new();
    for attached in attached_disks {
        let write = Arc::clone(&write);
        pending.push(attached.write_and_sync(priority, bytes, earlier, move |disk| write(disk)));
    }
    let mut succeeded = Vec::new();
    for (attached, written) in attached_disks.iter().zip(pending) {
        if written.wait().is_ok() {
            succeeded.push(attached.clone());
        }
    }
    succeeded
}

/// Deletes a file wherever that can be done. What stays is collected after a later checkpoint.
pub(super) fn remove_from_each(attached_disks: &[AttachedDisk], name: String) {
    on_each(attached_disks, Priority::Urgent, 0, 0, move |disk| disk.remove(&name));
}

pub(super) fn ids_of(attached_disks: &[AttachedDisk]) -> Vec<DiskId> {
    attached_disks.iter().map(|attached| attached.id).collect()
}

/// Disks as the log names them.
pub(super) fn listed(disks: &[DiskId]) -> String {
    let numbers: Vec<_> = disks.iter().map(DiskId::to_string).collect();
    format!("[{}]", numbers.join(", "))
}
