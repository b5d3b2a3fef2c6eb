//! Layouts against their documented figures, and against the decoder.

use super::*;

fn choose(spec: &str, mds: Option<usize>, disks: usize) -> Result<Layout, Error> {
    Layout::choose(Some(&spec.parse().unwrap()), mds, disks)
}

fn summary(layout: &Layout) -> (&str, usize, usize, usize, usize) {
    (&layout.spec, layout.code.mds_parities(), layout.width, layout.tolerance, layout.parallel_reads)
}

#[test]
fn defaults_are_as_documented() {
    for (disks, mds, expected) in [
        (2, None, ("groups:1x1", 0, 2, 1, 2)),
        (3, None, ("groups:1x2", 0, 3, 1, 2)),
        (4, None, ("groups:1x2", 1, 4, 2, 2)),
        (8, None, ("groups:1x6", 1, 8, 2, 2)),
        (9, None, ("grid:2x2", 1, 9, 3, 3)),
        (12, None, ("grid:2x3", 1, 12, 3, 3)),
        (16, None, ("grid:3x3", 1, 16, 3, 3)),
        (24, None, ("grid:4x4@15", 1, 24, 3, 3)),
        (usize::MAX, None, ("grid:6x6", 1, 49, 3, 3)),
        (8, Some(0), ("groups:1x7", 0, 8, 1, 2)),
        (9, Some(2), ("groups:1x6", 2, 9, 3, 2)),
        (16, Some(2), ("grid:3x3@8", 2, 16, 4, 3)),
    ] {
        assert_eq!(summary(&Layout::choose(None, mds, disks).unwrap()), expected);
    }
}

#[test]
fn every_disk_count_has_an_unfolded_default() {
    let mut rate_before = 0.0;
    for disks in 2..=120 {
        let layout = Layout::choose(None, None, disks).unwrap();
        assert!(layout.width <= disks && layout.fold.iter().copied().eq(0..layout.width));
        if disks >= 9 {
            assert!(layout.tolerance >= 3 && layout.code.rate() >= rate_before, "{disks} disks");
            rate_before = layout.code.rate();
        }
    }
    for (mds, disks) in [(None, 0), (None, 1), (Some(3), 4)] {
        assert!(matches!(Layout::choose(None, mds, disks), Err(Error::NoDefault { .. })));
    }
    assert!(matches!(Layout::choose(None, Some(usize::MAX), 9), Err(Error::TooManyMds { .. })));
}

#[test]
fn a_spec_gets_an_mds_parity_only_if_a_disk_is_free() {
    for (disks, mds, width) in [(17, 1, 16), (16, 1, 16), (15, 0, 15), (14, 0, 14)] {
        let layout = choose("grid:3x3", None, disks).unwrap();
        assert_eq!((layout.code.mds_parities(), layout.width), (mds, width));
    }
}

#[test]
fn the_largest_ordinary_code_survives_seven_losses() {
    let layout = choose("quadrangle:4,8", Some(2), 464).unwrap();
    assert_eq!(summary(&layout), ("quadrangle:4,8", 2, 464, 7, 6));
    assert_eq!(layout.code.field_bits(), 16);
}

#[test]
fn folding_is_even_and_parts_blocks_from_their_repair_groups() {
    for (spec, disks) in [("quadrangle:2,4", 24), ("quadrangle:2,4", 16), ("grid:3x3", 8), ("quadrangle:4,8", 100)] {
        let layout = choose(spec, None, disks).unwrap();
        let shallowest = layout.code.blocks() / disks;
        let slots = fold::slots(&layout.fold, disks);
        assert!(slots.iter().all(|slot| (shallowest..=shallowest + 1).contains(&slot.len())));
        assert_eq!(layout.clashing_groups(), 0, "{spec} on {disks}");
        assert_eq!(layout.fold, choose(spec, None, disks).unwrap().fold);
    }
    assert!(choose("quadrangle:2,4", None, 5).unwrap().clashing_groups() > 0);
}

