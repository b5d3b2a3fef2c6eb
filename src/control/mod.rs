//! Talking to a mounted pool: one line of JSON each way, over an abstract Unix socket.
//!
//! The socket is named by the mount's source, which holds a random part and is bound before the
//! mount appears, so nobody can pose as it. Each side checks who the other is with the kernel.
//! The messages are private to one release; only the commands' output is kept for good.

mod advice;
pub(crate) mod client;
pub(crate) mod order;
pub(crate) mod server;

use crate::fs::maintenance::jobs::{Outcome, Progress, Ticket};
use crate::fs::report::{Location, Report};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, BufRead, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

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
    Order(order::Order),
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

fn address(source: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(source)
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

fn receive<T: DeserializeOwned>(reader: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    match reader.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(serde_json::from_str(&line)?),
    }
}
