//! What is proven about the number of lost blocks that a code survives.

/// A pattern no larger than the ceiling is never fatal to this few data blocks: see `proven`.
pub(super) const HARMLESS_DATA_MAX: usize = 3;

/// A number of lost blocks that a code of these sizes is proven to survive.
pub(super) fn floor(data: usize, blocks: usize, degree: usize, mds: usize) -> usize {
    // A single group is MDS, since a Cauchy matrix stays so under one row of ones.
    if data <= HARMLESS_DATA_MAX || blocks == data + 1 + mds { ceiling(degree, mds) } else { proven(degree, mds) }
}

/// No code survives more lost blocks than this: one data block can go with all its parities.
pub(super) fn ceiling(degree: usize, mds: usize) -> usize {
    degree + mds
}

/// A number of lost blocks that every code of this degree survives.
///
/// A pattern is fatal when it covers a nonzero stripe, so this bounds the weight of one with `w`
/// nonzero data blocks. Those have `w · degree` edges or more. For each parity that covers several
/// of them, link one to each of the others: with girth 8 the links form no triangle, so by Mantel's
/// theorem there are at most `w² / 4`, and each accounts for at most two edges. Every other edge
/// ends in a nonzero XOR parity. And a Cauchy matrix leaves at most `w − 1` MDS parities zero, or
/// `w − 2` if all `w` blocks are under one XOR parity that is zero. So no stripe with `w ≤ 3` weighs
/// less than a single block with its parities.
pub(super) fn proven(degree: usize, mds: usize) -> usize {
    let weight = |w: usize| {
        // At degree 2, four blocks with no nonzero XOR parity form a rectangle and are equal. The
        // MDS parity labelled `a` is then a multiple of P′(a), where P has their labels as roots.
        // In characteristic 2, P′ is linear in a², so at most one MDS parity is zero. Either
        // way, one more block is nonzero than the general count says.
        let rectangle = usize::from((w, degree) == (4, 2) && mds >= 2);
        w + (w * degree).saturating_sub(w * w / 4 * 2) + (mds + 1).saturating_sub(w) + rectangle
    };
    let ceiling = ceiling(degree, mds);
    (HARMLESS_DATA_MAX + 1..=ceiling).map(|w| weight(w) - 1).fold(ceiling, usize::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_proof_lies_between_the_simple_bounds() {
        for (degree, mds) in (1..12).flat_map(|degree| (0..12).map(move |mds| (degree, mds))) {
            assert!((degree.max(mds)..=ceiling(degree, mds)).contains(&proven(degree, mds)));
            if mds < degree || mds <= 2 {
                assert_eq!(proven(degree, mds), ceiling(degree, mds));
            }
        }
    }
}
