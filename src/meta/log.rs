//! Making cuts of the tree durable: journal appends, checkpoints, and new epochs.

use super::builder::{Standing, write_run};
use super::fan_out::{ids_of, listed, remove_from_each};
use super::journal::{self, JournalId, Record};
use super::journal_file::{Journal, read_copies};
use super::merge::Merge;
use super::run::Run;
use super::run_store::{FOLDER, RunStore};
use super::tree::{Checkpoint, Tree};
use crate::base::error::{Error, Result, Tolerate};
use crate::base::trace::HISTORY;
use crate::disk::Priority;
use crate::disk::frame::UNIT;
use crate::disk::reserve::{self, Draw};
use crate::pool::membership::Membership;
use crate::pool::{AttachedDisk, DiskId, ExcludedDisks, Pool};
use std::sync::Arc;
use std::time::Instant;

/// The journal that holds the last acknowledged commit, and its length then.
#[derive(Clone, Copy)]
struct Acknowledged {
    id: JournalId,
    len: u64,
}

pub(crate) struct Log {
    run_store: Arc<RunStore>,
    /// Nothing at first and after any failure that may have left a trace, which calls for a new epoch.
    journal: Option<Journal>,
    acknowledged: Option<Acknowledged>,
    /// The runs that the acknowledged journal's head lists, held so that their files are kept.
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

impl Attempts {
    /// The runs that the new journal's head lists, the newest first.
    fn runs(&self, checkpoint: &Checkpoint) -> Vec<Arc<Run>> {
        self.flushed.iter().chain(checkpoint.runs()).cloned().collect()
    }
}

impl Log {
    pub(super) fn new(run_store: Arc<RunStore>, recorded: Vec<Arc<Run>>) -> Self {
        Self { run_store, journal: None, acknowledged: None, recorded, in_doubt: Vec::new(), has_diverged: false }
    }

    /// The empty store of a new pool.
    pub(crate) fn create(pool: &Arc<Pool>) -> (Self, Tree) {
        let run_store = RunStore::new(pool);
        (Self::new(Arc::clone(&run_store), Vec::new()), Tree::new(run_store, Vec::new()))
    }

    /// How much more the journal takes within `limit`, or nothing if a checkpoint is due.
    pub(crate) fn room(&self, limit: u64) -> Option<u64> {
        let sound = !self.run_store.pool().epochs.is_due() && !self.run_store.needs_repair();
        self.journal.as_ref().filter(|_| sound && !self.has_diverged).map(|journal| limit.saturating_sub(journal.len()))
    }

    /// The same for when a checkpoint has found no space, and the journal must grow long instead.
    pub(crate) fn room_at_most(&self) -> Option<u64> {
        self.room_for_removals().filter(|_| !self.has_diverged)
    }

    /// The same for changes to [`Log::acknowledged_tree`].
    pub(crate) fn room_for_removals(&self) -> Option<u64> {
        let journal = self.journal.as_ref().filter(|_| self.run_store.pool().epochs.holds())?;
        Some((journal::BYTES_MAX - 2 * UNIT as u64).saturating_sub(journal.len()))
    }

    /// Says that the journal takes changes that the tree in use lacks, so only a checkpoint of that
    /// tree can follow.
    pub(crate) fn note_divergence(&mut self) {
        self.has_diverged = true;
    }

    /// The tree as of the last acknowledged commit, read back from the mirrors.
    pub(crate) fn acknowledged_tree(&self) -> Result<Tree> {
        let Acknowledged { id, len } = self.acknowledged.ok_or_else(|| Error::io("nothing has been committed yet"))?;
        let copies = read_copies(id, &self.run_store.pool().members.attached_disks());
        let mut tree = Tree::new(Arc::clone(&self.run_store), self.recorded.clone());
        let mut offset = 0;
        while (offset as u64) < len {
            let record = copies.iter().flatten().find_map(|copy| id.record_at(copy, offset));
            let (payload, next) = record.ok_or_else(|| Error::io("the journal cannot be read back"))?;
            if let Record::Changes(changes) = postcard::from_bytes(payload)? {
                tree.replay(&changes);
            }
            offset = next;
        }
        Ok(tree)
    }

