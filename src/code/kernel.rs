//! Sums of blocks, plain and weighted, on the vector kernels of `rusty_erasure`. Those are chosen
//! at run time: GFNI, AVX2 or SSSE3 on x86-64, and NEON on AArch64.
//!
//! The kernels know GF(2⁸) alone. That is enough, because a product in GF(2¹⁶) is four products
//! in its subfield.

use rusty_erasure::kernel::Kernels;

use super::field::{self, Element, Field};

/// A sum of up to this many blocks allocates nothing. A wider one does so much work that a list on
/// the heap adds little.
const STACK_SOURCES_MAX: usize = 40;

/// The four partial sums of GF(2¹⁶) are kept on the stack, this many bytes at a time.
const PARTIAL_SUM_BYTES: usize = 4096;

/// Overwrites `out` with the XOR of `sources`.
///
/// # Panics
///
/// If there is no source, or one differs in length from `out`.
pub(crate) fn xor(sources: &[&[u8]], out: &mut [u8]) {
    match sources {
        [only] => out.copy_from_slice(only),
        _ => rusty_erasure::raid::xor_gen(sources, out).expect("blocks are equal in length"),
    }
}

/// Collects `blocks` into the list that a kernel takes, and lends that to `consume`.
pub(super) fn gather<'a>(blocks: impl ExactSizeIterator<Item = &'a [u8]>, consume: impl FnOnce(&[&[u8]])) {
    let count = blocks.len();
    if count > STACK_SOURCES_MAX {
        return consume(&blocks.collect::<Vec<_>>());
    }
    let mut list: [&[u8]; STACK_SOURCES_MAX] = [&[]; STACK_SOURCES_MAX];
    list.iter_mut().zip(blocks).for_each(|(entry, block)| *entry = block);
    consume(&list[..count]);
}

/// A weight for each of some blocks, expanded into the tables of one set of kernels.
#[derive(Clone, Debug)]
pub(super) struct WeightedSum {
    kernels: Kernels,
    field: Field,
    tables: Vec<u8>,
}

impl WeightedSum {
    pub fn new(field: Field, weights: &[Element]) -> Self {
        Self::on(rusty_erasure::best_kernels(), field, weights)
    }

    fn on(kernels: Kernels, field: Field, weights: &[Element]) -> Self {
        // One row of subfield weights for each pair of a byte of the symbol and one of the product.
        let row = |from: usize, to: usize| {
            weights.iter().map(move |&weight| field::multiply(weight, 1 << (8 * from)).to_le_bytes()[to])
        };
        let rows: Vec<u8> = match field {
            Field::Bits8 => row(0, 0).collect(),
            Field::Bits16 => [row(0, 0), row(1, 0), row(0, 1), row(1, 1)].into_iter().flatten().collect(),
        };
        Self { kernels, field, tables: (kernels.init)(&rows) }
    }

    /// Overwrites `out` with the sum. There is one source for each weight, as long as `out`.
    pub fn apply(&self, sources: &[&[u8]], out: &mut [u8]) {
        match self.field {
            Field::Bits8 => (self.kernels.encode)(&self.tables, sources, &mut [out]),
            Field::Bits16 => self.apply_to_pairs(sources, out),
        }
    }

    /// Each row is applied to every byte, and the half of its result that means something is kept.
    /// That costs less than pulling the low and high bytes of every source apart.
    fn apply_to_pairs(&self, sources: &[&[u8]], out: &mut [u8]) {
        assert!(out.len().is_multiple_of(2), "GF(2^16) needs blocks of even length");
        let mut scratch = [[0; PARTIAL_SUM_BYTES]; 4];
        for (index, out) in out.chunks_mut(PARTIAL_SUM_BYTES).enumerate() {
            let mut partial = scratch.each_mut().map(|sum| &mut sum[..out.len()]);
            let parts = sources.iter().map(|source| &source[index * PARTIAL_SUM_BYTES..][..out.len()]);
            gather(parts, |parts| (self.kernels.encode)(&self.tables, parts, &mut partial));

            let [low_to_low, high_to_low, low_to_high, high_to_high] = partial.map(|sum| sum.as_chunks::<2>().0);
            for (at, symbol) in out.as_chunks_mut().0.iter_mut().enumerate() {
                *symbol = [low_to_low[at][0] ^ high_to_low[at][1], low_to_high[at][0] ^ high_to_high[at][1]];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Either side of each vector width, of each unrolled loop, and of the partial sums.
    const LENGTHS: [usize; 14] = [0, 1, 2, 14, 16, 34, 63, 64, 130, 254, 257, 4096, 4098, 9000];

    /// Random bytes after one of padding, so that `[1..]` is misaligned.
    fn padded(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
        (0..=length).map(|_| random.u8(..)).collect()
    }

    fn assert_sums(field: Field, weights: &[Element], length: usize, sum: impl Fn(&[&[u8]], &mut [u8])) {
        let mut random = fastrand::Rng::with_seed(length as u64);
        let blocks: Vec<Vec<u8>> = weights.iter().map(|_| padded(&mut random, length)).collect();
        let sources: Vec<&[u8]> = blocks.iter().map(|block| &block[1..]).collect();
        let mut out = padded(&mut random, length);
        sum(&sources, &mut out[1..]);

        let symbol_bytes = field.bits() as usize / 8;
        for at in (0..length).step_by(symbol_bytes) {
            let symbol =
                |block: &[u8]| block[at..][..symbol_bytes].iter().rfold(0, |high, &low| high << 8 | Element::from(low));
            let terms = weights.iter().zip(&sources).map(|(&weight, source)| field::multiply(weight, symbol(source)));
            assert_eq!(symbol(&out[1..]), terms.fold(0, |sum, term| sum ^ term), "byte {at} of {length}");
        }
    }

    #[test]
    fn every_level_of_this_processor_agrees_with_scalar_arithmetic() {
        let mut random = fastrand::Rng::with_seed(6);
        for kernels in ["scalar", "ssse3", "avx2", "gfni", "neon"].into_iter().filter_map(rusty_erasure::kernels_named)
        {
            println!("{}", kernels.name);
            for (field, symbol_bytes) in [(Field::Bits8, 1), (Field::Bits16, 2)] {
                for count in [1, 2, 4, 5, 9, STACK_SOURCES_MAX + 1] {
                    let weights: Vec<Element> = (0..count).map(|_| random.usize(..field.order()) as Element).collect();
                    let sum = WeightedSum::on(kernels, field, &weights);
                    for length in LENGTHS.into_iter().filter(|length| length % symbol_bytes == 0) {
                        assert_sums(field, &weights, length, |sources, out| sum.apply(sources, out));
                    }
                }
            }
        }
    }

    #[test]
    fn xor_agrees_with_scalar_arithmetic() {
        for count in [1, 2, 3, 4, 5, 6, 9, 17] {
            for length in LENGTHS {
                assert_sums(Field::Bits8, &vec![1; count], length, xor);
            }
        }
    }
}
