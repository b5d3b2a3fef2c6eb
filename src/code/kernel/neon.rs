//! The kernel of AArch64. Its shifts take the first byte of a pair for the low one, so it is built
//! for little-endian processors only.

use std::arch::aarch64::*;

use super::vector::{Instructions, NIBBLES, Vector};
use super::weights::Weights;

// SAFETY: it is 16 plain bytes.
unsafe impl Vector for uint8x16_t {}

#[target_feature(enable = "neon")]
pub(super) fn sum(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| veorq_u8(left, right),
        multiply: |weight: u8, bytes| {
            let tables = &NIBBLES[usize::from(weight)];
            let low = vqtbl1q_u8(uint8x16_t::load(&tables.low, 0), vandq_u8(bytes, vdupq_n_u8(0x0F)));
            let high = vqtbl1q_u8(uint8x16_t::load(&tables.high, 0), vshrq_n_u8::<4>(bytes));
            veorq_u8(low, high)
        },
        shift_up: |pairs| vreinterpretq_u8_u16(vshlq_n_u16::<8>(vreinterpretq_u16_u8(pairs))),
        shift_down: |pairs| vreinterpretq_u8_u16(vshrq_n_u16::<8>(vreinterpretq_u16_u8(pairs))),
    };
    instructions.sum(weights, sources, out);
}
