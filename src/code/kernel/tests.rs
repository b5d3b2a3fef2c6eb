//! Every level of this processor against long multiplication, which shares no table with them.

use super::*;
use crate::code::field::long_multiplication;

/// Either side of each vector width, of each long step, and of the scalar kernel's parts.
const LENGTHS: [usize; 24] =
    [0, 1, 2, 14, 16, 18, 31, 32, 34, 63, 64, 66, 126, 128, 130, 254, 256, 257, 510, 512, 1022, 4096, 4098, 9000];

/// Bytes either side of the result, which must not change. The odd number misaligns it.
const MARGIN: usize = 65;

fn random_bytes(random: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    (0..length).map(|_| random.u8(..)).collect()
}

fn symbol_bytes(field: Field) -> usize {
    usize::from(field.bits() / 8)
}

fn expected_sum(field: Field, weights: &[Element], sources: &[&[u8]]) -> Vec<u8> {
    let size = symbol_bytes(field);
    let mut bytes = Vec::new();
    for at in (0..sources[0].len()).step_by(size) {
        let mut sum = 0;
        for (&weight, source) in weights.iter().zip(sources) {
            let mut symbol = [0; 2];
            symbol[..size].copy_from_slice(&source[at..at + size]);
            sum ^= long_multiplication(weight, Element::from_le_bytes(symbol));
        }
        bytes.extend(&sum.to_le_bytes()[..size]);
    }
    bytes
}

fn assert_every_level_gives(expected: &[u8], weights: &Weights, sources: &[&[u8]]) {
    let margin = [0xA5; MARGIN];
    let expected_with_margins = [&margin, expected, &margin].concat();
    for level in Level::supported() {
        let mut out = vec![0xA5; expected_with_margins.len()];
        level.sum(weights, sources, &mut out[MARGIN..][..expected.len()]);
        assert!(out == expected_with_margins, "{}: {} bytes by {weights:?}", level.name(), expected.len());
    }
}

/// Sums random sources of every length, each at another alignment.
fn assert_random_sums(field: Field, elements: &[Element], weights: &Weights) {
    let mut random = fastrand::Rng::with_seed(elements.len() as u64);
    for length in LENGTHS.into_iter().filter(|length| length.is_multiple_of(symbol_bytes(field))) {
        let blocks: Vec<Vec<u8>> = (0..elements.len()).map(|skip| random_bytes(&mut random, skip + length)).collect();
        let sources: Vec<&[u8]> = blocks.iter().enumerate().map(|(skip, block)| &block[skip..]).collect();
        assert_every_level_gives(&expected_sum(field, elements, &sources), weights, &sources);
    }
}

#[test]
fn every_level_multiplies_every_byte_by_every_weight() {
    println!("levels: {:?}", Level::supported().into_iter().map(Level::name).collect::<Vec<_>>());
    // Three rounds of the bytes fill both a long step and short ones of the widest vector.
    let source: Vec<u8> = (0..=255).cycle().take(3 * 256).collect();
    for weight in 0..=255 {
        let expected = expected_sum(Field::Bits8, &[weight], &[&source]);
        assert_every_level_gives(&expected, &Weights::new(Field::Bits8, &[weight]), &[&source]);
    }
}

#[test]
fn every_level_agrees_with_long_multiplication_on_weighted_sums() {
    let mut random = fastrand::Rng::with_seed(6);
    for field in [Field::Bits8, Field::Bits16] {
        for count in [1, 2, 4, 5, 9, 41] {
            let elements: Vec<Element> = (0..count).map(|_| random.usize(..field.order()) as Element).collect();
            assert_random_sums(field, &elements, &Weights::new(field, &elements));
        }
    }
}

#[test]
fn every_level_agrees_with_long_multiplication_on_xor() {
    for count in [1, 2, 3, 4, 5, 6, 9, 17] {
        assert_random_sums(Field::Bits8, &vec![1; count], &Weights::Ones);
    }
}

#[test]
fn gathering_keeps_every_block_in_order() {
    let bytes: Vec<u8> = (0..=STACK_SOURCES_MAX as u8).collect();
    for count in [1, STACK_SOURCES_MAX, STACK_SOURCES_MAX + 1] {
        let mut gathered = Vec::new();
        gather(bytes[..count].chunks(1), |blocks| gathered = blocks.concat());
        assert_eq!(gathered, bytes[..count]);
    }
}

#[test]
#[should_panic(expected = "blocks differ in length")]
fn a_source_of_another_length_is_refused() {
    xor(&[&[0; 64], &[0; 65]], &mut [0; 64]);
}

#[test]
#[should_panic(expected = "a sum needs a source")]
fn a_sum_of_nothing_is_refused() {
    xor(&[], &mut [0; 64]);
}

#[test]
#[should_panic(expected = "wrong number of sources")]
fn a_source_without_a_weight_is_refused() {
    WeightedSum::new(Field::Bits8, &[2]).apply(&[&[0; 64], &[0; 64]], &mut [0; 64]);
}

#[test]
#[should_panic(expected = "even length")]
fn half_a_symbol_is_refused() {
    WeightedSum::new(Field::Bits16, &[2]).apply(&[&[0; 65]], &mut [0; 65]);
}
