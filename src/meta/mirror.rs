//! The copies of a run's file: reading from whichever answers, writing to all, and repairing.

use super::cache::Cache;
use crate::base::error::{Error, Result};
use crate::base::waiting;
use crate::disk::frame::{STORED_UNIT, Salt, Span, UNIT};
use crate::disk::{Access, Disk, Pending, Priority, reserve, store};
use crate::pool::{AttachedDisk, DiskId, Pool};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub(super) const FOLDER: &str = "meta";
pub(super) const CHUNK_UNITS: u64 = 64;
/// A reader holds the filesystem's lock, so it turns to the next mirror soon.
const HEDGE_AFTER: Duration = Duration::from_millis(30);
/// A long file is synced as it grows, so that no one call lasts long enough to look like a hang.
const UNSYNCED_BYTES_MAX: usize = 4 << 20;
const SALT_ROLE: u64 = u64::MAX;

/// What all the runs of a pool share.
pub(super) struct RunStore {
    pub pool: Arc<Pool>,
    pub cache: Cache,
    /// The files that are in use or being written. Any other may be deleted.
    pub live: Mutex<BTreeSet<String>>,
    /// Set when a copy is found damaged; the next checkpoint repairs it.
    pub needs_repair: AtomicBool,
}

pub(super) struct MirroredFile {
    pub run_store: Arc<RunStore>,
    pub id: u64,
    pub name: String,
    /// The disks that have a copy, and whether it is thought to be sound.
    copies: Mutex<BTreeMap<DiskId, bool>>,
}

impl Drop for MirroredFile {
    fn drop(&mut self) {
        self.run_store.live.lock().remove(&self.name);
    }
}

/// Runs one write on several disks at once, and returns those where it succeeded.
pub(super) fn on_each(
    attached_disks: &[AttachedDisk],
    priority: Priority,
    bytes: usize,
    earlier: usize,
    write: impl Fn(&dyn Disk) -> io::Result<()> + Send + Sync + 'static,
) -> Vec<AttachedDisk> {
    let write = Arc::new(write);
    let start = |attached: &AttachedDisk| {
        let write = Arc::clone(&write);
        attached.write_and_sync(priority, bytes, earlier, move |disk| write(disk))
    };
    let pending: Vec<_> = attached_disks.iter().map(start).collect();
    attached_disks
        .iter()
        .zip(pending)
        .filter_map(|(attached, written)| written.wait().ok().map(|()| attached.clone()))
        .collect()
}

impl MirroredFile {
    pub(super) fn new(run_store: &Arc<RunStore>, id: u64, holders: &[DiskId]) -> Self {
        let name = format!("{FOLDER}/run-{id:x}");
        run_store.live.lock().insert(name.clone());
        Self {
            run_store: Arc::clone(run_store),
            id,
            name,
            copies: Mutex::new(holders.iter().map(|&disk| (disk, true)).collect()),
        }
    }

    fn span(&self, units: Range<u64>) -> Span {
        Span { name: self.name.clone(), salt: Salt::new(&self.run_store.pool.id.0, self.id, SALT_ROLE), base: 0, units }
    }

    /// The readable holders: sound copies first, then the least busy.
    fn holders(&self) -> Vec<AttachedDisk> {
        let copies = self.copies.lock().clone();
        let attached_disks = copies.keys().filter_map(|&disk| self.run_store.pool.attached(disk));
        let mut attached_disks: Vec<_> =
            attached_disks.filter(|attached| attached.queue.condition().readable()).collect();
        let now = Instant::now();
        attached_disks.sort_by_cached_key(|attached| {
            let statistics = attached.queue.statistics(now);
            (
                !copies[&attached.id],
                Duration::from_secs_f64(
                    (statistics.backlog + 1.0) * statistics.service_s.max(statistics.stalled_s).max(1e-4),
                ),
            )
        });
        attached_disks
    }

