//! The batch property: any `degree + 1` requests are served from disjoint blocks.

use batchfs::code::Code;
use batchfs::schedule::assign_batch;

/// A code and one encoded stripe of it, in blocks of eight bytes.
struct Stripe {
    code: Code,
    blocks: Vec<u64>,
}

impl Stripe {
    fn new(spec: &str) -> Self {
        let code = Code::new(&spec.parse().unwrap(), 0).unwrap();
        let mut bytes = vec![0; 8 * code.blocks()];
        fastrand::Rng::with_seed(8).fill(&mut bytes);
        let (data, parities) = bytes.split_at_mut(8 * code.data_blocks());
        code.encode(&data.chunks(8).collect::<Vec<_>>(), &mut parities.chunks_mut(8).collect::<Vec<_>>());
        let blocks = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        Self { code, blocks }
    }

    fn assert_serves(&self, requests: &[usize]) {
        let reads = assign_batch(&self.code, requests).unwrap_or_else(|| panic!("{:?}: {requests:?}", self.code));
        assert_eq!(reads.len(), requests.len());
        for (&block, roles) in requests.iter().zip(&reads) {
            assert_eq!(roles.iter().fold(0, |sum, &role| sum ^ self.blocks[role]), self.blocks[block]);
        }
        let mut roles = reads.concat();
        roles.sort_unstable();
        assert!(roles.is_sorted_by(|left, right| left < right), "{requests:?} share a block in {reads:?}");
    }

    fn assert_serves_every_completion(&self, requests: &mut Vec<usize>) {
        if requests.len() > self.code.degree() {
            return self.assert_serves(requests);
        }
        for block in requests.last().copied().unwrap_or(0)..self.code.data_blocks() {
            requests.push(block);
            self.assert_serves_every_completion(requests);
            requests.pop();
        }
    }
}

#[test]
fn small_codes_serve_every_multiset() {
    let specs = "groups:1x1 groups:2x3 groups:2x6 grid:2x2 grid:2x3 grid:3x3 grid:4x4 grid:4x4@15 grid:6x6 \
        grid:2x2x2 grid:3x3x3 zigzag:2,2 zigzag:2,3 zigzag:2,4 zigzag:3,2 balbuena:2 balbuena:3 balbuena:4/2 \
        lazebnik:3,2,3 quadrangle:2,2 quadrangle:2,4 quadrangle:3,3/2";
    for spec in specs.split(' ') {
        Stripe::new(spec).assert_serves_every_completion(&mut Vec::new());
    }
}

#[test]
fn large_codes_serve_crowded_batches() {
    let specs = "zigzag:3,4 zigzag:4,2 balbuena:4 balbuena:5 balbuena:5/2 lazebnik:3,3,3 lazebnik:3,3,9 \
        quadrangle:3,3 quadrangle:3,9 quadrangle:4,8";
    let mut random = fastrand::Rng::with_seed(9);
    for stripe in specs.split(' ').map(Stripe::new) {
        let code = &stripe.code;
        for _ in 0..20_000 {
            // Each request repeats an earlier one, or names a member of one of its repair groups.
            let mut requests = vec![random.usize(..code.data_blocks())];
            while requests.len() <= code.degree() {
                let earlier = *random.choice(&requests).unwrap();
                let group = random.choice(code.repair_groups(earlier)).unwrap();
                let mate = *random.choice(group).unwrap();
                requests.push(if mate < code.data_blocks() && random.bool() { mate } else { earlier });
            }
            stripe.assert_serves(&requests);
        }
    }
}

#[test]
fn impossible_batches_are_refused() {
    let code = Stripe::new("grid:3x3").code;
    assert_eq!(assign_batch(&code, &[4; 4]), None);
    assert_eq!(assign_batch(&code, &[9]), None);
    assert_eq!(assign_batch(&code, &[]), Some(Vec::new()));
}
