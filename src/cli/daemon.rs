//! The life of the process that serves a mount.

use super::hook::{self, Launcher};
use super::logging::{self, Sink};
use super::mount::{self, Source};
use super::options::Options;
use super::output::complain;
use crate::base::error::{Error, Result};
use crate::base::sys;
use crate::base::text::shown;
use crate::control::Response;
use crate::control::server::Server;
use crate::fs::Fs;
use crate::fuse::{self, table};
use crossbeam::channel::{Receiver, unbounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

enum Event {
    Unmounted(Result<()>),
    Signal,
}

struct Daemon {
    fs: Arc<Fs>,
    server: Arc<Server>,
    mountpoint: PathBuf,
    events: Receiver<Event>,
    unmounter: Launcher,
}

pub(super) fn run(source: &Source, mountpoint: &Path, options: &Options, foreground: bool) -> ExitCode {
    sys::tune_allocator();
    if !foreground {
        sys::leave_session();
    }
    // A thread that died would leave requests unanswered for good. A crash loses nothing durable.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    let started = Daemon::start(source, mountpoint, options, foreground).inspect_err(|error| complain(error));
    if !foreground {
        report_to_parent(started.is_ok());
    }
    match started.map(Daemon::serve) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

/// Lets go of the caller's terminal or pipes, and sends the exit code that `mount` is to have.
fn report_to_parent(mounted: bool) {
    if let Ok(null) = File::options().write(true).open("/dev/null") {
        let _ = sys::redirect(libc::STDERR_FILENO, &null);
    }
    let mut pipe = std::io::stdout();
    let _ = pipe.write_all(&[u8::from(!mounted)]).and_then(|()| pipe.flush());
}

fn open_log(options: &Options, mountpoint: &Path, foreground: bool) -> Result<Sink> {
    let Some(path) = &options.log else { return Ok(if foreground { Sink::Terminal } else { Sink::Syslog }) };
    if path.starts_with(mountpoint) {
        return Err(Error::refused("the log file cannot be inside the mount"));
    }
    let file = File::options().append(true).create(true).mode(0o600).open(path);
    file.map(Sink::File).map_err(|error| Error::from(error).during(format!("the log file {}", shown(path))))
}

impl Daemon {
    fn start(source: &Source, mountpoint: &Path, options: &Options, foreground: bool) -> Result<Self> {
        fuse::require_available()?;
        let mountpoint = mount::prepare_mountpoint(mountpoint)?;
        let log = open_log(options, &mountpoint, foreground)?;
        let hook = options.hook.as_deref().map(hook::Hook::new).transpose()?;
        let unmounter = Launcher::new()?;
        let fs = mount::open(source, Some(&mountpoint), options)?;
        let serve = || {
            let (sender, events) = unbounded();
            let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
            let signalled = sender.clone();
            std::thread::Builder::new()
                .name("signals".into())
                .spawn(move || signals.forever().for_each(|_| drop(signalled.send(Event::Signal))))?;
            std::env::set_current_dir("/")?;
            let server = Server::start(&fs, &mountpoint)?;
            fs.start_upkeep()?;
            let session = fuse::mount(&fs, &mountpoint, &server.source, &options.fuse)?;
            std::thread::Builder::new()
                .name("session".into())
                .spawn(move || drop(sender.send(Event::Unmounted(session()))))?;
            Ok((server, events))
        };
        let (server, events) = serve().inspect_err(|_: &Error| drop(fs.close()))?;
        let report = fs.report();
        if fs.pool.readable_margin() < 0 {
            log::warn!(
                "{}. That is past the tolerance: what cannot be decoded gives an I/O error",
                fs.pool.describe_absentees()
            );
        } else if !fs.pool.absentees().is_empty() {
            log::warn!(
                "mounted degraded, {}. It survives {} more; `batchfs status` says what to do",
                fs.pool.describe_absentees(),
                report.tolerance
            );
        }
        let quiet = matches!(log, Sink::Terminal);
        logging::switch_to(log);
        if !quiet {
            log::info!("pool {} is mounted on {}, {}", report.pool, shown(&mountpoint), report.state.name());
        }
        hook::watch(Arc::clone(&server), hook);
        Ok(Self { fs, server, mountpoint, events, unmounter })
    }

    fn serve(self) -> Result<()> {
        match self.events.recv() {
            Ok(Event::Unmounted(Ok(()))) => {}
            Ok(Event::Unmounted(Err(error))) => log::error!("the FUSE session failed: {error}"),
            _ => self.detach(),
        }
        self.server.announce(&Response::Running(None));
        let closed = self
            .fs
            .close()
            .map_err(|error| error.during("unmounted, but the changes since the last commit could not be stored"));
        match &closed {
            Ok(()) => log::info!("{} is unmounted", shown(&self.mountpoint)),
            Err(error) => log::error!("{error}"),
        }
        self.server
            .announce(&closed.as_ref().map_or_else(|error| Response::Refused(error.to_string()), |()| Response::Done));
        closed
    }

    /// Unmounts even if files are open, after the kernel has handed over its dirty pages.
    fn detach(&self) {
        if table::at(&self.mountpoint).is_none_or(|mount| mount.source != self.server.source) {
            return;
        }
        let mountpoint = self.mountpoint.clone();
        let done = self.unmounter.run(move || {
            fuse::unmount(&mountpoint, false).or_else(|_| {
                let _ = File::open(&mountpoint).and_then(|root| sys::sync_filesystem(&root));
                fuse::unmount(&mountpoint, true)
            })
        });
        if let Ok(Err(error)) = done.recv_timeout(Duration::from_secs(60)) {
            log::error!("{error}");
        }
        // Requests that the kernel has queued are still served, for a moment.
        let _ = self.events.recv_timeout(Duration::from_secs(1));
    }
}
