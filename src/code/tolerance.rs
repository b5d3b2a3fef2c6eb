//! How many slots a stripe can lose. A proof gives a floor, and trying every pattern raises it.
//!
//! The enumeration stops after a fixed amount of work, not of time, so every machine reports the
//! same figure.

use super::Code;
use super::echelon::Echelon;
use super::field::Element;

/// Roughly the edges visited. It comes to about a tenth of a second.
const WORK_MAX: u64 = 12_000_000;

/// How a tolerance is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// It follows from the degree, the girth and the number of MDS parities.
    Proven,
    /// Every pattern of that many losses was tried.
    Enumerated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tolerance {
    pub losses: usize,
    pub evidence: Evidence,
    /// Whether some pattern of one more loss is known to be fatal.
    pub is_exact: bool,
}

/// The tolerance of `code` when each of `slots` lists the roles that are lost together. The search
/// goes no higher than `enough`.
pub(super) fn measure(code: &Code, slots: &[Vec<usize>], enough: usize) -> Tolerance {
    let depth = slots.iter().map(Vec::len).max().unwrap_or(1);
    let ceiling = ceiling(code.degree(), code.mds_parities()).min(slots.len() - 1);
    let mut losses = proven(code.degree(), code.mds_parities()) / depth;
    let mut evidence = Evidence::Proven;
    let mut trial = Trial::new(code);
    while losses < ceiling.min(enough) {
        let pattern_work = ((losses + 1) * depth * code.degree()) as u64;
        let work = combinations(slots.len(), losses + 1).saturating_mul(pattern_work);
        if work > WORK_MAX.saturating_sub(trial.work) {
            break;
        }
        match trial.survives_all(slots, losses + 1, &mut Vec::new()) {
            Some(true) => (losses, evidence) = (losses + 1, Evidence::Enumerated),
            Some(false) => {
                return Tolerance {
                    losses,
                    evidence,
                    is_exact: true,
                };
            }
            None => break,
        }
    }
    Tolerance {
        losses,
        evidence,
        is_exact: losses == ceiling,
    }
}

/// No code survives more lost blocks than this: one data block can go with all its parities.
pub(super) fn ceiling(degree: usize, mds: usize) -> usize {
    degree + mds
}

/// A number of lost blocks that every code of this degree survives.
///
/// A pattern is fatal when it covers a nonzero stripe, so this bounds the weight of one with `w`
/// nonzero data blocks. Those have `w · degree` edges or more. For each parity that covers several
/// of them, link one to each of the others: with girth 8 the links form no triangle, so by Mantel's
/// theorem there are at most `w² / 4`, and each accounts for at most two edges. Every other edge
/// ends in a nonzero XOR parity. And a Cauchy matrix leaves at most `w − 1` MDS parities zero.
fn proven(degree: usize, mds: usize) -> usize {
    let weight =
        |w: usize| w + (w * degree).saturating_sub(w * w / 4 * 2) + (mds + 1).saturating_sub(w);
    // Beyond this range the data blocks alone outweigh the case of a single one.
    (2..=ceiling(degree, mds))
        .map(weight)
        .fold(weight(1), usize::min)
        - 1
}

/// `count` choose `chosen`, saturating.
pub(super) fn combinations(count: usize, chosen: usize) -> u64 {
    (0..chosen as u64)
        .try_fold(1_u64, |ways, taken| {
            Some(ways.checked_mul((count as u64).saturating_sub(taken))? / (taken + 1))
        })
        .unwrap_or(u64::MAX)
}

/// Decides whether loss patterns can be decoded, without building recipes for them.
struct Trial<'a> {
    code: &'a Code,
    /// For each XOR equation, how many of its blocks are unknown.
    unknowns_in: Vec<u32>,
    stuck: Vec<usize>,
    work: u64,
}

impl<'a> Trial<'a> {
    fn new(code: &'a Code) -> Self {
        Self {
            code,
            unknowns_in: vec![0; code.xor_parities()],
            stuck: Vec::new(),
            work: 0,
        }
    }

    /// Whether `lost` can be decoded together with any `more` of `slots`. `None` is out of work.
    fn survives_all(
        &mut self,
        slots: &[Vec<usize>],
        more: usize,
        lost: &mut Vec<usize>,
    ) -> Option<bool> {
        if more == 0 {
            return self.survives(lost);
        }
        for first in 0..=slots.len() - more {
            lost.extend(&slots[first]);
            let verdict = self.survives_all(&slots[first + 1..], more - 1, lost);
            lost.truncate(lost.len() - slots[first].len());
            if verdict != Some(true) {
                return verdict;
            }
        }
        Some(true)
    }

    fn survives(&mut self, lost: &[usize]) -> Option<bool> {
        let data = self.code.data_blocks();
        if lost.len() > self.code.blocks() - data {
            return Some(false);
        }
        self.work += (lost.len() * self.code.degree()) as u64;
        self.peel(lost);
        if self.stuck.iter().all(|&role| role >= data) {
            return Some(true);
        }
        self.has_full_rank()
    }

