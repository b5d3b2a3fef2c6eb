//! The decoder. Every parity gives an equation, a weighted sum of blocks that is zero. A recipe is
//! a sum of equations in which the wanted block has weight 1 and every unreadable one weight 0.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::echelon::Echelon;
use super::field::{self, Element};
use super::{Code, Recipe};

impl Code {
    /// How to compute the block of role `wanted`, data or parity, from other blocks.
    ///
    /// `cost` gives `None` for a role that cannot be read, and otherwise the price of reading it:
    /// 0 suits a block that is already at hand. `wanted` itself is never a source.
    ///
    /// The answer is the cheapest XOR equation that is whole. Failing that it is a chain of XOR
    /// equations, and failing that a solution of the XOR and MDS equations together. `None` means
    /// that the readable blocks do not determine `wanted`, or that the code has no such role.
    ///
    /// ```
    /// use batchfs::code::Code;
    ///
    /// let code = Code::new(&"grid:3x3".parse()?, 1)?;
    /// // Block 3, in the centre block's row, is gone, so its column serves.
    /// let recipe = code.recipe(4, &|role| (role != 3).then_some(1)).expect("decodable");
    /// assert_eq!(recipe.sources(), [1, 7, 13]);
    /// assert!(recipe.is_xor());
    /// # Ok::<(), batchfs::code::Error>(())
    /// ```
    pub fn recipe(&self, wanted: usize, cost: &dyn Fn(usize) -> Option<u32>) -> Option<Recipe> {
        if wanted >= self.blocks() {
            return None;
        }
        let graph = self.graph();
        let others = |parity| graph.equation(parity).filter(|&role| role != wanted);
        let price = |parity| others(parity).map(|role| cost(role).map(u64::from)).sum::<Option<u64>>();
        let whole = |parity| Some(Solution { price: price(parity)?, role: wanted, parity });
        if let Some(cheapest) = graph.equations_of(wanted).filter_map(whole).min() {
            return Some(Recipe::xor_of(others(cheapest.parity).collect()));
        }

        let cost_of_other = |role| {
            if role == wanted { None } else { cost(role).map(u64::from) }
        };
        let costs: Vec<Option<u64>> = (0..self.blocks()).map(cost_of_other).collect();
        let weights = peel(self, wanted, costs.clone()).or_else(|| eliminate(self, wanted, &costs))?;
        let sources: Vec<usize> = (0..self.blocks()).filter(|&role| role != wanted && weights[role] != 0).collect();
        assert_eq!(weights[wanted], 1, "the equations do not add up to the wanted block");
        assert!(sources.iter().all(|&role| costs[role].is_some()), "a recipe needs an unreadable block");
        let weights: Vec<Element> = sources.iter().map(|&role| weights[role]).collect();
        Some(Recipe::weighted(sources, self.field(), &weights))
    }
}

/// The XOR equation of `parity` gives `role` at this price. The cheapest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Solution {
    price: u64,
    role: usize,
    parity: usize,
}

/// One block of an equation.
struct Term {
    role: usize,
    weight: Element,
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
        Some(Reverse(Solution { price, role, parity }))
    };
    let mut ready: BinaryHeap<_> = (0..code.xor_parities()).filter_map(|parity| solvable(parity, &costs)).collect();
    let mut solved = Vec::new();
    while costs[wanted].is_none() {
        let Reverse(solution) = ready.pop()?;
        let Solution { price, role, .. } = solution;
        if costs[role].is_none() {
            costs[role] = Some(price);
            solved.push(solution);
            ready.extend(graph.equations_of(role).filter_map(|parity| solvable(parity, &costs)));
        }
    }

    // Going backwards, each equation cancels its own unknown and brings in only earlier ones.
    let mut weights = vec![0; code.blocks()];
    for Solution { role, parity, .. } in solved.into_iter().rev() {
        if role == wanted || weights[role] != 0 {
            for member in graph.equation(parity) {
                weights[member] ^= 1;
            }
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
        .filter(|&parity| terms(code, parity).any(|term| columns[term.role].is_some()))
        .collect();
    // XOR equations go first, so that an MDS parity is used only when nothing else will do.
    parities.sort_by_cached_key(|&parity| {
        let price: u64 = terms(code, parity).filter_map(|term| costs[term.role]).sum();
        (parity >= data + code.xor_parities(), price)
    });

    let mut echelon = Echelon::new(unknowns);
    for (index, &parity) in parities.iter().enumerate() {
        let mut row = vec![0; unknowns + parities.len()];
        for Term { role, weight } in terms(code, parity) {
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
        for Term { role, weight } in terms(code, parity) {
            weights[role] ^= field::multiply(factor, weight);
        }
    }
    Some(weights)
}

/// The terms of the equation of the parity whose role is `parity`.
fn terms(code: &Code, parity: usize) -> impl Iterator<Item = Term> {
    let index = parity - code.data_blocks();
    let (members, coefficients): (&[usize], &[Element]) = match index.checked_sub(code.xor_parities()) {
        None => (&code.graph().members_of()[index], &[]),
        Some(mds) => (&[], &code.mds_rows()[mds]),
    };
    let members = members.iter().map(|&role| Term { role, weight: 1 });
    let weighted = coefficients.iter().enumerate().map(|(role, &weight)| Term { role, weight });
    members.chain(weighted).chain([Term { role: parity, weight: 1 }])
}
