//! Sums of blocks, plain and weighted.

mod factors;
mod scalar;

pub(super) use factors::Factors;

/// A set of instructions that this processor has.
#[derive(Clone, Copy, Debug)]
pub(super) struct Level;

impl Level {
    pub fn best() -> Self {
        Self
    }

    /// Overwrites `out` with the XOR of `sources`.
    pub fn xor<'a>(self, sources: impl Iterator<Item = &'a [u8]> + Clone, out: &mut [u8]) {
        scalar::xor(sources, out);
    }

    /// Overwrites `out` with the sum of each source times its factor.
    pub fn combine<'a>(
        self,
        factors: &Factors,
        sources: impl Iterator<Item = &'a [u8]> + Clone,
        out: &mut [u8],
    ) {
        match factors {
            Factors::Bits8(maps) => scalar::combine_8(maps, sources, out),
            Factors::Bits16(maps) => {
                assert!(
                    out.len().is_multiple_of(2),
                    "GF(2^16) needs blocks of even length"
                );
                scalar::combine_16(maps, sources, out);
            }
        }
    }
}
