//! How many more losses the pool, or one segment, survives. It is worked out afresh each time.

use super::contents::Contents;
use super::members::Members;
use super::membership::{Member, Membership, count_by_domain};
use super::segment::Segment;
use crate::base::error::{Error, Kind, Result};
use crate::disk::Condition;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) struct Redundancy {
    members: Arc<Members>,
    contents: Arc<Contents>,
}

/// One kind of stripe, stored or to come.
#[derive(Clone, Copy)]
struct Exposure {
    tolerance: usize,
    /// The most of its slots in one domain.
    crowding: usize,
}

#[derive(Clone, Copy, Default)]
struct DomainCount {
    disks: usize,
    lost: usize,
}

impl Redundancy {
    pub(super) fn new(members: &Arc<Members>, contents: &Arc<Contents>) -> Self {
        Self { members: Arc::clone(members), contents: Arc::clone(contents) }
    }

    fn exposures(&self, membership: &Membership) -> Vec<Exposure> {
        let totals = self.contents.totals();
        let stored = totals
            .kinds
            .keys()
            .map(|kind| Exposure { tolerance: kind.tolerance as usize, crowding: kind.crowding as usize });
        let to_come = match self.contents.settings_if_read() {
            Some(settings) => {
                let layout = &settings.shape.layout;
                Exposure { tolerance: layout.tolerance, crowding: membership.crowding(layout.width) }
            }
            None => Exposure { tolerance: membership.tolerance as usize, crowding: 1 },
        };
        stored.chain([to_come]).collect()
    }

    pub(super) fn highest_tolerance(&self, membership: &Membership) -> usize {
        self.exposures(membership).iter().map(|exposure| exposure.tolerance).max().unwrap_or(0)
    }

    /// What is left of the tolerance of the worst kind of stripe when the disks that `is_lost` picks
    /// are gone. It is negative if data may be lost.
    pub(crate) fn margin(&self, is_lost: impl Fn(&Member, Option<Condition>) -> bool) -> i64 {
        self.members.inspect(|membership, condition| {
            let lost = membership.members.iter().filter(|member| is_lost(member, condition(member.id)));
            let lost_by_domain = count_by_domain(lost);
            let margin = |Exposure { tolerance, crowding }| {
                tolerance as i64 - lost_by_domain.iter().map(|&count| count.min(crowding) as i64).sum::<i64>()
            };
            self.exposures(membership).into_iter().map(margin).min().unwrap_or(0)
        })
    }

    /// How many more disks may become unreadable before the pool turns read-only.
    pub(crate) fn readable_margin(&self) -> i64 {
        self.margin(|_, condition| !condition.is_some_and(Condition::readable))
    }

    pub(super) fn writable_margin(&self) -> i64 {
        self.margin(|_, condition| !condition.is_some_and(Condition::writable))
    }

    /// Whether the members that are not written to could be mounted for writing without the rest.
    pub(crate) fn is_half(&self) -> bool {
        self.margin(|_, condition| condition.is_some_and(Condition::writable)) >= 0
    }

    /// How many whole failure domains may be lost on top of the disks that `is_lost` picks; nothing
    /// if the pool has no named domain.
    pub(crate) fn domain_margin(&self, is_lost: impl Fn(&Member, Option<Condition>) -> bool) -> Option<usize> {
        self.members.inspect(|membership, condition| {
            membership.members.iter().find(|member| member.domain.is_some())?;
            let mut domains = BTreeMap::<_, DomainCount>::new();
            for member in &membership.members {
                let domain = domains.entry(member.failure_domain()).or_default();
                domain.disks += 1;
                domain.lost += usize::from(is_lost(member, condition(member.id)));
            }
            let domains: Vec<_> = domains.into_values().collect();
            self.exposures(membership).into_iter().map(|exposure| survivable_domains(&domains, exposure)).min()
        })
    }

    /// A segment's tolerance, less its slots that cannot be read.
    pub(crate) fn losses_to_spare(&self, segment: &Segment) -> i64 {
        let record = &segment.record;
        let is_lost = |slot: &usize| {
            record.missing.contains(slot)
                || !self.members.condition(record.disks[*slot]).is_some_and(Condition::readable)
        };
        segment.shape.layout.tolerance as i64 - (0..record.disks.len()).filter(is_lost).count() as i64
    }

    /// Refuses to go on with more disks missing than the pool tolerates.
    pub(crate) fn require_tolerable(&self) -> Result<()> {
        if self.readable_margin() >= 0 {
            return Ok(());
        }
        Err(Error::new(
            Kind::ReadOnly,
            format!(
                "{}. That is more than the tolerance of {}. Bring them back, or mount with -o ro, which salvages what it can",
                self.members.describe_absentees(),
                self.margin(|_, _| false)
            ),
        ))
    }

    /// Why a write did not reach enough disks.
    pub(super) fn too_few_writable(&self) -> Error {
        if self.writable_margin() >= 0 {
            Error::new(Kind::NoSpace, "too many disks are full; free some space on them")
        } else {
            Error::io("more disks are missing or refuse writes than the pool tolerates")
        }
    }
}

fn survivable_domains(domains: &[DomainCount], Exposure { tolerance, crowding }: Exposure) -> usize {
    let mut losses: usize = domains.iter().map(|domain| domain.lost.min(crowding)).sum();
    let standing = domains.iter().filter(|domain| domain.lost < domain.disks);
    let mut costs: Vec<_> = standing.map(|domain| domain.disks.min(crowding) - domain.lost.min(crowding)).collect();
    costs.sort_unstable();
    let mut survived = 0;
    for cost in costs.into_iter().rev() {
        losses += cost;
        if losses > tolerance {
            break;
        }
        survived += 1;
    }
    survived
}
