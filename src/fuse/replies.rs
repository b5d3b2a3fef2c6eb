//! Sending an outcome as the reply that its request takes.

use super::convert::{CACHE_LIFE, attr, attr_life, errno};
use crate::base::error::Result;
use crate::fs::{Found, Ino, Inode};
use fuser::{Errno, Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyXattr};

/// Inode numbers are never reused, so one generation serves for good.
pub(super) const GENERATION: Generation = Generation(1);

pub(super) fn empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn entry(reply: ReplyEntry, outcome: Result<Found>) {
    match outcome {
        Ok(Found { ino, inode }) => {
            reply.entry_with_ttls(&attr_life(&inode), &CACHE_LIFE, &attr(ino, &inode), GENERATION)
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn attributes(reply: ReplyAttr, ino: Ino, outcome: Result<Inode>) {
    match outcome {
        Ok(inode) => reply.attr(&attr_life(&inode), &attr(ino, &inode)),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn data(reply: ReplyData, outcome: Result<impl std::ops::Deref<Target = [u8]>>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

pub(super) fn xattr(reply: ReplyXattr, size: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}
