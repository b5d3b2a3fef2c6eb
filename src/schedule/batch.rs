//! Disjoint reads for a batch of requests that is known all at once.

use crate::code::Code;

/// For each request, which names a data block, the roles to read: their XOR is that block, and no
/// role is read twice.
///
/// Any `code.degree() + 1` requests succeed, however many name the same block. A larger batch may
/// give `None`, and so does a request for a role that is not a data block.
///
/// ```
/// use batchfs::code::Code;
/// use batchfs::schedule::assign_batch;
///
/// let code = Code::new(&"grid:3x3".parse()?, 1)?;
/// // Block 3 is busy with its own request, so the second reader of block 4 takes the column.
/// let reads = assign_batch(&code, &[4, 4, 3]).expect("the degree is 2");
/// assert_eq!(reads, [vec![4], vec![1, 7, 13], vec![3]]);
/// # Ok::<(), batchfs::code::Error>(())
/// ```
pub fn assign_batch(code: &Code, requests: &[usize]) -> Option<Vec<Vec<usize>>> {
    if requests.iter().any(|&block| block >= code.data_blocks()) {
        return None;
    }
    assign(code.blocks(), |block| code.repair_groups(block), requests)
}

/// The direct reads go first. A repeated request then has its block's direct read among the others,
/// and that blocks none of its groups. With girth 8 each of the rest blocks at most one, so out of
/// `degree + 1` requests at most `degree − 1` stand in its way.
fn assign<'a>(
    blocks: usize,
    repair_groups: impl Fn(usize) -> &'a [Vec<usize>],
    requests: &[usize],
) -> Option<Vec<Vec<usize>>> {
    let mut is_busy = vec![false; blocks];
    let mut reads = Vec::with_capacity(requests.len());
    let mut repeats = Vec::new();
    for (position, &block) in requests.iter().enumerate() {
        if is_busy[block] {
            repeats.push(position);
        }
        is_busy[block] = true;
        reads.push(vec![block]);
    }
    for position in repeats {
        let groups = repair_groups(requests[position]);
        let group = groups.iter().find(|group| group.iter().all(|&role| !is_busy[role]))?;
        for &role in group {
            is_busy[role] = true;
        }
        reads[position] = group.clone();
    }
    Some(reads)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Graph;

    #[test]
    fn a_graph_with_six_cycles_has_a_batch_that_it_cannot_serve() {
        // Block 0 is in every row of a 3 by 3 grid and block 1 in every column, so each repair
        // group of one crosses all those of the other. A parity apiece keeps the degree at 3.
        let cells = (0..9).map(|cell| vec![cell / 3, 3 + cell % 3, 6 + cell]);
        let graph = Graph::from_labels([vec![0, 1, 2], vec![3, 4, 5]].into_iter().chain(cells).collect());
        assert_eq!((graph.degree(), graph.girth()), (3, Some(6)));

        let groups: Vec<_> = (0..11).map(|block| graph.repair_groups(block)).collect();
        let assign = |requests| assign(11 + 15, |block| &groups[block], requests);
        assert!(assign(&[0, 0, 0, 0]).is_some());
        assert_eq!(assign(&[0, 0, 1, 1]), None);
    }
}
