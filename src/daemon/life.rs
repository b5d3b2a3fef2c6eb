//! The life of the process that serves a mount.

use super::child::{self, Verdict};
use super::controls::{Controls, Event};
use super::hook::Hook;
use super::launcher::Launcher;
use super::logging::{self, Sink, complain};
use super::open::open;
use super::options::Options;
use super::source::Source;
use super::watcher::Watcher;
use super::{automount, late_disks, mountpoint};
use crate::base::error::{Error, Result, Tolerate};
use crate::base::sys;
use crate::base::text::shown;
use crate::control::message::Response;
use crate::control::server::Server;
use crate::fuse::{self, IfBusy, table};
use crate::volume::Volume;
use crossbeam::channel::{Receiver, Sender, unbounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);
/// How long a daemon that was told to stop goes on trying to store. systemd waits 90 s for it.
const SIGNAL_GRACE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Foreground,
    /// In a child, whose parent waits for a [`Verdict`].
    Background,
}

struct Daemon {
    volume: Arc<Volume>,
    server: Arc<Server>,
    controls: Arc<Controls>,
    mountpoint: PathBuf,
    events: Receiver<Event>,
    unmounter: Launcher,
    watcher: Watcher,
}

pub(crate) fn run(source: Source, mountpoint: &Path, options: &Options, mode: Mode) -> ExitCode {
    logging::set_level(options.log_level());
    sys::tune_allocator();
    // A thread that died would leave requests unanswered for good. A crash loses nothing durable.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    let started = Daemon::start(source, mountpoint, options, mode);
    if let Err(error) = &started {
        complain(error);
    }
    if mode == Mode::Background {
        // No sooner than this: see the module `automount`.
        child::leave_session();
        child::report_to_parent(Verdict::of(&started));
    }
    let Ok(daemon) = started else { return ExitCode::FAILURE };
    if daemon.serve().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn open_log(options: &Options, mountpoint: &Path, mode: Mode) -> Result<Sink> {
    let Some(path) = options.log() else {
        return Ok(if mode == Mode::Foreground { Sink::Terminal } else { Sink::Syslog });
    };
    if path.starts_with(mountpoint) {
        return Err(Error::refused("the log file cannot be inside the mount"));
    }
    let file = File::options().append(true).create(true).mode(0o600).open(path);
    file.map(Sink::File).map_err(|error| Error::from(error).during(format!("the log file {}", shown(path))))
}

fn forward_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    std::thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            log::info!("told to stop by signal {signal}");
            events.send(Event::Stop).tolerate("passing on a signal");
        }
    })?;
    Ok(())
}

struct Serving {
    server: Arc<Server>,
    controls: Arc<Controls>,
    events: Receiver<Event>,
}

/// Opens the control socket, and mounts.
fn start_serving(volume: &Arc<Volume>, mountpoint: &Path, options: &Options) -> Result<Serving> {
    let fuse_options = options.for_fuse();
    let (sender, events) = unbounded();
    forward_signals(sender.clone())?;
    std::env::set_current_dir("/")?;
    let server = Server::start(volume, mountpoint, &fuse_options.flags)?;
    let controls = Arc::new(Controls::new(volume, sender.clone(), options, &fuse_options.flags));
    let obeying = Arc::clone(&controls);
    server.direct_orders_to(move |order| obeying.obey(order));
    volume.start_maintenance()?;
    let session = fuse::mount(&volume.fs, mountpoint, server.source(), &fuse_options)?;
    std::thread::Builder::new().name("session".into()).spawn(move || {
        let outcome = session();
        sender.send(Event::Unmounted(outcome)).tolerate("reporting the end of the session");
    })?;
    Ok(Serving { server, controls, events })
}

impl Daemon {
    fn start(source: Source, mountpoint: &Path, options: &Options, mode: Mode) -> Result<Self> {
        fuse::require_available()?;
        let mountpoint = mountpoint::prepare(mountpoint)?;
        let unmounter = Launcher::new()?;
        let (log, hook, volume) = automount::with_automounts(&mountpoint, || -> Result<_> {
            let log = open_log(options, &mountpoint, mode)?;
            let hook = options.hook().map(Hook::new).transpose()?;
            Ok((log, hook, open(&source, Some(&mountpoint), options)?))
        })?;
        let Serving { server, controls, events } = match start_serving(&volume, &mountpoint, options) {
            Ok(serving) => serving,
            Err(error) => {
                volume.close().tolerate("closing the pool after a failed mount");
                return Err(error);
            }
        };
        let report = volume.report();
        if volume.pool.redundancy.readable_margin() < 0 {
            log::warn!(
                "{}. That is past the tolerance: what cannot be decoded gives an I/O error",
                volume.pool.members.describe_absentees()
            );
        } else if !volume.pool.members.absentees().is_empty() {
            log::warn!(
                "mounted degraded, {}. It survives {} more; `batchfs status` says what to do",
                volume.pool.members.describe_absentees(),
                report.tolerance
            );
        }
        if let Err(error) = late_disks::watch(source, &volume.pool, &mountpoint) {
            log::warn!("cannot watch for late disks: {error}");
        }
        let quiet = matches!(log, Sink::Terminal);
        logging::switch_to(log);
        if !quiet {
            log::info!("pool {} is mounted on {}, {}", report.pool, shown(&mountpoint), report.state.name());
        }
        let watcher = Watcher::start(Arc::clone(&server), hook);
        Ok(Self { volume, server, controls, mountpoint, events, unmounter, watcher })
    }

