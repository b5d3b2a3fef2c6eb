//! The constructions, and the specs that name them.

use batchfs::code::{Code, Error, Spec};

fn build(spec: &str) -> Code {
    Code::new(&spec.parse().unwrap(), 0).unwrap()
}

fn group_widths(code: &Code) -> impl Iterator<Item = usize> {
    (0..code.data_blocks()).flat_map(|block| code.repair_groups(block)).map(Vec::len)
}

/// Asserts the sizes of a graph in which all blocks have one degree and all parities one width.
fn assert_biregular(spec: &str, data: usize, parities: usize, degree: usize, width: usize) {
    let code = build(spec);
    assert_eq!((code.data_blocks(), code.xor_parities()), (data, parities), "{spec}");
    assert!((0..data).all(|block| code.repair_groups(block).len() == degree), "{spec}");
    assert!(group_widths(&code).all(|found| found == width), "{spec}");
    assert_eq!(data * (degree + width), width * code.blocks(), "the rate of {spec} is width / (degree + width)");
}

#[test]
fn known_codes_have_their_known_measures() {
    // Spec, data blocks, XOR parities, degree, widest group, girth, and rate in thousandths.
    let table = [
        ("groups:2x3", 6, 2, 1, 3, None, 750),
        ("groups:2x6", 12, 2, 1, 6, None, 857),
        ("grid:2x2", 4, 4, 2, 2, Some(8), 500),
        ("grid:2x3", 6, 5, 2, 3, Some(8), 545),
        ("grid:3x3", 9, 6, 2, 3, Some(8), 600),
        ("grid:4x4", 16, 8, 2, 4, Some(8), 667),
        ("grid:6x6", 36, 12, 2, 6, Some(8), 750),
        ("grid:2x2x2", 8, 12, 3, 2, Some(8), 400),
        ("grid:3x3x3", 27, 27, 3, 3, Some(8), 500),
        ("zigzag:2,2", 8, 8, 2, 2, Some(8), 500),
        ("zigzag:2,3", 24, 16, 2, 3, Some(8), 600),
        ("zigzag:2,4", 64, 32, 2, 4, Some(8), 667),
        ("zigzag:3,2", 18, 27, 3, 2, Some(8), 400),
        ("zigzag:3,4", 324, 243, 3, 4, Some(8), 571),
        ("balbuena:2", 6, 6, 2, 2, Some(12), 500),
        ("balbuena:3", 24, 24, 3, 3, Some(8), 500),
        ("balbuena:4", 60, 60, 4, 4, Some(8), 500),
        ("balbuena:5", 120, 120, 5, 5, Some(8), 500),
        ("balbuena:4/2", 120, 60, 2, 4, Some(8), 667),
        // The edges that a split discards decide how many of the 120 parities are left.
        ("balbuena:5/2", 240, 100, 2, 5, Some(8), 706),
        ("lazebnik:3,2,3", 81, 54, 2, 3, Some(12), 600),
        ("lazebnik:3,3,3", 81, 81, 3, 3, Some(8), 500),
        ("lazebnik:3,3,9", 243, 81, 3, 9, Some(8), 750),
        ("quadrangle:2,2", 15, 15, 3, 3, Some(8), 500),
        ("quadrangle:3,3", 40, 40, 4, 4, Some(8), 500),
        ("quadrangle:2,4", 45, 27, 3, 5, Some(8), 625),
        ("quadrangle:3,9", 280, 112, 4, 10, Some(8), 714),
        ("quadrangle:4,8", 297, 165, 5, 9, Some(8), 643),
        ("quadrangle:3,3/2", 80, 40, 2, 4, Some(8), 667),
    ];
    let measure = |spec| {
        let code = build(spec);
        let (data, widest) = (code.data_blocks(), group_widths(&code).max().unwrap());
        let rate = (1000.0 * data as f64 / code.blocks() as f64).round() as usize;
        (spec, data, code.xor_parities(), code.degree(), widest, code.girth(), rate)
    };
    let wrong: Vec<_> = table.iter().filter(|row| measure(row.0) != **row).map(|row| measure(row.0)).collect();
    assert_eq!(wrong, []);
}

#[test]
fn zigzag_graphs_follow_the_papers_formulas() {
    for (k, r) in [(2_usize, 1), (2, 6), (3, 3), (4, 3), (5, 2), (8, 2), (9, 2)] {
        let vectors = k.pow(r as u32);
        assert_biregular(&format!("zigzag:{k},{r}"), r * vectors, k * vectors, k, r);
    }
}

#[test]
fn lazebnik_graphs_follow_the_papers_formulas() {
    for (q, d, w) in [(3_usize, 1, 1), (3, 2, 7), (5, 5, 25), (7, 4, 9), (9, 9, 11)] {
        assert_biregular(&format!("lazebnik:{q},{d},{w}"), w * q.pow(3), d * q.pow(3), d, w);
    }
}

#[test]
fn quadrangles_follow_the_papers_formulas() {
    for (s, t) in [(4, 4), (5, 5), (7, 7), (8, 8), (9, 9), (4, 16), (5, 25), (4, 8), (9, 27)] {
        let spec = format!("quadrangle:{s},{t}");
        assert_biregular(&spec, (t + 1) * (s * t + 1), (s + 1) * (s * t + 1), s + 1, t + 1);
    }
}

