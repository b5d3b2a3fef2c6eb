//! Sums of blocks, plain and weighted, on the best vector instructions that the processor has.
//!
//! The kernels multiply in GF(2⁸) alone. That is enough, because a product in GF(2¹⁶) is four
//! products in its subfield.
//!
//! `vector` holds the loops, and `x86` and `neon` supply the instructions for them. `scalar` serves
//! other processors, and the bytes after the last whole vector. `level` chooses among them.

mod level;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
mod scalar;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_endian = "little")))]
mod vector;
mod weights;
#[cfg(target_arch = "x86_64")]
mod x86;

use super::field::{Element, Field};
use level::Level;
use weights::Weights;

/// A sum of up to this many blocks allocates nothing. A wider one does so much work that a list on
/// the heap adds little.
const STACK_SOURCES_MAX: usize = 40;

/// Overwrites `out` with the XOR of `sources`.
///
/// # Panics
///
/// If there is no source, or one differs in length from `out`.
pub(crate) fn xor(sources: &[&[u8]], out: &mut [u8]) {
    match sources {
        [only] if only.len() == out.len() => out.copy_from_slice(only),
        _ => Level::best().sum(&Weights::Ones, sources, out),
    }
}

/// Collects `blocks` into the list that a kernel takes, and lends that to `consume`.
pub(super) fn gather<'a>(blocks: impl ExactSizeIterator<Item = &'a [u8]>, consume: impl FnOnce(&[&[u8]])) {
    let count = blocks.len();
    if count > STACK_SOURCES_MAX {
        return consume(&blocks.collect::<Vec<_>>());
    }
    let mut list: [&[u8]; STACK_SOURCES_MAX] = [&[]; STACK_SOURCES_MAX];
    for (entry, block) in list.iter_mut().zip(blocks) {
        *entry = block;
    }
    consume(&list[..count]);
}

/// A weight for each of some blocks.
#[derive(Clone, Debug)]
pub(super) struct WeightedSum(Weights);

impl WeightedSum {
    pub fn new(field: Field, weights: &[Element]) -> Self {
        Self(Weights::new(field, weights))
    }

    /// Overwrites `out` with the sum.
    ///
    /// # Panics
    ///
    /// Unless there is one source for each weight, and each is whole symbols and as long as `out`.
    pub fn apply(&self, sources: &[&[u8]], out: &mut [u8]) {
        Level::best().sum(&self.0, sources, out);
    }
}
