//! Searches for a loss pattern that cannot be decoded, without building recipes.

use super::Code;
use super::echelon::Echelon;
use super::field::Element;
use super::tolerance::{HARMLESS_DATA_MAX, WORK_MAX, ceiling};

/// Each search gives `None` once the work of all of them together is past the limit.
pub(super) struct Trial<'a> {
    code: &'a Code,
    /// For each XOR equation, how many of its blocks are unknown.
    unknowns_in: Vec<u32>,
    stuck: Vec<usize>,
    pub work: u64,
}

/// A pattern of single blocks, as it is being extended.
struct Walk {
    lost: Vec<usize>,
    /// For each XOR equation, how many of its blocks are lost.
    lost_in: Vec<u32>,
    /// Roles that are lost, or whose extensions have all been seen. No pattern comes up twice.
    is_tried: Vec<bool>,
    degree_max: usize,
}

impl<'a> Trial<'a> {
    pub fn new(code: &'a Code) -> Self {
        Self { code, unknowns_in: vec![0; code.xor_parities()], stuck: Vec::new(), work: 0 }
    }

    /// Whether `lost` can be decoded together with any `more` of `slots`.
    pub fn survives_all(&mut self, slots: &[Vec<usize>], more: usize, lost: &mut Vec<usize>) -> Option<bool> {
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

    /// Whether any `losses` single blocks can be lost, given that any fewer can.
    pub fn survives_blocks(&mut self, losses: usize) -> Option<bool> {
        let mut walk = Walk {
            lost: Vec::new(),
            lost_in: vec![0; self.code.xor_parities()],
            is_tried: vec![false; self.code.blocks()],
            degree_max: self.code.graph().parities_of.iter().map(Vec::len).max().unwrap_or(0),
        };
        self.survives_extensions(&mut walk, losses)
    }

    /// A smallest fatal pattern has no block alone in an XOR equation, or that block would be
    /// decoded and leave a smaller one. So while one is alone, the next loss must keep it company.
    fn survives_extensions(&mut self, walk: &mut Walk, more: usize) -> Option<bool> {
        let (code, graph) = (self.code, self.code.graph());
        self.work += (walk.lost.len() * code.degree()) as u64;
        if self.work > WORK_MAX {
            return None;
        }
        let equations = walk.lost.iter().flat_map(|&role| graph.equations_of(role));
        let mut lonely = equations.filter(|&parity| walk.lost_in[parity] == 1);
        if lonely.clone().count() > more * walk.degree_max {
            return Some(true);
        }
        if more == 0 {
            return self.survives(&walk.lost);
        }
        let mut choices: Vec<usize> = match lonely.next() {
            Some(parity) => graph.equation(parity).collect(),
            None => (0..code.blocks()).collect(),
        };
        choices.retain(|&role| !walk.is_tried[role]);
        for &role in &choices {
            walk.is_tried[role] = true;
            walk.lost.push(role);
            graph.equations_of(role).for_each(|parity| walk.lost_in[parity] += 1);
            let verdict = self.survives_extensions(walk, more - 1);
            if verdict != Some(true) {
                return verdict;
            }
            graph.equations_of(role).for_each(|parity| walk.lost_in[parity] -= 1);
            walk.lost.pop();
        }
        choices.iter().for_each(|&role| walk.is_tried[role] = false);
        Some(true)
    }

    fn survives(&mut self, lost: &[usize]) -> Option<bool> {
        let data = self.code.data_blocks();
        if lost.len() > self.code.blocks() - data {
            return Some(false);
        }
        self.work += (lost.len() * self.code.degree()) as u64;
        self.peel(lost);
        let stuck_data = self.stuck.iter().filter(|&&role| role < data).count();
        let is_light = lost.len() <= ceiling(self.code.degree(), self.code.mds_parities());
        if stuck_data == 0 || (is_light && stuck_data <= HARMLESS_DATA_MAX) {
            return Some(true);
        }
        self.has_full_rank()
    }

    /// Leaves in `stuck` the lost roles that no chain of XOR equations reaches.
    fn peel(&mut self, lost: &[usize]) {
        let Self { code, unknowns_in, stuck, .. } = self;
        let graph = code.graph();
        stuck.clear();
        stuck.extend(lost);
        for &role in lost {
            graph.equations_of(role).for_each(|parity| unknowns_in[parity] += 1);
        }
        let mut before = usize::MAX;
        while stuck.len() < before {
            before = stuck.len();
            stuck.retain(|&role| {
                let is_solved = graph.equations_of(role).any(|parity| unknowns_in[parity] == 1);
                if is_solved {
                    graph.equations_of(role).for_each(|parity| unknowns_in[parity] -= 1);
                }
                !is_solved
            });
        }
        for &role in stuck.iter() {
            graph.equations_of(role).for_each(|parity| unknowns_in[parity] = 0);
        }
    }

    /// Whether the equations of the parities that are left determine the stuck data blocks.
    fn has_full_rank(&mut self) -> Option<bool> {
        let (code, graph) = (self.code, self.code.graph());
        let data = code.data_blocks();
        self.stuck.sort_unstable();
        let (unknowns, lost_parities) = self.stuck.split_at(self.stuck.partition_point(|&role| role < data));
        let is_left = |parity: usize| lost_parities.binary_search(&(data + parity)).is_err();

        let mut touched: Vec<usize> = unknowns.iter().flat_map(|&block| graph.equations_of(block)).collect();
        touched.sort_unstable();
        touched.dedup();
        touched.extend(code.xor_parities()..code.blocks() - data);
        touched.retain(|&parity| is_left(parity));
        if touched.len() < unknowns.len() {
            return Some(false);
        }
        // Rows are mostly zeros and ones, which makes elimination far cheaper than its cube.
        let size = unknowns.len() as u64;
        self.work += 2 * touched.len() as u64 * size * (1 + size / 64);
        if self.work > WORK_MAX {
            return None;
        }

        let coefficient = |parity: usize, block: usize| match parity.checked_sub(code.xor_parities()) {
            Some(mds) => code.mds_rows()[mds][block],
            None => Element::from(graph.parities_of[block].contains(&parity)),
        };
        let mut echelon = Echelon::new(unknowns.len());
        Some(touched.into_iter().any(|parity| {
            echelon.insert(unknowns.iter().map(|&block| coefficient(parity, block)).collect());
            echelon.rank() == unknowns.len()
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guided_search_finds_the_same_first_fatal_size_as_the_plain_one() {
        for spec in ["groups:3x5", "groups:2x8", "grid:3x4", "grid:4x4@13", "grid:2x2x2", "zigzag:2,2"] {
            for mds in 0..=3 {
                let code = Code::new(&spec.parse().unwrap(), mds).unwrap();
                let slots: Vec<Vec<usize>> = (0..code.blocks()).map(|role| vec![role]).collect();
                for losses in 1.. {
                    let plain = Trial::new(&code).survives_all(&slots, losses, &mut Vec::new()).unwrap();
                    assert_eq!(Trial::new(&code).survives_blocks(losses), Some(plain), "{spec} + {mds}");
                    if !plain {
                        break;
                    }
                }
            }
        }
    }
}
