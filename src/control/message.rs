//! What the commands and the daemon say to each other.

use super::order::Order;
use crate::base::text::printable;
use crate::maintenance::{Outcome, Progress, Ticket};
use crate::report::{Location, Report};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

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

impl Request {
    /// Whether it only watches the pool or the daemon, and may come many times a second.
    pub(super) fn is_poll(&self) -> bool {
        matches!(self, Self::Status | Self::Poll(_) | Self::AwaitExit | Self::Order(Order::ReportHolding))
    }
}

/// One line, for the log.
impl fmt::Display for Request {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |word: &OsString| printable(word.as_bytes());
        match self {
            Self::Status => write!(out, "status"),
            Self::Locate { inode } => write!(out, "locate inode {inode}"),
            Self::Scrub => write!(out, "scrub"),
            Self::Add(joining) => {
                write!(out, "add")?;
                for disk in joining {
                    write!(out, " {}", text(&disk.path))?;
                    if let Some(domain) = &disk.domain {
                        write!(out, " (domain {})", printable(domain.as_bytes()))?;
                    }
                }
                Ok(())
            }
            Self::Replace(old, new) => write!(out, "replace {} with {}", text(&old.typed), text(new)),
            Self::Remove(disk) => write!(out, "remove {}", text(&disk.typed)),
            Self::Reshape { code, mds } => {
                write!(out, "reshape")?;
                if let Some(code) = code {
                    write!(out, " --code {}", printable(code.as_bytes()))?;
                }
                if let Some(mds) = mds {
                    write!(out, " --mds {mds}")?;
                }
                Ok(())
            }
            Self::Preview(request) => write!(out, "preview of {request}"),
            Self::Poll(_) => write!(out, "poll a job"),
            Self::Commit => write!(out, "commit"),
            Self::AwaitExit => write!(out, "await the exit"),
            Self::Order(order) => order.fmt(out),
        }
    }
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
