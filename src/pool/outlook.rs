//! What a layout would give on a pool's disks, so that a choice can be judged before it is made.

use super::contents::Placement;
use super::membership::{Membership, count_by_domain, crowding};
use super::space::Capacity;
use crate::base::text::{count, size};
use crate::code::Layout;

/// A difference in space of less than one part in this many is not worth a word.
const SPACE_NOISE: u64 = 200;

pub(crate) struct Outlook {
    name: String,
    tolerance: usize,
    /// Nothing if the pool has no named domain.
    domain_tolerance: Option<usize>,
    parallel_reads: usize,
    rebuild_reads: usize,
    usable_bytes: u64,
}

/// How many whole domains of these sizes may be lost, whichever they are.
pub(crate) fn domain_tolerance(layout: &Layout, domain_sizes: &[usize]) -> usize {
    let most = crowding(domain_sizes, layout.width);
    let mut slots: Vec<_> = domain_sizes.iter().map(|&size| size.min(most)).collect();
    slots.sort_unstable_by(|a, b| b.cmp(a));
    (1..=slots.len()).take_while(|&lost| slots[..lost].iter().sum::<usize>() <= layout.tolerance).count()
}

/// The flags that ask `create` or `reshape` for a layout.
pub(crate) fn flags(layout: &Layout) -> String {
    format!("--code {} --mds {}", layout.spec, layout.code.mds_parities())
}

impl Outlook {
    pub(crate) fn of(capacity: &Capacity, membership: &Membership, layout: &Layout, placement: Placement) -> Self {
        let has_domains = membership.staying().any(|member| member.domain.is_some());
        let folded = if layout.depth() > 1 { format!(", folded onto {} disks", layout.width) } else { String::new() };
        Self {
            name: format!("{} with {} MDS{folded}", layout.spec, layout.code.mds_parities()),
            tolerance: layout.tolerance,
            domain_tolerance: has_domains.then(|| domain_tolerance(layout, &count_by_domain(membership.staying()))),
            parallel_reads: layout.parallel_reads,
            rebuild_reads: layout.code.graph().widest_group(),
            usable_bytes: capacity.capacity_for(membership, layout, placement),
        }
    }

    fn holds_more_than(&self, other: &Self) -> bool {
        self.usable_bytes > other.usable_bytes + other.usable_bytes / SPACE_NOISE
    }

    /// What speaks against changing from this layout to `new`.
    pub(crate) fn drawbacks_of(&self, new: &Self) -> Vec<String> {
        let mut drawbacks = Vec::new();
        if new.tolerance < self.tolerance {
            drawbacks.push(format!(
                "this reshape lowers the tolerance from {} to {}",
                count(self.tolerance, "lost disk"),
                new.tolerance
            ));
        }
        if let (Some(before), Some(after)) = (self.domain_tolerance, new.domain_tolerance)
            && after < before
        {
            drawbacks
                .push(format!("this reshape lowers the tolerance from {} to {after}", count(before, "whole domain")));
        }
        let is_safer = new.tolerance > self.tolerance || new.domain_tolerance > self.domain_tolerance;
        let is_faster = new.parallel_reads > self.parallel_reads || new.rebuild_reads < self.rebuild_reads;
        if !is_safer && !is_faster && !new.holds_more_than(self) {
            drawbacks.push(format!(
                "this reshape rewrites all the data and gains nothing: no more tolerance ({} before, {} after), space or parallel reads",
                self.tolerance, new.tolerance
            ));
        }
        if self.holds_more_than(new) {
            let in_return = if is_safer { "" } else { ", and adds no tolerance" };
            drawbacks.push(format!(
                "this reshape lowers the usable space from {} to {}{in_return}",
                size(self.usable_bytes),
                size(new.usable_bytes)
            ));
        }
        drawbacks
    }
}

impl std::fmt::Display for Outlook {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            out,
            "{}: {} usable, survives {}",
            self.name,
            size(self.usable_bytes),
            count(self.tolerance, "lost disk")
        )?;
        if let Some(domains) = self.domain_tolerance {
            write!(out, " or {}", count(domains, "domain"))?;
        }
        write!(out, ", {} at once, {} to rebuild a block", count(self.parallel_reads, "read"), self.rebuild_reads)
    }
}
