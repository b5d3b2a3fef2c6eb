//! How many requests a folded layout serves at once. Blocks that share a slot void the girth
//! argument, so the batches are tried one by one, within a fixed amount of work.

use super::Code;
use super::tolerance::combinations;

/// Roughly the slots looked at. It comes to about a tenth of a second.
const WORK_MAX: u64 = 30_000_000;

/// The largest batch size shown to be always servable with no slot used by two requests.
pub(super) fn measure(code: &Code, fold: &[usize], width: usize) -> usize {
    let choices_of = |block: usize| {
        let groups = code.repair_groups(block).iter();
        let groups = groups.map(|group| group.iter().map(|&role| fold[role]).collect());
        std::iter::once(vec![fold[block]]).chain(groups).collect()
    };
    let mut search = Search::new((0..code.data_blocks()).map(choices_of).collect(), width);
    let mut is_served = |size: usize| {
        let batches = combinations(code.data_blocks() + size - 1, size);
        batches.saturating_mul(size as u64) <= WORK_MAX && search.serves_all(0, size, &mut Vec::new())
    };
    (2..=code.degree() + 1).take_while(|&size| is_served(size)).last().unwrap_or(1)
}

/// An exhaustive search for disjoint choices.
struct Search {
    /// For each data block, the sets of slots that can serve it.
    choices: Vec<Vec<Vec<usize>>>,
    is_busy: Vec<bool>,
    work: u64,
}

impl Search {
    fn new(choices: Vec<Vec<Vec<usize>>>, width: usize) -> Self {
        Self { choices, is_busy: vec![false; width], work: 0 }
    }

    /// Whether `batch` is servable with any `more` requests for blocks from `lowest` up.
    fn serves_all(&mut self, lowest: usize, more: usize, batch: &mut Vec<usize>) -> bool {
        if more == 0 {
            return serves(&self.choices, batch, &mut self.is_busy, &mut self.work);
        }
        (lowest..self.choices.len()).all(|block| {
            batch.push(block);
            let is_served = self.serves_all(block, more - 1, batch);
            batch.pop();
            is_served
        })
    }
}

fn serves(choices: &[Vec<Vec<usize>>], batch: &[usize], is_busy: &mut [bool], work: &mut u64) -> bool {
    let Some((&block, rest)) = batch.split_first() else {
        return true;
    };
    choices[block].iter().any(|slots| {
        *work += slots.len() as u64;
        if *work > WORK_MAX || slots.iter().any(|&slot| is_busy[slot]) {
            return false;
        }
        slots.iter().for_each(|&slot| is_busy[slot] = true);
        let is_served = serves(choices, rest, is_busy, work);
        slots.iter().for_each(|&slot| is_busy[slot] = false);
        is_served
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Layout;

    fn code(spec: &str) -> Code {
        Code::new(&spec.parse().unwrap(), 0).unwrap()
    }

    #[test]
    fn with_a_slot_for_each_block_the_search_finds_what_the_girth_promises() {
        for code in ["groups:2x3", "grid:3x3", "quadrangle:2,2"].map(code) {
            let fold: Vec<usize> = (0..code.blocks()).collect();
            assert_eq!(measure(&code, &fold, fold.len()), code.degree() + 1);
        }
    }

    #[test]
    fn sharing_a_slot_costs_reads() {
        // Block 0 of grid:2x2 has the repair groups {1, 4} and {2, 6}.
        let code = code("grid:2x2");
        assert_eq!(measure(&code, &[0, 1, 2, 3, 4, 5, 4, 6], 7), 2);
        assert_eq!(measure(&code, &[0, 1, 2, 3, 0, 4, 0, 5], 6), 1);
    }

    #[test]
    fn a_light_folding_keeps_every_read() {
        let reads = |disks| Layout::choose(Some(&"grid:3x3".parse().unwrap()), None, disks).unwrap().parallel_reads;
        assert_eq!((reads(14), reads(8)), (3, 2));
    }
}
