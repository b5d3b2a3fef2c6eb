//! The commands' end of the control socket.

use super::find::find_mount_holding;
use super::message::{Request, Response, Status};
use super::wire::{address, receive, send};
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::sys;
use crate::base::text::{quoted, shown};
use crate::fuse::table::{self, Mount};
use std::io::{BufRead, BufReader, ErrorKind};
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
        let can_tell = sys::user() == mount.owner && mount.cover().is_none();
        if can_tell && sys::statfs(&mount.point).is_ok() && table::all().contains(mount) {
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
        match receive(&mut self.0) {
            Ok(Response::Refused(cause)) => Err(Error::refused(cause)),
            Ok(response) => Ok(response),
            Err(error) if error.kind() == ErrorKind::InvalidData => Err(Error::io(format!(
                "the daemon's answer cannot be read ({error}); it may be another release of batchfs"
            ))),
            Err(error) => {
                log::debug!("reading the daemon's answer: {error}");
                Err(Error::new(
                    Kind::DaemonGone,
                    "the pool was unmounted, or its daemon died; a job under way resumes at the next mount",
                ))
            }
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

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    fn answered_with(text: &str) -> Result<Response> {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        theirs.write_all(text.as_bytes()).unwrap();
        drop(theirs);
        Client(BufReader::new(ours)).next_response()
    }

    #[test]
    fn only_an_answer_that_breaks_off_means_a_dead_daemon() {
        assert!(is_dead(&answered_with("").unwrap_err()));
        assert!(is_dead(&answered_with(r#"{"Status":{"pid"#).unwrap_err()));
        assert!(!is_dead(&answered_with("{\"Status\":{}}\n").unwrap_err()));
        assert!(!is_dead(&answered_with("\"Unheard\"\n").unwrap_err()));
    }

    #[test]
    fn a_ticket_of_the_first_release_goes_back_as_it_came() {
        let answer = answered_with(r#"{"Started":{"ticket":{"Mend":3},"warning":null}}"#).unwrap();
        let Response::Started { ticket, .. } = answer else { panic!("no ticket") };
        assert_eq!(serde_json::to_string(&Request::Poll(ticket)).unwrap(), r#"{"Poll":{"Mend":3}}"#);
    }

    #[test]
    fn the_status_of_the_first_release_is_understood() {
        let answer = r#"{"Status":{"pid":7,"mountpoint":"/mnt","pool":"1b","state":"healthy","read_only":false,
            "tolerance":1,"full_tolerance":1,"domain_tolerance":null,"has_losses":false,"commit_failure":null,
            "code":"groups:1x2","mds":0,"placement":"spread","block_size":1048576,
            "space":{"total":9,"used":4,"free":5,"inodes":2},
            "layouts":[{"code":"groups:1x2","mds":0,"tolerance":1,"bytes":4,"current":true}],
            "disks":[{"id":0,"path":"/d","state":"online","domain":null,"metadata":true,"leaving":false,
                "errors":{"read":0,"write":0,"checksum":0,"timeout":0},"bytes":2,"missing_shards":0,"queue":0,
                "latency_ms":0.5,"reads":0,"read_bytes":0,"written_bytes":2}],
            "reads":{"direct":0,"repair_group":0,"shared":0,"decoded":0,"hedged":0},
            "jobs":[{"name":"scrub","done_bytes":1,"total_bytes":4,"seconds_left":null}],"advice":[]}}"#;
        let Response::Status(status) = answered_with(&answer.replace('\n', "")).unwrap() else { panic!("no status") };
        assert_eq!((status.report.space.free, status.report.disks[0].written_apart), (5, false));
    }
}
