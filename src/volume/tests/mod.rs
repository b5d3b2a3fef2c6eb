//! Tests of the filesystem on simulated disks, without mounting and without threads.

mod blame;
mod bounds;
mod fixtures;
mod full;
mod halves;
mod links;
mod model;
mod pinned;
mod reservations;
mod scenarios;
mod simulation;
mod threads;

use super::Volume;
use crate::base::error::Result;
use crate::code::Layout;
use crate::disk::sim::Machine;
use crate::disk::{DiskQueue, DiskSet};
use crate::fs::{Found, Ino, NewFile, Reading, Writing};
use crate::pool::{Newcomer, Options, Placement, Pool, Settings};
use std::sync::Arc;

const DISK_BYTES: u64 = 8 << 20;

#[derive(Clone, Copy, Debug)]
struct Setup {
    code: &'static str,
    mds: usize,
    disks: usize,
    /// The disks are dealt out over this many; none if zero.
    domains: usize,
    placement: Placement,
    /// Whether the disks differ in size, from domain to domain if there are any.
    unequal: bool,
    ignores_folder_syncs: bool,
}

impl Setup {
    const fn new(code: &'static str, mds: usize, disks: usize) -> Self {
        Self { code, mds, disks, domains: 0, placement: Placement::Spread, unequal: false, ignores_folder_syncs: false }
    }

    fn create(self, seed: u64) -> (Machine, Arc<Volume>) {
        self.create_on(seed, DISK_BYTES)
    }

    fn create_on(self, seed: u64, disk_bytes: u64) -> (Machine, Arc<Volume>) {
        fastrand::seed(seed);
        let (machine, disk_set) = (Machine::new(seed), DiskSet::inline());
        machine.world().ignores_folder_syncs = self.ignores_folder_syncs;
        let size_class = |number: usize| number.checked_rem(self.domains).unwrap_or(number % 5) as u64;
        let bytes = |number| if self.unequal { disk_bytes / 2 * (2 + size_class(number)) } else { disk_bytes };
        let newcomer = |number: usize| Newcomer {
            queue: attach(&machine, &disk_set, machine.add_medium(bytes(number))),
            domain: number.checked_rem(self.domains).map(|domain| format!("host{domain}")),
        };
        let newcomers: Vec<_> = (0..self.disks).map(newcomer).collect();
        let layout = Layout::choose(Some(&self.code.parse().unwrap()), Some(self.mds), self.disks).unwrap();
        let pool = Pool::create(disk_set, &newcomers).unwrap();
        let volume = Volume::create(&pool, Settings::first(layout, self.placement, 16 << 10)).unwrap();
        (machine, volume)
    }
}

fn attach(machine: &Machine, disk_set: &DiskSet, index: usize) -> Arc<DiskQueue> {
    disk_set.insert(format!("disk{index}").into(), machine.disk(index))
}

fn new_disk(machine: &Machine, volume: &Volume) -> Newcomer {
    new_disk_of(machine, volume, DISK_BYTES, None)
}

fn new_disk_of(machine: &Machine, volume: &Volume, bytes: u64, domain: Option<String>) -> Newcomer {
    Newcomer { queue: attach(machine, &volume.pool.disk_set, machine.add_medium(bytes)), domain }
}

/// Which of the machine's media a disk is.
fn medium_of(queue: &DiskQueue) -> usize {
    queue.path.to_str().unwrap().strip_prefix("disk").unwrap().parse().unwrap()
}

fn open(machine: &Machine, read_only: bool) -> Result<Arc<Volume>> {
    let disk_set = DiskSet::inline();
    let media = machine.world().media.len();
    (0..media).for_each(|index| _ = attach(machine, &disk_set, index));
    Volume::open(&Pool::open(disk_set, Options { read_only, ..Options::default() })?)
}

/// Bytes that follow from a number, by a rule that no dependency can change.
fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
    std::iter::successors(Some(seed), step)
        .skip(1)
        .flat_map(|state| ((state >> 32) as u32).to_le_bytes())
        .take(len)
        .collect()
}

fn put(volume: &Volume, parent: Ino, name: &[u8], bytes: &[u8]) -> Result<Ino> {
    let Found { ino, .. } =
        volume.fs.names.make(parent, Some(name), &NewFile { mode: libc::S_IFREG | 0o644, ..NewFile::default() })?;
    for (index, chunk) in bytes.chunks(128 << 10).enumerate() {
        assert_eq!(volume.fs.writer.write(ino, (index as u64) << 17, chunk, Writing::default())?, chunk.len());
    }
    volume.fs.forget(ino, 1);
    Ok(ino)
}

fn read(volume: &Volume, ino: Ino, offset: u64, len: u64, handle: Option<u64>) -> Result<Vec<u8>> {
    let reading =
        Reading { ino, handle: handle.unwrap_or(0), offset, len, direct: handle.is_none(), note_access: false };
    Ok(volume.fs.reader.finish(volume.fs.reader.start(reading)?)?.to_vec())
}

fn get(volume: &Volume, name: &[u8]) -> Result<Vec<u8>> {
    let Found { ino, inode } = volume.fs.names.lookup(Ino::ROOT, name)?;
    volume.fs.forget(ino, 1);
    read(volume, ino, 0, inode.size, None)
}

/// Why `check` is not content, if it is not. Shards and copies that can be repaired do not count.
fn faults(volume: &Volume) -> Vec<String> {
    let verdict = volume.check(|_, _| ());
    [verdict.inconsistencies, verdict.damaged_files].concat()
}

fn set_absent(machine: &Machine, disks: &[usize]) {
    machine.world().media.iter_mut().enumerate().for_each(|(index, medium)| medium.absent = disks.contains(&index));
}

fn refusal(machine: &Machine, read_only: bool) -> String {
    let changes = machine.world().changes;
    let error = open(machine, read_only).err().expect("the pool opened").to_string();
    assert_eq!(machine.world().changes, changes, "a refused mount wrote");
    error
}

/// As the monitor does each second.
fn examine(volume: &Volume) {
    volume.pool.monitor.examine(std::time::Duration::ZERO);
    volume.storage.accounts.refresh(&volume.storage.catalog.read());
}

/// Writes a file until the pool refuses even one byte more, and returns its length.
fn fill(volume: &Volume, name: &[u8]) -> u64 {
    let (ino, mut len) = (put(volume, Ino::ROOT, name, b"").unwrap(), 0);
    for piece in [pattern(9, 64 << 10), pattern(9, 1000), pattern(9, 1)] {
        loop {
            match volume.fs.writer.write(ino, len, &piece, Writing::default()) {
                Ok(written) => len += written as u64,
                Err(error) => break assert_eq!(error.kind().errno(), libc::ENOSPC),
            }
        }
    }
    len
}
