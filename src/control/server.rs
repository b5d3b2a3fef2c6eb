//! The daemon's end of the control socket.

use super::advice;
use super::changes::Changes;
use super::message::{Request, Response, Status};
use super::order::{Order, Orders};
use super::wire::{address, receive, send};
use crate::base::error::{Result, Tolerate};
use crate::base::sys;
use crate::base::text::shown;
use crate::fs::Ino;
use crate::fuse::Flags;
use crate::pool::PoolId;
use crate::volume::Volume;
use log::Level;
use parking_lot::Mutex;
use std::io::{BufReader, ErrorKind};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Any local user can connect, and must not be able to fill the log by it.
const STRANGER_NOTE_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct Server {
    volume: Arc<Volume>,
    mountpoint: PathBuf,
    flags: Arc<Flags>,
    source: String,
    awaiting_exit: Mutex<Vec<UnixStream>>,
    orders: Orders,
}

/// How the source of every mount of a pool begins.
pub(crate) fn source_prefix(pool: PoolId) -> String {
    format!("batchfs-{}-", &pool.to_string()[..12])
}

impl Server {
    pub(crate) fn start(volume: &Arc<Volume>, mountpoint: &Path, flags: &Arc<Flags>) -> Result<Arc<Self>> {
        let source = format!("{}{:08x}", source_prefix(volume.pool.id), fastrand::u32(..));
        let listener = UnixListener::bind_addr(&address(&source)?)?;
        let server = Arc::new(Self {
            volume: Arc::clone(volume),
            mountpoint: mountpoint.to_owned(),
            flags: Arc::clone(flags),
            source,
            awaiting_exit: Mutex::default(),
            orders: Default::default(),
        });
        let accepting = Arc::clone(&server);
        std::thread::Builder::new().name("control".into()).spawn(move || accepting.accept(&listener))?;
        Ok(server)
    }

    /// What the mount is to be called in the kernel's table.
    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    pub(crate) fn direct_orders_to(&self, handler: impl Fn(Order) -> Result<()> + Send + Sync + 'static) {
        self.orders.direct_to(handler);
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        let mut stranger_noted: Option<Instant> = None;
        for stream in listener.incoming() {
            let Some(stream) = stream.tolerate("accepting a control connection") else {
                std::thread::sleep(Duration::from_millis(100));
                continue;
            };
            let peer = sys::peer_user(&stream).tolerate("asking who has connected");
            if peer == Some(0) || peer == Some(sys::user()) {
                let server = Arc::clone(&self);
                let thread = std::thread::Builder::new().name("control".into());
                if let Err(error) = thread.spawn(move || server.converse(&stream)) {
                    log::warn!("cannot start a thread for a command: {error}");
                }
                continue;
            }
            if let Some(user) = peer
                && stranger_noted.is_none_or(|noted| noted.elapsed() >= STRANGER_NOTE_INTERVAL)
            {
                log::info!("command refused: user {user} may not control this pool");
                stranger_noted = Some(Instant::now());
            }
            send(&stream, &Response::Refused("permission denied".into())).tolerate("refusing a connection");
        }
    }

    fn converse(&self, stream: &UnixStream) {
        let mut reader = BufReader::new(stream);
        loop {
            let request = match receive(&mut reader) {
                Ok(request) => request,
                Err(error) if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => return,
                Err(error) => {
                    log::info!("command refused: it cannot be read, and may come from another release: {error}");
                    return;
                }
            };
            let response = self.log_and_answer(request, stream);
            if send(stream, &response).tolerate("answering a command").is_none() {
                return;
            }
        }
    }

    /// A command is logged before it is carried out, since it may hang, or end the daemon.
    fn log_and_answer(&self, request: Request, stream: &UnixStream) -> Response {
        let level = if request.is_poll() { Level::Trace } else { Level::Info };
        let command = request.to_string();
        log::log!(level, "command: {command}");
        match self.answer(request, stream) {
            Ok(response) => response,
            Err(error) => {
                log::log!(level, "command refused: {command}: {error}");
                Response::Refused(error.to_string())
            }
        }
    }

    pub(crate) fn status(&self) -> Status {
        let (mut report, mountpoint) = (self.volume.report(), shown(&self.mountpoint));
        let advice = if self.volume.pool.tenancy.is_fenced() {
            advice::after_takeover(&mountpoint)
        } else {
            advice::for_report(&report, &mountpoint)
        };
        // After the advice, since a pool that was only remounted read-only still takes every command.
        report.read_only |= self.flags.is_read_only();
        Status { pid: std::process::id(), advice, mountpoint, report }
    }

    /// Tells those who wait for the exit how it is going.
    pub(crate) fn announce(&self, response: &Response) {
        for stream in self.awaiting_exit.lock().iter() {
            send(stream, response).tolerate("announcing the exit");
        }
    }

    fn answer(&self, request: Request, stream: &UnixStream) -> Result<Response> {
        let volume = &self.volume;
        let changes = Changes::new(volume, &self.mountpoint);
        let started = |ticket| Response::Started { ticket, warning: None };
        Ok(match request {
            Request::Status => Response::Status(Box::new(self.status())),
            Request::Locate { inode } => Response::Locations(volume.locator.locate(Ino(inode))?),
            Request::Scrub => match volume.maintenance.checker.scrub_without_writing() {
                Some(outcome) => Response::Finished(outcome),
                None => started(volume.maintenance.admin.start_scrub()?),
            },
            Request::Add(joining) => changes.add(&joining)?,
            Request::Replace(old, path) => changes.replace(&old, path)?,
            Request::Remove(disk) => started(changes.remove(&disk)?),
            Request::Reshape { code, mds } => started(changes.reshape(code, mds)?),
            Request::Preview(request) => Response::Preview(changes.preview(*request)?),
            Request::Poll(ticket) => volume.maintenance.jobs.outcome(ticket).map_or_else(
                || Response::Running(volume.maintenance.jobs.list().into_iter().next()),
                Response::Finished,
            ),
            Request::Commit => {
                volume.fs.sync()?;
                Response::Done
            }
            Request::Order(order) => {
                self.orders.carry_out(order)?;
                Response::Done
            }
            Request::AwaitExit => {
                self.awaiting_exit.lock().push(stream.try_clone()?);
                Response::Done
            }
        })
    }
}