    pub(crate) fn journal_len(&self) -> u64 {
        self.journal.as_ref().map_or(0, |journal| journal.len())
    }

    /// Has the next commit write every label and the journal afresh.
    pub(crate) fn renew(&mut self) {
        self.journal = None;
    }

    /// One append and one sync on each mirror. If any fails, a checkpoint must follow.
    pub(crate) fn append(&mut self, record: &[u8], draw: Draw) -> Result<()> {
        let journal = self.journal.take().ok_or_else(|| Error::io("no journal is open"))?;
        let journal = journal.append(record, draw).ok_or_else(|| Error::io("a mirror did not take the commit"))?;
        self.acknowledge(journal);
        Ok(())
    }

    /// How much of the disks' reserves a commit's checkpoint may take. A mount's first must succeed,
    /// and one that is smaller than the journal that it ends gives back what it takes.
    pub(crate) fn draw_for(&self, checkpoint: &Checkpoint) -> Draw {
        let cost = (checkpoint.memtable().record_bytes() / 4 * 5 + 3 * UNIT) as u64;
        if self.acknowledged.is_none_or(|journal| cost <= journal.len) { Draw::All } else { Draw::AboveFloor }
    }

    fn acknowledge(&mut self, journal: Journal) {
        self.acknowledged = Some(Acknowledged { id: journal.id(), len: journal.len() });
        self.journal = Some(journal);
    }

    /// Stores a checkpoint, and returns the run that now holds its memtable. If that fails and
    /// leaves no trace, the journal can still be appended to.
    pub(crate) fn checkpoint(&mut self, checkpoint: &Checkpoint, draw: Draw) -> Result<Option<Arc<Run>>> {
        let began = Instant::now();
        self.run_store.pool().tenancy.confirm()?;
        let needed_repair = self.run_store.take_repair_request();
        let mut attempts = Attempts::default();
        match self.store(checkpoint, draw, &mut attempts) {
            Ok(journal) => {
                self.recorded = attempts.runs(checkpoint);
                log::debug!(
                    "checkpoint wrote a run of {} bytes and started {} with {} runs in {:?}",
                    attempts.flushed.as_ref().map_or(0, |run| run.bytes()),
                    journal.id().name(),
                    self.recorded.len(),
                    began.elapsed()
                );
                self.in_doubt.clear();
                self.has_diverged = false;
                self.acknowledge(journal);
                Ok(attempts.flushed)
            }
            Err(error) => {
                log::debug!("checkpoint failed after {:?}: {error}", began.elapsed());
                if needed_repair {
                    self.run_store.request_repair();
                }
                if attempts.may_count {
                    self.journal = None;
                    self.in_doubt.extend(attempts.runs(checkpoint));
                } else if let Some(run) = attempts.flushed {
                    run.file().discard();
                }
                Err(error)
            }
        }
    }

    /// Disks that fail are left out and the attempt is made again, for as long as enough remain.
    fn store(&self, checkpoint: &Checkpoint, draw: Draw, attempts: &mut Attempts) -> Result<Journal> {
        let pool = self.run_store.pool();
        let mut excluded = ExcludedDisks::default();
        let mut previous = self.journal.as_ref().filter(|journal| journal.id().sequence < u32::MAX);
        loop {
            let (id, mirrors, proposal);
            // Only the first attempt may stay within the epoch.
            if let Some(journal) = previous.take()
                && !pool.epochs.is_due()
            {
                id = JournalId { sequence: journal.id().sequence + 1, ..journal.id() };
                mirrors = journal.mirrors().to_vec();
                proposal = None;
            } else {
                let Some(proposed) = pool.epochs.propose(&mut excluded)? else { continue };
                id = JournalId { pool: pool.id, stamp: proposed.membership.stamp, sequence: 0 };
                mirrors = proposed.membership.mirrors.iter().filter_map(|&disk| pool.members.attached(disk)).collect();
                proposal = Some(proposed);
            }
            let mut taken = self.store_runs(checkpoint, draw, attempts, &mirrors)?;
            if taken.len() == mirrors.len() {
                // Within an epoch, a head on any one mirror supersedes the journal before it.
                attempts.may_count |= proposal.is_none();
                let journal = Journal::start(id, &mirrors, &attempts.runs(checkpoint), draw);
                if journal.mirrors().len() == mirrors.len() {
                    attempts.may_count = true;
                    let Some(proposal) = proposal else { return Ok(journal) };
                    if pool.epochs.confirm(&proposal, &mut excluded) {
                        log_epoch(&pool.members.membership(), &excluded);
                        return Ok(journal);
                    }
                    continue;
                }
                taken = journal.mirrors().to_vec();
                if proposal.is_some() {
                    remove_from_each(&taken, id.name());
                }
            }
            let taken = ids_of(&taken);
            let failed: Vec<_> = ids_of(&mirrors).into_iter().filter(|id| !taken.contains(id)).collect();
            log::debug!("checkpoint tries again without the mirrors {}", listed(&failed));
            excluded.no_metadata.extend(failed);
        }
    }