#[test]
fn balbuena_graphs_and_their_splits_follow_the_papers_formulas() {
    for (q, b) in [(7_usize, 1), (8, 1), (9, 1), (4, 2), (8, 2), (8, 4), (9, 3)] {
        let side = q.pow(3) - q;
        assert_biregular(&format!("balbuena:{q}/{b}"), b * side, side, q / b, q);
    }
}

#[test]
fn shortening_drops_empty_parities() {
    for (spec, data, parities) in [("grid:4x4@15", 15, 8), ("grid:4x4@8", 8, 6), ("grid:4x4@1", 1, 2)] {
        let code = build(spec);
        assert_eq!((code.data_blocks(), code.xor_parities(), code.degree()), (data, parities, 2));
    }
}

#[test]
fn a_spec_prints_in_one_canonical_form() {
    for (typed, canonical) in [
        ("GRID:3X3", "grid:3x3"),
        ("grid:3×3", "grid:3x3"),
        ("grid: 2 × 3*4 @ 20", "grid:2x3x4@20"),
        ("zigzag:2, 3", "zigzag:2,3"),
        (" grid:03x3@9/1 ", "grid:3x3"),
        ("Balbuena:4/2@100", "balbuena:4/2@100"),
        ("quadrangle:3,3@20/2", "quadrangle:3,3@20/2"),
        ("Lazebnik:3,2,3", "lazebnik:3,2,3"),
        ("ZigZag:2,3", "zigzag:2,3"),
        ("groups:1X1", "groups:1x1"),
    ] {
        let spec: Spec = typed.parse().unwrap();
        assert_eq!(spec.to_string(), canonical);
        assert_eq!(canonical.parse(), Ok(spec));
    }
}

#[test]
fn a_wrong_spec_names_the_rule_that_it_breaks() {
    for (spec, rule) in [
        ("", "not a construction"),
        ("gird:3x3", "\"gird\" is not a construction"),
        ("grid", "a number is missing"),
        ("grid:3", "two sides or more"),
        ("grid:3,3", "the form is grid:AxB"),
        ("grid:3x0", "at least 1"),
        ("grid:3x-3", "not a whole number"),
        ("grid:3 3x3", "not a whole number"),
        ("grid:3x3@", "a number is missing"),
        ("grid:3x3@10", "at most the number of data blocks, 9"),
        ("grid:3x3/3", "at most the degree, 2"),
        ("grid:3x3/0", "at least 1"),
        ("groups:1x2x3", "the form is groups:GxS"),
        ("zigzag:6,2", "K must be a prime power"),
        ("zigzag:1,2", "K must be a prime power"),
        ("balbuena:1", "Q must be a prime power"),
        ("balbuena:10", "Q must be a prime power"),
        ("lazebnik:4,2,2", "4 is even"),
        ("lazebnik:15,1,1", "Q must be a prime power"),
        ("lazebnik:3,4,3", "D must be at most Q"),
        ("lazebnik:3,3,10", "W must be at most Q squared"),
        ("quadrangle:6,6", "S must be a prime power"),
        ("quadrangle:4,2", "q,q or q,q^2 or q^2,q^3"),
        (&format!("grid:1{}", "x1".repeat(60)), "at most 100 bytes"),
    ] {
        let message = spec.parse::<Spec>().unwrap_err().to_string();
        assert!(message.contains(rule), "{spec}: {message}");
    }
}

#[test]
fn a_spec_past_the_size_limit_is_refused_by_the_parser() {
    for spec in [
        "zigzag:7,30",
        "zigzag:2,99999999999999999999999",
        "grid:200x200@4",
        "grid:4294967296x4294967296",
        "groups:1x513",
        "balbuena:18446744073709551557",
        "balbuena:19/2",
        "quadrangle:7,49",
        "quadrangle:18446744073709551615,18446744073709551615",
        "lazebnik:101,1,1",
    ] {
        let error = spec.parse::<Spec>().unwrap_err();
        assert!(matches!(error, Error::TooLarge { .. }), "{spec}: {error}");
        assert!(error.to_string().contains("16384"));
    }
    let error = Code::new(&"grid:2x2".parse().unwrap(), usize::MAX).unwrap_err();
    assert!(matches!(error, Error::TooManyMds { .. }));
}

#[test]
fn any_mutated_spec_is_refused_or_builds() {
    let seeds = ["groups:2x3@4", "grid:2x3x2/2", "zigzag:3,2", "lazebnik:3,2,3", "quadrangle:2,4", "balbuena:3"];
    let mut random = fastrand::Rng::with_seed(2);
    let mut built = 0;
    for _ in 0..3000 {
        let mut text: Vec<char> = random.choice(seeds).unwrap().chars().collect();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(5..=text.len());
            let end = text.len().min(at + random.usize(..2));
            text.splice(at..end, random.choice("012345x,/@:é".chars().collect::<Vec<_>>()));
        }
        if let Ok(spec) = text.into_iter().collect::<String>().parse::<Spec>() {
            assert!(Code::new(&spec, 1).unwrap().degree() > 0, "{spec}");
            built += 1;
        }
    }
    assert!(built > 100);
}
