//! Finding the newest state of the metadata on the mirrors. Nothing here writes.

use super::journal::{JournalId, Record};
use super::journal_file::read_copies;
use super::log::Log;
use super::run::Run;
use super::run_store::{FOLDER, RunStore};
use super::tree::Tree;
use crate::base::error::{Error, Result, Tolerate};
use crate::base::text::count;
use crate::base::trace::HISTORY;
use crate::disk::frame::UNIT;
use crate::pool::membership::Stamp;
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
    let membership = pool.members.membership();
    let mirrors: Vec<AttachedDisk> =
        membership.mirrors.iter().filter_map(|&disk| pool.members.attached(disk)).collect();
    let sequences = list_journals(&mirrors, membership.stamp);

    // A newer journal without a head is a checkpoint that a crash cut short.
    for &sequence in sequences.iter().rev() {
        let id = JournalId { pool: pool.id, stamp: membership.stamp, sequence };
        let copies = read_copies(id, &mirrors);
        // It may hold commits, so an older journal must not stand in for it.
        if copies.iter().all(Option::is_none) {
            return Err(Error::io("the newest journal cannot be read from any disk; check the disks, and try again"));
        }
        let copies: Vec<_> = copies.into_iter().map(Option::unwrap_or_default).collect();
        let Readable { records, has_gap } = read_records(id, &copies);
        let head = match records.first() {
            Some(head) => head,
            None if has_gap => break,
            None => continue,
        };
        // Only the last record can be absent from a mirror because of a crash.
        let acknowledged = &records[..(records.len() - 1).max(usize::from(sequences.len() == 1))];
        for (attached, copy) in mirrors.iter().zip(&copies) {
            if acknowledged.iter().any(|record| id.record_at(copy, record.offset).is_none()) {
                attached.queue.count_damage(format_args!("{} lacks commits", id.name()));
            }
        }
        let Record::Head(listed) = postcard::from_bytes(head.payload)? else { break };
        let run_store = RunStore::new(pool);
        let runs: Vec<_> =
            listed.into_iter().map(|record| Run::open(&run_store, record, &membership.mirrors)).collect();
        let mut tree = Tree::new(Arc::clone(&run_store), runs.clone());
        for record in &records[1..] {
            match postcard::from_bytes(record.payload)? {
                Record::Changes(changes) => tree.replay(&changes),
                Record::Head(_) => return Err(Error::io("the journal has two heads")),
            }
        }
        let level = if records.len() > 1 { log::Level::Info } else { log::Level::Debug };
        log::log!(target: HISTORY, level, "replayed {} from {}", count(records.len() - 1, "commit"), id.name());
        return Ok(Recovered { log: Log::new(run_store, runs), tree, has_gap });
    }
    let holders: Vec<_> =
        membership.mirrors.iter().filter_map(|&disk| membership.member(disk)).map(ToString::to_string).collect();
    Err(Error::io(format!("no sound copy of the metadata is here; bring back one of {}", holders.join(", "))))
}

/// The sequence numbers of the epoch's journals that any mirror has.
fn list_journals(mirrors: &[AttachedDisk], stamp: Stamp) -> BTreeSet<u32> {
    let mut listings = Vec::new();
    for attached in mirrors {
        listings.push(attached.queue.probe(|disk| disk.list(FOLDER)));
    }
    let mut sequences = BTreeSet::new();
    for (attached, listing) in mirrors.iter().zip(listings) {
        let names = listing.wait().tolerate(format_args!("listing the metadata on disk {}", attached.id));
        sequences.extend(names.iter().flatten().filter_map(|name| JournalId::sequence_in(name, stamp)));
    }
    sequences
}

struct SoundRecord<'a> {
    offset: usize,
    payload: &'a [u8],
}

/// What the copies of a journal yield together.
struct Readable<'a> {
    /// Up to the first record that no copy has.
    records: Vec<SoundRecord<'a>>,
    /// A sound record lies beyond that one. An append starts only after the one before is durable,
    /// so this proves damage.
    has_gap: bool,
}

/// Takes each record from whichever copy has it.
fn read_records(id: JournalId, copies: &[Vec<u8>]) -> Readable<'_> {
    let at = |offset| copies.iter().find_map(|copy| id.record_at(copy, offset));
    let mut records = Vec::new();
    let mut offset = 0;
    while let Some((payload, next)) = at(offset) {
        records.push(SoundRecord { offset, payload });
        offset = next;
    }
    let longest = copies.iter().map(Vec::len).max().unwrap_or(0);
    Readable { records, has_gap: (offset..longest).step_by(UNIT).any(|later| at(later).is_some()) }
}
