//! Making cuts of the tree durable: journal appends, checkpoints, and new epochs.

use super::journal::{self, JournalId, Record};
use super::merge::Merge;
use super::mirror::{FOLDER, RunStore, on_each};
use super::recover;
use super::run::Run;
use super::tree::{Checkpoint, Tree};
use crate::base::error::{Error, Result, encode};
use crate::disk::frame::UNIT;
use crate::disk::{Priority, reserve, store};
use crate::pool::{AttachedDisk, ExcludedDisks, Pool};
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// The reserve for the next run grows in steps of at least this.
const RESERVE_STEP_BYTES: u64 = reserve::BYTES as u64 / 2;

struct Journal {
    id: JournalId,
    len: u64,
    mirrors: Vec<AttachedDisk>,
    /// The bytes of its changes, and how much the mirrors hold back to write them as a run.
    changed_bytes: u64,
    reserved_bytes: u64,
}

pub(crate) struct Log {
    run_store: Arc<RunStore>,
    /// Nothing at first and after any failure that may have left a trace, which calls for a new epoch.
    journal: Option<Journal>,
    /// The journal that holds the last acknowledged commit, and its length then.
    acknowledged: Option<(JournalId, u64)>,
    /// The runs that its head lists, held so that their files are kept.
    recorded: Vec<Arc<Run>>,
    /// The runs of failed checkpoints that a mount might find all the same.
    in_doubt: Vec<Arc<Run>>,
    has_diverged: bool,
}

/// How far a checkpoint has come.
#[derive(Default)]
struct Attempts {
    flushed: Option<Arc<Run>>,
    /// Whether a mount could take one of them for the newest state.
    may_count: bool,
}

impl Log {
    pub(super) fn new(run_store: Arc<RunStore>, recorded: Vec<Arc<Run>>) -> Self {
        Self { run_store, journal: None, acknowledged: None, recorded, in_doubt: Vec::new(), has_diverged: false }
    }

    pub(super) fn run_store_for(pool: &Arc<Pool>) -> Arc<RunStore> {
        Arc::new(RunStore {
            pool: Arc::clone(pool),
            cache: Default::default(),
            live: Default::default(),
            needs_repair: false.into(),
        })
    }

    /// The empty store of a new pool.
    pub(crate) fn create(pool: &Arc<Pool>) -> (Self, Tree) {
        let run_store = Self::run_store_for(pool);
        (Self::new(Arc::clone(&run_store), Vec::new()), Tree::new(run_store, Vec::new()))
    }

    /// How much more the journal takes within `limit`, or nothing if a checkpoint is due.
    pub(crate) fn room(&self, limit: u64) -> Option<u64> {
        let sound = !self.run_store.pool.epoch_is_due() && !self.run_store.needs_repair.load(Ordering::Relaxed);
        self.journal.as_ref().filter(|_| sound && !self.has_diverged).map(|journal| limit.saturating_sub(journal.len))
    }

    /// The same for when a checkpoint has found no space, and the journal must grow long instead.
    pub(crate) fn room_at_most(&self) -> Option<u64> {
        self.room_for_removals().filter(|_| !self.has_diverged)
    }

    /// The same for changes to [`Log::acknowledged_tree`].
    pub(crate) fn room_for_removals(&self) -> Option<u64> {
        let journal = self.journal.as_ref().filter(|_| self.run_store.pool.epoch_holds())?;
        Some((journal::BYTES_MAX - 2 * UNIT as u64).saturating_sub(journal.len))
    }

    /// Says that the journal takes changes that the tree in use lacks, so only a checkpoint of that
    /// tree can follow.
    pub(crate) fn note_divergence(&mut self) {
        self.has_diverged = true;
    }

    /// The tree as of the last acknowledged commit, read back from the mirrors.
    pub(crate) fn acknowledged_tree(&self) -> Result<Tree> {
        let (id, len) = self.acknowledged.ok_or_else(|| Error::io("nothing has been committed yet"))?;
        let copies = recover::read_copies(id, &self.run_store.pool.attached_disks());
        let mut tree = Tree::new(Arc::clone(&self.run_store), self.recorded.clone());
        let mut offset = 0;
        while (offset as u64) < len {
            let record = copies.iter().find_map(|copy| id.record_at(copy, offset));
            let (payload, next) = record.ok_or_else(|| Error::io("the journal cannot be read back"))?;
            if let Record::Changes(changes) = postcard::from_bytes(payload)? {
                tree.replay(&changes);
            }
            offset = next;
        }
        Ok(tree)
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
        journal.changed_bytes += record.len() as u64;
        let reserved = journal.reserved_bytes;
        if journal.changed_bytes >= reserved + RESERVE_STEP_BYTES {
            journal.reserved_bytes = journal.changed_bytes;
        }
        let more = (journal.reserved_bytes - reserved) as usize;
        let taken = on_each(&journal.mirrors, Priority::Urgent, stored.len(), 0, move |disk| {
            reserve::drawing_on(disk, || disk.append(&name, offset, &stored).and_then(|()| disk.sync(&name)))?;
            if more > 0 {
                // Without it the commit stands all the same.
                let _ = reserve::extend_for_run(disk, reserved, more);
            }
            Ok(())
        });
        if taken.len() < journal.mirrors.len() {
            return false;
        }
        self.acknowledged = Some((journal.id, journal.len));
        self.journal = Some(journal);
        true
    }

