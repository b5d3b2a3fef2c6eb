//! Work on whole segments behind users' reads: verifying, rebuilding, reading, and listing shards.

use super::attached::AttachedDisk;
use super::epoch::Epochs;
use super::fetch::{Fetcher, Purpose, Request};
use super::members::Members;
use super::membership::Member;
use super::read::Slice;
use super::segment::{Move, Piece, Segment, SegmentId, ShardSetId};
use super::survey;
use crate::base::error::{Result, Tolerate};
use crate::disk::frame::{STORED_UNIT, units_covering};
use crate::disk::{Access, Pending, Priority, store};
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Background calls move this much, so that a user's read waits for little more than one seek.
const CHUNK_UNITS: u64 = 64;

fn chunks(segment: &Segment) -> impl Iterator<Item = Range<u64>> {
    let units = segment.role_units();
    (0..units).step_by(CHUNK_UNITS as usize).map(move |start| start..units.min(start + CHUNK_UNITS))
}

pub(crate) struct Repairer {
    members: Arc<Members>,
    epochs: Arc<Epochs>,
    fetcher: Arc<Fetcher>,
}

pub(crate) struct Rebuilt {
    /// With the moves that succeeded.
    pub segment: Segment,
    pub shards_written: usize,
}

impl Repairer {
    pub(super) fn new(members: &Arc<Members>, epochs: &Arc<Epochs>, fetcher: &Arc<Fetcher>) -> Self {
        Self { members: Arc::clone(members), epochs: Arc::clone(epochs), fetcher: Arc::clone(fetcher) }
    }

    /// A segment in which a read has met damage.
    pub(crate) fn next_damaged(&self) -> Option<SegmentId> {
        self.fetcher.next_damaged()
    }

    pub(crate) fn forget_damage(&self, segment: SegmentId) {
        self.fetcher.forget_damage(segment);
    }

