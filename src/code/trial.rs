//! Searches for a loss pattern that cannot be decoded, without building recipes.

use super::Code;
use super::bounds::{HARMLESS_DATA_MAX, ceiling};
use super::echelon::Echelon;
use super::field::Element;

/// Roughly the edges visited. It comes to a few tenths of a second at most.
pub(super) const WORK_MAX: u64 = 12_000_000;

/// What a search found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Every pattern can be decoded.
    Survives,
    /// Some pattern cannot be decoded.
    Fatal,
    /// The searches of this trial have together passed `WORK_MAX`.
    OutOfWork,
}

/// Searches of one code, which share one allowance of work.
pub(super) struct Trial<'a> {
    code: &'a Code,
    /// For each XOR equation, how many of its blocks are unknown.
    unknowns_in: Vec<u32>,
    stuck: Vec<usize>,
    work: u64,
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

    pub fn work(&self) -> u64 {
        self.work
    }

    /// Whether `lost` can be decoded together with any `more` of `slots`.
    pub fn survives_all(&mut self, slots: &[Vec<usize>], more: usize, lost: &mut Vec<usize>) -> Verdict {
        if more == 0 {
            return self.survives(lost);
        }
        for first in 0..=slots.len() - more {
            lost.extend(&slots[first]);
            let verdict = self.survives_all(&slots[first + 1..], more - 1, lost);
            lost.truncate(lost.len() - slots[first].len());
            if verdict != Verdict::Survives {
                return verdict;
            }
        }
        Verdict::Survives
    }

    /// Whether any `losses` single blocks can be lost, given that any fewer can.
    pub fn survives_blocks(&mut self, losses: usize) -> Verdict {
        let mut walk = Walk {
            lost: Vec::new(),
            lost_in: vec![0; self.code.xor_parities()],
            is_tried: vec![false; self.code.blocks()],
            degree_max: self.code.graph().parities_of().iter().map(Vec::len).max().unwrap_or(0),
        };
        self.survives_extensions(&mut walk, losses)
    }

    /// A smallest fatal pattern has no block alone in an XOR equation, or that block would be
    /// decoded and leave a smaller one. So while one is alone, the next loss must keep it company.
    fn survives_extensions(&mut self, walk: &mut Walk, more: usize) -> Verdict {
        let (code, graph) = (self.code, self.code.graph());
        self.work += (walk.lost.len() * code.degree()) as u64;
        if self.work > WORK_MAX {
            return Verdict::OutOfWork;
        }
        let equations = walk.lost.iter().flat_map(|&role| graph.equations_of(role));
        let mut lonely = equations.filter(|&parity| walk.lost_in[parity] == 1);
        if lonely.clone().count() > more * walk.degree_max {
            return Verdict::Survives;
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
            for parity in graph.equations_of(role) {
                walk.lost_in[parity] += 1;
            }
            let verdict = self.survives_extensions(walk, more - 1);
            if verdict != Verdict::Survives {
                return verdict;
            }
            for parity in graph.equations_of(role) {
                walk.lost_in[parity] -= 1;
            }
            walk.lost.pop();
        }
        for role in choices {
            walk.is_tried[role] = false;
        }
        Verdict::Survives
    }

    fn survives(&mut self, lost: &[usize]) -> Verdict {
        let data = self.code.data_blocks();
        if lost.len() > self.code.blocks() - data {
            return Verdict::Fatal;
        }
        self.work += (lost.len() * self.code.degree()) as u64;
        self.peel(lost);
        let stuck_data = self.stuck.iter().filter(|&&role| role < data).count();
        let is_light = lost.len() <= ceiling(self.code.degree(), self.code.mds_parities());
        if stuck_data == 0 || (is_light && stuck_data <= HARMLESS_DATA_MAX) {
            return Verdict::Survives;
        }
        self.survives_by_rank()
    }

    /// Leaves in `stuck` the lost roles that no chain of XOR equations reaches.
    fn peel(&mut self, lost: &[usize]) {
        let Self { code, unknowns_in, stuck, .. } = self;
        let graph = code.graph();
        stuck.clear();
        stuck.extend(lost);
        for &role in lost {
            for parity in graph.equations_of(role) {
                unknowns_in[parity] += 1;
            }
        }
        loop {
            let mut kept = 0;
            for index in 0..stuck.len() {
                let role = stuck[index];
                if graph.equations_of(role).any(|parity| unknowns_in[parity] == 1) {
                    for parity in graph.equations_of(role) {
                        unknowns_in[parity] -= 1;
                    }
                } else {
                    stuck[kept] = role;
                    kept += 1;
                }
            }
            if kept == stuck.len() {
                break;
            }
            stuck.truncate(kept);
        }
        for &role in stuck.iter() {
            for parity in graph.equations_of(role) {
                unknowns_in[parity] = 0;
            }
        }
    }

    /// Whether the equations of the parities that are left determine the stuck data blocks.
    fn survives_by_rank(&mut self) -> Verdict {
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
            return Verdict::Fatal;
        }
        // Rows are mostly zeros and ones, which makes elimination far cheaper than its cube.
        let size = unknowns.len() as u64;
        self.work += 2 * touched.len() as u64 * size * (1 + size / 64);
        if self.work > WORK_MAX {
            return Verdict::OutOfWork;
        }

        let coefficient = |parity: usize, block: usize| match parity.checked_sub(code.xor_parities()) {
            Some(mds) => code.mds_rows()[mds][block],
            None => Element::from(graph.parities_of()[block].contains(&parity)),
        };
        let mut echelon = Echelon::new(unknowns.len());
        for parity in touched {
            echelon.insert(unknowns.iter().map(|&block| coefficient(parity, block)).collect());
            if echelon.rank() == unknowns.len() {
                return Verdict::Survives;
            }
        }
        Verdict::Fatal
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
                    let plain = Trial::new(&code).survives_all(&slots, losses, &mut Vec::new());
                    assert_ne!(plain, Verdict::OutOfWork);
                    assert_eq!(Trial::new(&code).survives_blocks(losses), plain, "{spec} + {mds}");
                    if plain == Verdict::Fatal {
                        break;
                    }
                }
            }
        }
    }
}
