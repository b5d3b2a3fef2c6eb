//! Tells the kernel to drop what it has cached.
//!
//! Dropping a page waits, unkillably, for the READ that is filling it. If the daemon is killed just
//! then, that READ is never answered, and the waiting thread keeps the dead daemon's locks and its
//! connection open for good. So the first page that is dropped starts a watchdog: a small process
//! that aborts the connection once the daemon has gone.

use crate::base::error::Tolerate;
use crate::base::sys;
use crate::fs::Ino;
use fuser::{INodeNo, Notifier};
use rustix::fs::{Mode, OFlags};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Once, mpsc};

pub(super) struct Kernel {
    notifier: Notifier,
    /// The connection's name in the `fusectl` filesystem, which is the mount's minor device number.
    connection: Option<String>,
    watchdog: Once,
}

impl Kernel {
    pub(super) fn new(notifier: Notifier, mountpoint: &Path) -> Self {
        let connection = super::table::at(mountpoint).and_then(|mount| Some(mount.device.strip_prefix("0:")?.into()));
        Self { notifier, connection, watchdog: Once::new() }
    }

    /// It never waits.
    pub(super) fn drop_attributes(&self, ino: Ino) {
        // A negative offset leaves the pages alone.
        self.invalidate(ino, -1, 0);
    }

    /// Drops the attributes too, and writes dirty pages back first. A `len` of zero reaches to the end
    /// of the file. It waits for other requests, so it must not run on a thread that serves them.
    pub(super) fn drop_pages(&self, ino: Ino, offset: u64, len: u64) {
        self.watchdog.call_once(|| {
            if let Err(error) = self.start_watchdog() {
                log::warn!(
                    "cannot start the watchdog ({error}); if this daemon is killed, its mount may need `umount -f`"
                );
            }
        });
        self.invalidate(ino, offset as i64, len as i64);
    }

    fn invalidate(&self, ino: Ino, offset: i64, len: i64) {
        // It fails only once the mount is gone, and its caches with it.
        self.notifier.inval_inode(INodeNo(ino.0), offset, len).tolerate("dropping cached pages");
    }

    /// The watchdog waits for the end of a pipe. One thread alone has the other end, so it closes
    /// when that thread dies, whichever others are stuck.
    fn start_watchdog(&self) -> io::Result<()> {
        let connection = self.connection.clone().ok_or(io::ErrorKind::NotFound)?;
        let (report, outcome) = mpsc::channel();
        std::thread::Builder::new().name("watchdog".into()).spawn(move || {
            match sys::empty_descriptor_table().and_then(|()| spawn_watchdog(&connection)) {
                Ok(mut child) => {
                    let _pipe = child.stdin.take();
                    let _ = report.send(Ok(()));
                    let _ = child.wait();
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        outcome.recv().map_err(io::Error::other)?
    }
}

fn spawn_watchdog(connection: &str) -> io::Result<Child> {
    let mut shell = Command::new("/bin/sh");
    // A service manager sends SIGTERM to every process, and may follow it with SIGKILL to the daemon.
    shell.args(["-c", "trap '' TERM HUP; read -r line; echo 1", "batchfs-watchdog"]);
    shell.stdin(Stdio::piped()).stdout(open_abort_file(connection)?).stderr(Stdio::null());
    shell.process_group(0).spawn()
}

/// An open file stays with its connection, even when a later mount gets the same number.
fn open_abort_file(connection: &str) -> io::Result<File> {
    if let Ok(file) = File::options().write(true).open(format!("/sys/fs/fuse/connections/{connection}/abort")) {
        return Ok(file);
    }
    // Where `fusectl` is not mounted, root can have a mount of it that is attached nowhere.
    let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let flags = OFlags::WRONLY | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(root, format!("{connection}/abort"), flags, Mode::empty())?.into())
}
