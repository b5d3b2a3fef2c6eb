//! Finding space for a change that does not fit, by the cheapest means first.

use super::Pressure;
use crate::base::error::{Error, Kind, Result};
use crate::fs::Fs;
use crate::fs::space::{Need, Shortage};
use crate::meta::Merging;

impl Fs {
    pub(in crate::fs) fn make_room(&self, need: Need) -> Result<()> {
        let _alone = self.maintenance.making_room.lock();
        let shortage = || self.state.read().shortage(need);
        if shortage()?.is_some() {
            self.free_the_dead(|| matches!(shortage(), Ok(None)))?;
        }
        // Cleaning adds metadata, which takes room until it is merged. So the two take turns.
        let (mut has_merged, mut has_flushed) = (false, false);
        while let Some(lack) = shortage()? {
            let pressure = if lack == Shortage::Room { Pressure::Full } else { Pressure::Tight };
            let metadata = self.state.read().tree.stored_bytes();
            let has_grown = || self.state.read().tree.stored_bytes() > metadata;
            let enough = || matches!(shortage(), Ok(None)) || has_grown();
            let has_cleaned = (has_merged || lack == Shortage::Room) && self.clean_until(pressure, enough)?;
            if shortage()?.is_none() {
                break;
            } else if has_cleaned || !has_merged {
                self.shrink_metadata();
                has_merged = true;
            } else if lack == Shortage::Room && !has_flushed {
                // The cleaner sees only what is in shards.
                self.flush_all()?;
                has_flushed = true;
            } else {
                self.state.write().note_high_water()?;
                return Err(Error::from(Kind::NoSpace));
            }
        }
        Ok(())
    }

    /// Gives back the space of what is deleted but not yet gone, and asks the disks what is free.
    fn free_the_dead(&self, enough: impl Fn() -> bool) -> Result<()> {
        self.remove_orphans()?;
        let state = self.state.read();
        let dead_in_memory = state
            .buffers
            .all()
            .any(|buffer| state.usage(buffer.id).is_ok_and(|live| live * 2 < buffer.bytes().len() as u64));
        drop(state);
        if dead_in_memory {
            self.flush_all()?;
        }
        // Until a segment is stored, the disks and the buffers may both be counting it.
        let in_flight: Vec<_> = self.state.read().buffers.sealed.iter().map(|buffer| buffer.id).collect();
        let flushed = self.flush_until(|buffers| in_flight.iter().all(|&id| buffers.get(id).is_none()));
        self.reap_until(enough)?;
        self.pool.measure_space();
        self.state.write().refresh();
        flushed.or_else(|_| self.commit())
    }

    /// Failing to is no reason for the change to fail differently.
    fn shrink_metadata(&self) {
        let state = self.state.read();
        let has_changes = state.tree.memory() > 0;
        // Bytes that a commit has put in the metadata cost more there than in shards.
        let has_staged = state.buffers.all().any(|buffer| buffer.is_staged());
        drop(state);
        let shrink = || {
            if has_staged {
                self.flush_all()?;
            }
            if has_changes || has_staged {
                self.checkpoint()?;
            }
            self.compact(Merging::ForSpace)
        };
        if let Err(error) = shrink() {
            log::debug!("the metadata could not be shrunk: {error}");
        }
        self.pool.measure_space();
        self.state.write().refresh();
    }
}
