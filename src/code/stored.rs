//! The bytes of a layout on disk, described under "Stored form" in `docs/codes.md`.
//!
//! They hold the graph and the coefficients themselves, so no change to a construction, to the
//! folding or to the Cauchy matrix can orphan data.

use serde::{Deserialize, Serialize};

use super::field::{Element, Field};
use super::graph::Graph;
use super::limits::{GRAPH_BLOCKS_MAX, GROUP_WIDTH_MAX, MDS_PARITIES_MAX};
use super::spec::TEXT_BYTES_MAX;
use super::tolerance::Evidence;
use super::{Code, Error, Layout, bounds};

/// Variants and fields are encoded by position: add variants at the end, and change none.
#[derive(Clone, Serialize, Deserialize)]
enum Stored {
    Version1(Version1),
}

#[derive(Clone, Serialize, Deserialize)]
struct Version1 {
    spec: String,
    graph: Vec<Vec<usize>>,
    field_bits: u8,
    mds_rows: Vec<Vec<Element>>,
    fold: Vec<usize>,
    tolerance: usize,
    tolerance_is_enumerated: bool,
    tolerance_is_exact: bool,
    parallel_reads: usize,
}

impl Layout {
    /// The stored form. It has no checksum of its own; whatever holds it must supply one.
    pub fn to_bytes(&self) -> Vec<u8> {
        let stored = Stored::Version1(Version1 {
            spec: self.spec.clone(),
            graph: self.code.graph().parities_of().to_vec(),
            field_bits: self.code.field_bits(),
            mds_rows: self.code.mds_rows().to_vec(),
            fold: self.fold.clone(),
            tolerance: self.tolerance,
            tolerance_is_enumerated: self.tolerance_evidence == Evidence::Enumerated,
            tolerance_is_exact: self.tolerance_is_exact,
            parallel_reads: self.parallel_reads,
        });
        postcard::to_stdvec(&stored).expect("every sequence has a known length")
    }

    /// Loads the stored form, which may be any bytes at all.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        require(bytes.first().is_none_or(|&tag| tag == 0), "its version is unknown; a newer batchfs may read it")?;
        // Serde reserves little for a claimed length, and each element takes a byte or more, so
        // memory stays in proportion to the input.
        let (Stored::Version1(stored), rest) = match postcard::take_from_bytes(bytes) {
            Ok(parsed) => parsed,
            Err(cause) => {
                log::debug!("cannot parse a stored layout of {} bytes: {cause}", bytes.len());
                return Err(Error::Damaged { rule: "it is cut short or malformed" });
            }
        };
        require(rest.is_empty(), "bytes follow its end")?;
        stored.into_layout()
    }
}

impl Version1 {
    fn into_layout(self) -> Result<Layout, Error> {
        let is_printable = self.spec.bytes().all(|byte| byte.is_ascii_graphic());
        require(
            is_printable && (1..=TEXT_BYTES_MAX).contains(&self.spec.len()),
            "its spec is not short, printable text",
        )?;

        let graph = checked_graph(self.graph)?;
        let field = Field::from_bits(self.field_bits).ok_or(Error::Damaged { rule: "its field is unknown" })?;
        require(self.mds_rows.len() <= MDS_PARITIES_MAX, "it has too many MDS parities")?;
        for row in &self.mds_rows {
            require(row.len() == graph.parities_of().len(), "an MDS parity lacks one coefficient for each data block")?;
            let is_unit = |&coefficient: &Element| (1..field.order()).contains(&coefficient.into());
            require(row.iter().all(is_unit), "an MDS coefficient is zero or outside the field")?;
        }
        let code = Code::from_parts(graph, field, self.mds_rows)?;

        require(self.fold.len() == code.blocks(), "its fold lacks one slot for each role")?;
        let mut slots = self.fold.clone();
        slots.sort_unstable();
        slots.dedup();
        let width = slots.len();
        require(slots.into_iter().eq(0..width), "its fold leaves a slot empty")?;

        let tolerance_max = bounds::ceiling(code.degree(), code.mds_parities()).min(width - 1);
        require((1..=tolerance_max).contains(&self.tolerance), "its tolerance is impossible")?;
        let reads_max = width.min(code.degree() + 1);
        require((1..=reads_max).contains(&self.parallel_reads), "its number of parallel reads is impossible")?;

        Ok(Layout {
            spec: self.spec,
            code,
            fold: self.fold,
            width,
            tolerance: self.tolerance,
            tolerance_evidence: if self.tolerance_is_enumerated { Evidence::Enumerated } else { Evidence::Proven },
            tolerance_is_exact: self.tolerance_is_exact,
            parallel_reads: self.parallel_reads,
        })
    }
}

fn checked_graph(parities_of: Vec<Vec<usize>>) -> Result<Graph, Error> {
    let graph = Graph::from_labels(parities_of.clone());
    // Building a graph sorts and renumbers, which changes nothing in a sound one. A parity that is
    // listed twice gets through, but is a cycle of length 2.
    require(graph.parities_of() == parities_of, "its parities are out of order, or one is empty")?;
    require(graph.degree() > 0, "it has no data block, or one with no XOR parity")?;
    let blocks = graph.parities_of().len() + graph.members_of().len();
    require(blocks <= GRAPH_BLOCKS_MAX && graph.widest_group() <= GROUP_WIDTH_MAX, "its graph is past the size limit")?;
    Ok(graph)
}

