//! How many slots a stripe can lose. A proof gives a floor, and trying every pattern raises it.
//!
//! The enumeration stops after a fixed amount of work, not of time, so every machine reports the
//! same figure.

use super::Code;
use super::trial::Trial;

/// Roughly the edges visited. It comes to a few tenths of a second at most.
pub(super) const WORK_MAX: u64 = 12_000_000;

/// A pattern no larger than the ceiling is never fatal to this few data blocks: see `proven`.
pub(super) const HARMLESS_DATA_MAX: usize = 3;

/// With a block to a slot and a degree of 2 or more, the search sees under one pattern in this many.
const PRUNING_GAIN: u64 = 20;

/// How a tolerance is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Evidence {
    /// It follows from the degree, the girth and the number of MDS parities.
    Proven,
    /// A search through all patterns of that many losses found none fatal.
    Enumerated,
}

impl Evidence {
    pub fn name(self) -> &'static str {
        match self {
            Self::Proven => "proven",
            Self::Enumerated => "enumerated",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tolerance {
    pub losses: usize,
    pub evidence: Evidence,
    /// Whether some pattern of one more loss is known to be fatal.
    pub is_exact: bool,
    /// What the enumeration took, in the units of `WORK_MAX`.
    pub work: u64,
}

/// The tolerance of `code` when each of `slots` lists the roles that are lost together. The search
/// goes no higher than `enough`.
pub(super) fn measure(code: &Code, slots: &[Vec<usize>], enough: usize) -> Tolerance {
    let depth = slots.iter().map(Vec::len).max().unwrap_or(1);
    let (degree, mds) = (code.degree(), code.mds_parities());
    let mut losses = floor(code.data_blocks(), code.blocks(), degree, mds) / depth;
    let mut evidence = Evidence::Proven;
    let mut trial = Trial::new(code);
    let mut verdict = Some(true);
    while verdict == Some(true) && losses < enough && is_worth_trying(slots.len(), depth, degree, mds, losses + 1) {
        verdict = match depth {
            1 => trial.survives_blocks(losses + 1),
            _ => trial.survives_all(slots, losses + 1, &mut Vec::new()),
        };
        if verdict == Some(true) {
            (losses, evidence) = (losses + 1, Evidence::Enumerated);
        }
    }
    let is_exact = verdict == Some(false) || losses == ceiling(degree, mds);
    Tolerance { losses, evidence, is_exact, work: trial.work }
}

/// Whether a stripe might survive any `losses` of its `width` slots, of up to `depth` blocks each,
/// and the patterns are few enough to try.
pub(super) fn is_worth_trying(width: usize, depth: usize, degree: usize, mds: usize, losses: usize) -> bool {
    let work = combinations(width, losses).saturating_mul((losses * depth * degree) as u64);
    let pruning = if depth == 1 && degree > 1 { PRUNING_GAIN } else { 1 };
    losses <= ceiling(degree, mds) && work / pruning <= WORK_MAX
}

/// A number of lost blocks that a code of these sizes is proven to survive.
pub(super) fn floor(data: usize, blocks: usize, degree: usize, mds: usize) -> usize {
    // A single group is MDS, since a Cauchy matrix stays so under one row of ones.
    if data <= HARMLESS_DATA_MAX || blocks == data + 1 + mds { ceiling(degree, mds) } else { proven(degree, mds) }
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
/// ends in a nonzero XOR parity. And a Cauchy matrix leaves at most `w − 1` MDS parities zero, or
/// `w − 2` if all `w` blocks are under one XOR parity that is zero. So no stripe with `w ≤ 3` weighs
/// less than a single block with its parities.
pub(super) fn proven(degree: usize, mds: usize) -> usize {
    let weight = |w: usize| {
        // At degree 2, four blocks with no nonzero XOR parity form a rectangle and are equal. The
        // MDS parity labelled `a` is then a multiple of P′(a), where P has their labels as roots.
        // In characteristic 2, P′ is linear in a², so at most one MDS parity is zero. Either
        // way, one more block is nonzero than the general count says.
        let rectangle = usize::from((w, degree) == (4, 2) && mds >= 2);
        w + (w * degree).saturating_sub(w * w / 4 * 2) + (mds + 1).saturating_sub(w) + rectangle
    };
    let ceiling = ceiling(degree, mds);
    (HARMLESS_DATA_MAX + 1..=ceiling).map(|w| weight(w) - 1).fold(ceiling, usize::min)
}

/// `count` choose `chosen`, saturating.
pub(super) fn combinations(count: usize, chosen: usize) -> u64 {
    (0..chosen as u64)
        .try_fold(1_u64, |ways, taken| Some(ways.checked_mul((count as u64).saturating_sub(taken))? / (taken + 1)))
        .unwrap_or(u64::MAX)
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
        (0..slots.len()).all(|first| decodes_all(code, &slots[first + 1..], more - 1, &[lost, &slots[first]].concat()))
    }

    #[test]
    fn reported_tolerances_are_exactly_what_the_decoder_achieves() {
        let unfolded = [
            "groups:1x4",
            "groups:3x2",
            "grid:1x1x3",
            "grid:3x4",
            "grid:1x3",
            "grid:3x3@7",
            "grid:2x2x2",
            "zigzag:2,2",
            "balbuena:2",
        ];
        let unfolded = unfolded.into_iter().flat_map(|spec| (0..=3).map(move |mds| (spec, mds, 99)));
        let folded = [("quadrangle:2,4", 0, 24), ("quadrangle:2,4", 2, 10), ("grid:3x3", 1, 8), ("groups:2x3", 3, 4)];
        for (spec, mds, disks) in unfolded.chain(folded) {
            let Layout { code, fold, width, tolerance, tolerance_is_exact, .. } = layout(spec, mds, disks);
            let slots = fold::slots(&fold, width);
            assert!(tolerance_is_exact, "{spec} + {mds}");
            assert!(decodes_all(&code, &slots, tolerance, &[]), "{spec} + {mds}");
            assert!(!decodes_all(&code, &slots, tolerance + 1, &[]), "{spec} + {mds}");
        }
    }

    #[test]
    fn the_evidence_is_named() {
        for (spec, mds, expected) in [
            ("grid:3x3", 1, (3, Evidence::Proven, true)),
            ("grid:3x3", 3, (5, Evidence::Enumerated, true)),
            ("grid:20x20", 2, (4, Evidence::Proven, true)),
            ("grid:20x20", 3, (4, Evidence::Proven, false)),
        ] {
            let layout = layout(spec, mds, 1000);
            assert_eq!((layout.tolerance, layout.tolerance_evidence, layout.tolerance_is_exact), expected, "{spec}");
        }
    }

    #[test]
    fn the_proof_lies_between_the_simple_bounds() {
        for (degree, mds) in (1..12).flat_map(|degree| (0..12).map(move |mds| (degree, mds))) {
            assert!((degree.max(mds)..=ceiling(degree, mds)).contains(&proven(degree, mds)));
            if mds < degree || mds <= 2 {
                assert_eq!(proven(degree, mds), ceiling(degree, mds));
            }
        }
    }
}
