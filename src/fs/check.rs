//! Checking a filesystem without changing it, and naming the files that are damaged.

use super::extent::Extent;
use super::maintenance::jobs::Outcome;
use super::schema::{Counters, Ino, Inode, Link, Named, Table};
use super::{Fs, State};
use crate::base::error::Result;
use crate::base::text::printable;
use crate::disk::Condition;
use crate::meta::Key;
use crate::pool::{Segment, SegmentId, Totals};
use serde::de::DeserializeOwned;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

const LISTED_MAX: usize = 1000;

#[derive(Debug, Default)]
pub(crate) struct Verdict {
    pub inodes: u64,
    pub checked_bytes: u64,
    /// Shards on present disks that are damaged or yet to be written.
    pub bad_shards: u64,
    /// Damaged copies of labels, journals and runs.
    pub bad_copies: u64,
    pub damaged_files: Vec<String>,
    /// Records that contradict each other, or cannot be read.
    pub inconsistencies: Vec<String>,
}

impl State {
    fn each<T: DeserializeOwned>(&self, table: Table, mut visit: impl FnMut(Key, T) -> Result<()>) -> Result<()> {
        self.tree
            .scan(table.starting(0), |key, bytes| visit(key, postcard::from_bytes(bytes)?).map(ControlFlow::Continue))
    }

    /// Every name leads to an inode of its type, and every inode has as many names as it says.
    fn check_names(&self, complain: &mut impl FnMut(String)) -> Result<u64> {
        // A name adds its inode's fingerprint and a link takes it away, so no table of counts is needed.
        let fingerprint = |ino: u64| siphasher::sip::SipHasher13::new().hash(&ino.to_le_bytes());
        let mut balance = fingerprint(Ino::ROOT.0);
        self.each(Table::Entry, |key, entry: Named<Link>| {
            balance = balance.wrapping_add(fingerprint(entry.value.ino.0));
            let agrees = |inode: Inode| {
                Link::to(entry.value.ino, &inode) == entry.value && (!inode.is_directory() || inode.parent == key.1)
            };
            if !self.tree.get(entry.value.ino.key())?.is_some_and(agrees)
                || self.entry(Ino(key.1), &entry.name)?.key != key
                || self.directory(Ino(key.1)).is_err()
            {
                complain(format!(
                    "the entry {} of directory {} does not match its inode",
                    printable(&entry.name),
                    key.1
                ));
            }
            Ok(())
        })?;
        let mut inodes = 0;
        self.each(Table::Inode, |key, inode: Inode| {
            inodes += 1;
            let names = if inode.is_directory() { inode.links.min(1) } else { inode.links };
            balance = balance.wrapping_sub(fingerprint(key.1).wrapping_mul(names.into()));
            if (inode.links == 0) != self.tree.get::<()>(Table::Orphan.key(key.1, 0))?.is_some() {
                complain(format!("inode {} and the list of orphans disagree", key.1));
            }
            if !self.contents_agree(Ino(key.1), &inode)? {
                complain(format!("the size or link count of inode {} does not match its contents", key.1));
            }
            Ok(())
        })?;
        if balance != 0 {
            complain("the link counts do not match the names".into());
        }
        Ok(inodes)
    }

    fn contents_agree(&self, ino: Ino, inode: &Inode) -> Result<bool> {
        if inode.is_directory() {
            let (mut entries, mut links) = (0, 2);
            self.tree.scan(Table::Entry.under(ino.0), |_, bytes| {
                entries += 1;
                links += u32::from(postcard::from_bytes::<Named<Link>>(bytes)?.value.is_directory());
                Ok(ControlFlow::Continue(()))
            })?;
            return Ok(entries == inode.size && (inode.links == links || (inode.links, entries) == (0, 0)));
        }
        let trimmed = self.trim_of(ino)?.unwrap_or(0..0);
        let (mut stored, mut end, mut sound) = (0, 0, true);
        self.scan_extents(ino, &(0..u64::MAX), |extent| {
            let is_being_cut = trimmed.end == u64::MAX && extent.start.max(inode.size) >= trimmed.start;
            sound &= extent.start >= end && (extent.end() <= inode.size || is_being_cut);
            (stored, end) = (stored + extent.len, extent.end());
            true
        })?;
        Ok(sound && stored == inode.stored)
    }

