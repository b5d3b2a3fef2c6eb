//! The loops of every vector kernel, written once for any width.
//!
//! A step takes a few vectors from each source, and keeps their sums in registers until the last
//! source is in. So each byte is read once, and each byte of the result is written once.
//!
//! Everything here is inlined into the kernel that calls it. Only there may the compiler use that
//! kernel's instructions.

use super::scalar;
use super::weights::{PairWeight, Weights};
use crate::code::field::PRODUCTS;

/// A vector register.
///
/// # Safety
///
/// The type must be plain bytes: it has no padding, and every bit pattern is a value.
pub(super) unsafe trait Vector: Copy {
    const BYTES: usize = size_of::<Self>();

    #[inline(always)]
    fn zero() -> Self {
        // SAFETY: every bit pattern is a value.
        unsafe { std::mem::zeroed() }
    }

    /// The vector numbered `index` in `bytes`.
    #[inline(always)]
    fn load(bytes: &[u8], index: usize) -> Self {
        let bytes = &bytes[index * Self::BYTES..][..Self::BYTES];
        // SAFETY: `bytes` is as long as a vector, and every bit pattern is a value.
        unsafe { bytes.as_ptr().cast::<Self>().read_unaligned() }
    }

    #[inline(always)]
    fn store(self, bytes: &mut [u8], index: usize) {
        let bytes = &mut bytes[index * Self::BYTES..][..Self::BYTES];
        // SAFETY: `bytes` is as long as a vector, which has no padding.
        unsafe { bytes.as_mut_ptr().cast::<Self>().write_unaligned(self) }
    }
}

/// The instructions of one kernel. They are closures because a closure may use the features of
/// the function that it is written in, with no `unsafe`.
pub(super) struct Instructions<Xor, Multiply, Up, Down> {
    pub xor: Xor,
    /// Multiplies each byte by a weight in GF(2⁸).
    pub multiply: Multiply,
    /// Moves the low byte of each pair to its high byte, and leaves zero behind.
    pub shift_up: Up,
    /// Moves the high byte of each pair to its low byte, and leaves zero behind.
    pub shift_down: Down,
}

impl<Xor, Multiply, Up, Down> Instructions<Xor, Multiply, Up, Down> {
    /// Overwrites `out` with the sum of `sources`, each times its weight.
    #[inline(always)]
    pub fn sum<V: Vector>(&self, weights: &Weights, sources: &[&[u8]], out: &mut [u8])
    where
        Xor: Fn(V, V) -> V,
        Multiply: Fn(u8, V) -> V,
        Up: Fn(V) -> V,
        Down: Fn(V) -> V,
    {
        // Long steps come first, at the lengths that measured best. Short ones finish the block.
        let done = match weights {
            Weights::Ones => {
                let done = self.xor_steps::<V, 4>(0, sources, out);
                self.xor_steps::<V, 1>(done, sources, out)
            }
            Weights::Bits8(weights) => {
                let done = self.byte_steps::<V, 8>(0, weights, sources, out);
                self.byte_steps::<V, 1>(done, weights, sources, out)
            }
            Weights::Bits16(weights) => {
                let done = self.pair_steps::<V, 4>(0, weights, sources, out);
                self.pair_steps::<V, 1>(done, weights, sources, out)
            }
        };
        if done < out.len() {
            scalar::sum_from(done, weights, sources, out);
        }
    }

    /// Takes steps of `N` vectors from byte `at` on, while they fit. Returns where it stopped.
    #[inline(always)]
    fn xor_steps<V: Vector, const N: usize>(&self, mut at: usize, sources: &[&[u8]], out: &mut [u8]) -> usize
    where
        Xor: Fn(V, V) -> V,
    {
        for step in out[at..].chunks_exact_mut(N * V::BYTES) {
            let mut sums = [V::zero(); N];
            for source in sources {
                let bytes = &source[at..at + N * V::BYTES];
                for (index, sum) in sums.iter_mut().enumerate() {
                    *sum = (self.xor)(*sum, V::load(bytes, index));
                }
            }
            for (index, sum) in sums.iter().enumerate() {
                sum.store(step, index);
            }
            at += N * V::BYTES;
        }
        at
    }

