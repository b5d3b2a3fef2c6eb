//! GF(2⁸) and GF(2¹⁶), the fields of the MDS parities, one element at a time.
//!
//! GF(2⁸) is polynomials in x modulo x⁸ + x⁴ + x³ + x² + 1. GF(2¹⁶) is pairs `low + high·y` of
//! those, with y² = y + x⁵. The small field is the part of the large one where `high` is zero, so
//! one arithmetic serves both.

use rusty_erasure::gf;

/// `low` in the low byte and `high` in the high byte. Addition is XOR.
pub(super) type Element = u16;

/// y² + y. It is the least byte for which that equation has no root in GF(2⁸).
const TOWER_CONSTANT: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    /// A symbol is a byte.
    Bits8,
    /// A symbol is two bytes, the low one first.
    Bits16,
}

impl Field {
    /// The smaller field that has `count` different elements, as a Cauchy matrix needs.
    pub fn with_elements(count: usize) -> Self {
        if count <= Self::Bits8.order() { Self::Bits8 } else { Self::Bits16 }
    }

    pub fn from_bits(bits: u8) -> Option<Self> {
        [Self::Bits8, Self::Bits16].into_iter().find(|field| field.bits() == bits)
    }

    pub fn bits(self) -> u8 {
        match self {
            Self::Bits8 => 8,
            Self::Bits16 => 16,
        }
    }

    pub fn order(self) -> usize {
        1 << self.bits()
    }
}

pub(super) fn multiply(left: Element, right: Element) -> Element {
    let ([left_low, left_high], [right_low, right_high]) = (left.to_le_bytes(), right.to_le_bytes());
    let (lows, highs) = (gf::mul(left_low, right_low), gf::mul(left_high, right_high));
    Element::from_le_bytes([
        lows ^ gf::mul(highs, TOWER_CONSTANT),
        lows ^ gf::mul(left_low ^ left_high, right_low ^ right_high),
    ])
}

/// An element times its conjugate lies in the small field, where inverses are in a table.
pub(super) fn inverse(element: Element) -> Element {
    debug_assert_ne!(element, 0);
    let conjugate = element ^ (element >> 8);
    let [norm, _] = multiply(element, conjugate).to_le_bytes();
    multiply(conjugate, gf::inv(norm).into())
}

/// Adds `factor` times `row` to `sum`.
pub(super) fn add_multiple(sum: &mut [Element], factor: Element, row: &[Element]) {
    let pairs = sum.iter_mut().zip(row);
    match factor {
        0 => {}
        1 => pairs.for_each(|(sum, element)| *sum ^= element),
        _ => pairs.filter(|(_, element)| **element != 0).for_each(|(sum, &element)| *sum ^= multiply(factor, element)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn multiply_bytes_bitwise(left: u8, right: u8) -> u8 {
        (0..8).rfold(0, |sum, bit| (sum << 1) ^ ((sum >> 7) * 0x1D) ^ (((right >> bit) & 1) * left))
    }

    fn long_multiplication(left: Element, right: Element) -> Element {
        let product = |i: usize, j: usize| multiply_bytes_bitwise(left.to_le_bytes()[i], right.to_le_bytes()[j]);
        Element::from_le_bytes([
            product(0, 0) ^ multiply_bytes_bitwise(product(1, 1), 0x20),
            product(0, 1) ^ product(1, 0) ^ product(1, 1),
        ])
    }

    #[test]
    fn products_agree_with_long_multiplication_and_every_element_has_an_inverse() {
        let mut random = fastrand::Rng::with_seed(1);
        for left in 1..=Element::MAX {
            let right = random.u16(..);
            assert_eq!(multiply(left, right), long_multiplication(left, right));
            assert_eq!(long_multiplication(left, inverse(left)), 1);
        }
    }
}
