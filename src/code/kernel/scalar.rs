//! The kernel that needs no vector instructions.

use super::weights::Weights;
use crate::code::field::multiply_bytes;

/// Every source is added to this much of the sum before the next part, so that it stays in cache.
const PART_BYTES: usize = 4096;

pub(super) fn sum(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    sum_from(0, weights, sources, out);
}

/// Overwrites `out` from `start` on, which is a whole number of symbols.
pub(super) fn sum_from(start: usize, weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let mut at = start;
    for part in out[start..].chunks_mut(PART_BYTES) {
        part.fill(0);
        for (index, source) in sources.iter().enumerate() {
            add(weights, index, &source[at..], part);
        }
        at += part.len();
    }
}

/// Adds the start of `source`, times the weight at `index`, to `sum`.
fn add(weights: &Weights, index: usize, source: &[u8], sum: &mut [u8]) {
    match weights {
        Weights::Ones => {
            for (sum, byte) in sum.iter_mut().zip(source) {
                *sum ^= byte;
            }
        }
        Weights::Bits8(weights) => {
            let weight = weights[index];
            for (sum, &byte) in sum.iter_mut().zip(source) {
                *sum ^= multiply_bytes(weight, byte);
            }
        }
        Weights::Bits16(weights) => {
            let weight = weights[index];
            let (sums, symbols) = (sum.as_chunks_mut().0, source.as_chunks().0);
            for ([sum_low, sum_high], &[low, high]) in sums.iter_mut().zip(symbols) {
                *sum_low ^= multiply_bytes(weight.low_to_low, low) ^ multiply_bytes(weight.high_to_low, high);
                *sum_high ^= multiply_bytes(weight.low_to_high, low) ^ multiply_bytes(weight.high_to_high, high);
            }
        }
    }
}
