//! Puts the blocks of a stripe into fewer slots than there are blocks.
//!
//! Slots differ in size by one block at most. Within that, the aim is to part the blocks that are
//! needed together. Finding the best map is graph colouring, so this is a greedy start and then a
//! seeded local search.

use super::Code;

/// A block in the slot of one of its own repair groups takes that group down with it.
const SAME_EQUATION_PENALTY: u32 = 1024;

/// Two repair groups of a block that share a slot cannot both be read at once.
const RIVAL_GROUPS_PENALTY: u32 = 1;

/// Past this many pairs, the lesser penalty is left out.
const RIVAL_PAIRS_MAX: usize = 2_000_000;

/// Roughly the penalties that the local search may look at.
const WORK_MAX: usize = 30_000_000;
const SWAPS_PER_BLOCK: usize = 1000;

/// What it costs a role to share its slot with `other`.
#[derive(Clone, Copy)]
struct Penalty {
    other: u32,
    cost: u32,
}

/// For each role, the roles that should not share its slot.
type Penalties = Vec<Vec<Penalty>>;

/// The slot of each role. `width` is from 1 to the number of blocks, and every slot is used.
pub(super) fn fold(code: &Code, width: usize) -> Vec<usize> {
    let penalties = penalties(code);
    let mut fold = place_greedily(&penalties, width);
    improve(&penalties, &mut fold);
    fold
}

/// The roles in each slot.
pub(super) fn slots(fold: &[usize], width: usize) -> Vec<Vec<usize>> {
    let mut slots = vec![Vec::new(); width];
    for (role, &slot) in fold.iter().enumerate() {
        slots[slot].push(role);
    }
    slots
}

fn penalties(code: &Code) -> Penalties {
    let graph = code.graph();
    let reach = |block| code.repair_groups(block).iter().map(Vec::len).sum::<usize>();
    let rival_pairs = (0..code.data_blocks()).map(|block| reach(block).pow(2)).fold(0, usize::saturating_add);
    let mds_roles = code.blocks() - code.mds_parities()..code.blocks();

    let penalties_of = |role: usize| {
        let mut found = Vec::new();
        for mate in graph.equations_of(role).flat_map(|parity| graph.equation(parity)).filter(|&mate| mate != role) {
            found.push(Penalty { other: mate as u32, cost: SAME_EQUATION_PENALTY });
            if rival_pairs <= RIVAL_PAIRS_MAX {
                let rivals = code.repair_groups(mate).iter().filter(|group| !group.contains(&role));
                found
                    .extend(rivals.flatten().map(|&rival| Penalty { other: rival as u32, cost: RIVAL_GROUPS_PENALTY }));
            }
        }
        if mds_roles.contains(&role) {
            let others = mds_roles.clone().filter(|&other| other != role);
            found.extend(others.map(|other| Penalty { other: other as u32, cost: SAME_EQUATION_PENALTY }));
        }
        found.sort_unstable_by_key(|penalty| penalty.other);
        let total =
            |run: &[Penalty]| Penalty { other: run[0].other, cost: run.iter().map(|penalty| penalty.cost).sum() };
        found.chunk_by(|left, right| left.other == right.other).map(total).collect()
    };
    (0..code.blocks()).map(penalties_of).collect()
}

/// Gives each role in turn the slot with room where it clashes least, the emptiest on a tie.
fn place_greedily(penalties: &Penalties, width: usize) -> Vec<usize> {
    let blocks = penalties.len();
    let mut room: Vec<usize> = (0..width).map(|slot| (blocks - slot).div_ceil(width)).collect();
    let mut clashes = vec![0; width];
    let mut fold: Vec<usize> = Vec::with_capacity(blocks);
    for others in penalties {
        clashes.fill(0);
        for &Penalty { other, cost } in others {
            if let Some(&slot) = fold.get(other as usize) {
                clashes[slot] += cost;
            }
        }
        let slot = (0..width)
            .filter(|&slot| room[slot] > 0)
            .min_by_key(|&slot| (clashes[slot], std::cmp::Reverse(room[slot])))
            .expect("the slots have room for every block");
        room[slot] -= 1;
        fold.push(slot);
    }
    fold
}

/// Swaps random pairs of roles, keeping each swap that is no worse. Taking the equal ones lets the
/// search cross level ground.
fn improve(penalties: &Penalties, fold: &mut [usize]) {
    let blocks = fold.len();
    let clash = |fold: &[usize], role: usize| -> u32 {
        let in_same_slot = |&Penalty { other, cost }: &Penalty| cost * u32::from(fold[other as usize] == fold[role]);
        penalties[role].iter().map(in_same_slot).sum()
    };
    let swap_work = 4 * penalties.iter().map(Vec::len).sum::<usize>().div_ceil(blocks);
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..(WORK_MAX / swap_work).min(SWAPS_PER_BLOCK * blocks) {
        // Drawing `u32`s keeps the sequence the same at every pointer width.
        let first = random.u32(..blocks as u32) as usize;
        let second = random.u32(..blocks as u32) as usize;
        let before = clash(fold, first) + clash(fold, second);
        if before == 0 {
            continue;
        }
        fold.swap(first, second);
        if clash(fold, first) + clash(fold, second) > before {
            fold.swap(first, second);
        }
    }
}
