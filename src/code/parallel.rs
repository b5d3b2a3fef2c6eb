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
    let choices: Vec<Vec<Vec<usize>>> = (0..code.data_blocks()).map(choices_of).collect();
    let mut search = Search { choices: &choices, is_busy: vec![false; width], work: 0 };
    let mut served = 1;
    for size in 2..=code.degree() + 1 {
        let batches = combinations(code.data_blocks() + size - 1, size);
        if batches.saturating_mul(size as u64) > WORK_MAX || !search.serves_all(0, size, &mut Vec::new()) {
            break;
        }
        served = size;
    }
    served
}

/// An exhaustive search for disjoint choices.
struct Search<'a> {
    /// For each data block, the sets of slots that can serve it.
    choices: &'a [Vec<Vec<usize>>],
    is_busy: Vec<bool>,
    work: u64,
}

impl Search<'_> {
    /// Whether `batch` is servable with any `more` requests for blocks from `lowest` up.
    fn serves_all(&mut self, lowest: usize, more: usize, batch: &mut Vec<usize>) -> bool {
        if more == 0 {
            return self.serves(batch);
        }
        for block in lowest..self.choices.len() {
            batch.push(block);
            let is_served = self.serves_all(block, more - 1, batch);
            batch.pop();
            if !is_served {
                return false;
            }
        }
        true
    }

    /// Whether `batch` is servable from the slots that are not busy.
    fn serves(&mut self, batch: &[usize]) -> bool {
        let Some((&block, rest)) = batch.split_first() else {
            return true;
        };
        for slots in &self.choices[block] {
            self.work += slots.len() as u64;
            if self.work > WORK_MAX || slots.iter().any(|&slot| self.is_busy[slot]) {
                continue;
            }
            for &slot in slots {
                self.is_busy[slot] = true;
            }
            let is_served = self.serves(rest);
            for &slot in slots {
                self.is_busy[slot] = false;
            }
            if is_served {
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
