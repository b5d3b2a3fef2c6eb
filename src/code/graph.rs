//! The bipartite graph of data blocks and XOR parities.

/// Parities are numbered from 0 here, not by role. Every parity has at least one data block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Graph {
    /// For each data block, its parities in rising order.
    parities_of: Vec<Vec<usize>>,
    /// For each parity, its data blocks in rising order.
    members_of: Vec<Vec<usize>>,
}

/// A node that a search has reached, and the node of the other side that it came from.
struct Visit {
    node: usize,
    parent: Option<usize>,
}

impl Graph {
    /// Builds a graph from each data block's parity labels, which may be any numbers. The labels in
    /// use are renumbered from 0 in order, which is what drops a parity left with no edge.
    pub fn from_labels(mut parities_of: Vec<Vec<usize>>) -> Self {
        let mut labels = parities_of.concat();
        labels.sort_unstable();
        labels.dedup();
        let mut members_of = vec![Vec::new(); labels.len()];
        for (block, parities) in parities_of.iter_mut().enumerate() {
            parities.sort_unstable();
            for parity in parities {
                *parity = labels.partition_point(|label| label < parity);
                members_of[*parity].push(block);
            }
        }
        Self { parities_of, members_of }
    }

    /// For each data block, its parities in rising order.
    pub fn parities_of(&self) -> &[Vec<usize>] {
        &self.parities_of
    }

    /// For each parity, its data blocks in rising order.
    pub fn members_of(&self) -> &[Vec<usize>] {
        &self.members_of
    }

    /// The fewest parities that any data block is in.
    pub fn degree(&self) -> usize {
        self.parities_of.iter().map(Vec::len).min().unwrap_or(0)
    }

    /// The most data blocks under one parity, which is also the size of the widest repair group.
    pub fn widest_group(&self) -> usize {
        self.members_of.iter().map(Vec::len).max().unwrap_or(0)
    }

    /// The roles whose XOR is zero because of `parity`: its data blocks, then itself.
    pub fn equation(&self, parity: usize) -> impl Iterator<Item = usize> + Clone {
        self.members_of[parity].iter().copied().chain([self.parities_of.len() + parity])
    }

    /// The parities in whose equations `role` appears. An MDS parity appears in none.
    pub fn equations_of(&self, role: usize) -> impl Iterator<Item = usize> + Clone {
        let own = role.checked_sub(self.parities_of.len()).filter(|&own| own < self.members_of.len());
        self.parities_of.get(role).into_iter().flatten().copied().chain(own)
    }

    /// For each parity of `block`, the other roles in its equation.
    pub fn repair_groups(&self, block: usize) -> Vec<Vec<usize>> {
        let group = |&parity: &usize| self.equation(parity).filter(|&role| role != block).collect();
        self.parities_of[block].iter().map(group).collect()
    }

    /// The length of the shortest cycle, or `None` for a forest.
    pub fn girth(&self) -> Option<usize> {
        let sides = [&self.members_of, &self.parities_of];
        let mut reached_from = sides.map(|side| vec![usize::MAX; side.len()]);
        let mut girth = None;
        // Every cycle passes through a parity. A breadth-first search from there first reaches a
        // node twice at the far end of the cycle, half its length away.
        for root in 0..self.members_of.len() {
            reached_from[0][root] = root;
            let mut frontier = vec![Visit { node: root, parent: None }];
            let mut depth = 1;
            'search: while !frontier.is_empty() && girth.is_none_or(|girth| 2 * depth < girth) {
                let mut next = Vec::new();
                for Visit { node, parent } in frontier {
                    for &neighbour in sides[(depth - 1) % 2][node].iter().filter(|&&other| Some(other) != parent) {
                        if reached_from[depth % 2][neighbour] == root {
                            girth = Some(2 * depth);
                            break 'search;
                        }
                        reached_from[depth % 2][neighbour] = root;
                        next.push(Visit { node: neighbour, parent: Some(node) });
                    }
                }
                frontier = next;
                depth += 1;
            }
        }
        girth
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ring(blocks: usize) -> Graph {
        Graph::from_labels((0..blocks).map(|block| vec![block, (block + 1) % blocks]).collect())
    }

    #[test]
    fn the_girth_of_a_ring_is_its_length() {
        for blocks in 1..10 {
            assert_eq!(ring(blocks).girth(), Some(2 * blocks));
        }
    }

    #[test]
    fn a_short_cycle_is_found_behind_a_long_one() {
        let mut edges = ring(7).parities_of;
        edges.extend([vec![10, 11], vec![11, 12], vec![12, 10], vec![6, 10]]);
        assert_eq!(Graph::from_labels(edges).girth(), Some(6));
    }
}
