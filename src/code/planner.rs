//! Finds the unfolded layouts that no other beats, and picks one.
//!
//! Every figure here is the one that `Layout::choose` gives for the same spec and MDS parities.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::catalogue::{self, Fit};
use super::defaults::DEFAULT_SIDE_MAX;
use super::limits::MDS_PARITIES_MAX;
use super::tolerance::{self, Evidence};
use super::{Code, Layout, Spec, bounds, fold, trial};

/// Stripes are planned no wider than this, however many disks there are.
const WIDTH_MAX: usize = 1024;

/// Each graph is tried with up to this many MDS parities, and more if the tolerance asked needs it.
const MDS_PARITIES_USUAL: usize = 2;

/// The enumeration allowed to the layouts of degree 1, and again to the rest. Those that need more
/// are left out. Degree 1 comes first and costs the most, so it would use up a shared allowance.
const WORK_MAX: u64 = trial::WORK_MAX * 3 / 2;

/// Wide stripes take more memory and are slower to fill, so doubling the width must add this much
/// to the usable share.
const DOUBLING_GAIN_MIN: f64 = 0.03;

/// What a person has and wants.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    pub disks: usize,
    pub reads: Option<usize>,
    pub tolerance: Option<usize>,
    /// The disks are split evenly over this many failure domains, which is 1 or more.
    pub domains: Option<usize>,
}

/// One layout and its figures.
#[derive(Clone, Debug)]
pub(crate) struct Offer {
    pub spec: Spec,
    pub mds: usize,
    pub data_blocks: usize,
    pub width: usize,
    pub parallel_reads: usize,
    pub tolerance: usize,
    pub evidence: Evidence,
    /// The most reads that rebuilding a data block or an XOR parity takes.
    pub rebuild_reads: usize,
    /// How many whole failure domains can be lost, if there are any.
    pub domain_tolerance: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct Plan {
    /// By parallel reads, then tolerance, then falling usable share.
    pub offers: Vec<Offer>,
    /// The index of the offer to take.
    pub recommended: usize,
}

/// The enumeration done so far, against each allowance of `WORK_MAX`.
#[derive(Default)]
struct Work {
    degree_one: u64,
    higher_degrees: u64,
}

/// The aims that an offer meets. They compare in this order, so an earlier one outweighs the rest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Merits {
    survives_a_domain: bool,
    has_the_tolerance: bool,
    has_the_parallel_reads: bool,
    has_short_groups: bool,
}

impl Needs {
    /// The layouts that meet these needs, or `None` if nothing fits.
    pub fn plan(&self) -> Option<Plan> {
        let mut offers: Vec<Offer> = Vec::new();
        let mut work = Work::default();
        let is_wanted = |offer: &Offer, offers: &[Offer]| {
            offer.tolerance >= self.tolerance.unwrap_or(1) && !offers.iter().any(|other| other.is_as_good_as(offer))
        };
        for hoped in self.candidates() {
            // Measuring can only lower the tolerance, so most candidates never need it.
            if !is_wanted(&hoped, &offers) {
                continue;
            }
            let Some(offer) = self.measure(hoped, &mut work) else { continue };
            if is_wanted(&offer, &offers) {
                offers.retain(|other| !offer.is_as_good_as(other));
                offers.push(offer);
            }
        }
        offers.sort_by_key(|offer| (offer.parallel_reads, offer.tolerance));
        let recommended = self.recommend(&offers)?;
        Some(Plan { offers, recommended })
    }

    /// The fewest disks that meet these needs. Each parallel read takes a disk, one disk must
    /// outlive the losses, and a single block with its parities asks for no more than that.
    pub fn disks_min(&self) -> usize {
        self.reads.unwrap_or(1).max(self.tolerance.unwrap_or(1).saturating_add(1))
    }

    /// How many whole domains a stripe of `width` slots that survives `tolerance` losses can lose.
    /// Placement puts no more than an even share of the slots, rounded up, in any one domain.
    pub fn domain_tolerance(&self, width: usize, tolerance: usize) -> Option<usize> {
        let domains = self.domains?;
        let slots_in = |domain| width.div_ceil(domains).min(self.disks.saturating_sub(domain).div_ceil(domains));
        let mut lost_slots = 0;
        for domain in 0..domains {
            lost_slots += slots_in(domain);
            if lost_slots > tolerance {
                return Some(domain);
            }
        }
        Some(domains)
    }

