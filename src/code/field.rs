//! GF(2⁸) and GF(2¹⁶), the fields of the MDS parities, one element at a time.

use std::sync::LazyLock;

/// An element of either field, as the bits of a polynomial over GF(2). Addition is XOR.
pub(super) type Element = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    /// Modulo x⁸ + x⁴ + x³ + x² + 1. A symbol is a byte.
    Bits8,
    /// Modulo x¹⁶ + x¹² + x³ + x + 1. A symbol is two bytes, the low one first.
    Bits16,
}

/// Logarithms to the base x, which generates both fields.
struct Tables {
    /// Two periods, so that a sum of logarithms needs no reduction.
    powers: Vec<Element>,
    logarithms: Vec<u16>,
}

impl Field {
    /// The smaller field that has `count` different elements, as a Cauchy matrix needs.
    pub fn with_elements(count: usize) -> Self {
        if count <= Self::Bits8.order() {
            Self::Bits8
        } else {
            Self::Bits16
        }
    }

    pub fn from_polynomial(polynomial: u32) -> Option<Self> {
        [Self::Bits8, Self::Bits16]
            .into_iter()
            .find(|field| field.polynomial() == polynomial)
    }

    pub fn polynomial(self) -> u32 {
        match self {
            Self::Bits8 => 0x11D,
            Self::Bits16 => 0x1100B,
        }
    }

    pub fn bits(self) -> u32 {
        self.polynomial().ilog2()
    }

    pub fn order(self) -> usize {
        1 << self.bits()
    }

    pub fn multiply(self, left: Element, right: Element) -> Element {
        if left == 0 || right == 0 {
            return 0;
        }
        let tables = self.tables();
        tables.powers[tables.logarithm(left) + tables.logarithm(right)]
    }

    pub fn inverse(self, element: Element) -> Element {
        debug_assert_ne!(element, 0);
        let tables = self.tables();
        tables.powers[self.order() - 1 - tables.logarithm(element)]
    }

    /// Adds `factor` times `row` to `sum`.
    pub fn add_multiple(self, sum: &mut [Element], factor: Element, row: &[Element]) {
        let pairs = sum.iter_mut().zip(row);
        match factor {
            0 => {}
            1 => pairs.for_each(|(sum, element)| *sum ^= element),
            _ => pairs.for_each(|(sum, &element)| *sum ^= self.multiply(factor, element)),
        }
    }

    fn tables(self) -> &'static Tables {
        static BITS_8: LazyLock<Tables> = LazyLock::new(|| Tables::new(Field::Bits8));
        static BITS_16: LazyLock<Tables> = LazyLock::new(|| Tables::new(Field::Bits16));
        match self {
            Self::Bits8 => &BITS_8,
            Self::Bits16 => &BITS_16,
        }
    }
}

impl Tables {
    fn new(field: Field) -> Self {
        let period = field.order() - 1;
        let mut powers = Vec::with_capacity(2 * period);
        let mut logarithms = vec![0; field.order()];
        let mut power = 1_u32;
        for exponent in 0..period {
            powers.push(power as Element);
            logarithms[power as usize] = exponent as u16;
            power <<= 1;
            if power >> field.bits() != 0 {
                power ^= field.polynomial();
            }
        }
        powers.extend_from_within(..);
        Self { powers, logarithms }
    }

    fn logarithm(&self, element: Element) -> usize {
        self.logarithms[usize::from(element)].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn long_multiplication(field: Field, left: Element, right: Element) -> Element {
        let product = (0..field.bits()).rev().fold(0_u32, |sum, bit| {
            let doubled = (sum << 1) ^ ((sum >> (field.bits() - 1)) * field.polynomial());
            doubled ^ u32::from(((right >> bit) & 1) * left)
        });
        product as Element
    }

    #[test]
    fn the_tables_agree_with_long_multiplication() {
        let mut random = fastrand::Rng::with_seed(1);
        for field in [Field::Bits8, Field::Bits16] {
            for left in (1..field.order()).map(|element| element as Element) {
                let right = random.usize(..field.order()) as Element;
                assert_eq!(
                    field.multiply(left, right),
                    long_multiplication(field, left, right)
                );
                assert_eq!(long_multiplication(field, left, field.inverse(left)), 1);
            }
        }
    }
}