    /// Reservations are holes of files that exist, and add up to their sums.
    fn check_reservations(&self, complain: &mut impl FnMut(String)) -> Result<()> {
        let (mut said, mut total) = (0, 0);
        self.each(Table::Reservation, |Key(_, ino, end, _), number: u64| {
            let ino = Ino(ino);
            let sound = if end == 0 {
                said += number;
                let ranges = self.reservations(ino, &(0..u64::MAX), usize::MAX)?;
                self.inode(ino).is_ok() && ranges.iter().map(|range| range.end - range.start).sum::<u64>() == number
            } else {
                total += end.saturating_sub(number);
                number < end && self.extents(ino, &(number..end), 1)?.is_empty()
            };
            if !sound {
                complain(format!("the reservations of inode {} do not match its contents", ino.0));
            }
            Ok(())
        })?;
        if said != total || total != self.reserved_bytes()? {
            complain("the total of reservations is out of step".into());
        }
        Ok(())
    }

    /// Every extent lies in a segment that lists it, and the sums are what they are said to be.
    fn check_space(&self, complain: &mut impl FnMut(String)) -> Result<u64> {
        let mut mapped = 0;
        self.each(Table::Extent, |key, record| {
            let extent = Extent::parse(key, record)?;
            mapped += extent.len;
            let buffered = self.buffers.get(extent.segment).map(|buffer| buffer.bytes().len() as u64);
            let len = self.segment(extent.segment)?.map(|segment| segment.record.len).or(buffered);
            if len < Some(extent.in_segment().end)
                || self.tree.get::<()>(extent.owner_key())?.is_none()
                || self.inode(extent.ino).is_err()
            {
                complain(format!("an extent of inode {} does not match segment {:x}", key.1, extent.segment.0));
            }
            Ok(())
        })?;
        let mut used = 0;
        self.each(Table::Usage, |key, bytes: u64| {
            used += bytes;
            if self.owners(SegmentId(key.1))?.iter().map(|extent| extent.len).sum::<u64>() != bytes {
                complain(format!("the usage of segment {:x} does not match its extents", key.1));
            }
            Ok(())
        })?;
        if used != mapped {
            complain(format!("extents map {mapped} bytes and segments count {used}"));
        }
        Ok(used)
    }
}

impl Fs {
    /// Reads all metadata and every shard. `progress` is told the bytes done and the total.
    pub(crate) fn check(&self, mut progress: impl FnMut(u64, u64)) -> Verdict {
        let mut verdict = Verdict::default();
        let mut inconsistencies = Vec::new();
        let mut complain =
            |complaint| inconsistencies.extend((inconsistencies.len() < LISTED_MAX).then_some(complaint));
        if self.has_gap {
            complain("a commit is damaged in every copy of the journal".into());
        }
        let state = self.state.read();
        let at_opening: u64 = self.pool.attached_disks().iter().map(|attached| attached.queue.errors().checksum).sum();
        verdict.bad_copies = at_opening.max(state.tree.verifier()() as u64);
        let structure = || -> Result<_> {
            let (inodes, live_bytes) = (state.check_names(&mut complain)?, state.check_space(&mut complain)?);
            state.check_reservations(&mut complain)?;
            let counters = state.counters()?;
            if counters != (Counters { inodes, live_bytes, ..counters }) {
                complain("the totals of inodes and bytes are out of step".into());
            }
            Ok(inodes)
        };
        let inodes = { structure }();
        drop(state);
        let outcome = inodes.map(|inodes| verdict.inodes = inodes).and(self.check_segments(
            &mut verdict,
            &mut complain,
            &mut progress,
        ));
        outcome.unwrap_or_else(|error| complain(error.to_string()));
        Verdict { inconsistencies, ..verdict }
    }

