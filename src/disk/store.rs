//! The orders of calls that put a whole file on a disk durably.

use super::frame::UNIT;
use super::{Disk, reconnect};
use crate::base::error::Tolerate;
use std::io::{self, ErrorKind};

pub(super) fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Where a file is written before it takes the place of `name`.
pub(crate) fn draft_of(name: &str) -> String {
    format!("{name}.new")
}

/// Starts a file, in place of any that an interrupted attempt left.
pub(crate) fn begin(disk: &dyn Disk, name: &str) -> io::Result<()> {
    match disk.create(name) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            disk.remove(name)?;
            disk.create(name)
        }
        created => created,
    }
}

fn begin_with(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    begin(disk, name)?;
    disk.append(name, 0, bytes)
}

/// Makes an open file durable, name and bytes, and leaves it open.
pub(crate) fn settle(disk: &dyn Disk, name: &str) -> io::Result<()> {
    disk.sync(name)?;
    disk.sync_folder(folder_of(name))
}

/// Durably puts the finished draft of `name` in its place.
pub(crate) fn promote(disk: &dyn Disk, name: &str) -> io::Result<()> {
    let draft = draft_of(name);
    disk.sync(&draft)?;
    disk.rename(&draft, name)?;
    let named = if disk.syncs_folders() { disk.sync_folder(folder_of(name)) } else { settle(disk, name) };
    disk.close(name);
    named
}

/// Removes what a failed write left, which on a full disk is the space needed to go on.
pub(crate) fn or_discard(disk: &dyn Disk, name: &str, written: io::Result<()>) -> io::Result<()> {
    if written.is_err() {
        disk.remove(name).tolerate(format_args!("removing the unfinished {name}"));
    }
    written
}

/// Writes a file under a name that nothing refers to yet.
pub(crate) fn put(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    let written = begin_with(disk, name, bytes).and_then(|()| settle(disk, name));
    disk.close(name);
    or_discard(disk, name, written)
}

/// Writes a file so that a crash leaves either the old bytes or the new.
pub(crate) fn replace(disk: &dyn Disk, name: &str, bytes: &[u8]) -> io::Result<()> {
    let draft = draft_of(name);
    let written = begin_with(disk, &draft, bytes).and_then(|()| promote(disk, name));
    or_discard(disk, &draft, written)
}

pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// A small file as it is on the medium now, or its first `limit` bytes.
///
/// The end of a journal cannot be told from a read that went wrong. So the bytes must all come, and
/// from a server they must come the same twice, unless they are too few to be sent in parts.
pub(crate) fn get(disk: &dyn Disk, name: &str, limit: u64) -> io::Result<Vec<u8>> {
    let got = reconnect::reread(disk, name, || {
        let bytes = get_once(disk, name, limit)?;
        if disk.is_remote() && bytes.len() > UNIT && get_once(disk, name, limit)? != bytes {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{name} reads differently each time")));
        }
        Ok(bytes)
    });
    disk.forget(name);
    got
}

fn get_once(disk: &dyn Disk, name: &str, limit: u64) -> io::Result<Vec<u8>> {
    disk.forget(name);
    let mut bytes = vec![0; disk.len(name)?.min(limit) as usize];
    if disk.read(name, 0, &mut bytes)? < bytes.len() {
        return Err(io::Error::new(ErrorKind::InvalidData, format!("{name} ends before its length")));
    }
    Ok(bytes)
}
