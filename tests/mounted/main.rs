//! Tests that drive the `batchfs` binary and use its pools through real FUSE mounts.
//!
//! A test that cannot run here fails and says what it lacks. Those with `as_root` in their name
//! do what only root can, such as act as other users; `cargo test -- --skip as_root` leaves them out.

mod harness;

mod advice;
mod attributes;
mod bad_input;
mod boot;
mod coherence;
mod constructions;
mod contents;
mod devices;
mod durability;
mod end_to_end;
mod fstab;
mod growth;
mod helper;
mod limits;
mod log;
mod monitoring;
mod namespace;
mod overlay;
mod permissions;
mod programs;
mod real_disks;
mod recovery;
mod remote;
mod reserving;
mod set_id;
mod space;
mod typing;
mod unmounting;
mod users;
