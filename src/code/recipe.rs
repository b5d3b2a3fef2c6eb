//! The decoder. Every parity gives an equation, a weighted sum of blocks that is zero. A recipe is
//! a sum of equations in which the wanted block has weight 1 and every unreadable one weight 0.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::echelon::Echelon;
use super::field::{self, Element};
use super::kernel::{self, WeightedSum};
use super::{Code, assert_lengths};

/// How to compute one block of a stripe from others. [`Code::recipe`] makes one, and it serves for
/// every stripe of that code.
#[derive(Clone, Debug)]
pub struct Recipe {
    sources: Vec<usize>,
    /// The weight of each source, unless all are 1.
    weights: Option<WeightedSum>,
}

impl Recipe {
    /// The roles to read, in rising order. There is at least one.
    pub fn sources(&self) -> &[usize] {
        &self.sources
    }

    /// Whether the block is the plain XOR of its sources.
    pub fn is_xor(&self) -> bool {
        self.weights.is_none()
    }

    /// Overwrites `out` with the wanted block, given the blocks of [`sources`](Self::sources) in
    /// that order.
    ///
    /// # Panics
    ///
    /// If the number of sources is wrong, if any differs in length from `out`, or if that length is
    /// odd and the recipe multiplies in GF(2¹⁶).
    pub fn apply(&self, sources: &[&[u8]], out: &mut [u8]) {
        assert_eq!(sources.len(), self.sources.len(), "wrong number of sources");
        assert_lengths(sources.iter().copied(), out.len());
        match &self.weights {
            None => kernel::xor(sources, out),
            Some(sum) => sum.apply(sources, out),
        }
    }

    pub(super) fn find(code: &Code, wanted: usize, cost: &dyn Fn(usize) -> Option<u32>) -> Option<Self> {
        if wanted >= code.blocks() {
            return None;
        }
        let graph = code.graph();
        let others = |parity| graph.equation(parity).filter(|&role| role != wanted);
        let price = |parity| others(parity).map(|role| cost(role).map(u64::from)).sum::<Option<u64>>();
        let whole = graph.equations_of(wanted).filter_map(|parity| Some((price(parity)?, parity)));
        if let Some((_, parity)) = whole.min() {
            return Some(Self { sources: others(parity).collect(), weights: None });
        }

        let cost_of_other = |role| {
            if role == wanted { None } else { cost(role).map(u64::from) }
        };
        let costs: Vec<Option<u64>> = (0..code.blocks()).map(cost_of_other).collect();
        let weights = peel(code, wanted, costs.clone()).or_else(|| eliminate(code, wanted, &costs))?;
        let (sources, weights): (Vec<usize>, Vec<Element>) =
            weights.into_iter().enumerate().filter(|&(role, weight)| role != wanted && weight != 0).unzip();
        let is_xor = weights.iter().all(|&weight| weight == 1);
        Some(Self { sources, weights: (!is_xor).then(|| WeightedSum::new(code.field(), &weights)) })
    }
}

/// Solves XOR equations that have one unknown left, cheapest first, until `wanted` is known.
/// Returns the weight of each role in the sum of the equations that led to it.
fn peel(code: &Code, wanted: usize, mut costs: Vec<Option<u64>>) -> Option<Vec<Element>> {
    let graph = code.graph();
    let solvable = |parity: usize, costs: &[Option<u64>]| {
        let mut unknowns = graph.equation(parity).filter(|&role| costs[role].is_none());
        let (Some(role), None) = (unknowns.next(), unknowns.next()) else {
            return None;
        };
        let price = graph.equation(parity).filter_map(|role| costs[role]).fold(0, u64::saturating_add);
        Some(Reverse((price, role, parity)))
    };
    let mut ready: BinaryHeap<_> = (0..code.xor_parities()).filter_map(|parity| solvable(parity, &costs)).collect();
    let mut solved = Vec::new();
    while costs[wanted].is_none() {
        let Reverse((price, role, parity)) = ready.pop()?;
        if costs[role].is_none() {
            costs[role] = Some(price);
            solved.push((role, parity));
            ready.extend(graph.equations_of(role).filter_map(|parity| solvable(parity, &costs)));
        }
    }

    // Going backwards, each equation cancels its own unknown and brings in only earlier ones.
    let mut weights = vec![0; code.blocks()];
    for (role, parity) in solved.into_iter().rev() {
        if role == wanted || weights[role] != 0 {
            graph.equation(parity).for_each(|member| weights[member] ^= 1);
        }
    }
    Some(weights)
}

/// Solves the XOR and MDS equations together. Returns the weight of each role, as `peel` does.
fn eliminate(code: &Code, wanted: usize, costs: &[Option<u64>]) -> Option<Vec<Element>> {
    let data = code.data_blocks();
    let mut columns = vec![None; code.blocks()];
    let mut unknowns = 0;
    for role in (0..code.blocks()).filter(|&role| role == wanted || (role < data && costs[role].is_none())) {
        columns[role] = Some(unknowns);
        unknowns += 1;
    }

    // A lost parity is in no equation but its own, which therefore says nothing about the rest.
    let mut parities: Vec<usize> = (data..code.blocks())
        .filter(|&parity| parity == wanted || costs[parity].is_some())
        .filter(|&parity| terms(code, parity).any(|(role, _)| columns[role].is_some()))
        .collect();
    // XOR equations go first, so that an MDS parity is used only when nothing else will do.
    parities.sort_by_cached_key(|&parity| {
        let price: u64 = terms(code, parity).filter_map(|(role, _)| costs[role]).sum();
        (parity >= data + code.xor_parities(), price)
    });

    let mut echelon = Echelon::new(unknowns);
    for (index, &parity) in parities.iter().enumerate() {
        let mut row = vec![0; unknowns + parities.len()];
        for (role, weight) in terms(code, parity) {
            if let Some(column) = columns[role] {
                row[column] = weight;
            }
        }
        row[unknowns + index] = 1;
        echelon.insert(row);
        if echelon.rank() == unknowns {
            break;
        }
    }
    let mut target = vec![0; unknowns + parities.len()];
    target[columns[wanted]?] = 1;
    if echelon.reduce(&mut target).is_some() {
        return None;
    }

    let mut weights = vec![0; code.blocks()];
    for (&parity, &factor) in parities.iter().zip(&target[unknowns..]) {
        for (role, weight) in terms(code, parity) {
            weights[role] ^= field::multiply(factor, weight);
        }
    }
    Some(weights)
}

/// The roles and weights in the equation of the parity whose role is `parity`.
fn terms(code: &Code, parity: usize) -> impl Iterator<Item = (usize, Element)> {
    let index = parity - code.data_blocks();
    let (members, coefficients): (&[usize], &[Element]) = match index.checked_sub(code.xor_parities()) {
        None => (&code.graph().members_of[index], &[]),
        Some(mds) => (&[], &code.mds_rows()[mds]),
    };
    let members = members.iter().map(|&block| (block, 1));
    members.chain(coefficients.iter().copied().enumerate()).chain([(parity, 1)])
}
