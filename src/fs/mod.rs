//! What POSIX means: names, attributes, and the contents of files, over the catalogue and the pool.
//!
//! It knows nothing of FUSE, so it is tested without mounting. The kernel has checked permissions
//! before any of it runs.

pub(crate) mod acl;
mod allocate;
mod attributes;
mod caller;
mod filesystem;
mod listing;
mod namespace;
mod operations;
mod read;
mod readahead;
mod set_id;
mod write;
mod writeback;
mod xattr;

pub(crate) use crate::catalog::{Ino, Inode, NAME_MAX, Time};
pub(crate) use allocate::{Allocation, Size};
pub(crate) use attributes::Update;
pub(crate) use caller::{Caller, SystemCall};
pub(crate) use filesystem::{Fs, Mapping};
pub(crate) use listing::{Detail, Listed};
pub(crate) use namespace::{Found, NewFile, Place, Removal, Renaming, Whiteout};
pub(crate) use read::{Reading, Seek};
pub(crate) use readahead::ReadAhead;
pub(crate) use set_id::SetIdLoss;
pub(crate) use write::Writing;
pub(crate) use writeback::{FailedWritebacks, WritebackLog};
pub(crate) use xattr::XattrMode;
