//! Deleting shards that nothing refers to any more.

use super::rescue;
use crate::base::error::{Kind, Result};
use crate::catalog::Catalog;
use crate::pool::{Capacity, Pool, PoolId, Segment, SegmentId, Shard, ShardSetId, Tenancy, Writer};
use crate::storage::{Accounts, Committer, Pace, Storage};
use parking_lot::{Mutex, MutexGuard};
use std::collections::BTreeSet;
use std::sync::Arc;

/// The segments that are deleted under one hold of the lock.
const SEGMENTS_PER_ROUND: usize = 256;

pub(crate) struct Deleter {
    pool_id: PoolId,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    accounts: Arc<Accounts>,
    pace: Arc<Pace>,
    tenancy: Arc<Tenancy>,
    writer: Arc<Writer>,
    capacity: Arc<Capacity>,
    /// Shards that the state in memory has let go of, and that the durable state may still need.
    pending: Mutex<Vec<Shard>>,
}

/// Held while a segment's record is read, acted on and changed, and while shards are deleted.
pub(crate) struct SegmentLock<'a> {
    deleter: &'a Deleter,
    pending: MutexGuard<'a, Vec<Shard>>,
}

impl Deleter {
    pub(super) fn new(pool: &Pool, storage: &Storage) -> Self {
        Self {
            pool_id: pool.id,
            catalog: Arc::clone(&storage.catalog),
            committer: Arc::clone(&storage.committer),
            accounts: Arc::clone(&storage.accounts),
            pace: Arc::clone(&storage.pace),
            tenancy: Arc::clone(&pool.tenancy),
            writer: Arc::clone(&pool.writer),
            capacity: Arc::clone(&pool.capacity),
            pending: Mutex::default(),
        }
    }

    pub(crate) fn lock(&self) -> SegmentLock<'_> {
        SegmentLock { deleter: self, pending: self.pending.lock() }
    }

    /// Drops the segments that have died, and carries out all pending deletes.
    pub(crate) fn delete_dead(&self) -> Result<()> {
        self.delete_dead_until(|| self.pace.is_stopping())
    }

    /// Asks `enough` between rounds.
    pub(super) fn delete_dead_until(&self, enough: impl Fn() -> bool) -> Result<()> {
        // Segments that are emptied meanwhile are left, or a busy pool could keep this going for ever.
        let rounds = self.catalog.read().emptied_count().div_ceil(SEGMENTS_PER_ROUND).max(1);
        for _ in 0..rounds {
            let mut lock = self.lock();
            lock.drop_dead(&self.catalog.take_emptied(SEGMENTS_PER_ROUND))?;
            lock.delete_pending()?;
            drop(lock);
            if enough() {
                break;
            }
        }
        Ok(())
    }
}

impl SegmentLock<'_> {
    pub(crate) fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub(crate) fn is_pending(&self, shard: Shard) -> bool {
        self.pending.contains(&shard)
    }

    /// For shards that no record lists. Any that a record lists by the time of deletion are spared.
    pub(crate) fn discard(&mut self, shards: impl IntoIterator<Item = Shard>) {
        self.pending.extend(shards);
    }

    /// Records that a segment is now in other shards or on other disks.
    pub(crate) fn replace(&mut self, old: &Segment, new: &Segment) {
        if new.record != old.record {
            self.discard(old.shards().filter(|shard| !new.shards().any(|kept| kept == *shard)));
            self.deleter.catalog.record(|transaction| transaction.replace_segment(old, new));
        }
    }

    /// Drops those of some segments that are dead.
    pub(super) fn drop_dead(&mut self, ids: &[SegmentId]) -> Result<()> {
        for &id in ids {
            if let Some(dead) = self.deleter.catalog.transact(|transaction| transaction.drop_if_dead(id))? {
                self.discard(dead.shards());
            }
        }
        Ok(())
    }

    /// Commits, and then deletes.
    pub(crate) fn delete_pending(&mut self) -> Result<()> {
        let Deleter { pool_id, catalog, committer, .. } = self.deleter;
        while !self.pending.is_empty() {
            let mut released = self.pending.iter().map(|shard| shard.set).collect();
            if let Err(error) = committer.commit() {
                if error.kind() != Kind::NoSpace {
                    return Err(error);
                }
                released = rescue::commit_removals_alone(*pool_id, catalog, &mut committer.lock_log(), &released)?;
                if released.is_empty() {
                    return Err(error);
                }
            }
            self.delete(&released)?;
        }
        Ok(())
    }

    /// Deletes the pending shards of some sets, which no durable state needs any more.
    fn delete(&mut self, sets: &BTreeSet<ShardSetId>) -> Result<()> {
        let Deleter { catalog, accounts, tenancy, writer, capacity, .. } = self.deleter;
        tenancy.confirm()?;
        catalog.wait_for_reads();
        // A shard may have moved away and back again since it was let go.
        let mut unused = Vec::new();
        for &shard in self.pending.iter().filter(|shard| sets.contains(&shard.set)) {
            let segment = catalog.read().segment_of(shard.set)?;
            if !segment.is_some_and(|segment| segment.record.disks.contains(&shard.disk)) {
                unused.push(shard);
            }
        }
        self.pending.retain(|shard| !sets.contains(&shard.set));
        log::debug!("deleting {} shards", unused.len());
        writer.remove_shards(unused);
        capacity.measure();
        accounts.refresh(&catalog.read());
        Ok(())
    }
}
