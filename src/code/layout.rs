//! A code laid out over slots, where a slot is one disk's part of a stripe.

use std::cmp::Reverse;

use super::tolerance::{self, Evidence};
use super::{Code, Error, MDS_PARITIES_MAX, Spec, fold, parallel};

/// Rebuilding a block reads a whole line, so the default grid grows no further than this.
pub(super) const DEFAULT_SIDE_MAX: usize = 6;

/// The smallest grid, `grid:2x2`, has this many blocks.
const GRID_BLOCKS_MIN: usize = 8;

/// A code, the slot of each of its roles, and what that arrangement guarantees.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// The canonical spec. It is for people to read: the graph is never rebuilt from it.
    pub spec: String,
    pub code: Code,
    /// The slot of each role. Every slot holds at least one.
    pub fold: Vec<usize>,
    /// The number of slots.
    pub width: usize,
    /// Any this many slots can be lost. It is at least 1.
    pub tolerance: usize,
    pub tolerance_evidence: Evidence,
    /// Whether some pattern of one more loss is known to be fatal.
    pub tolerance_is_exact: bool,
    /// Any this many requests can be served with no slot used by two of them.
    pub parallel_reads: usize,
}

impl Layout {
    /// The layout for a pool of `disks` disks. The same arguments always give the same layout.
    ///
    /// With no spec, the default code for that many disks makes room for `mds`. With a spec but no
    /// `mds`, there is one MDS parity if a disk is free for it. A code with more blocks than there
    /// are disks is folded.
    pub fn choose(spec: Option<&Spec>, mds: Option<usize>, disks: usize) -> Result<Self, Error> {
        if let Some(mds) = mds.filter(|&mds| mds > MDS_PARITIES_MAX) {
            return Err(Error::TooManyMds { mds });
        }
        let Some(spec) = spec else {
            let mds = mds.unwrap_or(usize::from(disks >= 4));
            return Self::choose(Some(&default_spec(mds, disks)?), Some(mds), disks);
        };
        let plain = Code::new(spec, 0)?;
        let code = plain.with_mds(mds.unwrap_or(usize::from(plain.blocks() < disks)))?;
        Self::arrange(spec, code, disks)
    }

    /// Lays `code`, which `spec` names, over at most `disks` slots.
    pub(super) fn arrange(spec: &Spec, code: Code, disks: usize) -> Result<Self, Error> {
        let too_few_disks = || Error::TooFewDisks {
            spec: spec.to_string(),
            disks,
            unfolded: code.blocks(),
            repair_mds: repair_mds(&code, disks),
        };
        if disks < 2 {
            return Err(too_few_disks());
        }
        let width = disks.min(code.blocks());
        let is_folded = width < code.blocks();
        let fold = if is_folded { fold::fold(&code, width) } else { (0..width).collect() };
        let tolerance = tolerance::measure(&code, &fold::slots(&fold, width), usize::MAX);
        if tolerance.losses == 0 {
            return Err(too_few_disks());
        }
        let parallel_reads = if is_folded { parallel::measure(&code, &fold, width) } else { code.degree() + 1 };
        Ok(Self {
            spec: spec.to_string(),
            code,
            fold,
            width,
            tolerance: tolerance.losses,
            tolerance_evidence: tolerance.evidence,
            tolerance_is_exact: tolerance.is_exact,
            parallel_reads,
        })
    }

    /// The most blocks of a stripe in one slot: 1 unless the layout is folded.
    pub fn depth(&self) -> usize {
        fold::slots(&self.fold, self.width).iter().map(Vec::len).max().unwrap_or(0)
    }

    /// How many repair groups have a member in the slot of the block that they repair.
    pub fn clashing_groups(&self) -> usize {
        let clashes_of = |block: usize| {
            let clashes = |group: &&Vec<usize>| group.iter().any(|&role| self.fold[role] == self.fold[block]);
            self.code.repair_groups(block).iter().filter(clashes).count()
        };
        (0..self.code.data_blocks()).map(clashes_of).sum()
    }
}

/// A number of MDS parities with which `code` survives a loss on `disks` disks, while with one
/// fewer it does not. Each try is a new folding, hence the bisection.
fn repair_mds(code: &Code, disks: usize) -> Option<usize> {
    let survives = |mds| {
        code.with_mds(mds).is_ok_and(|code| {
            let slots = fold::slots(&fold::fold(&code, disks), disks);
            tolerance::measure(&code, &slots, 1).losses > 0
        })
    };
    let (mut failing, mut repair) = (code.mds_parities(), MDS_PARITIES_MAX);
    if disks < 2 || !survives(repair) {
        return None;
    }
    while repair - failing > 1 {
        let middle = failing.midpoint(repair);
        if survives(middle) {
            repair = middle;
        } else {
            failing = middle;
        }
    }
    Some(repair)
}

