//! What the commands and the daemon say to each other.

use super::order::Order;
use crate::fs::maintenance::jobs::{Outcome, Progress, Ticket};
use crate::fs::report::{Location, Report};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub pid: u32,
    pub mountpoint: String,
    #[serde(flatten)]
    pub report: Report,
    /// What to do next.
    pub advice: Vec<String>,
}

/// A directory that is to join, by its absolute path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Joining {
    pub path: OsString,
    pub domain: Option<String>,
}

/// A member as the user named it: an id, or a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskName {
    pub typed: OsString,
    pub absolute: OsString,
}

/// What a change would do, for the user to read before it is made.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Preview {
    pub figures: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Status,
    Locate {
        inode: u64,
    },
    Scrub,
    Add(Vec<Joining>),
    Replace(DiskName, OsString),
    Remove(DiskName),
    Reshape {
        code: Option<String>,
        mds: Option<usize>,
    },
    /// Checks an `Add`, a `Replace` or a `Reshape`, and changes nothing.
    Preview(Box<Request>),
    Poll(Ticket),
    Commit,
    /// Answered at once, when the last mount is gone, and when the daemon has let go of the disks.
    AwaitExit,
    Order(Order),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Response {
    Done,
    Status(Box<Status>),
    Locations(Vec<Location>),
    Preview(Preview),
    Started {
        ticket: Ticket,
        warning: Option<String>,
    },
    Running(Option<Progress>),
    Finished(Outcome),
    Refused(String),
    /// The pool is unmounted, and the daemon keeps changes that it cannot store, for this reason.
    Holding(String),
}