    /// The slots whose shard does not verify on the medium. Slots on absent disks are not judged.
    pub(crate) fn verify(&self, segment: &Segment) -> Vec<usize> {
        let mut pending = Vec::new();
        for (slot, &disk) in segment.record.disks.iter().enumerate() {
            let Some(attached) = self.members.attached(disk).filter(|_| !segment.record.missing.contains(&slot)) else {
                continue;
            };
            let spoilt = Arc::new(AtomicBool::new(false));
            let spans = segment.shape.roles[slot]
                .iter()
                .flat_map(|&role| chunks(segment).map(move |units| segment.span(self.members.pool_id(), role, units)));
            for (index, span) in spans.enumerate() {
                let spoilt = Arc::clone(&spoilt);
                let read = attached.queue.call(Priority::Background, Access::Read(span.stored_len()), move |disk| {
                    if index == 0 {
                        disk.forget(&span.name);
                    }
                    // One error settles it, and counts once against the disk.
                    if spoilt.load(Ordering::Relaxed) {
                        return Ok(());
                    }
                    let read = span.read(disk);
                    spoilt.store(read.is_err(), Ordering::Relaxed);
                    read.map(drop)
                });
                pending.push((slot, read));
            }
        }
        let damaged = |(slot, read): (usize, Pending<()>)| {
            read.wait().err().filter(|error| error.kind() != io::ErrorKind::TimedOut).map(|_| slot)
        };
        pending.into_iter().filter_map(damaged).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Counts an error on each readable disk whose label is not whole.
    pub(crate) fn verify_labels(&self) {
        let queues: Vec<_> = self.members.readable_disks().into_iter().map(|attached| attached.queue).collect();
        for (queue, found) in queues.iter().zip(survey::read_all(&queues)) {
            // A disk that has only just joined has no copies yet.
            if found.is_ok_and(|found| !found.is_whole()) && !self.epochs.is_due() {
                queue.count_damage("a label is missing or damaged");
            }
        }
    }

    /// The whole of some roles.
    fn read_roles(&self, segment: &Arc<Segment>, roles: &[usize]) -> Result<Vec<Vec<u8>>> {
        let requests: Vec<_> = chunks(segment)
            .map(|units| Request { segment: Arc::clone(segment), roles: roles.to_vec(), units })
            .collect();
        let mut whole = vec![Vec::new(); roles.len()];
        for chunk in self.fetcher.fetch(&requests, Purpose::Maintenance) {
            for (role, bytes) in whole.iter_mut().zip(chunk?) {
                role.extend(bytes);
            }
        }
        Ok(whole)
    }

    /// All the bytes that were written to a segment.
    pub(crate) fn read_segment(&self, segment: &Arc<Segment>) -> Result<Vec<u8>> {
        let roles = self.read_roles(segment, &(0..segment.shape.data_blocks()).collect::<Vec<_>>())?;
        let mut bytes = Vec::with_capacity(segment.record.len as usize);
        for piece in segment.pieces(0..segment.record.len)? {
            bytes.extend_from_slice(&roles[piece.role][piece.rows.start as usize..piece.rows.end as usize]);
        }
        Ok(bytes)
    }

    /// The pieces end to end, without counting as users' reads.
    pub(crate) fn read_quietly(&self, pieces: &[Piece]) -> Result<Vec<u8>> {
        let request = |piece: &Piece| Request {
            segment: Arc::clone(&piece.segment),
            roles: vec![piece.role],
            units: units_covering(&piece.rows),
        };
        let mut bytes = Vec::new();
        for (piece, roles) in
            pieces.iter().zip(self.fetcher.fetch(&pieces.iter().map(request).collect::<Vec<_>>(), Purpose::Maintenance))
        {
            bytes.extend_from_slice(&Slice::of_rows(
                Arc::new(roles?.remove(0)),
                units_covering(&piece.rows).start,
                &piece.rows,
            ));
        }
        Ok(bytes)
    }

    /// Writes slots durably to the given disks, copying what verifies and rebuilding the rest. The
    /// old shard stays until the new is whole.
    pub(crate) fn rebuild(&self, segment: &Arc<Segment>, moves: &[Move]) -> Result<Rebuilt> {
        let roles: Vec<usize> = moves.iter().flat_map(|step| segment.shape.roles[step.slot].iter().copied()).collect();
        let mut contents = roles.iter().zip(self.read_roles(&without_damaged(segment, moves), &roles)?);
        let membership = self.members.membership();
        let crowding_max = segment.record.crowding.max(membership.crowding(segment.record.disks.len()) as u32);
        let (mut rebuilt, mut written) = (Segment::clone(segment), 0);
        for &Move { slot, to: disk } in moves {
            let framed = contents
                .by_ref()
                .take(segment.shape.roles[slot].len())
                .map(|(&role, bytes)| segment.salt(self.members.pool_id(), role).frame(0, &bytes));
            let shard = framed.collect::<Vec<_>>().concat();
            let holder = segment.record.disks.iter().position(|&held| held == disk);
            assert!(holder.is_none_or(|held| held == slot), "a shard would be written over that of another slot");
            // An earlier move may have failed, and this one counted on the room that it made in a domain.
            let mut disks = rebuilt.record.disks.clone();
            disks[slot] = disk;
            let crowds =
                membership.crowding_of(&disks) > crowding_max.max(membership.crowding_of(&rebuilt.record.disks));
            if crowds && membership.member(segment.record.disks[slot]).is_some_and(Member::stays) {
                continue;
            }
            let Some(attached) = self.members.attached(disk) else { continue };
            let outcome = write_gently(&attached, &segment.record.shard_set.name(), shard);
            if outcome.tolerate(format_args!("segment {:x}, disk {disk}: rebuilding a shard", segment.id.0)).is_some() {
                written += 1;
                rebuilt.record.disks[slot] = disk;
                rebuilt.record.missing.retain(|&missing| missing != slot);
            }
        }
        rebuilt.record.crowding = membership.crowding_of(&rebuilt.record.disks);
        Ok(Rebuilt { segment: rebuilt, shards_written: written })
    }

    /// The folders of shards on a disk.
    pub(crate) fn shard_folders(attached: &AttachedDisk) -> Pending<Vec<u64>> {
        attached
            .queue
            .probe(|disk| Ok(disk.list("data")?.iter().filter_map(|name| u64::from_str_radix(name, 16).ok()).collect()))
    }

    /// The shards in one folder. Drafts that a crash left are deleted on the way, and so is the
    /// folder if it is empty and of an earlier mount. No repair may be under way.
    pub(crate) fn shards_in(&self, attached: &AttachedDisk, folder: u64) -> Pending<BTreeSet<ShardSetId>> {
        let finished = folder + 1 < ShardSetId(self.epochs.fresh_id()).folder();
        let marker = attached.marker();
        attached.queue.call(Priority::Background, Access::Probe, move |disk| {
            let path = format!("data/{folder:x}");
            let names = disk.list(&path)?;
            // An absent disk also lists nothing, and must not be taken for one that lost its shards.
            disk.len(&marker)?;
            let id = |name: &str| {
                u64::from_str_radix(name, 16).ok().map(ShardSetId).filter(|id| id.name() == format!("{path}/{name}"))
            };
            for draft in names.iter().filter_map(|name| id(name.strip_suffix(&store::draft_of(""))?)) {
                disk.remove(&store::draft_of(&draft.name())).tolerate("deleting a draft");
            }
            if names.is_empty() && finished {
                disk.remove(&path).tolerate("deleting an empty folder");
            }
            Ok(names.iter().filter_map(|name| id(name)).collect())
        })
    }
}

/// A slot that is rewritten where it is has been found bad, so it is read only as a last resort.
fn without_damaged(segment: &Segment, moves: &[Move]) -> Arc<Segment> {
    let mut source = segment.clone();
    for &Move { slot, to: disk } in moves {
        if segment.record.disks[slot] == disk && !segment.record.missing.contains(&slot) {
            source.record.missing.push(slot);
        }
    }
    Arc::new(source)
}

/// Replaces a file in steps small enough to let users' reads in between.
fn write_gently(attached: &AttachedDisk, name: &str, bytes: Vec<u8>) -> io::Result<()> {
    const STEP: usize = CHUNK_UNITS as usize * STORED_UNIT;
    let bytes = Arc::new(bytes);
    for start in (0..bytes.len()).step_by(STEP) {
        let (bytes, name, queue) = (Arc::clone(&bytes), name.to_owned(), Arc::clone(&attached.queue));
        let end = bytes.len().min(start + STEP);
        // The last step syncs all of them.
        let earlier = if end == bytes.len() { start } else { 0 };
        let step = attached.write_and_sync(Priority::Background, end - start, earlier, move |disk| {
            let draft = store::draft_of(&name);
            let write = || {
                if start == 0 {
                    store::begin(disk, &draft)?;
                }
                disk.append(&draft, start as u64, &bytes[start..end])?;
                if end == bytes.len() {
                    store::promote(disk, &name)?;
                    queue.measure_space(disk).tolerate("measuring a disk");
                }
                Ok(())
            };
            store::or_discard(disk, &draft, write())
        });
        step.wait()?;
    }
    Ok(())
}