    /// As `xor_steps`, with weights in GF(2⁸).
    #[inline(always)]
    fn byte_steps<V: Vector, const N: usize>(
        &self,
        mut at: usize,
        weights: &[u8],
        sources: &[&[u8]],
        out: &mut [u8],
    ) -> usize
    where
        Xor: Fn(V, V) -> V,
        Multiply: Fn(u8, V) -> V,
    {
        for step in out[at..].chunks_exact_mut(N * V::BYTES) {
            let mut sums = [V::zero(); N];
            for (source, &weight) in sources.iter().zip(weights) {
                let bytes = &source[at..at + N * V::BYTES];
                for (index, sum) in sums.iter_mut().enumerate() {
                    *sum = (self.xor)(*sum, (self.multiply)(weight, V::load(bytes, index)));
                }
            }
            for (index, sum) in sums.iter().enumerate() {
                sum.store(step, index);
            }
            at += N * V::BYTES;
        }
        at
    }

    /// As `xor_steps`, with weights in GF(2¹⁶), and steps of `N` times two vectors.
    ///
    /// Two vectors of symbols are sorted into one of low bytes and one of high bytes, since all the
    /// bytes of a vector are multiplied by the same weight.
    #[inline(always)]
    fn pair_steps<V: Vector, const N: usize>(
        &self,
        mut at: usize,
        weights: &[PairWeight],
        sources: &[&[u8]],
        out: &mut [u8],
    ) -> usize
    where
        Xor: Fn(V, V) -> V,
        Multiply: Fn(u8, V) -> V,
        Up: Fn(V) -> V,
        Down: Fn(V) -> V,
    {
        let Self { xor, multiply, .. } = self;
        for step in out[at..].chunks_exact_mut(2 * N * V::BYTES) {
            let mut sums = [[V::zero(); 2]; N];
            for (source, weight) in sources.iter().zip(weights) {
                let bytes = &source[at..at + 2 * N * V::BYTES];
                for (index, [low_sum, high_sum]) in sums.iter_mut().enumerate() {
                    let [low, high] = self.transpose([V::load(bytes, 2 * index), V::load(bytes, 2 * index + 1)]);
                    *low_sum = xor(*low_sum, multiply(weight.low_to_low, low));
                    *high_sum = xor(*high_sum, multiply(weight.low_to_high, low));
                    *low_sum = xor(*low_sum, multiply(weight.high_to_low, high));
                    *high_sum = xor(*high_sum, multiply(weight.high_to_high, high));
                }
            }
            for (index, &sum) in sums.iter().enumerate() {
                let [first, second] = self.transpose(sum);
                first.store(step, 2 * index);
                second.store(step, 2 * index + 1);
            }
            at += 2 * N * V::BYTES;
        }
        at
    }

    /// Swaps the high bytes of `first` with the low bytes of `second`. That gives one vector of all
    /// the low bytes and one of all the high bytes, and doing it again gives the symbols back.
    #[inline(always)]
    fn transpose<V: Vector>(&self, [first, second]: [V; 2]) -> [V; 2]
    where
        Xor: Fn(V, V) -> V,
        Up: Fn(V) -> V,
        Down: Fn(V) -> V,
    {
        let Self { xor, shift_up, shift_down, .. } = self;
        let lows = xor(shift_down(shift_up(first)), shift_up(second));
        let highs = xor(shift_down(first), shift_up(shift_down(second)));
        [lows, highs]
    }
}

/// A weight's products with each value of a byte's low four bits, and of its high four. A shuffle
/// looks up a whole vector in one such table, and the two results add up to the product.
#[repr(align(32))]
pub(super) struct Nibbles {
    pub low: [u8; 16],
    pub high: [u8; 16],
}

/// The tables of each weight.
pub(super) static NIBBLES: [Nibbles; 256] = {
    let mut tables = [const { Nibbles { low: [0; 16], high: [0; 16] } }; 256];
    let mut weight = 0;
    while weight < 256 {
        let mut nibble = 0;
        while nibble < 16 {
            tables[weight].low[nibble] = PRODUCTS[weight][nibble];
            tables[weight].high[nibble] = PRODUCTS[weight][nibble << 4];
            nibble += 1;
        }
        weight += 1;
    }
    tables
};
