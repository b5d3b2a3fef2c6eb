//! The graphs that the planner considers, each shortened to the room that there is.

use super::{Graph, Spec, construction};

/// Rebuilding a block from more disks than this is no better than RAID 6.
const GROUP_WIDTH_MAX: usize = 32;

/// Grids get this many axes at most, unless the degree asked for takes more.
const AXES_MAX: usize = 4;

/// Past this, the smallest graph of each algebraic family is wider than any planned stripe.
const FIELD_ORDER_MAX: usize = 11;

/// A graph, with the size of each of its shortenings.
pub(super) struct Entry {
    spec: Spec,
    degree: usize,
    /// At index `n − 1`, the size of the graph on the first `n` data blocks.
    prefixes: Vec<Prefix>,
}

/// The size of a graph that is cut to its first `data` blocks.
#[derive(Clone, Copy)]
pub(super) struct Prefix {
    pub data: usize,
    pub parities: usize,
    pub widest_group: usize,
}

/// A shortening that fits.
pub(super) struct Fit {
    pub spec: Spec,
    pub size: Prefix,
}

impl Entry {
    fn new(spec: Spec) -> Self {
        let graph: Graph = construction::build(&spec);
        let mut widths = vec![0; graph.members_of().len()];
        let mut prefix = Prefix { data: 0, parities: 0, widest_group: 0 };
        let mut prefixes = Vec::new();
        for parities in graph.parities_of() {
            prefix.data += 1;
            for &parity in parities {
                widths[parity] += 1;
                prefix.parities += usize::from(widths[parity] == 1);
                prefix.widest_group = prefix.widest_group.max(widths[parity]);
            }
            prefixes.push(prefix);
        }
        Self { spec, degree: graph.degree(), prefixes }
    }

    pub fn degree(&self) -> usize {
        self.degree
    }

    /// The shortening with the best rate among those that fit `room` disks with `mds` MDS parities.
    pub fn fit(&self, mds: usize, room: usize) -> Option<Fit> {
        let blocks = |prefix: &Prefix| prefix.data + prefix.parities + mds;
        let best = self
            .prefixes
            .iter()
            .take_while(|prefix| blocks(prefix) <= room)
            .reduce(|best, next| if next.data * blocks(best) > best.data * blocks(next) { next } else { best })?;
        Some(Fit { spec: self.spec.shortened(best.data), size: *best })
    }
}

/// The graphs of degree `degree_min` or more that are worth trying on `room` disks. Simpler
/// families come first, and within a family smaller graphs.
pub(super) fn entries(room: usize, degree_min: usize) -> Vec<Entry> {
    let mut names = Vec::new();
    for width in 1..=GROUP_WIDTH_MAX.min(room) {
        names.push(format!("groups:1x{width}"));
        names.push(format!("groups:{}x{width}", room.div_ceil(width + 1)));
    }
    // Of the grids with a given widest group, the squarest have the best rate.
    for axes in 2..=AXES_MAX.max(degree_min) {
        for (side, longer) in (1..=GROUP_WIDTH_MAX).flat_map(|side| (0..axes).map(move |longer| (side, longer))) {
            let sides = (0..axes).rev().map(|axis| (side + usize::from(axis < longer)).to_string());
            names.push(format!("grid:{}", sides.collect::<Vec<_>>().join("x")));
        }
    }
    let mut algebraic = Vec::new();
    for q in 2..=FIELD_ORDER_MAX {
        algebraic.extend([(q, q), (q, q * q), (q * q, q * q * q)].map(|(s, t)| format!("quadrangle:{s},{t}")));
        algebraic.push(format!("balbuena:{q}"));
        algebraic.extend((2..=GROUP_WIDTH_MAX).map(|width| format!("zigzag:{q},{width}")));
        for degree in 2..=q {
            algebraic.extend((2..=GROUP_WIDTH_MAX).map(|width| format!("lazebnik:{q},{degree},{width}")));
        }
    }
    for suffix in ["", "/2", "/3"] {
        names.extend(algebraic.iter().map(|name| format!("{name}{suffix}")));
    }

    // The parser weeds out the names that are no graph. Cut to under half its size, a graph keeps
    // most of its parities and little of its rate; split to degree 1, it is just groups.
    let is_promising = |spec: &Spec| {
        let size = spec.size();
        let degree_min = degree_min.max(if spec.steps().is_empty() { 1 } else { 2 });
        size.data + size.parities <= 2 * room && size.width <= GROUP_WIDTH_MAX && size.degree >= degree_min
    };
    names.iter().filter_map(|name| name.parse().ok()).filter(is_promising).map(Entry::new).collect()
}
