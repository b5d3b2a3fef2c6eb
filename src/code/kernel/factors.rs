//! Field elements in the form that the kernels multiply by.
//!
//! Multiplying by a constant is linear over GF(2). In GF(2⁸) it is one linear map of bytes, and in
//! GF(2¹⁶) four: from either byte of the symbol to either byte of the product.

use crate::code::field::{Element, Field};

/// A linear map from bytes to bytes, held in both the forms that processors can apply.
#[derive(Clone, Debug)]
pub(in crate::code) struct ByteMap {
    /// The images of the bytes 0x00 to 0x0F, for a byte shuffle.
    pub low_nibbles: [u8; 16],
    /// The images of the bytes 0x00, 0x10, …, 0xF0.
    pub high_nibbles: [u8; 16],
    /// The bit matrix for GFNI: byte `7 − i` selects the input bits that sum to output bit `i`.
    #[cfg(target_arch = "x86_64")]
    pub matrix: u64,
}

/// The maps of one GF(2¹⁶) factor: low byte to low, high to low, low to high, and high to high.
pub(super) type WordMap = [ByteMap; 4];

/// One factor for each source of a weighted sum.
#[derive(Clone, Debug)]
pub(in crate::code) enum Factors {
    Bits8(Vec<ByteMap>),
    Bits16(Vec<WordMap>),
}

impl Factors {
    pub fn new(field: Field, factors: &[Element]) -> Self {
        let map = |factor: Element, from_byte: usize, to_byte: usize| {
            ByteMap::new(std::array::from_fn(|bit| {
                field
                    .multiply(factor, 1 << (8 * from_byte + bit))
                    .to_le_bytes()[to_byte]
            }))
        };
        let factors = factors.iter().copied();
        match field {
            Field::Bits8 => Self::Bits8(factors.map(|factor| map(factor, 0, 0)).collect()),
            Field::Bits16 => {
                let word_map = |factor| {
                    [(0, 0), (1, 0), (0, 1), (1, 1)].map(|(from, to)| map(factor, from, to))
                };
                Self::Bits16(factors.map(word_map).collect())
            }
        }
    }
}

impl ByteMap {
    /// The map that sends each single bit to its entry in `images`.
    fn new(images: [u8; 8]) -> Self {
        let table = |images: &[u8]| {
            let mut table = [0; 16];
            for nibble in 1..16_usize {
                table[nibble] =
                    table[nibble & (nibble - 1)] ^ images[nibble.trailing_zeros() as usize];
            }
            table
        };
        Self {
            low_nibbles: table(&images[..4]),
            high_nibbles: table(&images[4..]),
            #[cfg(target_arch = "x86_64")]
            matrix: u64::from_be_bytes(std::array::from_fn(|output| {
                (0..8).fold(0, |row, input| {
                    row | (((images[input] >> output) & 1) << input)
                })
            })),
        }
    }

    pub fn apply(&self, byte: u8) -> u8 {
        self.low_nibbles[usize::from(byte & 0x0F)] ^ self.high_nibbles[usize::from(byte >> 4)]
    }
}
