//! The way from memory to the disks: write buffers, commits, and the accounts of space.
//!
//! Invariant: every operation is one transaction, and a commit stores a prefix of them, data
//! included. After a crash the filesystem is as it was at some moment since the last `fsync`.

mod accounts;
mod activity;
mod buffers;
mod commit;
mod flush;
mod open_inodes;
mod pace;
mod parts;
mod plan;
mod signal;

pub(crate) use accounts::{Accounts, FILE_RECORD_BYTES, Need, Shortage, Usage};
pub(crate) use activity::Activity;
pub(crate) use buffers::{WriteBuffers, padding};
pub(crate) use commit::{Committer, Growth};
pub(crate) use flush::Flusher;
pub(crate) use open_inodes::OpenInodes;
pub(crate) use pace::{Pace, Step};
pub(crate) use parts::Storage;
pub(crate) use plan::{At, InMemory, Plan};
pub(crate) use signal::Signal;
