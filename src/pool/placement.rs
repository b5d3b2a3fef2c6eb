//! Which disks a new segment goes to, and where a shard moves.

use super::contents::{Contents, Placement, Settings};
use super::members::Members;
use super::membership::{DiskId, Member, MemberState, Membership, crowding, first_fitting};
use super::segment::{Move, Segment};
use super::space::{Capacity, Share};
use crate::code::{self, Layout, Spec};
use crate::disk::Condition;
use crate::disk::frame::UNIT;
use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// The layout asked for, or the default for disks in domains of these sizes: the widest that
/// survives the loss of a domain, if any does.
pub(crate) fn choose_layout(
    spec: Option<&Spec>,
    mds: Option<usize>,
    domain_sizes: &[usize],
) -> Result<Layout, code::Error> {
    let disks = domain_sizes.iter().sum();
    let plain = Layout::choose(spec, mds, disks)?;
    let survives = |layout: &Layout| crowding(domain_sizes, layout.width) <= layout.tolerance;
    if spec.is_some() || survives(&plain) {
        return Ok(plain);
    }
    Ok((2..plain.width)
        .rev()
        .filter_map(|width| Layout::choose(None, mds, width).ok())
        .find(survives)
        .filter(|_| domain_sizes.len() > 1)
        .unwrap_or(plain))
}

/// Sound disks first, and among them the emptiest, which wastes the least on disks of mixed sizes.
fn preference(share: &Share<'_>) -> (Condition, Reverse<u64>) {
    (share.condition.unwrap_or(Condition::Hung), Reverse(share.free))
}

pub(crate) struct Placer {
    members: Arc<Members>,
    contents: Arc<Contents>,
    capacity: Capacity,
    /// Counts the segments placed, so that each is dealt out differently.
    turn: AtomicU64,
}

impl Placer {
    pub(super) fn new(members: &Arc<Members>, contents: &Arc<Contents>) -> Self {
        let capacity = Capacity::new(members, contents);
        Self { members: Arc::clone(members), contents: Arc::clone(contents), capacity, turn: 0.into() }
    }

    /// The disk of each slot. Absent disks are taken only where sound ones cannot keep the stripe
    /// spread over the domains; they catch up later.
    pub(super) fn place(&self, membership: &Membership, settings: &Settings) -> Vec<DiskId> {
        let width = settings.shape.layout.width;
        if settings.placement == Placement::Fixed {
            return membership.fixed_map(width);
        }
        let turn = self.turn.fetch_add(1, Ordering::Relaxed);
        let mut shares = self.capacity.shares(membership);
        // Segments placed before the disks have reported the last ones should still differ.
        let ties = turn as usize * width % shares.len().max(1);
        shares.rotate_left(ties);
        shares.sort_by_key(preference);
        let mut disks =
            first_fitting(shares.iter().map(|share| (share.id, share.domain)), width, membership.crowding(width));
        // Within a cycle of `width` segments every disk plays every slot once, and the step puts
        // the data of consecutive segments on different disks. Each cycle is shuffled anew, so
        // that a disk's repair groups fall on ever different neighbours.
        disks.sort_unstable();
        fastrand::Rng::with_seed(u64::from(membership.stamp.epoch) << 32 ^ (turn / width as u64)).shuffle(&mut disks);
        let coprime =
            |step: &usize| (2..=*step).all(|factor| !step.is_multiple_of(factor) || !width.is_multiple_of(factor));
        let step = (width.div_ceil(2)..).find(coprime).unwrap_or(1);
        let shift = (turn % width as u64) as usize * step % disks.len().max(1);
        disks.rotate_left(shift);
        disks
    }

    /// The best online disk for `slot` that crowds no domain, once the slots are on `disks`.
    ///
    /// All shards of a segment have one name. So a disk that a slot is only now leaving cannot take
    /// another: the old shard there is needed until the move is committed.
    fn destination<'a>(
        shares: &'a [Share<'a>],
        membership: &Membership,
        segment: &Segment,
        disks: &[DiskId],
        slot: usize,
        limit: usize,
    ) -> Option<&'a Share<'a>> {
        let others = || {
            disks.iter().enumerate().filter(|(other, _)| *other != slot).filter_map(|(_, &id)| membership.member(id))
        };
        let fits = |share: &&Share<'_>| {
            share.condition == Some(Condition::Online)
                && !disks.contains(&share.id)
                && !segment.record.disks.contains(&share.id)
                && others().filter(|member| member.failure_domain() == share.domain).count() < limit
        };
        shares.iter().filter(fits).min_by_key(|share| preference(share))
    }

    /// Where each slot that is missing, or on a leaving disk, can be written now.
    pub(crate) fn repair_moves(&self, segment: &Segment) -> Vec<Move> {
        let membership = self.members.membership();
        let mut disks = segment.record.disks.clone();
        let limit = membership.crowding(disks.len()).max(segment.record.crowding as usize);
        let online = |id| self.members.condition(id) == Some(Condition::Online);
        let mut moves = Vec::new();
        for slot in 0..disks.len() {
            let mut heir = membership.member(disks[slot]);
            for _ in 0..membership.members.len() {
                let Some(MemberState::ReplacedBy(next)) = heir.map(|member| member.state) else { break };
                heir = membership.member(next);
            }
            let target = match heir.filter(|member| member.stays()).map(|member| member.id) {
                Some(id) if id == disks[slot] => Some(id).filter(|_| segment.record.missing.contains(&slot)),
                Some(id) if !disks.contains(&id) && !segment.record.disks.contains(&id) => Some(id),
                _ => Self::destination(&self.capacity.shares(&membership), &membership, segment, &disks, slot, limit)
                    .map(|share| share.id),
            };
            if let Some(target) = target.filter(|&id| online(id)) {
                disks[slot] = target;
                moves.push(Move { slot, to: target });
            }
        }
        moves
    }

    /// Moves that spread a segment better over the domains, or even out the disks' free space.
    pub(crate) fn balancing_moves(&self, segment: &Segment) -> Vec<Move> {
        if self.contents.settings().placement == Placement::Fixed {
            return Vec::new();
        }
        let membership = self.members.membership();
        let shares = self.capacity.shares(&membership);
        let mut disks = segment.record.disks.clone();
        let limit = membership.crowding(disks.len());
        let source =
            |id| shares.iter().find(|share| share.id == id && share.condition.is_some_and(Condition::readable));
        let mut order: Vec<_> = (0..disks.len()).filter_map(|slot| Some((slot, source(disks[slot])?))).collect();
        order.sort_by_key(|(_, share)| share.free);
        let mut moves = Vec::new();
        for (slot, from) in order {
            let Some(to) = Self::destination(&shares, &membership, segment, &disks, slot, limit) else { continue };
            let neighbours = disks
                .iter()
                .filter(|&&id| membership.member(id).map(Member::failure_domain) == Some(from.domain))
                .count();
            // With less than what it really takes, a small shard would move back and forth for ever.
            let shard = segment.shard_len(slot).next_multiple_of(UNIT as u64);
            if to.free > shard + if neighbours > limit { shard } else { from.free + shard / 2 } {
                disks[slot] = to.id;
                moves.push(Move { slot, to: to.id });
            }
        }
        moves
    }
}
