//! Getting out of a full pool whose commits fail.
//!
//! Others can fill the disks while changes wait in memory. A commit needs space for all of those,
//! and space is freed only after a commit. The way out is a small commit of removals alone: the last
//! durable state, less a few files that users have since removed or cut short. Their shards can then
//! be deleted, and the whole commit is tried again.

use super::reap::PendingDeletes;
use crate::base::error::Result;
use crate::fs::catalog::PAGE;
use crate::fs::extent::Extent;
use crate::fs::schema::{Ino, Inode, Link, Named, Setting, Table};
use crate::fs::{Fs, State};
use crate::meta::{Cut, Key, Log};
use crate::pool::{Segment, ShardSetId};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The extents that one such commit removes, so that it fits in the disks' reserve.
const EXTENTS_MAX: usize = 256;

/// What has become of a file since the durable state.
enum Fate {
    /// It is gone, and these were its names.
    Removed(Vec<(Key, Named<Link>)>),
    CutTo(u64),
}

struct Candidate {
    segment: Arc<Segment>,
    extents: Vec<Extent>,
}

impl Fs {
    /// Returns the files whose doomed shards may now be deleted; none if no removal helps.
    pub(super) fn commit_removals_alone(&self, pending_deletes: &PendingDeletes) -> Result<BTreeSet<ShardSetId>> {
        let mut log = self.log.lock();
        let mut durable = State::new(&self.pool, log.acknowledged_tree()?);
        durable.shapes.clone_from(&self.state.read().shapes);
        (durable.may_have_reservations, durable.may_have_trims) = (true, true);

        let mut released = BTreeSet::new();
        let mut candidates = Vec::new();
        for file in pending_deletes.0.iter().map(|&(_, file)| file).collect::<BTreeSet<_>>() {
            match durable.segment_of_file(file)? {
                None => _ = released.insert(file),
                // Otherwise it has only moved.
                Some(segment) if self.state.read().segment(segment.id)?.is_none() => {
                    candidates.push(Candidate { extents: durable.owners(segment.id)?, segment });
                }
                Some(_) => {}
            }
        }
        let owners = candidates.iter().flat_map(|candidate| &candidate.extents).map(|extent| extent.ino).collect();
        let mut fates = self.fates(&durable, owners)?;
        candidates.retain(|candidate| {
            candidate.extents.iter().all(|extent| match fates.get(&extent.ino) {
                Some(Fate::Removed(_)) => true,
                Some(Fate::CutTo(size)) => extent.start >= *size,
                None => false,
            })
        });
        candidates.sort_by_key(|candidate| candidate.extents.len());
        let mut removed = 0;
        for candidate in candidates {
            if removed > 0 && removed + candidate.extents.len() > EXTENTS_MAX {
                break;
            }
            removed += candidate.extents.len().max(1);
            durable.drop_segment(&candidate, &mut fates)?;
            released.insert(candidate.segment.record.shard_set);
        }
        if !released.is_empty() {
            log::warn!("the disks are too full for a commit, so removals are being stored ahead of other changes");
            store(&mut log, &mut durable)?;
        }
        Ok(released)
    }

    /// The fates of those inodes whose data may go ahead of the other changes.
    fn fates(&self, durable: &State, inodes: BTreeSet<Ino>) -> Result<BTreeMap<Ino, Fate>> {
        let mut fates = BTreeMap::new();
        for ino in inodes {
            let then = durable.inode(ino)?;
            let is_punching = durable.trim_of(ino)?.is_some_and(|range| range.end < u64::MAX);
            match self.state.read().tree.get::<Inode>(ino.key())?.filter(|now| now.links > 0) {
                None => _ = fates.insert(ino, Fate::Removed(Vec::new())),
                Some(now) if !is_punching => _ = fates.insert(ino, Fate::CutTo(now.size.min(then.size))),
                Some(_) => {}
            }
        }
        let mut range = Table::Entry.starting(0);
        while fates.values().any(|fate| matches!(fate, Fate::Removed(_))) {
            let page = durable.tree.list::<Named<Link>>(range.clone(), 16 * PAGE)?;
            let Some((last, _)) = page.last() else { break };
            range = Key(last.0, last.1, last.2, 1)..=*range.end();
            for (key, entry) in page {
                let ino = entry.value.ino;
                let Some(Fate::Removed(names)) = fates.get_mut(&ino) else { continue };
                // A file that another has replaced must last until that one is durable.
                if self.state.read().entry(Ino(key.1), &entry.name)?.value.is_some() {
                    fates.remove(&ino);
                } else {
                    names.push((key, entry));
                }
            }
        }
        Ok(fates)
    }
}

impl State {
    /// Takes a segment out of a copy of the durable state, and with it what its owners have lost.
    fn drop_segment(&mut self, candidate: &Candidate, fates: &mut BTreeMap<Ino, Fate>) -> Result<()> {
        for extent in &candidate.extents {
            let ino = extent.ino;
            match fates.remove(&ino) {
                Some(Fate::Removed(names)) => {
                    for (key, entry) in names {
                        self.rebind(key, &entry.name, Some(entry.value), None)?;
                        self.drop_link(ino)?;
                    }
                }
                Some(Fate::CutTo(size)) => {
                    let start = self.trim_of(ino)?.map_or(size, |earlier| earlier.start.min(size));
                    self.set_trim(ino, &(start..u64::MAX));
                    self.amend(ino, |inode| inode.size = size)?;
                }
                None => {}
            }
            let len = self.unmap(extent, &(0..u64::MAX))?;
            self.amend(ino, |inode| inode.stored = inode.stored.saturating_sub(len))?;
        }
        let totals = self.tree.get(Setting::Totals.key())?.unwrap_or_default();
        self.swap_segment_in(totals, Some(&candidate.segment), None);
        Ok(())
    }
}

/// Even with no change this is needed: a commit that failed may have landed all the same.
fn store(log: &mut Log, durable: &mut State) -> Result<()> {
    log.note_divergence();
    let mut room = log.room_for_removals();
    loop {
        match durable.tree.cut(room.take()) {
            Cut::Nothing => return Ok(()),
            Cut::Changes(record) if log.append(&record) => return Ok(()),
            Cut::Changes(_) => {}
            Cut::Checkpoint(snapshot) => {
                log.checkpoint(&snapshot)?;
                log.note_divergence();
                log.collect();
                return Ok(());
            }
        }
    }
}
