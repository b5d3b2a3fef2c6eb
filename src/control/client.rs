//! The commands' end of the control socket.

use super::message::{Request, Response, Status};
use super::wire::{address, receive, send};
use crate::base::error::{Error, Kind, Result};
use crate::base::text::{quoted, shown};
use crate::base::{expand, sys};
use crate::fuse::table::{self, Mount};
use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

pub(crate) struct Client(BufReader<UnixStream>);

/// The mount at exactly this path. For a path inside one, the error names the mountpoint.
pub(crate) fn find_mount(mountpoint: &Path) -> Result<Mount> {
    let mountpoint = expand::home(mountpoint);
    if let Some(mount) = table::at(&mountpoint) {
        return Ok(mount);
    }
    let mount = table::holding(&mountpoint).ok_or_else(|| not_mounted(&mountpoint))?;
    Err(Error::refused(format!(
        "{} is not a mountpoint, but lies inside the pool at {}; name that, from outside the pool",
        shown(&mountpoint),
        shown(&mount.point)
    )))
}

/// The mount that a path is at or inside.
pub(crate) fn find_mount_holding(path: &Path) -> Result<Mount> {
    let path = expand::home(path);
    table::holding(&path).ok_or_else(|| not_mounted(&path))
}

fn not_mounted(path: &Path) -> Error {
    let points: Vec<_> = table::all().iter().map(|mount| shown(&mount.point)).collect();
    let mounted = match &points[..] {
        [] => "no pool is mounted".to_owned(),
        [point] => format!("a pool is mounted at {point}"),
        _ => format!("pools are mounted at {}", points.join(", ")),
    };
    match path.metadata() {
        Ok(_) => Error::refused(format!("{} is not a batchfs mountpoint, nor inside one; {mounted}", shown(path))),
        Err(error) => Error::refused(format!("{}: {error}; {mounted}", shown(path))),
    }
}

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
            .ok()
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
        let stream = UnixStream::connect_addr(&address(name).ok()?).ok()?;
        stream.set_read_timeout(Some(patience)).ok()?;
        (sys::peer_user(&stream).ok()? == sys::user()).then(|| Self(BufReader::new(stream)))
    }

    /// Whether the daemon says anything within `limit`.
    pub(crate) fn speaks_within(&mut self, limit: Duration) -> bool {
        let spoke = self.0.get_ref().set_read_timeout(Some(limit)).is_ok() && self.0.fill_buf().is_ok();
        self.0.get_ref().set_read_timeout(None).is_ok() && spoke
    }

    pub(crate) fn ask(&mut self, request: &Request) -> Result<Response> {
        // A daemon that refuses the connection has said why before it closed it.
        let _ = send(self.0.get_ref(), request);
        self.next_response()
    }

    pub(crate) fn next_response(&mut self) -> Result<Response> {
        match receive(&mut self.0) {
            Ok(Response::Refused(cause)) => Err(Error::refused(cause)),
            Ok(response) => Ok(response),
            Err(_) => Err(Error::new(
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
