//! GF(2⁸) and GF(2¹⁶), the fields of the MDS parities, one element at a time.
//!
//! GF(2⁸) is polynomials in x modulo x⁸ + x⁴ + x³ + x² + 1. GF(2¹⁶) is pairs `low + high·y` of
//! those, with y² = y + x⁵. The small field is the part of the large one where `high` is zero, so
//! one arithmetic serves both.

/// `low` in the low byte and `high` in the high byte. Addition is XOR.
pub(super) type Element = u16;

/// y² + y. It is the least byte for which that equation has no root in GF(2⁸).
const TOWER_CONSTANT: u8 = 0x20;

/// x⁸, reduced: the low byte of the polynomial.
const X_TO_THE_EIGHTH: u8 = 0x1D;

/// Every product in GF(2⁸), by its two factors.
pub(super) static PRODUCTS: [[u8; 256]; 256] = {
    let mut products = [[0; 256]; 256];
    let mut left = 0;
    while left < 256 {
        // Horner's rule: `right` is `right / 2` times x, plus its lowest bit.
        let mut right = 1;
        while right < 256 {
            let half = products[left][right / 2];
            let doubled = if half < 0x80 { half << 1 } else { (half << 1) ^ X_TO_THE_EIGHTH };
            products[left][right] = if right % 2 == 0 { doubled } else { doubled ^ left as u8 };
            right += 1;
        }
        left += 1;
    }
    products
};

/// The inverse of each nonzero element of GF(2⁸).
static INVERSES: [u8; 256] = {
    let mut inverses = [0; 256];
    // The powers of x reach every nonzero element, and those of 1 / x keep step with them.
    let (x, inverse_of_x) = (2, 0x80 | (X_TO_THE_EIGHTH >> 1) as usize);
    let (mut power, mut inverse) = (1, 1);
    while inverses[power as usize] == 0 {
        inverses[power as usize] = inverse;
        power = PRODUCTS[x][power as usize];
        inverse = PRODUCTS[inverse_of_x][inverse as usize];
    }
    inverses
};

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

pub(super) fn multiply_bytes(left: u8, right: u8) -> u8 {
    PRODUCTS[usize::from(left)][usize::from(right)]
}

pub(super) fn multiply(left: Element, right: Element) -> Element {
    let ([left_low, left_high], [right_low, right_high]) = (left.to_le_bytes(), right.to_le_bytes());
    let (lows, highs) = (multiply_bytes(left_low, right_low), multiply_bytes(left_high, right_high));
    Element::from_le_bytes([
        lows ^ multiply_bytes(highs, TOWER_CONSTANT),
        lows ^ multiply_bytes(left_low ^ left_high, right_low ^ right_high),
    ])
}

/// An element times its conjugate lies in the small field, where inverses are in a table.
pub(super) fn inverse(element: Element) -> Element {
    assert_ne!(element, 0, "zero has no inverse");
    let conjugate = element ^ (element >> 8);
    let [norm, _] = multiply(element, conjugate).to_le_bytes();
    multiply(conjugate, INVERSES[usize::from(norm)].into())
}

/// Adds `factor` times `row` to `sum`.
pub(super) fn add_multiple(sum: &mut [Element], factor: Element, row: &[Element]) {
    match factor {
        0 => {}
        1 => {
            for (sum, element) in sum.iter_mut().zip(row) {
                *sum ^= element;
            }
        }
        _ => {
            for (sum, &element) in sum.iter_mut().zip(row) {
                if element != 0 {
                    *sum ^= multiply(factor, element);
                }
            }
        }
    }
}

/// Multiplication as it is defined, with no table. The tests hold everything else against it.
#[cfg(test)]
pub(super) fn long_multiplication(left: Element, right: Element) -> Element {
    let bitwise = |left: u8, right: u8| {
        (0..8).rfold(0_u8, |sum, bit| (sum << 1) ^ ((sum >> 7) * 0x1D) ^ (((right >> bit) & 1) * left))
    };
    let product = |i: usize, j: usize| bitwise(left.to_le_bytes()[i], right.to_le_bytes()[j]);
    Element::from_le_bytes([
        product(0, 0) ^ bitwise(product(1, 1), 0x20),
        product(0, 1) ^ product(1, 0) ^ product(1, 1),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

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
