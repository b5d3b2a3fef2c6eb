//! The weights of a sum, as elements of GF(2⁸).

use crate::code::field::{self, Element, Field};

/// What each source of a sum is multiplied by.
#[derive(Clone, Debug)]
pub(super) enum Weights {
    /// Nothing, so the sum is the XOR of any number of sources.
    Ones,
    Bits8(Vec<u8>),
    Bits16(Vec<PairWeight>),
}

/// A weight in GF(2¹⁶), as what each byte of a symbol adds to each byte of the product.
#[derive(Clone, Copy, Debug)]
pub(super) struct PairWeight {
    pub low_to_low: u8,
    pub low_to_high: u8,
    pub high_to_low: u8,
    pub high_to_high: u8,
}

impl Weights {
    pub fn new(field: Field, weights: &[Element]) -> Self {
        let narrow = |&weight: &Element| u8::try_from(weight).expect("the weight is in its field");
        match field {
            Field::Bits8 => Self::Bits8(weights.iter().map(narrow).collect()),
            Field::Bits16 => Self::Bits16(weights.iter().copied().map(PairWeight::new).collect()),
        }
    }

    /// Panics unless the blocks suit these weights. A kernel would leave a spare source, or the end
    /// of a long one, out of the sum without a sign.
    pub fn assert_fit(&self, sources: &[&[u8]], out: &[u8]) {
        assert!(!sources.is_empty(), "a sum needs a source");
        assert!(sources.iter().all(|source| source.len() == out.len()), "blocks differ in length");
        match self {
            Self::Ones => {}
            Self::Bits8(weights) => assert_eq!(sources.len(), weights.len(), "wrong number of sources"),
            Self::Bits16(weights) => {
                assert_eq!(sources.len(), weights.len(), "wrong number of sources");
                assert!(out.len().is_multiple_of(2), "GF(2^16) needs blocks of even length");
            }
        }
    }
}

impl PairWeight {
    fn new(weight: Element) -> Self {
        let [low_to_low, low_to_high] = weight.to_le_bytes();
        let [high_to_low, high_to_high] = field::multiply(weight, 1 << 8).to_le_bytes();
        Self { low_to_low, low_to_high, high_to_low, high_to_high }
    }
}
