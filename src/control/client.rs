//! The commands' end of the control socket.

use super::find::find_mount_holding;
use super::message::{Request, Response, Status};
use super::wire::{address, receive, send};
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::sys;
use crate::base::text::{quoted, shown};
use crate::fuse::table::{self, Mount};
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

pub(crate) struct Client(BufReader<UnixStream>);

/// Whether an error of [`Client::connect`] means that the daemon is dead.
pub(crate) fn is_dead(error: &Error) -> bool {
    error.kind() == Kind::DaemonGone
}

impl Client {
    pub(crate) fn to(path: &Path) -> Result<Self> {
        Self::connect(&find_mount_holding(path)?)
    }

    pub(crate) fn connect(mount: &Mount) -> Result<Self> {
        let point = shown(&mount.point);
        if ![0, mount.owner].contains(&sys::user()) {
            return Err(Error::new(
                Kind::PermissionDenied,
                format!("permission denied: only root and the user who mounted {point} may control it"),
            ));
        }
        let stream = UnixStream::connect_addr(&address(&mount.source)?)
            .tolerate("connecting to the daemon")
            .filter(|stream| sys::peer_user(stream).is_ok_and(|user| user == mount.owner));
        if let Some(stream) = stream {
            return Ok(Self(BufReader::new(stream)));
        }
        // Only its owner's calls reach a FUSE daemon, so only the owner can tell.
        if sys::user() == mount.owner && sys::statfs(&mount.point).is_ok() && table::all().contains(mount) {
            return Err(Error::refused(format!(
                "the daemon of {point} runs in another network namespace; run this command there"
            )));
        }
        Err(Error::new(
            Kind::DaemonGone,
            format!("the daemon of {point} is gone; run `batchfs unmount {}` and mount again", quoted(&point)),
        ))
    }

    /// Reaches a daemon of this user by its socket's name, which outlasts its mount. One that is
    /// silent for `patience` counts as dead.
    pub(crate) fn to_socket(name: &str, patience: Duration) -> Option<Self> {
        let connect = || -> std::io::Result<UnixStream> {
            let stream = UnixStream::connect_addr(&address(name)?)?;
            stream.set_read_timeout(Some(patience))?;
            Ok(stream)
        };
        let stream = connect().tolerate("connecting to an earlier daemon")?;
        let peer = sys::peer_user(&stream).tolerate("asking who listens")?;
        (peer == sys::user()).then(|| Self(BufReader::new(stream)))
    }

    /// Whether the daemon says anything within `limit`.
    pub(crate) fn speaks_within(&mut self, limit: Duration) -> bool {
        self.await_speech(limit).tolerate("waiting for the daemon to speak").is_some()
    }

    fn await_speech(&mut self, limit: Duration) -> std::io::Result<()> {
        self.0.get_ref().set_read_timeout(Some(limit))?;
        let heard = self.0.fill_buf().map(drop);
        self.0.get_ref().set_read_timeout(None)?;
        heard
    }

    pub(crate) fn ask(&mut self, request: &Request) -> Result<Response> {
        // A daemon that refuses the connection has said why before it closed it.
        send(self.0.get_ref(), request).tolerate("sending a request");
        self.next_response()
    }

    pub(crate) fn next_response(&mut self) -> Result<Response> {
        match receive(&mut self.0).tolerate("reading the daemon's answer") {
            Some(Response::Refused(cause)) => Err(Error::refused(cause)),
            Some(response) => Ok(response),
            None => Err(Error::new(
                Kind::DaemonGone,
                "the pool was unmounted, or its daemon died; a job under way resumes at the next mount",
            )),
        }
    }

    pub(crate) fn status(&mut self) -> Result<Status> {
        match self.ask(&Request::Status)? {
            Response::Status(status) => Ok(*status),
            _ => Err(unexpected()),
        }
    }
}

pub(crate) fn unexpected() -> Error {
    Error::io("the daemon gave an unexpected answer; it may be another release of batchfs")
}
