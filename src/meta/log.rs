//! Making cuts of the tree durable: journal appends, checkpoints, and new epochs.

use super::journal::{JournalId, Record};
use super::merge::Merge;
use super::mirror::{FOLDER, Shelf, on_each};
use super::run::Run;
use super::tree::{Snapshot, Tree};
use crate::base::error::{Result, encode};
use crate::disk::{Lane, reserve, store};
use crate::pool::{Pool, Seat, Setback};
use std::sync::Arc;
use std::sync::atomic::Ordering;

struct Journal {
    id: JournalId,
    len: u64,
    mirrors: Vec<Seat>,
}

pub(crate) struct Log {
    shelf: Arc<Shelf>,
    /// Nothing at first and after any failure, which is what calls for a new epoch.
    journal: Option<Journal>,
    /// The runs that a mount may still need, held so that their files are kept.
    recorded: Vec<Arc<Run>>,
}

impl Log {
    pub(super) fn new(shelf: Arc<Shelf>, recorded: Vec<Arc<Run>>) -> Self {
        Self { shelf, journal: None, recorded }
    }

    pub(super) fn shelf_for(pool: &Arc<Pool>) -> Arc<Shelf> {
        Arc::new(Shelf {
            pool: Arc::clone(pool),
            cache: Default::default(),
            live: Default::default(),
            needs_mending: false.into(),
        })
    }

    /// The empty store of a new pool.
    pub(crate) fn create(pool: &Arc<Pool>) -> (Self, Tree) {
        let shelf = Self::shelf_for(pool);
        (Self::new(Arc::clone(&shelf), Vec::new()), Tree::new(shelf, Vec::new()))
    }

    /// How much more the journal takes within `limit`, or nothing if a checkpoint is due.
    pub(crate) fn room(&self, limit: u64) -> Option<u64> {
        let sound = !self.shelf.pool.epoch_is_due() && !self.shelf.needs_mending.load(Ordering::Relaxed);
        self.journal.as_ref().filter(|_| sound).map(|journal| limit.saturating_sub(journal.len))
    }

    pub(crate) fn journal_len(&self) -> u64 {
        self.journal.as_ref().map_or(0, |journal| journal.len)
    }

    /// Has the next commit write every label and the journal afresh.
    pub(crate) fn renew(&mut self) {
        self.journal = None;
    }

    /// One append and one sync on each mirror. False if any failed; a checkpoint must follow.
    #[must_use]
    pub(crate) fn append(&mut self, record: &[u8]) -> bool {
        let Some(mut journal) = self.journal.take() else { return false };
        let (name, offset, stored) = (journal.id.name(), journal.len, journal.id.frame(journal.len, record));
        journal.len += stored.len() as u64;
        let taken = on_each(&journal.mirrors, Lane::Urgent, stored.len(), 0, move |disk| {
            reserve::drawing_on(disk, || disk.append(&name, offset, &stored).and_then(|()| disk.sync(&name)))
        });
        self.journal = (taken.len() == journal.mirrors.len()).then_some(journal);
        self.journal.is_some()
    }

    /// Stores a snapshot, and returns the run that now holds its memtables. Disks that fail are
    /// left out and the attempt is made again, for as long as enough remain.
    pub(crate) fn checkpoint(&mut self, snapshot: &Snapshot) -> Result<Option<Arc<Run>>> {
        let pool = Arc::clone(&self.shelf.pool);
        pool.confirm_tenancy()?;
        let mut setback = Setback::default();
        let mut flushed = None;
        self.shelf.needs_mending.store(false, Ordering::Relaxed);
        loop {
            let (id, mirrors, proposal) = match self
                .journal
                .take()
                .filter(|journal| !pool.epoch_is_due() && journal.id.sequence < u32::MAX)
            {
                Some(journal) => (JournalId { sequence: journal.id.sequence + 1, ..journal.id }, journal.mirrors, None),
                None => {
                    let Some(proposal) = pool.propose(&mut setback)? else { continue };
                    let mirrors = proposal.roster.mirrors.iter().filter_map(|&disk| pool.seat(disk)).collect();
                    (JournalId { pool: pool.id, stamp: proposal.roster.stamp, sequence: 0 }, mirrors, Some(proposal))
                }
            };
            if flushed.as_ref().is_none_or(|run: &Arc<Run>| !run.is_stored()) {
                let merge = Merge::new(snapshot.frozen.iter().map(|memtable| &**memtable), &[], None)?;
                flushed = Run::write(&self.shelf, &mirrors, merge, snapshot.runs.is_empty())?;
            }
            let runs: Vec<_> = flushed.iter().chain(&snapshot.runs).cloned().collect();
            let journal = Self::start_journal(id, &mirrors, &runs)?;
            if journal.mirrors.len() < mirrors.len() {
                let failed =
                    mirrors.iter().map(|seat| seat.id).filter(|&id| journal.mirrors.iter().all(|seat| seat.id != id));
                setback.no_metadata.extend(failed);
            } else if proposal.as_ref().is_none_or(|proposal| pool.confirm(proposal, &mut setback)) {
                self.recorded = runs;
                self.journal = Some(journal);
                return Ok(flushed);
            }
        }
    }

    /// The journal's mirrors are those that took every run and then the head.
    fn start_journal(id: JournalId, mirrors: &[Seat], runs: &[Arc<Run>]) -> Result<Journal> {
        let mut mirrors = mirrors.to_vec();
        for run in runs {
            mirrors = if run.is_stored() { run.file.copy_to(&mirrors, run.units())? } else { Vec::new() };
        }
        let head = id.frame(0, &encode(&Record::Head(runs.iter().map(|run| run.record.clone()).collect())));
        let (name, len) = (id.name(), head.len());
        let mirrors = on_each(&mirrors, Lane::Urgent, len, 0, move |disk| {
            let write = || {
                store::begin(disk, &name)
                    .and_then(|()| disk.append(&name, 0, &head))
                    .and_then(|()| store::settle(disk, &name))
            };
            store::or_discard(disk, &name, reserve::drawing_on(disk, write))
        });
        Ok(Journal { id, len: len as u64, mirrors })
    }

    /// Deletes the metadata files that the last checkpoint made obsolete.
    pub(crate) fn collect(&self) {
        let Some(journal) = &self.journal else { return };
        let mirrors: Vec<_> = journal.mirrors.iter().map(|seat| seat.id).collect();
        self.recorded.iter().for_each(|run| run.file.keep_only(&mirrors));
        let seats = if journal.id.sequence == 0 { self.shelf.pool.seats() } else { journal.mirrors.clone() };
        let start = |seat: &Seat| {
            let (shelf, current, drive) = (Arc::clone(&self.shelf), journal.id.name(), Arc::clone(&seat.drive));
            // A compaction may have written to a disk that has since stopped being a mirror.
            let stale: Vec<_> =
                self.recorded.iter().filter(|_| !mirrors.contains(&seat.id)).map(|run| run.file.name.clone()).collect();
            seat.write(Lane::Urgent, 0, move |disk| {
                for name in disk.list(FOLDER)?.into_iter().map(|name| format!("{FOLDER}/{name}")) {
                    if name != current && (stale.contains(&name) || !shelf.live.lock().contains(&name)) {
                        disk.remove(&name)?;
                    }
                }
                drive.measure_space(disk).map(drop)
            })
        };
        let pending: Vec<_> = seats.iter().map(start).collect();
        pending.into_iter().for_each(|collected| drop(collected.wait()));
    }
}
