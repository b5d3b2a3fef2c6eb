//! The kernels of x86-64. `level` must detect every feature that one of them enables.

use std::arch::x86_64::*;

use super::vector::{Instructions, NIBBLES, Vector};
use super::weights::Weights;
use crate::code::field::PRODUCTS;

// SAFETY: it is 16 plain bytes.
unsafe impl Vector for __m128i {}
// SAFETY: it is 32 plain bytes.
unsafe impl Vector for __m256i {}
// SAFETY: it is 64 plain bytes.
unsafe impl Vector for __m512i {}

/// For each weight, multiplication by it as a matrix of 8 by 8 bits. GFNI's own multiplication has
/// another polynomial, but its affine transform takes any matrix. Byte `7 − i` of the matrix selects
/// the bits of the input that add up to bit `i` of the product.
static MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut weight = 0;
    while weight < 256 {
        let mut entry = 0;
        while entry < 64 {
            let (product_bit, input_bit) = (7 - entry / 8, entry % 8);
            let bit = (PRODUCTS[weight][1 << input_bit] >> product_bit) & 1;
            matrices[weight] |= (bit as i64) << entry;
            entry += 1;
        }
        weight += 1;
    }
    matrices
};

#[target_feature(enable = "ssse3")]
pub(super) fn ssse3(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| _mm_xor_si128(left, right),
        multiply: |weight: u8, bytes| {
            let tables = &NIBBLES[usize::from(weight)];
            let low_table = __m128i::load(&tables.low, 0);
            let high_table = __m128i::load(&tables.high, 0);
            let low = _mm_and_si128(bytes, _mm_set1_epi8(0x0F));
            let high = _mm_and_si128(_mm_srli_epi16::<4>(bytes), _mm_set1_epi8(0x0F));
            _mm_xor_si128(_mm_shuffle_epi8(low_table, low), _mm_shuffle_epi8(high_table, high))
        },
        shift_up: |pairs| _mm_slli_epi16::<8>(pairs),
        shift_down: |pairs| _mm_srli_epi16::<8>(pairs),
    };
    instructions.sum(weights, sources, out);
}

#[target_feature(enable = "avx2")]
pub(super) fn avx2(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| _mm256_xor_si256(left, right),
        multiply: |weight: u8, bytes| {
            let tables = &NIBBLES[usize::from(weight)];
            let low_table = _mm256_broadcastsi128_si256(__m128i::load(&tables.low, 0));
            let high_table = _mm256_broadcastsi128_si256(__m128i::load(&tables.high, 0));
            let low = _mm256_and_si256(bytes, _mm256_set1_epi8(0x0F));
            let high = _mm256_and_si256(_mm256_srli_epi16::<4>(bytes), _mm256_set1_epi8(0x0F));
            _mm256_xor_si256(_mm256_shuffle_epi8(low_table, low), _mm256_shuffle_epi8(high_table, high))
        },
        shift_up: |pairs| _mm256_slli_epi16::<8>(pairs),
        shift_down: |pairs| _mm256_srli_epi16::<8>(pairs),
    };
    instructions.sum(weights, sources, out);
}

#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn avx512(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| _mm512_xor_si512(left, right),
        multiply: |weight: u8, bytes| {
            let tables = &NIBBLES[usize::from(weight)];
            let low_table = _mm512_broadcast_i32x4(__m128i::load(&tables.low, 0));
            let high_table = _mm512_broadcast_i32x4(__m128i::load(&tables.high, 0));
            let low = _mm512_and_si512(bytes, _mm512_set1_epi8(0x0F));
            let high = _mm512_and_si512(_mm512_srli_epi16::<4>(bytes), _mm512_set1_epi8(0x0F));
            _mm512_xor_si512(_mm512_shuffle_epi8(low_table, low), _mm512_shuffle_epi8(high_table, high))
        },
        shift_up: |pairs| _mm512_slli_epi16::<8>(pairs),
        shift_down: |pairs| _mm512_srli_epi16::<8>(pairs),
    };
    instructions.sum(weights, sources, out);
}

#[target_feature(enable = "gfni,avx2")]
pub(super) fn gfni_avx2(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| _mm256_xor_si256(left, right),
        multiply: |weight: u8, bytes| {
            let matrix = _mm256_set1_epi64x(MATRICES[usize::from(weight)]);
            _mm256_gf2p8affine_epi64_epi8::<0>(bytes, matrix)
        },
        shift_up: |pairs| _mm256_slli_epi16::<8>(pairs),
        shift_down: |pairs| _mm256_srli_epi16::<8>(pairs),
    };
    instructions.sum(weights, sources, out);
}

#[target_feature(enable = "gfni,avx512f,avx512bw")]
pub(super) fn gfni_avx512(weights: &Weights, sources: &[&[u8]], out: &mut [u8]) {
    let instructions = Instructions {
        xor: |left, right| _mm512_xor_si512(left, right),
        multiply: |weight: u8, bytes| {
            let matrix = _mm512_set1_epi64(MATRICES[usize::from(weight)]);
            _mm512_gf2p8affine_epi64_epi8::<0>(bytes, matrix)
        },
        shift_up: |pairs| _mm512_slli_epi16::<8>(pairs),
        shift_down: |pairs| _mm512_srli_epi16::<8>(pairs),
    };
    instructions.sum(weights, sources, out);
}
