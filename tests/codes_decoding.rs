//! Encoding, losing and decoding real bytes.

use batchfs::code::Code;

struct Stripe {
    code: Code,
    blocks: Vec<Vec<u8>>,
}

impl Stripe {
    fn encode(spec: &str, mds: usize, length: usize, mut byte: impl FnMut(usize, usize) -> u8) -> Self {
        let code = Code::new(&spec.parse().unwrap(), mds).unwrap();
        // The parities start as rubbish too, which the encoder must overwrite.
        let mut blocks: Vec<Vec<u8>> =
            (0..code.blocks()).map(|role| (0..length).map(|at| byte(role, at)).collect()).collect();
        let (data, parities) = blocks.split_at_mut(code.data_blocks());
        let data: Vec<&[u8]> = data.iter().map(Vec::as_slice).collect();
        let mut parities: Vec<&mut [u8]> = parities.iter_mut().map(Vec::as_mut_slice).collect();
        code.encode(&data, &mut parities);
        Self { code, blocks }
    }

    fn random(spec: &str, mds: usize, length: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(3);
        Self::encode(spec, mds, length, |_, _| random.u8(..))
    }

    /// Whether every lost block has a recipe. Each recipe found must give the true bytes.
    fn recovers(&self, lost: &[usize]) -> bool {
        let decode = |&&wanted: &&usize| {
            let Some(recipe) = self.code.recipe(wanted, &|role| (!lost.contains(&role)).then_some(1)) else {
                return false;
            };
            assert!(recipe.sources().iter().all(|role| !lost.contains(role)));
            let sources: Vec<&[u8]> = recipe.sources().iter().map(|&role| &self.blocks[role][..]).collect();
            let mut out = vec![0xA5; self.blocks[wanted].len()];
            recipe.apply(&sources, &mut out);
            assert_eq!(out, self.blocks[wanted], "role {wanted} without {lost:?}");
            true
        };
        lost.iter().filter(decode).count() == lost.len()
    }

    /// How many patterns of `losses` losses are recovered, and how many there are.
    fn census(&self, losses: usize) -> (usize, usize) {
        let (mut recovered, mut patterns) = (0, 0);
        let mut lost: Vec<usize> = (0..losses).collect();
        loop {
            recovered += usize::from(self.recovers(&lost));
            patterns += 1;
            let Some(place) = (0..losses).rfind(|&place| lost[place] + losses - place < self.code.blocks()) else {
                return (recovered, patterns);
            };
            let next = lost[place] + 1;
            for (role, value) in lost[place..].iter_mut().zip(next..) {
                *role = value;
            }
        }
    }
}

#[test]
fn loss_patterns_are_recovered_in_the_known_numbers() {
    for (spec, mds, disks, tolerance, one_more) in [
        ("groups:1x4", 1, 6, 2, (0, 20)),
        ("groups:2x3", 2, 10, 3, (179, 210)),
        ("groups:2x6", 2, 16, 3, (1555, 1820)),
        ("grid:2x2", 1, 9, 3, (122, 126)),
        ("grid:2x3", 1, 12, 3, (489, 495)),
        ("grid:3x3", 0, 15, 2, (446, 455)),
        ("grid:3x3", 1, 16, 3, (1811, 1820)),
        ("grid:3x3", 2, 17, 4, (6179, 6188)),
        ("grid:3x3", 3, 18, 5, (18_555, 18_564)),
        ("grid:4x4", 2, 26, 4, (65_764, 65_780)),
    ] {
        let stripe = Stripe::random(spec, mds, 9);
        assert_eq!(stripe.code.blocks(), disks);
        let (recovered, patterns) = stripe.census(tolerance);
        assert_eq!(recovered, patterns, "{spec} + {mds}");
        assert_eq!(stripe.census(tolerance + 1), one_more, "{spec} + {mds}");
    }
}