    /// Puts the memtable and every older run on `mirrors`, and returns those that took them all.
    fn store_runs(
        &self,
        checkpoint: &Checkpoint,
        draw: Draw,
        attempts: &mut Attempts,
        mirrors: &[AttachedDisk],
    ) -> Result<Vec<AttachedDisk>> {
        if attempts.flushed.as_ref().is_none_or(|run| !run.is_stored()) {
            let memtable = checkpoint.memtable();
            let standing = match checkpoint.runs() {
                [] => Standing::Oldest,
                _ => Standing::AboveOthers { churn_min: memtable.garbage_bytes() },
            };
            attempts.flushed = write_run(&self.run_store, mirrors, Merge::of_memtable(memtable), standing, draw)?;
        }
        let mut taken = mirrors.to_vec();
        for run in attempts.runs(checkpoint) {
            if !run.is_stored() {
                return Ok(Vec::new());
            }
            taken = run.file().copy_to(&taken, run.units(), draw)?;
        }
        Ok(taken)
    }

    /// Deletes the metadata files that the last checkpoint made obsolete.
    pub(crate) fn collect(&self) {
        let Some(journal) = &self.journal else { return };
        let mirrors = ids_of(journal.mirrors());
        for run in &self.recorded {
            run.file().keep_only(&mirrors);
        }
        let attached_disks = if journal.id().sequence == 0 {
            self.run_store.pool().members.attached_disks()
        } else {
            journal.mirrors().to_vec()
        };
        let mut pending = Vec::new();
        for attached in &attached_disks {
            let run_store = Arc::clone(&self.run_store);
            let queue = Arc::clone(&attached.queue);
            let current = journal.id().name();
            // A compaction may have written to a disk that has since stopped being a mirror.
            let mut stale = Vec::new();
            if !mirrors.contains(&attached.id) {
                stale.extend(self.recorded.iter().map(|run| run.file().name().to_owned()));
            }
            pending.push(attached.write(Priority::Urgent, 0, move |disk| {
                for name in disk.list(FOLDER)?.into_iter().map(|name| format!("{FOLDER}/{name}")) {
                    if name != current && (stale.contains(&name) || !run_store.is_live(&name)) {
                        disk.remove(&name)?;
                    }
                }
                reserve::top_up(disk).tolerate("restoring a reserve");
                queue.measure_space(disk)?;
                Ok(())
            }));
        }
        for (attached, collected) in attached_disks.iter().zip(pending) {
            collected.wait().tolerate(format_args!("deleting obsolete metadata from disk {}", attached.id));
        }
    }
}

/// For an epoch that has just been confirmed. A disk is left out if it lacks the epoch's label, or
/// failed to take its metadata.
fn log_epoch(membership: &Membership, excluded: &ExcludedDisks) {
    let epoch = membership.stamp.epoch;
    let left_out: Vec<DiskId> = membership
        .members
        .iter()
        .filter(|member| member.settled < epoch || excluded.no_metadata.contains(&member.id))
        .map(|member| member.id)
        .collect();
    log::info!(target: HISTORY,
        "epoch {epoch} began: metadata on disks {}, disks left out {}",
        listed(&membership.mirrors),
        listed(&left_out)
    );
}