fn require(holds: bool, rule: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Damaged { rule }) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `grid:2x2` with one MDS parity, unfolded.
    #[rustfmt::skip]
    const PINNED: &[u8] = &[
        0,                                            // version
        8, b'g', b'r', b'i', b'd', b':', b'2', b'x', b'2',
        4, 2, 0, 2, 2, 0, 3, 2, 1, 2, 2, 1, 3,        // graph
        8,                                            // field
        1, 4, 0x47, 0xA7, 0x01, 0x7A, 0xBA, 0x01,     // 1/4, 1/5, 1/6 and 1/7
        9, 0, 1, 2, 3, 4, 5, 6, 7, 8,                 // fold
        3, 0, 1,                                      // tolerance: proven and exact
        3,                                            // parallel reads
    ];

    fn layout(spec: &str, mds: usize, disks: usize) -> Layout {
        Layout::choose(Some(&spec.parse().unwrap()), Some(mds), disks).unwrap()
    }

    fn edited(edit: impl FnOnce(&mut Version1)) -> Result<Layout, Error> {
        let Stored::Version1(mut stored) = postcard::from_bytes(PINNED).unwrap();
        edit(&mut stored);
        Layout::from_bytes(&postcard::to_stdvec(&Stored::Version1(stored)).unwrap())
    }

    #[test]
    fn the_bytes_are_pinned() {
        assert_eq!(layout("grid:2x2", 1, 9).to_bytes(), PINNED);
        assert_eq!(Layout::from_bytes(PINNED).unwrap().to_bytes(), PINNED);
    }

    #[test]
    fn layouts_come_back_whole() {
        for layout in [layout("groups:1x1", 0, 2), layout("quadrangle:2,4", 1, 24), layout("quadrangle:4,8", 2, 464)] {
            let loaded = Layout::from_bytes(&layout.to_bytes()).unwrap();
            assert_eq!(format!("{loaded:?}"), format!("{layout:?}"));
            assert_eq!(loaded.code.graph(), layout.code.graph());
            assert_eq!((loaded.code.field(), loaded.code.mds_rows()), (layout.code.field(), layout.code.mds_rows()));
        }
    }

    #[test]
    fn stored_coefficients_are_used_and_the_spec_is_not() {
        let loaded = edited(|stored| (stored.spec, stored.mds_rows) = ("retired:1".into(), vec![vec![1, 2, 4, 8]]));
        let mut parities = [[0]; 5];
        loaded.unwrap().code.encode(&[&[1], &[1], &[0], &[1]], &mut parities.each_mut().map(|parity| &mut parity[..]));
        assert_eq!(parities, [[0], [1], [1], [0], [11]]);
    }

    #[test]
    fn each_broken_rule_is_named() {
        for (result, rule) in [
            (edited(|stored| stored.spec.push('\n')), "printable"),
            (edited(|stored| stored.graph.clear()), "no data block"),
            (edited(|stored| stored.graph[0].clear()), "no XOR parity"),
            (edited(|stored| stored.graph[0][1] = usize::MAX), "one is empty"),
            (edited(|stored| stored.graph[0].reverse()), "out of order"),
            (edited(|stored| stored.graph[0][1] = 0), "cycle of length 2"),
            (edited(|stored| stored.graph[0][1] = 1), "cycle of length 6"),
            (edited(|stored| stored.graph = vec![vec![0]; 513]), "size limit"),
            (edited(|stored| stored.field_bits = 32), "field is unknown"),
            (edited(|stored| stored.mds_rows = vec![vec![1; 4]; 65]), "too many MDS"),
            (edited(|stored| stored.mds_rows[0].push(1)), "one coefficient for each"),
            (edited(|stored| stored.mds_rows[0][0] = 256), "outside the field"),
            (edited(|stored| stored.mds_rows[0][0] = 0), "zero"),
            (edited(|stored| stored.fold.push(0)), "one slot for each"),
            (edited(|stored| stored.fold[8] = usize::MAX), "slot empty"),
            (edited(|stored| stored.tolerance = 0), "tolerance"),
            (edited(|stored| stored.tolerance = 4), "tolerance"),
            (edited(|stored| stored.parallel_reads = 4), "parallel reads"),
            (Layout::from_bytes(&[1]), "newer"),
            (Layout::from_bytes(&[PINNED, &[0]].concat()), "follow its end"),
            (Layout::from_bytes(&[&PINNED[..10], &[0xFF; 8], &[0x7F]].concat()), "cut short"),
        ] {
            let message = result.unwrap_err().to_string();
            assert!(message.contains(rule), "{rule}: {message}");
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_usable() {
        for length in 0..PINNED.len() {
            assert!(Layout::from_bytes(&PINNED[..length]).is_err());
        }
        for (at, value) in (0..PINNED.len()).flat_map(|at| (0..=255).map(move |value| (at, value))) {
            let mut bytes = PINNED.to_vec();
            bytes[at] = value;
            if let Ok(Layout { code, .. }) = Layout::from_bytes(&bytes) {
                assert!((0..code.blocks()).all(|role| code.recipe(role, &|_| Some(1)).is_some()));
            }
        }
    }
}