    /// Every layout worth a look, at the highest tolerance it could have, best usable share first.
    fn candidates(&self) -> Vec<Offer> {
        let room = self.disks.min(WIDTH_MAX);
        let wanted = self.tolerance.unwrap_or(1);
        // A stripe that just fills its last round of the domains loses the fewest slots with each.
        let rounds = self.domains.into_iter().flat_map(|domains| (1..=4).map(move |round| round * domains));
        let rooms: Vec<usize> = rounds.filter(|&narrow| narrow < room).chain([room]).collect();

        let mut candidates = Vec::new();
        for entry in catalogue::entries(room, self.reads.unwrap_or(1).saturating_sub(1)) {
            let least = wanted.saturating_sub(entry.degree());
            let sure = (least..wanted).find(|&mds| bounds::proven(entry.degree(), mds) >= wanted);
            for mds in least..=sure.unwrap_or(wanted).clamp(MDS_PARITIES_USUAL, MDS_PARITIES_MAX) {
                for fit in rooms.iter().filter_map(|&room| entry.fit(mds, room)) {
                    candidates.push(self.hoped_offer(fit, entry.degree(), mds));
                }
            }
        }
        drop_needlessly_wide(&mut candidates);
        // The sort is stable, so of two equal layouts the narrower and then the simpler is kept.
        candidates.sort_by(|left, right| right.compare_share(left).then(left.width.cmp(&right.width)));
        candidates
    }

    fn hoped_offer(&self, fit: Fit, degree: usize, mds: usize) -> Offer {
        let Fit { spec, size } = fit;
        let width = size.data + size.parities + mds;
        let tolerance = bounds::ceiling(degree, mds);
        Offer {
            spec,
            mds,
            data_blocks: size.data,
            width,
            parallel_reads: degree + 1,
            tolerance,
            evidence: Evidence::Proven,
            rebuild_reads: size.widest_group,
            domain_tolerance: self.domain_tolerance(width, tolerance),
        }
    }

    /// Replaces the hoped-for tolerance with the real one, unless that takes more work than is left.
    fn measure(&self, mut offer: Offer, work: &mut Work) -> Option<Offer> {
        let degree = offer.parallel_reads - 1;
        offer.tolerance = bounds::floor(offer.data_blocks, offer.width, degree, offer.mds);
        if tolerance::is_worth_trying(offer.width, 1, degree, offer.mds, offer.tolerance + 1) {
            let work = if degree > 1 { &mut work.higher_degrees } else { &mut work.degree_one };
            if *work > WORK_MAX {
                return None;
            }
            let code = Code::new(&offer.spec, offer.mds).ok()?;
            let slots = fold::slots(&Vec::from_iter(0..offer.width), offer.width);
            let measured = tolerance::measure(&code, &slots, usize::MAX);
            *work += measured.work;
            offer.tolerance = measured.losses;
            offer.evidence = measured.evidence;
        }
        offer.domain_tolerance = self.domain_tolerance(offer.width, offer.tolerance);
        Some(offer)
    }

    /// The most usable space, after surviving a domain, matching the default layout in whatever was
    /// not asked for, and keeping repair groups as short as the default's.
    fn recommend(&self, offers: &[Offer]) -> Option<usize> {
        let default = Layout::choose(None, None, self.disks).ok()?;
        let merits = |offer: &Offer| Merits {
            survives_a_domain: offer.domain_tolerance != Some(0),
            has_the_tolerance: offer.tolerance >= self.tolerance.unwrap_or(default.tolerance),
            has_the_parallel_reads: offer.parallel_reads >= self.reads.unwrap_or(default.parallel_reads),
            has_short_groups: offer.has_short_groups(),
        };
        let compare = |left: &Offer, right: &Offer| merits(left).cmp(&merits(right)).then(left.compare_share(right));
        (0..offers.len()).max_by(|&left, &right| compare(&offers[left], &offers[right]))
    }
}

fn drop_needlessly_wide(candidates: &mut Vec<Offer>) {
    let kind = |offer: &Offer| (offer.parallel_reads, offer.mds);
    let mut rivals: HashMap<_, Vec<Offer>> = HashMap::new();
    for offer in candidates.iter() {
        rivals.entry(kind(offer)).or_default().push(offer.clone());
    }
    candidates.retain(|offer| {
        !rivals[&kind(offer)].iter().any(|rival| {
            2 * rival.width <= offer.width
                && rival.rebuild_reads <= offer.rebuild_reads
                && rival.usable_share() + DOUBLING_GAIN_MIN > offer.usable_share()
        })
    });
}

