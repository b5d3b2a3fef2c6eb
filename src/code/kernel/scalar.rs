//! The portable kernels. They also finish the bytes that do not fill a vector.

use super::factors::{ByteMap, WordMap};

pub(super) fn xor<'a>(sources: impl Iterator<Item = &'a [u8]>, out: &mut [u8]) {
    out.fill(0);
    for source in sources {
        out.iter_mut()
            .zip(source)
            .for_each(|(sum, byte)| *sum ^= byte);
    }
}

pub(super) fn combine_8<'a>(
    maps: &[ByteMap],
    sources: impl Iterator<Item = &'a [u8]>,
    out: &mut [u8],
) {
    out.fill(0);
    for (map, source) in maps.iter().zip(sources) {
        out.iter_mut()
            .zip(source)
            .for_each(|(sum, &byte)| *sum ^= map.apply(byte));
    }
}

pub(super) fn combine_16<'a>(
    maps: &[WordMap],
    sources: impl Iterator<Item = &'a [u8]>,
    out: &mut [u8],
) {
    out.fill(0);
    for ([low_to_low, high_to_low, low_to_high, high_to_high], source) in maps.iter().zip(sources) {
        for ([sum_low, sum_high], &[low, high]) in
            out.as_chunks_mut().0.iter_mut().zip(source.as_chunks().0)
        {
            *sum_low ^= low_to_low.apply(low) ^ high_to_low.apply(high);
            *sum_high ^= low_to_high.apply(low) ^ high_to_high.apply(high);
        }
    }
}
