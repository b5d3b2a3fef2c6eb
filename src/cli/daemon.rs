//! The life of the process that serves a mount.

use super::hook::{self, Launcher, Watcher};
use super::logging::{self, Sink};
use super::options::Options;
use super::output::complain;
use super::source::Source;
use super::{automount, late_disks, mount};
use crate::base::error::{Error, Kind, Result};
use crate::base::sys;
use crate::base::text::shown;
use crate::control::Response;
use crate::control::order::Order;
use crate::control::server::Server;
use crate::fs::Fs;
use crate::fuse::{self, table};
use crossbeam::channel::{Receiver, Sender, unbounded};
use parking_lot::Mutex;
use rustix::mount::MountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Set in the child that is to become the daemon.
pub(super) const CHILD_VARIABLE: &str = "BATCHFS_DAEMON";
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);
/// How long a daemon that was told to stop goes on trying to store. systemd waits 90 s for it.
const SIGNAL_GRACE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Foreground,
    /// In a child, whose parent waits for a [`Verdict`].
    Background,
}

/// How the child's work went. It has printed any error itself.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Done,
    Denied,
    Failed,
}

impl Verdict {
    pub(super) fn of<T>(outcome: &Result<T>) -> Self {
        match outcome {
            Ok(_) => Self::Done,
            Err(error) if error.kind() == Kind::PermissionDenied => Self::Denied,
            Err(_) => Self::Failed,
        }
    }
}

enum Event {
    Unmounted(Result<()>),
    /// A signal, or `unmount --force`.
    Stop,
}

struct Daemon {
    fs: Arc<Fs>,
    server: Arc<Server>,
    controls: Arc<Controls>,
    mountpoint: PathBuf,
    events: Receiver<Event>,
    unmounter: Launcher,
    watcher: Watcher,
}

pub(super) fn is_child() -> bool {
    std::env::var_os(CHILD_VARIABLE).is_some()
}

/// Runs this same command again in a child, and waits until that has mounted or failed to.
pub(super) fn spawn_child() -> Result<Verdict> {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(std::env::current_exe()?);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).env(CHILD_VARIABLE, "1");
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut byte = [0];
    match child.stdout.take().map(|mut pipe| pipe.read_exact(&mut byte)) {
        Some(Ok(())) if byte == [Verdict::Done as u8] => Ok(Verdict::Done),
        Some(Ok(())) if byte == [Verdict::Denied as u8] => Ok(Verdict::Denied),
        Some(Ok(())) => Ok(Verdict::Failed),
        _ => Err(Error::io(format!("the daemon died before it had mounted ({})", child.wait()?))),
    }
}

pub(super) fn run(source: Source, mountpoint: &Path, options: &Options, mode: Mode) -> ExitCode {
    sys::tune_allocator();
    // A thread that died would leave requests unanswered for good. A crash loses nothing durable.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    let started = Daemon::start(source, mountpoint, options, mode).inspect_err(|error| complain(error));
    if mode == Mode::Background {
        // No sooner than this: see the module `automount`.
        sys::leave_session();
        report_to_parent(Verdict::of(&started));
    }
    match started.map(Daemon::serve) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

/// Lets go of the caller's terminal or pipes, and ends the wait of the parent.
pub(super) fn report_to_parent(verdict: Verdict) {
    if let Ok(null) = File::options().write(true).open("/dev/null") {
        let _ = sys::redirect(libc::STDERR_FILENO, &null);
    }
    let mut pipe = std::io::stdout();
    let _ = pipe.write_all(&[verdict as u8]).and_then(|()| pipe.flush());
}

fn open_log(options: &Options, mountpoint: &Path, mode: Mode) -> Result<Sink> {
    let Some(path) = &options.log else {
        return Ok(if mode == Mode::Foreground { Sink::Terminal } else { Sink::Syslog });
    };
    if path.starts_with(mountpoint) {
        return Err(Error::refused("the log file cannot be inside the mount"));
    }
    let file = File::options().append(true).create(true).mode(0o600).open(path);
    file.map(Sink::File).map_err(|error| Error::from(error).during(format!("the log file {}", shown(path))))
}

/// What the control socket's threads need of the daemon.
struct Controls {
    fs: Arc<Fs>,
    events: Sender<Event>,
    /// Why the daemon stays though it is unmounted.
    holding: Mutex<Option<String>>,
    options: Options,
    flags: Arc<fuse::Flags>,
}

impl Controls {
    fn obey(&self, order: Order) -> Result<()> {
        match order {
            Order::Store => self.fs.store_users_changes(),
            Order::Discard => {
                let _ = self.events.send(Event::Stop);
                Ok(())
            }
            Order::CheckRemount(lists) => self.options.check_remount(&lists),
            Order::Remounted { flags } => {
                self.flags.set(MountFlags::from_bits_retain(flags));
                Ok(())
            }
            Order::ReportHolding => match self.holding.lock().clone() {
                Some(cause) => Err(Error::io(cause)),
                None => Ok(()),
            },
        }
    }
}

impl Daemon {
    fn start(source: Source, mountpoint: &Path, options: &Options, mode: Mode) -> Result<Self> {
        fuse::require_available()?;
        let mountpoint = mount::prepare_mountpoint(mountpoint)?;
        let unmounter = Launcher::new()?;
        let (log, hook, fs) = automount::with_automounts(&mountpoint, || -> Result<_> {
            let log = open_log(options, &mountpoint, mode)?;
            let hook = options.hook.as_deref().map(hook::Hook::new).transpose()?;
            Ok((log, hook, mount::open(&source, Some(&mountpoint), options)?))
        })?;
        let fuse_options = options.for_fuse();
        let serve = || {
            let (sender, events) = unbounded();
            let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?;
            let signalled = sender.clone();
            std::thread::Builder::new()
                .name("signals".into())
                .spawn(move || signals.forever().for_each(|_| drop(signalled.send(Event::Stop))))?;
            std::env::set_current_dir("/")?;
            let server = Server::start(&fs, &mountpoint)?;
            let controls = Arc::new(Controls {
                fs: Arc::clone(&fs),
                events: sender.clone(),
                holding: Mutex::default(),
                options: options.clone(),
                flags: Arc::clone(&fuse_options.flags),
            });
            let obeying = Arc::clone(&controls);
            server.orders.direct_to(move |order| obeying.obey(order));
            fs.start_maintenance()?;
            let session = fuse::mount(&fs, &mountpoint, &server.source, &fuse_options)?;
            std::thread::Builder::new()
                .name("session".into())
                .spawn(move || drop(sender.send(Event::Unmounted(session()))))?;
            Ok((server, controls, events))
        };
        let (server, controls, events) = serve().inspect_err(|_: &Error| drop(fs.close()))?;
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
        if let Err(error) = late_disks::watch(source, &fs.pool, &mountpoint) {
            log::warn!("cannot watch for late disks: {error}");
        }
        let quiet = matches!(log, Sink::Terminal);
        logging::switch_to(log);
        if !quiet {
            log::info!("pool {} is mounted on {}, {}", report.pool, shown(&mountpoint), report.state.name());
        }
        let watcher = Watcher::start(Arc::clone(&server), hook);
        Ok(Self { fs, server, controls, mountpoint, events, unmounter, watcher })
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
        *self.controls.holding.lock() = None;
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
        while let Err(error) = self.fs.store_users_changes() {
            // The disks are another host's for good, so waiting cannot help.
            if self.fs.pool.is_fenced() || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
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
                *self.controls.holding.lock() = Some(holding.clone());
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
        match self.fs.close() {
            Ok(()) => Ok(()),
            Err(error) if self.fs.has_unstored_changes() => {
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