#[test]
fn the_large_field_recovers_a_block_lost_with_all_but_one_of_its_parities() {
    let stripe = Stripe::random("quadrangle:4,8", 2, 600);
    assert_eq!(stripe.code.blocks(), 464);
    let mut random = fastrand::Rng::with_seed(4);
    for block in (0..297).step_by(7) {
        let parities = stripe.code.repair_groups(block).iter().map(|group| *group.last().unwrap());
        let mut lost: Vec<usize> = parities.chain([462, 463, block]).collect();
        assert!(!stripe.recovers(&lost));
        lost.remove(random.usize(..7));
        assert!(stripe.recovers(&lost));
    }
}

#[test]
fn mds_parities_work_on_both_sides_of_the_change_of_field() {
    let mut random = fastrand::Rng::with_seed(5);
    for spec in ["groups:1x252", "groups:1x253", "groups:1x512"] {
        let stripe = Stripe::random(spec, 4, 70);
        for _ in 0..20 {
            assert!(stripe.recovers(&random.choose_multiple(0..stripe.code.blocks(), 5)), "{spec}");
        }
    }
}

#[test]
fn blocks_of_any_length_are_coded() {
    for length in [0, 1, 63, 257, 4096, 4097, 10_001] {
        assert!(Stripe::random("grid:3x3", 2, length).recovers(&[0, 1, 3, 4]));
    }
}

#[test]
fn a_recipe_takes_the_cheapest_way() {
    let code = Code::new(&"grid:3x3".parse().unwrap(), 1).unwrap();
    let sources = |wanted, cost: &dyn Fn(usize) -> Option<u32>| {
        code.recipe(wanted, cost).map(|recipe| (recipe.sources().to_vec(), recipe.is_xor()))
    };
    let holding = |held: usize| move |role| Some(u32::from(role != held));
    assert_eq!(sources(0, &holding(2)), Some((vec![1, 2, 9], true)));
    assert_eq!(sources(0, &holding(6)), Some((vec![3, 6, 12], true)));
    assert_eq!(sources(9, &|_| Some(u32::MAX)), Some((vec![0, 1, 2], true)));
    assert_eq!(sources(15, &|_| Some(1)), Some(((0..9).collect(), false)));

    let without = |lost: &'static [usize]| move |role| (!lost.contains(&role)).then_some(1);
    assert_eq!(sources(0, &without(&[1, 12])), Some((vec![2, 4, 7, 9, 13], true)));
    assert!(sources(0, &without(&[9, 12])).is_some());
    assert!(sources(0, &without(&[1, 3, 4])).is_some_and(|(sources, is_xor)| sources.contains(&15) && !is_xor));
    assert_eq!(sources(0, &without(&[9, 12, 15])), None);
    assert_eq!(sources(16, &|_| Some(1)), None);
}

/// Pools on disk depend on these bytes. They come from long multiplication, done outside this crate.
#[test]
fn parity_bytes_are_pinned_in_both_fields() {
    let parities = |spec, from| {
        let byte = |role: usize, at: usize| ((role * role * 7 + at * role * 13 + at * 101 + 5) % 251) as u8;
        Stripe::encode(spec, 2, 4, byte).blocks.split_off(from)
    };
    let rows = [[40, 180, 27, 253], [133, 156, 199, 23], [173, 3, 249, 194]];
    let columns = [[71, 3, 223, 253], [24, 75, 186, 134], [95, 99, 64, 83]];
    let mds = [[49, 171, 193, 35], [67, 13, 92, 68]];
    assert_eq!(parities("grid:3x3", 9), [&rows[..], &columns, &mds].concat());
    // The last code over GF(2^8), and the first over GF(2^16).
    assert_eq!(parities("groups:1x254", 255), [[185, 189, 151, 82], [238, 105, 111, 93]]);
    assert_eq!(parities("groups:1x255", 256), [[170, 185, 14, 176], [66, 215, 163, 135]]);
}
