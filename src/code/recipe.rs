//! How to compute one block from others.

use super::field::{Element, Field};
use super::kernel::{self, WeightedSum};

/// How to compute one block of a stripe from others. [`Code::recipe`](super::Code::recipe) makes
/// one, and it serves for every stripe of that code.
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
        match &self.weights {
            None => kernel::xor(sources, out),
            Some(sum) => sum.apply(sources, out),
        }
    }

    pub(super) fn xor_of(sources: Vec<usize>) -> Self {
        assert!(!sources.is_empty(), "a recipe needs a source");
        Self { sources, weights: None }
    }

    pub(super) fn weighted(sources: Vec<usize>, field: Field, weights: &[Element]) -> Self {
        assert_eq!(sources.len(), weights.len(), "each source needs a weight");
        if weights.iter().all(|&weight| weight == 1) {
            return Self::xor_of(sources);
        }
        Self { sources, weights: Some(WeightedSum::new(field, weights)) }
    }
}
