//! Finding the newest state of the metadata on the mirrors. Nothing here writes.

use super::Log;
use super::journal::{self, JournalId, Record};
use super::mirror::FOLDER;
use super::run::Run;
use super::tree::Tree;
use crate::base::error::{Error, Result};
use crate::disk::frame::UNIT;
use crate::disk::store;
use crate::pool::{AttachedDisk, Pool};
use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) struct Recovered {
    pub log: Log,
    pub tree: Tree,
    /// A commit is damaged in every copy, so the tree is an earlier state than was acknowledged.
    pub has_gap: bool,
}

pub(crate) fn recover(pool: &Arc<Pool>) -> Result<Recovered> {
    let membership = pool.membership();
    let mirrors: Vec<AttachedDisk> = membership.mirrors.iter().filter_map(|&disk| pool.attached(disk)).collect();
    let listings: Vec<_> = mirrors.iter().map(|attached| attached.queue.probe(|disk| disk.list(FOLDER))).collect();
    let names = listings.into_iter().filter_map(|listing| listing.wait().ok()).flatten();
    let sequences: BTreeSet<u32> = names.filter_map(|name| JournalId::sequence_in(&name, membership.stamp)).collect();

    // A newer journal without a head is a checkpoint that a crash cut short.
    for &sequence in sequences.iter().rev() {
        let id = JournalId { pool: pool.id, stamp: membership.stamp, sequence };
        let copies = read_copies(id, &mirrors);
        let (records, has_gap) = read_records(id, &copies);
        let Some(&(_, head)) = records.first() else { if has_gap { break } else { continue } };
        // Only the last record can be absent from a mirror because of a crash.
        let acknowledged = &records[..(records.len() - 1).max(usize::from(sequences.len() == 1))];
        for (attached, copy) in mirrors.iter().zip(&copies) {
            if acknowledged.iter().any(|&(offset, _)| id.record_at(copy, offset).is_none()) {
                attached.queue.count_damage();
            }
        }
        let Record::Head(listed) = postcard::from_bytes(head)? else { break };
        let run_store = Log::run_store_for(pool);
        let runs: Vec<_> =
            listed.into_iter().map(|record| Run::open(&run_store, record, &membership.mirrors)).collect();
        let mut tree = Tree::new(Arc::clone(&run_store), runs.clone());
        for (_, payload) in &records[1..] {
            match postcard::from_bytes(payload)? {
                Record::Changes(changes) => tree.replay(&changes),
                Record::Head(_) => return Err(Error::io("the journal has two heads")),
            }
        }
        return Ok(Recovered { log: Log::new(run_store, runs), tree, has_gap });
    }
    let holders: Vec<_> =
        membership.mirrors.iter().filter_map(|&disk| membership.member(disk)).map(ToString::to_string).collect();
    Err(Error::io(format!("no sound copy of the metadata is here; bring back one of {}", holders.join(", "))))
}

/// A journal as each disk has it; empty where it cannot be read.
pub(super) fn read_copies(id: JournalId, attached_disks: &[AttachedDisk]) -> Vec<Vec<u8>> {
    let start =
        |attached: &AttachedDisk| attached.queue.probe(move |disk| store::get(disk, &id.name(), journal::BYTES_MAX));
    let pending: Vec<_> = attached_disks.iter().map(start).collect();
    pending.into_iter().map(|copy| copy.wait().unwrap_or_default()).collect()
}

/// Each record from whichever copy has it, and whether a sound record lies beyond the first that
/// none has. An append starts only after the one before is durable, so that proves damage.
fn read_records(id: JournalId, copies: &[Vec<u8>]) -> (Vec<(usize, &[u8])>, bool) {
    let at = |offset| copies.iter().find_map(|copy| id.record_at(copy, offset));
    let mut records = Vec::new();
    let mut offset = 0;
    while let Some((payload, next)) = at(offset) {
        records.push((offset, payload));
        offset = next;
    }
    let longest = copies.iter().map(Vec::len).max().unwrap_or(0);
    (records, (offset..longest).step_by(UNIT).any(|later| at(later).is_some()))
}
