//! How many slots a stripe can lose. A proof gives a floor, and trying every pattern raises it.
//!
//! The enumeration stops after a fixed amount of work, not of time, so every machine reports the
//! same figure.

use super::Code;
use super::bounds::{ceiling, floor};
use super::trial::{Trial, Verdict, WORK_MAX};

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
    let mut verdict = Verdict::Survives;
    while verdict == Verdict::Survives
        && losses < enough
        && is_worth_trying(slots.len(), depth, degree, mds, losses + 1)
    {
        verdict = match depth {
            1 => trial.survives_blocks(losses + 1),
            _ => trial.survives_all(slots, losses + 1, &mut Vec::new()),
        };
        if verdict == Verdict::Survives {
            losses += 1;
            evidence = Evidence::Enumerated;
        }
    }
    let is_exact = verdict == Verdict::Fatal || losses == ceiling(degree, mds);
    Tolerance { losses, evidence, is_exact, work: trial.work() }
}

/// Whether a stripe might survive any `losses` of its `width` slots, of up to `depth` blocks each,
/// and the patterns are few enough to try.
pub(super) fn is_worth_trying(width: usize, depth: usize, degree: usize, mds: usize, losses: usize) -> bool {
    let work = combinations(width, losses).saturating_mul((losses * depth * degree) as u64);
    let pruning = if depth == 1 && degree > 1 { PRUNING_GAIN } else { 1 };
    losses <= ceiling(degree, mds) && work / pruning <= WORK_MAX
}

/// `count` choose `chosen`, saturating.
pub(super) fn combinations(count: usize, chosen: usize) -> u64 {
    (0..chosen as u64)
        .try_fold(1_u64, |ways, taken| Some(ways.checked_mul((count as u64).saturating_sub(taken))? / (taken + 1)))
        .unwrap_or(u64::MAX)
}