    /// Leaves in `stuck` the lost roles that no chain of XOR equations reaches.
    fn peel(&mut self, lost: &[usize]) {
        let Self {
            code,
            unknowns_in,
            stuck,
            ..
        } = self;
        let graph = code.graph();
        stuck.clear();
        stuck.extend(lost);
        for &role in lost {
            graph
                .equations_of(role)
                .for_each(|parity| unknowns_in[parity] += 1);
        }
        let mut before = usize::MAX;
        while stuck.len() < before {
            before = stuck.len();
            stuck.retain(|&role| {
                let is_solved = graph
                    .equations_of(role)
                    .any(|parity| unknowns_in[parity] == 1);
                if is_solved {
                    graph
                        .equations_of(role)
                        .for_each(|parity| unknowns_in[parity] -= 1);
                }
                !is_solved
            });
        }
        for &role in stuck.iter() {
            graph
                .equations_of(role)
                .for_each(|parity| unknowns_in[parity] = 0);
        }
    }

    /// Whether the equations of the parities that are left determine the stuck data blocks.
    fn has_full_rank(&mut self) -> Option<bool> {
        let (code, graph) = (self.code, self.code.graph());
        let data = code.data_blocks();
        self.stuck.sort_unstable();
        let (unknowns, lost_parities) = self
            .stuck
            .split_at(self.stuck.partition_point(|&role| role < data));
        let is_left = |parity: usize| lost_parities.binary_search(&(data + parity)).is_err();

        let mut touched: Vec<usize> = unknowns
            .iter()
            .flat_map(|&block| graph.equations_of(block))
            .collect();
        touched.sort_unstable();
        touched.dedup();
        touched.extend(code.xor_parities()..code.blocks() - data);
        touched.retain(|&parity| is_left(parity));
        if touched.len() < unknowns.len() {
            return Some(false);
        }
        // Rows are mostly zeros and ones, which makes elimination far cheaper than its cube.
        let size = unknowns.len() as u64;
        self.work += touched.len() as u64 * size * (1 + size / 64);
        if self.work > WORK_MAX {
            return None;
        }

        let coefficient =
            |parity: usize, block: usize| match parity.checked_sub(code.xor_parities()) {
                Some(mds) => code.mds_rows()[mds][block],
                None => Element::from(graph.parities_of[block].contains(&parity)),
            };
        let mut echelon = Echelon::new(unknowns.len());
        Some(touched.into_iter().any(|parity| {
            echelon.insert(
                unknowns
                    .iter()
                    .map(|&block| coefficient(parity, block))
                    .collect(),
            );
            echelon.rank() == unknowns.len()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Layout, fold};

    fn layout(spec: &str, mds: usize, disks: usize) -> Layout {
        Layout::choose(Some(&spec.parse().unwrap()), Some(mds), disks).unwrap()
    }

    /// Asks the decoder itself, which shares neither the proof nor the trial.
    fn decodes_all(code: &Code, slots: &[Vec<usize>], more: usize, lost: &[usize]) -> bool {
        if more == 0 {
            let cost = |role| (!lost.contains(&role)).then_some(1);
            return lost.iter().all(|&role| code.recipe(role, &cost).is_some());
        }
        (0..slots.len()).all(|first| {
            decodes_all(
                code,
                &slots[first + 1..],
                more - 1,
                &[lost, &slots[first]].concat(),
            )
        })
    }

    #[test]
    fn reported_tolerances_are_exactly_what_the_decoder_achieves() {
        let unfolded = [
            "groups:1x4",
            "groups:3x2",
            "grid:1x3",
            "grid:3x3@7",
            "grid:2x2x2",
            "zigzag:2,2",
            "balbuena:2",
        ];
        let unfolded = unfolded
            .into_iter()
            .flat_map(|spec| (0..=3).map(move |mds| (spec, mds, 99)));
        let folded = [
            ("quadrangle:2,4", 0, 24),
            ("quadrangle:2,4", 2, 10),
            ("grid:3x3", 1, 8),
            ("groups:2x3", 3, 4),
        ];
        for (spec, mds, disks) in unfolded.chain(folded) {
            let Layout {
                code,
                fold,
                width,
                tolerance,
                tolerance_is_exact,
                ..
            } = layout(spec, mds, disks);
            let slots = fold::slots(&fold, width);
            assert!(tolerance_is_exact, "{spec} + {mds}");
            assert!(decodes_all(&code, &slots, tolerance, &[]), "{spec} + {mds}");
            assert!(
                !decodes_all(&code, &slots, tolerance + 1, &[]),
                "{spec} + {mds}"
            );
        }
    }

    #[test]
    fn the_evidence_is_named() {
        for (spec, mds, expected) in [
            ("grid:3x3", 1, (3, Evidence::Proven, true)),
            ("grid:3x3", 3, (5, Evidence::Enumerated, true)),
            ("grid:6x6", 2, (4, Evidence::Enumerated, true)),
            ("grid:20x20", 2, (3, Evidence::Proven, false)),
        ] {
            let layout = layout(spec, mds, 1000);
            assert_eq!(
                (
                    layout.tolerance,
                    layout.tolerance_evidence,
                    layout.tolerance_is_exact
                ),
                expected,
                "{spec}"
            );
        }
    }

    #[test]
    fn the_proof_lies_between_the_simple_bounds() {
        for (degree, mds) in (1..12).flat_map(|degree| (0..12).map(move |mds| (degree, mds))) {
            assert!((degree.max(mds)..=ceiling(degree, mds)).contains(&proven(degree, mds)));
        }
    }
}
