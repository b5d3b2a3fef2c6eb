//! Finding space for a change or a commit that does not fit, by the cheapest means first.

use super::cleaner::{Cleaner, Pressure};
use super::deletes::Deleter;
use super::orphans::Remover;
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::waiting;
use crate::catalog::Catalog;
use crate::meta::MergeGoal;
use crate::pool::{Capacity, Pool};
use crate::storage::{Accounts, Committer, Flusher, Growth, Need, Shortage, Step, Storage, WriteBuffers};
use parking_lot::Mutex;
use std::sync::Arc;

pub(crate) struct Admission {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    accounts: Arc<Accounts>,
    flusher: Arc<Flusher>,
    committer: Arc<Committer>,
    capacity: Arc<Capacity>,
    deleter: Arc<Deleter>,
    remover: Arc<Remover>,
    cleaner: Arc<Cleaner>,
    /// Held by the one thread that is looking for space.
    making_room: Mutex<()>,
}

impl Admission {
    pub(super) fn new(
        pool: &Pool,
        storage: &Storage,
        deleter: &Arc<Deleter>,
        remover: &Arc<Remover>,
        cleaner: &Arc<Cleaner>,
    ) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            accounts: Arc::clone(&storage.accounts),
            flusher: Arc::clone(&storage.flusher),
            committer: Arc::clone(&storage.committer),
            capacity: Arc::clone(&pool.capacity),
            deleter: Arc::clone(deleter),
            remover: Arc::clone(remover),
            cleaner: Arc::clone(cleaner),
            making_room: Mutex::default(),
        }
    }

    /// Holds a change back until there is memory and space for it, or refuses it.
    pub(crate) fn admit(&self, need: Need) -> Result<()> {
        if matches!(need, Need::Nothing) {
            return self.committer.admit(Growth::Removes);
        }
        self.committer.admit(Growth::Adds)?;
        match self.shortage(need)? {
            None => Ok(()),
            // Looking for space writes, and half of a pool must not do that for a call that will fail.
            Some(Shortage::FreeSpace) if self.committer.is_dormant() => Err(Kind::NoSpace.into()),
            Some(_) => {
                waiting::allow()?;
                self.committer.require_epoch()?;
                self.make_room(need)
            }
        }
    }

    /// `fsync`. When this returns, all that was done before it survives a power cut.
    pub(crate) fn sync(&self) -> Result<()> {
        if self.committer.is_dormant() {
            return Ok(());
        }
        match self.committer.commit() {
            // What has been deleted may be enough.
            Err(error) if error.kind() == Kind::NoSpace => {
                self.remover.remove_orphans().tolerate("removing orphans for a commit");
                self.remover.finish_trims().tolerate("finishing trims for a commit");
                self.deleter.delete_dead()?;
                self.committer.commit()
            }
            outcome => outcome,
        }
    }

    fn shortage(&self, need: Need) -> Result<Option<Shortage>> {
        self.accounts.shortage(&*self.catalog.view()?, need)
    }

    fn make_room(&self, need: Need) -> Result<()> {
        let _alone = self.making_room.lock();
        let fits = || matches!(self.shortage(need), Ok(None));
        if !fits() {
            log::debug!("making room for {need:?}");
            self.free_the_dead(fits)?;
        }
        // Cleaning adds metadata, which takes room until it is merged. So the two take turns.
        let (mut has_merged, mut has_flushed) = (false, false);
        while let Some(lack) = self.shortage(need)? {
            let mut cleaning = Step::Idle;
            if has_merged || lack == Shortage::Room {
                let metadata_bytes = || self.catalog.read().footprint().stored;
                let before = metadata_bytes();
                let pressure = if lack == Shortage::Room { Pressure::Full } else { Pressure::Tight };
                cleaning = self.cleaner.clean_until(pressure, || fits() || metadata_bytes() > before)?;
            }
            if fits() {
                break;
            } else if cleaning == Step::Worked || !has_merged {
                self.shrink_metadata().tolerate("shrinking the metadata");
                self.measure();
                has_merged = true;
            } else if lack == Shortage::Room && !has_flushed {
                // The cleaner sees only what is in shards.
                self.flusher.flush_all()?;
                has_flushed = true;
            } else {
                self.accounts.note_high_water(&self.catalog.read())?;
                let cause = match lack {
                    Shortage::FreeSpace => "the pool is full",
                    Shortage::Room => "the disks that the stripes need have no room",
                };
                return Err(Error::new(Kind::NoSpace, cause));
            }
        }
        Ok(())
    }

    /// Gives back the space of what is deleted but not yet gone.
    fn free_the_dead(&self, enough: impl Fn() -> bool) -> Result<()> {
        self.remover.remove_orphans()?;
        for buffer in self.buffers.list() {
            if self.catalog.read().usage(buffer.id)? * 2 < buffer.len {
                self.buffers.seal();
            }
        }
        // Until a segment is stored, the disks and the buffers may both be counting it.
        let flushed = self.flusher.flush_sealed().tolerate("storing segments to make room");
        self.deleter.delete_dead_until(enough)?;
        self.measure();
        if flushed.is_none() {
            self.committer.commit()?;
        }
        Ok(())
    }

    fn shrink_metadata(&self) -> Result<Step> {
        // Bytes that a commit has put in the metadata cost more there than in shards.
        if self.buffers.list().iter().any(|buffer| buffer.is_staged) {
            self.flusher.flush_all()?;
        }
        if self.catalog.read().footprint().memory > 0 {
            self.committer.checkpoint()?;
        }
        self.committer.compact(MergeGoal::ForSpace)
    }

    fn measure(&self) {
        self.capacity.measure();
        self.accounts.refresh(&self.catalog.read());
    }
}
