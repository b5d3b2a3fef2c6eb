//! A filesystem on a pool, with all its parts: making one, opening one, and closing it.
//!
//! `docs/architecture.md` has the order in which their locks are taken.

#[cfg(test)]
mod tests;

use crate::base::error::{Error, Result, Tolerate};
use crate::base::sys;
use crate::catalog::{Catalog, Ino};
use crate::fs::{Fs, NewFile, ReadAhead, WritebackLog};
use crate::maintenance::{Maintenance, Threads, Verdict};
use crate::meta::{self, Log, MergeGoal};
use crate::pool::{Pool, Settings};
use crate::reclaim::Reclaim;
use crate::report::{Health, Locator, Report, Reporter};
use crate::storage::Storage;
use std::sync::Arc;
use std::time::Duration;

/// Large enough that a sequential reader pays few seeks, and a file of modest size wakes one disk.
pub(crate) const BLOCK_DEFAULT: u32 = 1 << 20;

/// Skipped after a crash, so that a handle to a file that it undid never finds another. The limit on
/// changes in memory keeps their number well below this.
const UNCOMMITTED_INODES_MAX: u64 = 1 << 20;
/// How long an unmount goes on freeing what was deleted. The next mount does the rest.
const LAST_TIDYING: Duration = Duration::from_secs(20);
const GAP: &str = "a commit is damaged in every copy of the journal";

pub(crate) struct Volume {
    pub pool: Arc<Pool>,
    pub fs: Arc<Fs>,
    pub maintenance: Maintenance,
    pub locator: Locator,
    storage: Storage,
    reclaim: Reclaim,
    reporter: Reporter,
    read_ahead: Arc<ReadAhead>,
    failed_writebacks: Arc<WritebackLog>,
    threads: Threads,
    /// The journal was damaged beyond repair, and this read-only mount shows an earlier state.
    has_gap: bool,
}

impl Volume {
    fn assemble(pool: &Arc<Pool>, storage: Storage) -> Result<Self> {
        storage.accounts.refresh(&storage.catalog.read());
        let reclaim = Reclaim::new(pool, &storage);
        let read_ahead = Arc::new(ReadAhead::new(pool, &storage));
        let failed_writebacks = Arc::default();
        let maintenance = Maintenance::new(pool, &storage, &reclaim, &failed_writebacks)?;
        let volume = Self {
            pool: Arc::clone(pool),
            fs: Fs::new(pool, &storage, &reclaim, &read_ahead, &failed_writebacks).into(),
            locator: Locator::new(pool, &storage),
            reporter: Reporter::new(pool, &storage, &maintenance, &failed_writebacks),
            threads: Threads::new(&storage),
            maintenance,
            storage,
            reclaim,
            read_ahead,
            failed_writebacks,
            has_gap: false,
        };
        let Storage { catalog, accounts, committer, .. } = &volume.storage;
        if !pool.options.read_only {
            accounts.note_high_water(&catalog.read())?;
        }
        // The new epoch is what gives this mount ids of its own, so it comes before any change.
        if committer.is_dormant() && !pool.options.read_only {
            log::info!("only half of the pool is here, so nothing is written until something is changed");
        } else {
            committer.commit()?;
        }
        Ok(volume)
    }

    /// Writes an empty filesystem, owned by the caller. On failure the directories are left empty.
    pub(crate) fn create(pool: &Arc<Pool>, settings: Settings) -> Result<Arc<Self>> {
        let created = Self::write_empty(pool, settings);
        if created.is_err() {
            pool.joining.abandon();
        }
        created.map(Arc::new)
    }

    fn write_empty(pool: &Arc<Pool>, settings: Settings) -> Result<Self> {
        let (log, tree) = Log::create(pool);
        let catalog = Catalog::empty(tree, pool.id, &pool.contents);
        let (uid, gid) = (sys::user(), sys::group());
        let mut root = NewFile { mode: libc::S_IFDIR | 0o755, uid, gid, ..NewFile::default() }.to_inode();
        (root.links, root.parent) = (2, Ino::ROOT.0);
        catalog.transact(|transaction| {
            transaction.set_settings(settings);
            let ino = transaction.new_ino()?;
            transaction.put_inode(ino, &root);
            Ok(())
        })?;
        Self::assemble(pool, Storage::new(pool, catalog, log)?)
    }

