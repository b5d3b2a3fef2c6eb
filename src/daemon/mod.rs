//! The process that serves a mount: its options, finding and opening the disks, its life, and its log.

mod automount;
pub(crate) mod child;
mod controls;
mod hook;
mod late_disks;
mod launcher;
pub(crate) mod life;
pub(crate) mod logging;
mod mountpoint;
pub(crate) mod open;
pub(crate) mod options;
pub(crate) mod source;
mod watcher;