    fn serve(self) -> Result<()> {
        let mut deadline = None;
        match self.events.recv() {
            Ok(Event::Unmounted(Ok(()))) => {}
            Ok(Event::Unmounted(Err(error))) => log::error!("the FUSE session failed: {error}"),
            Ok(Event::Stop) | Err(_) => {
                self.detach();
                deadline = Some(Instant::now() + SIGNAL_GRACE);
            }
        }
        self.server.announce(&Response::Running(None));
        self.hold_until_stored(deadline);
        self.controls.set_holding(None);
        // A pool that has let go of its disks looks like one that has lost them.
        self.watcher.stop();
        let closed = self.close();
        match &closed {
            Ok(()) => {
                log::info!("{} is unmounted", shown(&self.mountpoint));
                self.server.announce(&Response::Done);
            }
            Err(error) => {
                log::error!("{error}");
                self.server.announce(&Response::Refused(error.to_string()));
            }
        }
        closed
    }

    /// The kernel does not ask before it unmounts, and this process has the only copy of what is
    /// not yet committed. So it stays until that is stored, it is told to stop, or `deadline` passes.
    fn hold_until_stored(&self, deadline: Option<Instant>) {
        let mut last_told: Option<Instant> = None;
        while let Err(error) = self.volume.store_users_changes() {
            // The disks are another host's for good, so waiting cannot help.
            if self.volume.pool.tenancy.is_fenced() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return;
            }
            if last_told.is_none_or(|told| told.elapsed() >= REMINDER_INTERVAL) {
                let how_long = match deadline {
                    Some(_) => format!("for {} s", SIGNAL_GRACE.as_secs()),
                    None => "until they are stored".into(),
                };
                let holding = format!(
                    "{} is unmounted, but its latest changes cannot be stored: {error}. The daemon keeps them, and retries {how_long}; `kill {}` discards them",
                    shown(&self.mountpoint),
                    std::process::id()
                );
                log::error!("{holding}");
                self.controls.set_holding(Some(holding.clone()));
                self.server.announce(&Response::Holding(holding));
                last_told = Some(Instant::now());
            }
            if let Ok(Event::Stop) = self.events.recv_timeout(RETRY_INTERVAL) {
                return;
            }
        }
        if last_told.is_some() {
            log::info!("the changes that were kept are stored");
        }
    }

    fn close(&self) -> Result<()> {
        match self.volume.close() {
            Ok(()) => Ok(()),
            Err(error) if self.volume.has_unstored_changes() => {
                Err(error.during("unmounted, but the changes since the last commit could not be stored"))
            }
            Err(error) => {
                log::warn!("every change to a file is stored, but the pool's own records are behind: {error}");
                Ok(())
            }
        }
    }

    /// Unmounts even if files are open, after the kernel has handed over its dirty pages.
    fn detach(&self) {
        let is_ours = |mount: &table::Mount| mount.source == self.server.source();
        let Some(mount) = table::at(&self.mountpoint).filter(is_ours) else { return };
        let done = self.unmounter.run(move || {
            mount.require_uncovered().map_err(|error| error.during("stopping without an unmount"))?;
            if fuse::unmount(&mount, IfBusy::Fail).is_ok() {
                return Ok(());
            }
            let written_back = File::open(&mount.point).and_then(|root| sys::sync_filesystem(&root));
            fuse::unmount(&mount, IfBusy::Detach)?;
            written_back.map_err(|error| Error::from(error).during("detached, but mapped files were not written back"))
        });
        if let Ok(Err(error)) = done.recv_timeout(Duration::from_secs(60)) {
            log::error!("{error}");
        }
        // Requests that the kernel has queued are still served, for a moment.
        self.events.recv_timeout(Duration::from_secs(1)).tolerate("waiting for the session to end");
    }
}
