//! A code laid out over slots, where a slot is one disk's part of a stripe.

use super::defaults::default_spec;
use super::limits::MDS_PARITIES_MAX;
use super::tolerance::{self, Evidence};
use super::{Code, Error, Spec, fold, parallel};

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
            mending_mds: enough_mds(&code, disks),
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
fn enough_mds(code: &Code, disks: usize) -> Option<usize> {
    let survives = |mds| {
        code.with_mds(mds).is_ok_and(|code| {
            let slots = fold::slots(&fold::fold(&code, disks), disks);
            tolerance::measure(&code, &slots, 1).losses > 0
        })
    };
    let mut too_few = code.mds_parities();
    let mut enough = MDS_PARITIES_MAX;
    if disks < 2 || !survives(enough) {
        return None;
    }
    while enough - too_few > 1 {
        let middle = too_few.midpoint(enough);
        if survives(middle) {
            enough = middle;
        } else {
            too_few = middle;
        }
    }
    Some(enough)
}

#[cfg(test)]
mod tests;