impl Offer {
    pub fn usable_share(&self) -> f64 {
        self.data_blocks as f64 / self.width as f64
    }

    /// Whether its repair groups are no wider than those of the default layouts.
    pub fn has_short_groups(&self) -> bool {
        self.rebuild_reads <= DEFAULT_SIDE_MAX
    }

    fn compare_share(&self, other: &Self) -> Ordering {
        (self.data_blocks * other.width).cmp(&(other.data_blocks * self.width))
    }

    fn is_as_good_as(&self, other: &Self) -> bool {
        self.compare_share(other).is_ge()
            && self.parallel_reads >= other.parallel_reads
            && self.tolerance >= other.tolerance
            && self.rebuild_reads <= other.rebuild_reads
            && self.domain_tolerance >= other.domain_tolerance
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs(disks: usize, reads: Option<usize>, tolerance: Option<usize>) -> Needs {
        Needs { disks, reads, tolerance, domains: None }
    }

    fn recommended(needs: Needs) -> Offer {
        let mut plan = needs.plan().unwrap();
        plan.offers.swap_remove(plan.recommended)
    }

    #[test]
    fn every_offer_is_unbeaten_and_is_what_its_spec_gives() {
        for needs in [
            needs(2, None, None),
            needs(16, None, None),
            needs(24, Some(3), Some(5)),
            needs(200, Some(4), None),
            needs(1000, None, Some(9)),
            Needs { domains: Some(5), ..needs(60, None, None) },
        ] {
            let offers = needs.plan().unwrap().offers;
            for offer in &offers {
                let spec = offer.spec.to_string().parse().unwrap();
                let layout = Layout::choose(Some(&spec), Some(offer.mds), needs.disks).unwrap();
                let (code, graph) = (&layout.code, layout.code.graph());
                assert_eq!(
                    (code.data_blocks(), code.blocks(), layout.parallel_reads, graph.widest_group()),
                    (offer.data_blocks, offer.width, offer.parallel_reads, offer.rebuild_reads),
                    "{offer:?}"
                );
                assert_eq!(
                    (layout.tolerance, layout.tolerance_evidence),
                    (offer.tolerance, offer.evidence),
                    "{offer:?}"
                );
                assert!(offer.width <= needs.disks);
                assert!(Some(offer.parallel_reads) >= needs.reads && Some(offer.tolerance) >= needs.tolerance);
                assert_eq!(offers.iter().filter(|other| other.is_as_good_as(offer)).count(), 1);
            }
        }
    }

    #[test]
    fn with_nothing_asked_common_pools_get_their_default() {
        for disks in [2, 3, 4, 8, 9, 12, 16, 24, 36, 100, 1000] {
            let (offer, default) = (recommended(needs(disks, None, None)), Layout::choose(None, None, disks).unwrap());
            assert_eq!((offer.spec.to_string(), offer.mds), (default.spec, default.code.mds_parities()));
        }
    }

    #[test]
    fn a_tolerance_that_only_enumeration_shows_is_offered() {
        let offer = recommended(needs(27, None, Some(5)));
        assert_eq!((offer.spec.to_string(), offer.mds, offer.evidence), ("grid:4x4".into(), 3, Evidence::Enumerated));
    }

    #[test]
    fn the_fewest_disks_named_do_fit_and_one_fewer_does_not() {
        for (reads, tolerance) in [(1, 1), (3, 1), (7, 2), (2, 9), (32, 1), (32, 64), (1, 64)] {
            let fits = |disks| needs(disks, Some(reads), Some(tolerance)).plan().is_some();
            let disks = needs(0, Some(reads), Some(tolerance)).disks_min();
            assert!(fits(disks) && !fits(disks - 1), "{reads} reads, {tolerance} losses");
        }
    }

    #[test]
    fn domains_are_counted_from_the_fullest() {
        let within = |disks, domains| Needs { domains: Some(domains), ..needs(disks, None, None) };
        assert_eq!(within(16, 4).domain_tolerance(16, 3), Some(0));
        assert_eq!(within(16, 8).domain_tolerance(16, 3), Some(1));
        assert_eq!(within(16, 16).domain_tolerance(16, 3), Some(3));
        // One domain has two disks, and the others one.
        assert_eq!(within(16, 15).domain_tolerance(16, 3), Some(2));
        assert_eq!(within(64, 15).domain_tolerance(16, 3), Some(1));
        assert_eq!(recommended(within(16, 4)).domain_tolerance, Some(1));
    }
}
