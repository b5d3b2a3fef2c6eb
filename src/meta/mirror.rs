//! The copies of a run's file: reading from whichever answers, checking them, and adding to them.

use super::fan_out::{ids_of, listed, remove_from_each};
use super::run_store::{FOLDER, LiveName, RunStore};
use super::writer::Writer;
use crate::base::error::{Error, Result};
use crate::base::trace::HISTORY;
use crate::base::waiting;
use crate::disk::frame::{STORED_UNIT, Salt, Span};
use crate::disk::reserve::Draw;
use crate::disk::{Access, Priority, Turn};
use crate::pool::{AttachedDisk, DiskId};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) const CHUNK_UNITS: u64 = 64;
/// A reader holds the catalogue's lock, so it turns to the next mirror soon.
const HEDGE_AFTER: Duration = Duration::from_millis(30);
const SALT_ROLE: u64 = u64::MAX;

/// What is thought of one copy, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum CopyState {
    Sound,
    Damaged,
}

pub(super) struct MirroredFile {
    run_store: Arc<RunStore>,
    id: u64,
    name: LiveName,
    copies: Mutex<BTreeMap<DiskId, CopyState>>,
}

/// The ranges in which a whole file of this many units is read.
fn chunks(units: u64) -> impl Iterator<Item = Range<u64>> {
    (0..units).step_by(CHUNK_UNITS as usize).map(move |start| start..units.min(start + CHUNK_UNITS))
}