    /// What a scrub can do for a pool that must not be written: verify, and name the damaged files.
    pub(crate) fn scrub_without_writing(&self) -> Option<Outcome> {
        if !self.is_halted() {
            return None;
        }
        let (mut verdict, mut unfinished) = (Verdict::default(), Vec::new());
        let failure =
            self.check_segments(&mut verdict, &mut |complaint| unfinished.push(complaint), &mut |_, _| ()).err();
        unfinished.extend(failure.map(|error| error.to_string()));
        if !self.pool.absentees().is_empty() {
            unfinished.push(self.pool.describe_absentees());
        }
        if verdict.bad_shards > 0 || !unfinished.is_empty() {
            let why = if self.is_dormant() { "only half of the pool is here" } else { "the pool is read-only" };
            unfinished.push(format!("{why}, so nothing was repaired"));
        }
        Some(Outcome {
            checked_bytes: verdict.checked_bytes,
            shards: 0,
            damaged_files: verdict.damaged_files,
            unfinished,
        })
    }

    fn check_segments(
        &self,
        verdict: &mut Verdict,
        complain: &mut impl FnMut(String),
        progress: &mut impl FnMut(u64, u64),
    ) -> Result<()> {
        let (mut totals, mut damaged) = (Totals::default(), BTreeSet::new());
        let (membership, total) = (self.pool.membership(), self.pool.totals().stored_bytes());
        self.each_segment(0, |segment| {
            totals.add(segment);
            let record = &segment.record;
            let distinct =
                record.disks.iter().filter(|&&disk| membership.member(disk).is_some()).collect::<BTreeSet<_>>().len();
            if distinct != record.disks.len() || self.state.read().tree.get(record.shard_set.key())? != Some(segment.id)
            {
                complain(format!("the record of segment {:x} does not match the pool", segment.id.0));
            }
            let present = |slot: &usize| self.pool.condition(record.disks[*slot]).is_some_and(Condition::readable);
            let bad = self.pool.verify(segment).len() + record.missing.iter().filter(|slot| present(slot)).count();
            verdict.bad_shards += bad as u64;
            if bad + (0..record.disks.len()).filter(|slot| !present(slot)).count() > segment.shape.layout.tolerance {
                damaged.extend(self.damaged_in(segment)?);
            }
            verdict.checked_bytes += record.len;
            progress(verdict.checked_bytes, total);
            Ok(true)
        })?;
        if totals != *self.pool.totals() {
            complain("the totals of segments are out of step".into());
        }
        verdict.damaged_files = self.paths_of(&damaged)?;
        Ok(())
    }

    /// The files that have bytes in a segment which cannot be decoded.
    pub(super) fn damaged_in(&self, segment: &Arc<Segment>) -> Result<BTreeSet<Ino>> {
        let extents = self.state.read().owners(segment.id)?;
        let mut damaged = BTreeSet::new();
        if self.pool.read_segment(segment).is_err() {
            for extent in extents {
                if !damaged.contains(&extent.ino)
                    && self.pool.read_quietly(&segment.pieces(extent.in_segment())?).is_err()
                {
                    damaged.insert(extent.ino);
                }
            }
        }
        Ok(damaged)
    }

    /// Every path of each inode. Inodes do not record their names, so each level up costs a scan.
    pub(super) fn paths_of(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
        let mut names = BTreeMap::<Ino, Vec<(Ino, Vec<u8>)>>::new();
        let mut wanted = inodes.clone();
        while !wanted.is_empty() {
            let mut parents = BTreeSet::new();
            let mut range = Table::Entry.starting(0);
            loop {
                let page = self.state.read().tree.list::<Named<Link>>(range.clone(), 16 * super::catalog::PAGE)?;
                let Some((last, _)) = page.last() else { break };
                range = Key(last.0, last.1, last.2, 1)..=*range.end();
                for (key, entry) in page.into_iter().filter(|(_, entry)| wanted.contains(&entry.value.ino)) {
                    names.entry(entry.value.ino).or_default().push((Ino(key.1), entry.name));
                    parents.insert(Ino(key.1));
                }
            }
            wanted = parents.into_iter().filter(|parent| *parent != Ino::ROOT && !names.contains_key(parent)).collect();
        }
        let path = |link: &(Ino, Vec<u8>)| {
            let chain = std::iter::successors(Some(link), |(parent, _)| names.get(parent)?.first()).take(names.len());
            chain.fold(String::new(), |below, (_, name)| format!("/{}{below}", printable(name)))
        };
        let mut paths: Vec<_> = inodes.iter().filter_map(|ino| names.get(ino)).flatten().map(path).collect();
        paths.sort();
        Ok(paths)
    }
}