    fn note(&self, disk: DiskId, error: &io::Error) {
        if error.kind() != ErrorKind::TimedOut {
            self.copies.lock().entry(disk).and_modify(|sound| *sound = false);
            self.run_store.needs_repair.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn read(&self, units: Range<u64>) -> Result<Vec<u8>> {
        let span = self.span(units.clone());
        let holders = self.holders();
        if let Some(bytes) = holders.first().and_then(|attached| attached.queue.read_at_once(&span, false)) {
            return Ok(bytes.into());
        }
        waiting::allow()?;
        let (answers, inbox) = crossbeam::channel::unbounded();
        let (mut asked, mut failed) = (0, 0);
        while failed < holders.len() {
            if let Some(attached) = holders.get(asked) {
                let (answers, disk) = (answers.clone(), attached.id);
                attached.queue.read(Priority::Urgent, span.clone(), move |answer| drop(answers.send((disk, answer))));
                asked += 1;
            }
            match inbox.recv_timeout(HEDGE_AFTER) {
                Ok((_, Ok(bytes))) => return Ok(bytes.into()),
                Ok((disk, Err(error))) => {
                    self.note(disk, &error);
                    failed += 1;
                }
                Err(_) => {}
            }
        }
        if units.end - units.start > 1 && !holders.is_empty() {
            // Each copy may be damaged in another place.
            let middle = units.start.midpoint(units.end);
            return Ok([self.read(units.start..middle)?, self.read(middle..units.end)?].concat());
        }
        Err(Error::io(format!("no sound copy of {} is left", self.name)))
    }

    /// Reads every copy from its medium, and returns how many are damaged.
    pub(super) fn verify(&self, units: u64) -> usize {
        let damaged = |attached: &&AttachedDisk| {
            let outcome = (0..units).step_by(CHUNK_UNITS as usize).try_for_each(|start| {
                let span = self.span(start..units.min(start + CHUNK_UNITS));
                let read = attached.queue.call(Priority::Background, Access::Read(span.stored_len()), move |disk| {
                    if start == 0 {
                        disk.forget(&span.name);
                    }
                    span.read(disk).map(drop)
                });
                read.wait()
            });
            outcome.inspect_err(|error| self.note(attached.id, error)).is_err()
        };
        self.holders().iter().filter(damaged).count()
    }

    /// Gives each of `mirrors` a sound copy, and returns those that have one.
    pub(super) fn copy_to(&self, mirrors: &[AttachedDisk], units: u64) -> Result<Vec<AttachedDisk>> {
        let measure = |attached: &AttachedDisk| {
            let name = self.name.clone();
            attached.queue.probe(move |disk| disk.len(&name))
        };
        let lengths: Vec<Pending<u64>> = mirrors.iter().map(measure).collect();
        let (mut having, mut lacking) = (Vec::new(), Vec::new());
        for (attached, len) in mirrors.iter().zip(lengths) {
            let whole = len.wait().is_ok_and(|len| len == units * STORED_UNIT as u64);
            if whole && self.copies.lock().get(&attached.id) == Some(&true) { &mut having } else { &mut lacking }
                .push(attached.clone());
        }
        if !lacking.is_empty() {
            let mut writer = Writer::new(self, lacking);
            for start in (0..units).step_by(CHUNK_UNITS as usize) {
                writer.write(&self.read(start..units.min(start + CHUNK_UNITS))?);
            }
            having.extend(writer.finish());
        }
        Ok(having)
    }

    pub(super) fn copy_count(&self) -> usize {
        self.copies.lock().len()
    }

    /// Deletes a file that no journal lists, since the disks may be short of just that space.
    pub(super) fn discard(&self) {
        let name = self.name.clone();
        on_each(&self.holders(), Priority::Urgent, 0, 0, move |disk| disk.remove(&name));
    }

    /// Forgets the copies on disks that are mirrors no more, before those are deleted.
    pub(super) fn keep_only(&self, mirrors: &[DiskId]) {
        self.copies.lock().retain(|disk, _| mirrors.contains(disk));
    }
}

/// Streams a file to several disks, dropping those that fail. A copy appears under its name only
/// when it is whole and durable.
pub(super) struct Writer<'a> {
    file: &'a MirroredFile,
    attached_disks: Vec<AttachedDisk>,
    pending: Vec<u8>,
    units: u64,
    unsynced_bytes: usize,
}

impl<'a> Writer<'a> {
    pub(super) fn new(file: &'a MirroredFile, attached_disks: Vec<AttachedDisk>) -> Self {
        file.run_store.live.lock().insert(store::draft_of(&file.name));
        Self { file, attached_disks, pending: Vec::new(), units: 0, unsynced_bytes: 0 }
    }

    /// The payload bytes so far.
    pub(super) fn position(&self) -> u64 {
        self.units * UNIT as u64 + self.pending.len() as u64
    }

    pub(super) fn write(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= 1 << 20 {
            self.send(self.pending.len() / UNIT * UNIT, false);
        }
    }

    fn send(&mut self, len: usize, last: bool) {
        let stored = self.file.span(0..0).salt.frame(self.units, &self.pending[..len]);
        let (name, offset) = (self.file.name.clone(), self.units * STORED_UNIT as u64);
        self.pending.drain(..len);
        self.units += len.div_ceil(UNIT) as u64;
        let sync = last || self.unsynced_bytes + stored.len() >= UNSYNCED_BYTES_MAX;
        let earlier = if sync { self.unsynced_bytes } else { 0 };
        self.unsynced_bytes = if sync { 0 } else { self.unsynced_bytes + stored.len() };
        self.attached_disks = on_each(&self.attached_disks, Priority::Bulk, stored.len(), earlier, move |disk| {
            let draft = store::draft_of(&name);
            let written = reserve::drawing_on(disk, || {
                if offset == 0 {
                    store::begin(disk, &draft)?;
                }
                disk.append(&draft, offset, &stored)?;
                if last {
                    store::promote(disk, &name)?;
                } else if sync {
                    disk.sync(&draft)?;
                }
                Ok(())
            });
            store::or_discard(disk, &draft, written)
        });
    }

    /// The disks that now hold the file.
    pub(super) fn finish(mut self) -> Vec<AttachedDisk> {
        self.send(self.pending.len(), true);
        self.file.copies.lock().extend(self.attached_disks.iter().map(|attached| (attached.id, true)));
        std::mem::take(&mut self.attached_disks)
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.file.run_store.live.lock().remove(&store::draft_of(&self.file.name));
    }
}