#[test]
fn a_layout_that_survives_no_loss_is_refused_with_its_remedy() {
    for (spec, disks, blocks) in [("groups:2x6", 4, 14), ("grid:3x3", 2, 15), ("quadrangle:2,4", 2, 72)] {
        let error = choose(spec, None, disks).unwrap_err();
        let Error::TooFewDisks { mending_mds: Some(mds), .. } = error else { panic!("{error}") };
        let message = error.to_string();
        for part in ["too few disks", &format!("{blocks} disks unfolded"), &format!("--mds {mds}")] {
            assert!(message.contains(part), "{message}");
        }
        assert!(choose(spec, Some(mds), disks).is_ok());
        assert!(choose(spec, Some(mds - 1), disks).is_err());
    }
    for (spec, disks) in [("grid:3x3", 0), ("grid:3x3", 1), ("groups:2x100", 2)] {
        assert!(matches!(choose(spec, None, disks), Err(Error::TooFewDisks { mending_mds: None, .. })));
    }
}

/// The example under "Folding" in `docs/codes.md`.
#[test]
fn the_folded_example_is_as_documented() {
    let layout = choose("quadrangle:2,4", None, 24).unwrap();
    assert_eq!(summary(&layout), ("quadrangle:2,4", 0, 24, 3, 2));
    assert_eq!((layout.tolerance_evidence, layout.tolerance_is_exact), (Evidence::Enumerated, true));
    assert_eq!((layout.depth(), layout.clashing_groups()), (3, 0));
}

#[test]
fn a_light_folding_keeps_every_read() {
    let reads = |disks| Layout::choose(Some(&"grid:3x3".parse().unwrap()), None, disks).unwrap().parallel_reads;
    assert_eq!((reads(14), reads(8)), (3, 2));
}

/// Asks the decoder itself, which shares neither the proof nor the trial.
fn decodes_all(code: &Code, slots: &[Vec<usize>], more: usize, lost: &[usize]) -> bool {
    if more == 0 {
        let cost = |role| (!lost.contains(&role)).then_some(1);
        return lost.iter().all(|&role| code.recipe(role, &cost).is_some());
    }
    (0..slots.len()).all(|first| decodes_all(code, &slots[first + 1..], more - 1, &[lost, &slots[first]].concat()))
}

#[test]
fn reported_tolerances_are_exactly_what_the_decoder_achieves() {
    let unfolded = [
        "groups:1x4",
        "groups:3x2",
        "grid:1x1x3",
        "grid:3x4",
        "grid:1x3",
        "grid:3x3@7",
        "grid:2x2x2",
        "zigzag:2,2",
        "balbuena:2",
    ];
    let unfolded = unfolded.into_iter().flat_map(|spec| (0..=3).map(move |mds| (spec, mds, 99)));
    let folded = [("quadrangle:2,4", 0, 24), ("quadrangle:2,4", 2, 10), ("grid:3x3", 1, 8), ("groups:2x3", 3, 4)];
    for (spec, mds, disks) in unfolded.chain(folded) {
        let Layout { code, fold, width, tolerance, tolerance_is_exact, .. } = choose(spec, Some(mds), disks).unwrap();
        let slots = fold::slots(&fold, width);
        assert!(tolerance_is_exact, "{spec} + {mds}");
        assert!(decodes_all(&code, &slots, tolerance, &[]), "{spec} + {mds}");
        assert!(!decodes_all(&code, &slots, tolerance + 1, &[]), "{spec} + {mds}");
    }
}

#[test]
fn the_evidence_is_named() {
    for (spec, mds, expected) in [
        ("grid:3x3", 1, (3, Evidence::Proven, true)),
        ("grid:3x3", 3, (5, Evidence::Enumerated, true)),
        ("grid:20x20", 2, (4, Evidence::Proven, true)),
        ("grid:20x20", 3, (4, Evidence::Proven, false)),
    ] {
        let layout = choose(spec, Some(mds), 1000).unwrap();
        assert_eq!((layout.tolerance, layout.tolerance_evidence, layout.tolerance_is_exact), expected, "{spec}");
    }
}