    /// Stores a snapshot, and returns the run that now holds its memtable. If that fails and leaves
    /// no trace, the journal can still be appended to.
    pub(crate) fn checkpoint(&mut self, snapshot: &Checkpoint) -> Result<Option<Arc<Run>>> {
        self.run_store.pool.confirm_tenancy()?;
        let needed_repair = self.run_store.needs_repair.swap(false, Ordering::Relaxed);
        let mut attempts = Attempts::default();
        match self.store(snapshot, &mut attempts) {
            Ok(journal) => {
                self.recorded = attempts.flushed.iter().chain(&snapshot.runs).cloned().collect();
                self.in_doubt.clear();
                self.has_diverged = false;
                self.acknowledged = Some((journal.id, journal.len));
                self.journal = Some(journal);
                Ok(attempts.flushed)
            }
            Err(error) => {
                self.run_store.needs_repair.fetch_or(needed_repair, Ordering::Relaxed);
                if attempts.may_count {
                    self.journal = None;
                    self.in_doubt.extend(attempts.flushed.iter().chain(&snapshot.runs).cloned());
                } else if let Some(run) = attempts.flushed {
                    run.file.discard();
                }
                Err(error)
            }
        }
    }

    /// Disks that fail are left out and the attempt is made again, for as long as enough remain.
    fn store(&self, snapshot: &Checkpoint, attempts: &mut Attempts) -> Result<Journal> {
        let pool = &self.run_store.pool;
        let mut excluded = ExcludedDisks::default();
        let mut previous = self.journal.as_ref().filter(|journal| journal.id.sequence < u32::MAX);
        loop {
            let (id, mirrors, proposal) = match previous.take().filter(|_| !pool.epoch_is_due()) {
                Some(journal) => {
                    (JournalId { sequence: journal.id.sequence + 1, ..journal.id }, journal.mirrors.clone(), None)
                }
                None => {
                    let Some(proposal) = pool.propose(&mut excluded)? else { continue };
                    let mirrors = proposal.membership.mirrors.iter().filter_map(|&disk| pool.attached(disk)).collect();
                    (
                        JournalId { pool: pool.id, stamp: proposal.membership.stamp, sequence: 0 },
                        mirrors,
                        Some(proposal),
                    )
                }
            };
            if attempts.flushed.as_ref().is_none_or(|run| !run.is_stored()) {
                let merge = Merge::new(std::iter::once(&*snapshot.memtable), &[], None)?;
                let oldest = snapshot.runs.is_empty();
                attempts.flushed = Run::write(&self.run_store, &mirrors, merge, oldest, snapshot.garbage_bytes)?;
            }
            let runs: Vec<_> = attempts.flushed.iter().chain(&snapshot.runs).cloned().collect();
            let mut taken = mirrors.clone();
            for run in &runs {
                taken = if run.is_stored() { run.file.copy_to(&taken, run.units())? } else { Vec::new() };
            }
            if taken.len() == mirrors.len() {
                // Within an epoch, a head on any one mirror supersedes the journal before it.
                attempts.may_count |= proposal.is_none();
                let journal = Self::start_journal(id, &mirrors, &runs);
                if journal.mirrors.len() == mirrors.len() {
                    attempts.may_count = true;
                    if proposal.is_none_or(|proposal| pool.confirm(&proposal, &mut excluded)) {
                        return Ok(journal);
                    }
                    continue;
                }
                taken = journal.mirrors;
                if proposal.is_some() {
                    let name = id.name();
                    on_each(&taken, Priority::Urgent, 0, 0, move |disk| disk.remove(&name));
                }
            }
            let failed =
                mirrors.iter().map(|attached| attached.id).filter(|&id| taken.iter().all(|attached| attached.id != id));
            excluded.no_metadata.extend(failed);
        }
    }

    /// The journal's mirrors are those that took its head.
    fn start_journal(id: JournalId, mirrors: &[AttachedDisk], runs: &[Arc<Run>]) -> Journal {
        let head = id.frame(0, &encode(&Record::Head(runs.iter().map(|run| run.record.clone()).collect())));
        let (name, len) = (id.name(), head.len());
        let mirrors = on_each(mirrors, Priority::Urgent, len, 0, move |disk| {
            let write = || {
                store::begin(disk, &name)
                    .and_then(|()| disk.append(&name, 0, &head))
                    .and_then(|()| store::settle(disk, &name))
            };
            store::or_discard(disk, &name, reserve::drawing_on(disk, write))
        });
        Journal { id, len: len as u64, mirrors, changed_bytes: 0, reserved_bytes: 0 }
    }

    /// Deletes the metadata files that the last checkpoint made obsolete.
    pub(crate) fn collect(&self) {
        let Some(journal) = &self.journal else { return };
        let mirrors: Vec<_> = journal.mirrors.iter().map(|attached| attached.id).collect();
        self.recorded.iter().for_each(|run| run.file.keep_only(&mirrors));
        let attached_disks =
            if journal.id.sequence == 0 { self.run_store.pool.attached_disks() } else { journal.mirrors.clone() };
        let start = |attached: &AttachedDisk| {
            let (run_store, current, queue) =
                (Arc::clone(&self.run_store), journal.id.name(), Arc::clone(&attached.queue));
            // A compaction may have written to a disk that has since stopped being a mirror.
            let stale: Vec<_> = self
                .recorded
                .iter()
                .filter(|_| !mirrors.contains(&attached.id))
                .map(|run| run.file.name.clone())
                .collect();
            attached.write(Priority::Urgent, 0, move |disk| {
                for name in disk.list(FOLDER)?.into_iter().map(|name| format!("{FOLDER}/{name}")) {
                    if name != current && (stale.contains(&name) || !run_store.live.lock().contains(&name)) {
                        disk.remove(&name)?;
                    }
                }
                queue.measure_space(disk).map(drop)
            })
        };
        let pending: Vec<_> = attached_disks.iter().map(start).collect();
        pending.into_iter().for_each(|collected| drop(collected.wait()));
    }
}