impl MirroredFile {
    pub(super) fn new(run_store: &Arc<RunStore>, id: u64, holders: &[DiskId]) -> Self {
        Self {
            run_store: Arc::clone(run_store),
            id,
            name: run_store.keep_live(format!("{FOLDER}/run-{id:x}")),
            copies: Mutex::new(holders.iter().map(|&disk| (disk, CopyState::Sound)).collect()),
        }
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    pub(super) fn name(&self) -> &str {
        self.name.as_str()
    }

    pub(super) fn run_store(&self) -> &RunStore {
        &self.run_store
    }

    fn salt(&self) -> Salt {
        Salt::new(&self.run_store.pool().id.0, self.id, SALT_ROLE)
    }

    fn span(&self, units: Range<u64>) -> Span {
        Span { name: self.name().to_owned(), salt: self.salt(), base: 0, units }
    }

    /// The readable holders: sound copies first, then the least busy.
    fn holders(&self) -> Vec<AttachedDisk> {
        let copies = self.copies.lock().clone();
        let attached_disks = copies.keys().filter_map(|&disk| self.run_store.pool().members.attached(disk));
        let mut attached_disks: Vec<_> =
            attached_disks.filter(|attached| attached.queue.condition().readable()).collect();
        let now = Instant::now();
        attached_disks.sort_by_cached_key(|attached| {
            let statistics = attached.queue.statistics(now);
            let wait_s = (statistics.backlog + 1.0) * statistics.service_s.max(statistics.stalled_s).max(1e-4);
            (copies[&attached.id], Duration::from_secs_f64(wait_s))
        });
        attached_disks
    }

    fn note_failed_read(&self, disk: DiskId, error: &io::Error) {
        // A disk that does not answer says nothing about its copy.
        if error.kind() == ErrorKind::TimedOut {
            return;
        }
        if let Some(state) = self.copies.lock().get_mut(&disk) {
            *state = CopyState::Damaged;
        }
        self.run_store.request_repair();
    }

    pub(super) fn read(&self, units: Range<u64>) -> Result<Vec<u8>> {
        let span = self.span(units.clone());
        let holders = self.holders();
        if let Some(attached) = holders.first()
            && let Some(bytes) = attached.queue.read_at_once(&span, Turn::Any)
        {
            log::debug!("read units {units:?} of {} from disk {} without waiting", self.name(), attached.id);
            return Ok(bytes.into());
        }
        waiting::allow()?;
        if let Some(bytes) = self.read_from_any(&holders, &span) {
            return Ok(bytes);
        }
        if units.end - units.start > 1 && !holders.is_empty() {
            // Each copy may be damaged in another place.
            let middle = units.start.midpoint(units.end);
            return Ok([self.read(units.start..middle)?, self.read(middle..units.end)?].concat());
        }
        Err(Error::io(format!("no sound copy of {} is left", self.name())))
    }

    /// Asks one more holder each time that one fails or is slow. Nothing if all of them fail.
    fn read_from_any(&self, holders: &[AttachedDisk], span: &Span) -> Option<Vec<u8>> {
        let (answers, inbox) = crossbeam::channel::unbounded();
        let mut not_asked = holders.iter();
        let mut failed = 0;
        while failed < holders.len() {
            if let Some(attached) = not_asked.next() {
                let (answers, disk) = (answers.clone(), attached.id);
                // Nobody listens any more if another holder has answered first.
                attached.queue.read(Priority::Urgent, span.clone(), move |answer| drop(answers.send((disk, answer))));
            }
            let Ok((disk, answer)) = inbox.recv_timeout(HEDGE_AFTER) else { continue };
            match answer {
                Ok(bytes) => {
                    log::debug!("read units {:?} of {} from disk {disk}", span.units, span.name);
                    return Some(bytes.into());
                }
                Err(error) => {
                    log::debug!("cannot read units {:?} of {} from disk {disk}: {error}", span.units, span.name);
                    self.note_failed_read(disk, &error);
                    failed += 1;
                }
            }
        }
        None
    }

    /// Reads every copy from its medium, and returns how many are damaged.
    pub(super) fn verify(&self, units: u64) -> usize {
        let mut damaged = 0;
        for attached in self.holders() {
            match self.verify_copy(&attached, units) {
                Ok(()) => log::debug!("verified {} on disk {}", self.name(), attached.id),
                Err(error) => {
                    log::debug!("cannot verify {} on disk {}: {error}", self.name(), attached.id);
                    self.note_failed_read(attached.id, &error);
                    damaged += 1;
                }
            }
        }
        damaged
    }

    fn verify_copy(&self, attached: &AttachedDisk, units: u64) -> io::Result<()> {
        for chunk in chunks(units) {
            let span = self.span(chunk);
            let read = attached.queue.call(Priority::Background, Access::Read(span.stored_len()), move |disk| {
                if span.units.start == 0 {
                    disk.forget(&span.name);
                }
                span.read(disk)
            });
            read.wait()?;
        }
        Ok(())
    }

    /// Starts a copy on each of `mirrors`. [`MirroredFile::finish_copies`] ends them.
    pub(super) fn start_copies(&self, mirrors: Vec<AttachedDisk>, draw: Draw) -> Writer {
        Writer::new(&self.run_store, self.name(), self.salt(), mirrors, draw)
    }

    /// The disks that took their copy.
    pub(super) fn finish_copies(&self, writer: Writer) -> Vec<AttachedDisk> {
        let holders = writer.finish();
        self.copies.lock().extend(holders.iter().map(|attached| (attached.id, CopyState::Sound)));
        holders
    }

    /// Gives each of `mirrors` a sound copy, and returns those that have one.
    pub(super) fn copy_to(&self, mirrors: &[AttachedDisk], units: u64, draw: Draw) -> Result<Vec<AttachedDisk>> {
        let mut lengths = Vec::new();
        for attached in mirrors {
            let name = self.name().to_owned();
            lengths.push(attached.queue.probe(move |disk| disk.len(&name)));
        }
        let (mut having, mut lacking) = (Vec::new(), Vec::new());
        for (attached, len) in mirrors.iter().zip(lengths) {
            let is_whole = len.wait().is_ok_and(|len| len == units * STORED_UNIT as u64);
            if is_whole && self.copies.lock().get(&attached.id) == Some(&CopyState::Sound) {
                having.push(attached.clone());
            } else {
                lacking.push(attached.clone());
            }
        }
        if lacking.is_empty() {
            return Ok(having);
        }
        let mut writer = self.start_copies(lacking, draw);
        for chunk in chunks(units) {
            writer.write(&self.read(chunk)?);
        }
        let copied = self.finish_copies(writer);
        if !copied.is_empty() {
            let bytes = units * STORED_UNIT as u64;
            log::info!(target: HISTORY, "copied {} ({bytes} bytes) to disks {}", self.name(), listed(&ids_of(&copied)));
        }
        having.extend(copied);
        Ok(having)
    }

    pub(super) fn copy_count(&self) -> usize {
        self.copies.lock().len()
    }

    /// Deletes a file that no journal lists, since the disks may be short of just that space.
    pub(super) fn discard(&self) {
        remove_from_each(&self.holders(), self.name().to_owned());
    }

    /// Forgets the copies on disks that are mirrors no more, before those are deleted.
    pub(super) fn keep_only(&self, mirrors: &[DiskId]) {
        self.copies.lock().retain(|disk, _| mirrors.contains(disk));
    }
}