    /// Opens the filesystem of a pool. Nothing is written until it is known to be fit for that,
    /// and on failure the pool is released.
    pub(crate) fn open(pool: &Arc<Pool>) -> Result<Arc<Self>> {
        let opened = Self::recover(pool);
        if opened.is_err() {
            pool.release();
        }
        opened.map(Arc::new)
    }

    fn recover(pool: &Arc<Pool>) -> Result<Self> {
        let is_writable = !pool.options.read_only;
        let recovered = meta::recover(pool).map_err(|error| match pool.redundancy.require_tolerable() {
            Err(too_many) if is_writable => too_many,
            _ => error,
        })?;
        let storage = Storage::new(pool, Catalog::open(recovered.tree, pool.id, &pool.contents)?, recovered.log)?;
        let loss = format!("{GAP}, so the changes from then on are lost");
        if is_writable {
            pool.redundancy.require_tolerable()?;
            if recovered.has_gap {
                return Err(Error::io(format!("{loss}; -o ro salvages what came before")));
            }
            pool.claim()?;
            if pool.tenancy.follows_crash() {
                storage.catalog.transact(|transaction| transaction.skip_inode_numbers(UNCOMMITTED_INODES_MAX))?;
            }
        } else if recovered.has_gap {
            log::warn!("{loss}");
        }
        Ok(Self { has_gap: recovered.has_gap, ..Self::assemble(pool, storage)? })
    }

    /// Starts the background threads. A read-only pool gets only the one that never writes.
    pub(crate) fn start_maintenance(&self) -> Result<()> {
        self.threads.start_monitor(&self.pool, &self.storage, &self.read_ahead, &self.failed_writebacks)?;
        if !self.pool.options.read_only {
            self.threads.start_writers(&self.storage, &self.reclaim, &self.maintenance)?;
        }
        Ok(())
    }

    pub(crate) fn report(&self) -> Report {
        let report = self.reporter.report();
        if self.has_gap { Report { state: Health::Failed, has_losses: true, ..report } } else { report }
    }

    /// Reads all metadata and every shard. `progress` is told the bytes done and the total.
    pub(crate) fn check(&self, progress: impl FnMut(u64, u64)) -> Verdict {
        let mut verdict = self.maintenance.checker.check(progress);
        if self.has_gap {
            verdict.inconsistencies.insert(0, GAP.into());
        }
        verdict
    }

    /// Whether users have made changes that would be lost if the daemon ended now.
    pub(crate) fn has_unstored_changes(&self) -> bool {
        self.storage.activity.has_unstored_changes()
    }

    /// Commits, and fails only if that leaves a user's change in memory alone.
    pub(crate) fn store_users_changes(&self) -> Result<()> {
        let synced = self.fs.sync();
        if self.has_unstored_changes() {
            return synced;
        }
        synced.tolerate("a commit with none of the users' changes at stake");
        Ok(())
    }

    /// Stops the background work, makes everything durable, and lets go of the disks.
    pub(crate) fn close(&self) -> Result<()> {
        self.storage.activity.close();
        // Before waiting for the jobs, which may take longer than a shutdown allows. `settle` tries again.
        self.fs.sync().tolerate("the first commit of an unmount");
        self.threads.stop();
        let closed = self.settle();
        self.pool.release();
        closed
    }

    fn settle(&self) -> Result<()> {
        let Storage { accounts, committer, .. } = &self.storage;
        let is_frozen = accounts.require_changeable().is_err() && !self.has_unstored_changes();
        if self.pool.options.read_only || is_frozen || committer.is_dormant() {
            return Ok(());
        }
        self.storage.pace.stop_in(LAST_TIDYING);
        // What users did comes first. The rest only tidies, and the next mount can do it too.
        self.fs.sync()?;
        if let Err(error) = self.tidy() {
            log::warn!("everything is durable, but tidying up failed: {error}");
        }
        Ok(())
    }

    fn tidy(&self) -> Result<()> {
        let Storage { open_inodes, flusher, committer, .. } = &self.storage;
        open_inodes.forget_all();
        self.maintenance.errors.save();
        self.reclaim.remover.remove_orphans()?;
        self.reclaim.remover.finish_trims()?;
        flusher.flush_all()?;
        self.reclaim.deleter.delete_dead()?;
        committer.checkpoint()?;
        committer.compact(MergeGoal::Idle).map(drop)
    }
}
