//! A disk as one call sees it, which notes the steps that fail so that the log can name them.

use super::{Disk, Lock, Space};
use crate::base::text::shown;
use parking_lot::Mutex;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::Path;

pub(super) struct Witness<'a> {
    disk: &'a dyn Disk,
    path: &'a Path,
    /// The last of each kind of error, which bounds them.
    failures: Mutex<Vec<Failure>>,
}

struct Failure {
    kind: ErrorKind,
    step: String,
}

impl<'a> Witness<'a> {
    pub(super) fn new(disk: &'a dyn Disk, path: &'a Path) -> Self {
        Self { disk, path, failures: Mutex::default() }
    }

    /// The step that the call's error came from, if it came from the disk. That need not be the
    /// last to fail, since a call may clean up after an error.
    pub(super) fn step_behind(self, error: &io::Error) -> Option<String> {
        self.failures.into_inner().into_iter().find(|failure| failure.kind == error.kind()).map(|failure| failure.step)
    }

    fn note<T>(&self, step: fmt::Arguments<'_>, outcome: io::Result<T>) -> io::Result<T> {
        if let Err(error) = &outcome {
            log::debug!("disk {}: {step}: {error}", shown(self.path));
            let mut failures = self.failures.lock();
            failures.retain(|failure| failure.kind != error.kind());
            failures.push(Failure { kind: error.kind(), step: step.to_string() });
        }
        outcome
    }
}

// A method that was left to its default here would never reach the disk.
#[deny(clippy::missing_trait_methods)]
impl Disk for Witness<'_> {
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.note(format_args!("reading {name} at {offset}"), self.disk.read(name, offset, out))
    }

    fn read_at_once(&self, name: &str, offset: u64, out: &mut [u8]) -> bool {
        self.disk.read_at_once(name, offset, out)
    }

    fn is_remote(&self) -> bool {
        self.disk.is_remote()
    }

    fn resize(&self, name: &str, len: u64) -> io::Result<()> {
        self.note(format_args!("resizing {name} to {len}"), self.disk.resize(name, len))
    }

    fn create(&self, name: &str) -> io::Result<()> {
        self.note(format_args!("creating {name}"), self.disk.create(name))
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.note(format_args!("appending to {name} at {offset}"), self.disk.append(name, offset, bytes))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.note(format_args!("syncing {name}"), self.disk.sync(name))
    }

    fn close(&self, name: &str) {
        self.disk.close(name);
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.note(format_args!("syncing the folder ./{folder}"), self.disk.sync_folder(folder))
    }

    fn syncs_folders(&self) -> bool {
        self.disk.syncs_folders()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.note(format_args!("renaming {from} to {to}"), self.disk.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.note(format_args!("removing {name}"), self.disk.remove(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.note(format_args!("listing ./{folder}"), self.disk.list(folder))
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.note(format_args!("looking up {name}"), self.disk.len(name))
    }

    fn space(&self) -> io::Result<Space> {
        self.note(format_args!("measuring the free space"), self.disk.space())
    }

    fn assign_space_id(&self, id: u64) {
        self.disk.assign_space_id(id);
    }

    fn check_readable(&self, name: &str) -> io::Result<()> {
        self.note(format_args!("opening {name}"), self.disk.check_readable(name))
    }

    fn check_writable(&self, name: &str) -> io::Result<()> {
        self.note(format_args!("opening {name} for writing"), self.disk.check_writable(name))
    }

    fn forget(&self, name: &str) {
        self.disk.forget(name);
    }

    fn let_go(&self) {
        self.disk.let_go();
    }

    fn take_back(&self) {
        self.disk.take_back();
    }

    fn lock(&self, lock: Lock) -> bool {
        self.disk.lock(lock)
    }
}
