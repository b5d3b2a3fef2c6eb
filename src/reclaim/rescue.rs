//! Getting out of a full pool whose commits fail.
//!
//! Others can fill the disks while changes wait in memory. A commit needs space for all of those,
//! and space is freed only after a commit. The way out is a small commit of removals alone: the last
//! durable state, less a few files that users have since removed or cut short. Their shards can then
//! be deleted, and the whole commit is tried again.

use crate::base::error::{Result, Tolerate};
use crate::catalog::{Catalog, Entry, Extent, Ino, Transaction};
use crate::disk::reserve::Draw;
use crate::meta::{Cut, Log};
use crate::pool::{PoolId, Segment, ShardSetId};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The extents that one such commit removes, so that it fits in the disks' reserve.
const EXTENTS_MAX: usize = 256;

/// What has become of a file since the durable state.
enum Fate {
    /// It is gone, and these were its names.
    Removed(Vec<Entry>),
    CutTo(u64),
}

struct Candidate {
    segment: Arc<Segment>,
    extents: Vec<Extent>,
}

/// Returns those of the `pending` shard sets that may now be deleted; none if no removal helps.
pub(super) fn commit_removals_alone(
    pool_id: PoolId,
    current: &Catalog,
    log: &mut Log,
    pending: &BTreeSet<ShardSetId>,
) -> Result<BTreeSet<ShardSetId>> {
    // It gets contents of its own, so that the pool hears nothing of what is done to it.
    let durable = Catalog::open(log.acknowledged_tree()?, pool_id, &Arc::default())?;
    let mut released = BTreeSet::new();
    let mut candidates = Vec::new();
    for &set in pending {
        let view = durable.read();
        let Some(segment) = view.segment_of(set)? else {
            released.insert(set);
            continue;
        };
        // Otherwise it has only moved.
        if current.read().segment(segment.id)?.is_none() {
            candidates.push(Candidate { extents: view.owners(segment.id)?, segment });
        }
    }
    let owners = candidates.iter().flat_map(|candidate| &candidate.extents).map(|extent| extent.ino).collect();
    let mut fates = fates(current, &durable, owners)?;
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
        durable.transact(|transaction| drop_segment(transaction, &candidate, &mut fates))?;
        released.insert(candidate.segment.record.shard_set);
    }
    if !released.is_empty() {
        log::warn!("the disks are too full for a commit, so removals are being stored ahead of other changes");
        store(log, &durable)?;
    }
    Ok(released)
}

/// The fates of those inodes whose data may go ahead of the other changes.
///
/// A file that another has replaced must last until that one is durable. So must one in a directory
/// that another has replaced.
fn fates(current: &Catalog, durable: &Catalog, inodes: BTreeSet<Ino>) -> Result<BTreeMap<Ino, Fate>> {
    let mut fates = BTreeMap::new();
    let mut removed = BTreeSet::new();
    for ino in inodes {
        let then = durable.read().inode(ino)?;
        let is_punching = durable.read().trim_of(ino)?.is_some_and(|range| range.end < u64::MAX);
        let past = current.read().past_of(ino);
        match current.read().find_inode(ino)?.filter(|now| now.links > 0) {
            None if !past.was_replaced => {
                fates.insert(ino, Fate::Removed(Vec::new()));
                removed.insert(ino);
            }
            // Not its present size, since the old bytes never had that length.
            Some(_) if !is_punching => {
                fates.insert(ino, Fate::CutTo(past.cut_to.unwrap_or(u64::MAX).min(then.size)));
            }
            None | Some(_) => {}
        }
    }
    let entries = durable.entries_of(&removed)?;
    let mut directories = BTreeSet::new();
    for entry in &entries {
        directories.extend(lineage(durable, entry.directory)?);
    }
    let mut replaced = BTreeSet::new();
    for entry in durable.entries_of(&directories)? {
        if is_taken_by_another(current, &entry)? {
            replaced.insert(entry.link.ino);
        }
    }
    for entry in entries {
        let is_in_replaced = lineage(durable, entry.directory)?.iter().any(|directory| replaced.contains(directory));
        if is_in_replaced || is_taken_by_another(current, &entry)? {
            fates.remove(&entry.link.ino);
        } else if let Some(Fate::Removed(names)) = fates.get_mut(&entry.link.ino) {
            names.push(entry);
        }
    }
    Ok(fates)
}

fn is_taken_by_another(current: &Catalog, entry: &Entry) -> Result<bool> {
    Ok(current.read().entry(entry.directory, &entry.name)?.value.is_some_and(|link| link.ino != entry.link.ino))
}

/// A directory and those above it, the root aside.
fn lineage(catalog: &Catalog, mut directory: Ino) -> Result<Vec<Ino>> {
    let mut directories = Vec::new();
    while directory != Ino::ROOT {
        directories.push(directory);
        directory = Ino(catalog.read().inode(directory)?.parent);
    }
    Ok(directories)
}

/// Takes a segment out of the copy of the durable state, and with it what its owners have lost.
fn drop_segment(
    transaction: &mut Transaction<'_>,
    candidate: &Candidate,
    fates: &mut BTreeMap<Ino, Fate>,
) -> Result<()> {
    for extent in &candidate.extents {
        let ino = extent.ino;
        match fates.remove(&ino) {
            Some(Fate::Removed(names)) => {
                for entry in names {
                    transaction.rebind(transaction.entry(entry.directory, &entry.name)?, None)?;
                    transaction.drop_link(ino)?;
                }
            }
            Some(Fate::CutTo(size)) => {
                let start = transaction.trim_of(ino)?.map_or(size, |earlier| earlier.start.min(size));
                transaction.set_trim(ino, &(start..u64::MAX));
                transaction.amend(ino, |inode| inode.size = size)?;
            }
            None => {}
        }
        let len = transaction.unmap(extent, &(0..u64::MAX))?;
        transaction.amend(ino, |inode| inode.stored = inode.stored.saturating_sub(len))?;
    }
    let dropped = transaction.drop_if_dead(candidate.segment.id)?;
    assert!(dropped.is_some(), "a segment would be deleted while the durable state refers to it");
    Ok(())
}

/// Even with no change this is needed: a commit that failed may have landed all the same.
fn store(log: &mut Log, durable: &Catalog) -> Result<()> {
    log.note_divergence();
    let mut room = log.room_for_removals();
    loop {
        match durable.restructure(|tree| tree.cut(room)) {
            Cut::Nothing => return Ok(()),
            Cut::Changes(record) => {
                if log.append(&record, Draw::All).tolerate("appending removals to the journal").is_some() {
                    return Ok(());
                }
                room = None;
            }
            Cut::Checkpoint(checkpoint) => {
                log.checkpoint(&checkpoint, Draw::All)?;
                log.note_divergence();
                log.collect();
                return Ok(());
            }
        }
    }
}