/// One group on up to 8 disks, and beyond that the two-axis grid with the best rate.
fn default_spec(mds: usize, disks: usize) -> Result<Spec, Error> {
    let room = disks.saturating_sub(mds);
    if room < 2 {
        return Err(Error::NoDefault { disks, mds });
    }
    if disks <= GRID_BLOCKS_MIN || room < GRID_BLOCKS_MIN {
        return format!("groups:1x{}", room - 1).parse();
    }
    let mut best = (0, Reverse(0), 0, 0);
    for columns in 2..=DEFAULT_SIDE_MAX {
        for rows in 2..=columns {
            let data = (rows * columns).min(room.saturating_sub(rows + columns));
            // With its last row empty, this would be a smaller grid under another name.
            if data > (rows - 1) * columns {
                let rate_millionths = data * 1_000_000 / (data + rows + columns + mds);
                best = best.max((rate_millionths, Reverse(columns), data, rows));
            }
        }
    }
    let (_, Reverse(columns), data, rows) = best;
    format!("grid:{rows}x{columns}@{data}").parse()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(spec: &str, mds: Option<usize>, disks: usize) -> Result<Layout, Error> {
        Layout::choose(Some(&spec.parse().unwrap()), mds, disks)
    }

    fn summary(layout: &Layout) -> (&str, usize, usize, usize, usize) {
        (&layout.spec, layout.code.mds_parities(), layout.width, layout.tolerance, layout.parallel_reads)
    }

    #[test]
    fn defaults_are_as_documented() {
        for (disks, mds, expected) in [
            (2, None, ("groups:1x1", 0, 2, 1, 2)),
            (3, None, ("groups:1x2", 0, 3, 1, 2)),
            (4, None, ("groups:1x2", 1, 4, 2, 2)),
            (8, None, ("groups:1x6", 1, 8, 2, 2)),
            (9, None, ("grid:2x2", 1, 9, 3, 3)),
            (12, None, ("grid:2x3", 1, 12, 3, 3)),
            (16, None, ("grid:3x3", 1, 16, 3, 3)),
            (24, None, ("grid:4x4@15", 1, 24, 3, 3)),
            (usize::MAX, None, ("grid:6x6", 1, 49, 3, 3)),
            (8, Some(0), ("groups:1x7", 0, 8, 1, 2)),
            (9, Some(2), ("groups:1x6", 2, 9, 3, 2)),
            (16, Some(2), ("grid:3x3@8", 2, 16, 4, 3)),
        ] {
            assert_eq!(summary(&Layout::choose(None, mds, disks).unwrap()), expected);
        }
    }

    #[test]
    fn every_disk_count_has_an_unfolded_default() {
        let mut rate_before = 0.0;
        for disks in 2..=120 {
            let layout = Layout::choose(None, None, disks).unwrap();
            assert!(layout.width <= disks && layout.fold.iter().copied().eq(0..layout.width));
            if disks >= 9 {
                assert!(layout.tolerance >= 3 && layout.code.rate() >= rate_before, "{disks} disks");
                rate_before = layout.code.rate();
            }
        }
        for (mds, disks) in [(None, 0), (None, 1), (Some(3), 4)] {
            assert!(matches!(Layout::choose(None, mds, disks), Err(Error::NoDefault { .. })));
        }
        assert!(matches!(Layout::choose(None, Some(usize::MAX), 9), Err(Error::TooManyMds { .. })));
    }

    #[test]
    fn a_spec_gets_an_mds_parity_only_if_a_disk_is_free() {
        for (disks, mds, width) in [(17, 1, 16), (16, 1, 16), (15, 0, 15), (14, 0, 14)] {
            let layout = choose("grid:3x3", None, disks).unwrap();
            assert_eq!((layout.code.mds_parities(), layout.width), (mds, width));
        }
    }

    #[test]
    fn the_largest_ordinary_code_survives_seven_losses() {
        let layout = choose("quadrangle:4,8", Some(2), 464).unwrap();
        assert_eq!(summary(&layout), ("quadrangle:4,8", 2, 464, 7, 6));
        assert_eq!(layout.code.field_bits(), 16);
    }

    #[test]
    fn folding_is_even_and_parts_blocks_from_their_repair_groups() {
        for (spec, disks) in [("quadrangle:2,4", 24), ("quadrangle:2,4", 16), ("grid:3x3", 8), ("quadrangle:4,8", 100)]
        {
            let layout = choose(spec, None, disks).unwrap();
            let shallowest = layout.code.blocks() / disks;
            let slots = fold::slots(&layout.fold, disks);
            assert!(slots.iter().all(|slot| (shallowest..=shallowest + 1).contains(&slot.len())));
            assert_eq!(layout.clashing_groups(), 0, "{spec} on {disks}");
            assert_eq!(layout.fold, choose(spec, None, disks).unwrap().fold);
        }
        assert!(choose("quadrangle:2,4", None, 5).unwrap().clashing_groups() > 0);
    }

    #[test]
    fn a_layout_that_survives_no_loss_is_refused_with_its_remedy() {
        for (spec, disks, blocks) in [("groups:2x6", 4, 14), ("grid:3x3", 2, 15), ("quadrangle:2,4", 2, 72)] {
            let error = choose(spec, None, disks).unwrap_err();
            let Error::TooFewDisks { repair_mds: Some(mds), .. } = error else { panic!("{error}") };
            let message = error.to_string();
            for part in ["too few disks", &format!("{blocks} disks unfolded"), &format!("--mds {mds}")] {
                assert!(message.contains(part), "{message}");
            }
            assert!(choose(spec, Some(mds), disks).is_ok());
            assert!(choose(spec, Some(mds - 1), disks).is_err());
        }
        for (spec, disks) in [("grid:3x3", 0), ("grid:3x3", 1), ("groups:2x100", 2)] {
            assert!(matches!(choose(spec, None, disks), Err(Error::TooFewDisks { repair_mds: None, .. })));
        }
    }
}
