//! Work that nobody waits for, the threads that do it, and the commands that ask for it.
//!
//! Each job is a plain method that a test can call. It resumes after a crash because what is left
//! to do can be read from the labels and the catalogue.

mod admin;
mod check;
mod damage;
mod errors;
mod jobs;
mod parts;
mod repair;
mod scrub;
mod segment_repair;
mod sweep;
mod threads;
mod timer;

pub(crate) use check::Verdict;
pub(crate) use errors::ErrorCounts;
pub(crate) use jobs::{Jobs, Outcome, Progress, Ticket};
pub(crate) use parts::Maintenance;
#[cfg(test)]
pub(crate) use segment_repair::Care;
pub(crate) use threads::Threads;
