//! A pool in the test's scratch directory.

use super::{Outcome, Run, batchfs, empty, holds, scratch, signal, tmpfs, wait_for_exit, within};
use serde_json::Value;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

/// New, empty directories named `PREFIX000` and up.
pub fn directories(prefix: &str, count: usize) -> Vec<PathBuf> {
    let paths: Vec<_> = (0..count).map(|index| scratch(format!("{prefix}{index:03}"))).collect();
    paths.iter().for_each(|path| fs::create_dir(path).unwrap());
    paths
}

#[track_caller]
pub fn number(value: &Value) -> usize {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a count")) as usize
}

pub struct Pool {
    pub disks: Vec<PathBuf>,
    pub mountpoint: PathBuf,
}

impl Pool {
    /// Directories that are not yet a pool.
    pub fn of(disks: Vec<PathBuf>) -> Self {
        let mountpoint = scratch("mnt");
        fs::create_dir_all(&mountpoint).unwrap();
        Self { disks, mountpoint }
    }

    /// Like [`Pool::of`], with each disk a device of its own, of the given MiB.
    pub fn of_tmpfs(sizes: &[usize]) -> Self {
        let disks = directories("disk", sizes.len());
        disks.iter().zip(sizes).for_each(|(disk, &size)| tmpfs(disk, size));
        Self::of(disks)
    }

    pub fn created(disks: usize, options: &[&str]) -> Self {
        let pool = Self::of(directories("disk", disks));
        pool.create(options);
        pool
    }

    pub fn mounted(disks: usize, options: &[&str]) -> Self {
        let pool = Self::created(disks, options);
        pool.mount();
        pool
    }

    /// For tests to which the code does not matter.
    pub fn small() -> Self {
        Self::mounted(6, &[])
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    #[track_caller]
    pub fn create(&self, options: &[&str]) -> Outcome {
        batchfs("create").args(options).args(&self.disks).succeeds()
    }

    pub fn mount_command(&self, options: &str) -> Command {
        let mut command = batchfs("mount");
        if !options.is_empty() {
            command.args(["-o", options]);
        }
        command.args(&self.disks).arg(&self.mountpoint);
        command
    }

    #[track_caller]
    pub fn mount(&self) -> Outcome {
        self.mount_with("")
    }

    #[track_caller]
    pub fn mount_with(&self, options: &str) -> Outcome {
        let outcome = self.mount_command(options).succeeds();
        // Most tests would also pass on the bare directory.
        let mounts = super::mounts_at(&self.mountpoint.canonicalize().unwrap());
        assert_eq!(mounts, ["fuse.batchfs"], "{outcome}");
        outcome
    }

    /// A subcommand that takes the mountpoint first.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = batchfs(subcommand);
        command.arg(&self.mountpoint);
        command
    }

    #[track_caller]
    pub fn unmount(&self) {
        self.command("unmount").succeeds();
    }

    /// Afterwards nothing can come from the kernel's caches or the daemon's.
    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// `kill -9`, and away with the dead mount.
    pub fn crash(&self) {
        self.kill(self.pid());
    }

    /// [`Pool::crash`] for when asking the daemon its pid would take too long.
    pub fn kill(&self, pid: i32) {
        signal(pid, libc::SIGKILL);
        wait_for_exit(pid);
        super::system::detach(&self.mountpoint);
    }

    /// Unmounts, empties the disks with these indices, and mounts again.
    #[track_caller]
    pub fn lose(&self, disks: &[usize]) {
        self.unmount();
        disks.iter().for_each(|&index| empty(&self.disks[index]));
        self.mount();
    }

    #[track_caller]
    pub fn unmount_and_check(&self) {
        self.unmount();
        batchfs("check").args(&self.disks).succeeds();
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.command("status").arg("--json").run().json()
    }

    pub fn pid(&self) -> i32 {
        number(&self.status()["pid"]) as i32
    }

    /// A disk's entry in the status.
    #[track_caller]
    pub fn disk_status(&self, disk: &Path) -> Value {
        let status = self.status();
        let mut disks = status["disks"].as_array().unwrap().iter();
        let found = disks.find(|entry| entry["path"].as_str() == disk.to_str());
        found.unwrap_or_else(|| panic!("no {disk:?} in {status}")).clone()
    }

    /// The sum of one counter over the disks.
    pub fn total(&self, counter: &str) -> usize {
        let status = self.status();
        let disks = status["disks"].as_array().unwrap().iter();
        disks.map(|disk| number(&disk[counter])).sum()
    }

    /// The errors of all kinds, on all disks.
    pub fn errors(&self) -> usize {
        let status = self.status();
        let disks = status["disks"].as_array().unwrap().iter();
        disks.flat_map(|disk| disk["errors"].as_object().unwrap().values()).map(number).sum()
    }

    /// Waits until no job runs and no redundancy is missing.
    #[track_caller]
    pub fn wait_until_healthy(&self) {
        within(120, || {
            let status = self.status();
            let idle = status["jobs"].as_array().unwrap().is_empty();
            let whole = status["tolerance"] == status["full_tolerance"];
            holds(idle && whole && status["state"] == "healthy", status)
        });
    }

    /// Where a file's blocks are.
    #[track_caller]
    pub fn locate(&self, file: &Path) -> Vec<Value> {
        let located = batchfs("locate").arg("--json").arg(file).succeeds().json();
        located["blocks"].as_array().unwrap().clone()
    }

    /// What `df` shows as available.
    pub fn available(&self) -> usize {
        let space = rustix::fs::statvfs(&self.mountpoint).unwrap();
        (space.f_bavail * space.f_frsize) as usize
    }

    /// Writes files of 1 MiB until the pool is full. Returns the bytes that were made durable.
    pub fn fill(&self) -> usize {
        let mut count = 0;
        loop {
            let (path, bytes) = self.filler(count);
            let durable = fs::write(&path, &bytes).and_then(|()| fs::File::open(&path)?.sync_all());
            if durable.is_err() {
                super::assert_errno(durable, libc::ENOSPC);
                return count * bytes.len();
            }
            count += 1;
        }
    }

    /// The path and contents of one of the files that [`Pool::fill`] writes.
    pub fn filler(&self, index: usize) -> (PathBuf, Vec<u8>) {
        (self.path(format!("filler-{index}")), super::noise(index as u64, super::MIB))
    }

    /// Verifies the files of a [`Pool::fill`] that stored `bytes`.
    pub fn verify_fill(&self, bytes: usize) {
        let fillers = (0..bytes / super::MIB).map(|index| self.filler(index));
        fillers.for_each(|(path, bytes)| super::assert_same(&fs::read(path).unwrap(), &bytes));
    }
}
