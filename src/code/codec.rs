//! A code: a graph of girth 8 or more, the coefficients of its MDS parities, and the encoder.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::field::{self, Element, Field};
use super::graph::Graph;
use super::kernel::{self, WeightedSum};
use super::limits::MDS_PARITIES_MAX;
use super::{Error, Spec, construction};

/// Each data block is read for several parities. Encoding this much of every block at a time lets
/// the later reads come from the processor's cache.
const PART_BYTES: usize = 32 << 10;

/// A systematic batch code with MDS parities. Cloning one is cheap.
///
/// ```
/// use batchfs::code::Code;
///
/// let code = Code::new(&"grid:3x3".parse()?, 1)?;
/// assert_eq!((code.data_blocks(), code.xor_parities(), code.blocks()), (9, 6, 16));
/// // The centre block is the XOR of the rest of its row, and of the rest of its column.
/// assert_eq!(code.repair_groups(4), [[3, 5, 10], [1, 7, 13]]);
/// # Ok::<(), batchfs::code::Error>(())
/// ```
#[derive(Clone)]
pub struct Code {
    shape: Arc<Shape>,
    mds: Arc<Mds>,
}

/// What follows from the graph alone.
struct Shape {
    graph: Graph,
    degree: usize,
    girth: Option<usize>,
    repair_groups: Vec<Vec<Vec<usize>>>,
}

struct Mds {
    field: Field,
    /// For each MDS parity, the coefficient of each data block.
    rows: Vec<Vec<Element>>,
    /// The rows as the kernels take them. Most codes that a planner builds never encode.
    sums: OnceLock<Vec<WeightedSum>>,
}

impl Code {
    /// Builds the graph that `spec` names, measures it, and adds `mds` MDS parities.
    ///
    /// The MDS parities are over GF(2⁸) while they and the data blocks number 256 or fewer, and
    /// over GF(2¹⁶) beyond that.
    ///
    /// # Errors
    ///
    /// If `mds` is over 64, or the measured girth is under 8.
    pub fn new(spec: &Spec, mds: usize) -> Result<Self, Error> {
        Self::from_parts(construction::build(spec), Field::Bits8, Vec::new())?.with_mds(mds)
    }

    pub(super) fn from_parts(graph: Graph, field: Field, rows: Vec<Vec<Element>>) -> Result<Self, Error> {
        let girth = graph.girth();
        if let Some(girth @ ..8) = girth {
            return Err(Error::ShortCycle { girth });
        }
        let repair_groups = (0..graph.parities_of().len()).map(|block| graph.repair_groups(block)).collect();
        Ok(Self {
            shape: Arc::new(Shape { degree: graph.degree(), graph, girth, repair_groups }),
            mds: Arc::new(Mds { field, rows, sums: OnceLock::new() }),
        })
    }

    /// The same graph with `mds` MDS parities, from a Cauchy matrix.
    pub(super) fn with_mds(&self, mds: usize) -> Result<Self, Error> {
        if mds > MDS_PARITIES_MAX {
            return Err(Error::TooManyMds { mds });
        }
        let data = self.data_blocks();
        let field = if mds == 0 { Field::Bits8 } else { Field::with_elements(data + mds) };
        let row = |label: usize| (0..data).map(|block| field::inverse((label ^ block) as Element)).collect();
        let rows = (data..data + mds).map(row).collect();
        Ok(Self { shape: Arc::clone(&self.shape), mds: Arc::new(Mds { field, rows, sums: OnceLock::new() }) })
    }

    /// The number of data blocks. Their roles start at 0.
    pub fn data_blocks(&self) -> usize {
        self.graph().parities_of().len()
    }

    /// The number of XOR parities. Their roles follow those of the data blocks.
    pub fn xor_parities(&self) -> usize {
        self.graph().members_of().len()
    }

    /// The number of MDS parities. Their roles come last.
    pub fn mds_parities(&self) -> usize {
        self.mds.rows.len()
    }

    /// The number of blocks in a stripe, of all three kinds.
    pub fn blocks(&self) -> usize {
        self.data_blocks() + self.xor_parities() + self.mds_parities()
    }

    /// The fewest repair groups that any data block has. Any `degree() + 1` requests can be served
    /// from disjoint blocks.
    pub fn degree(&self) -> usize {
        self.shape.degree
    }

    /// The length of the graph's shortest cycle, which is at least 8, or `None` if it has no cycle.
    pub fn girth(&self) -> Option<usize> {
        self.shape.girth
    }

    /// The disjoint sets of roles whose XOR is `data_block`. Each lists its data blocks in rising
    /// order and then its parity. A role that is not a data block has none.
    pub fn repair_groups(&self, data_block: usize) -> &[Vec<usize>] {
        self.shape.repair_groups.get(data_block).map_or(&[], Vec::as_slice)
    }

    /// Overwrites `parities`, the XOR ones and then the MDS ones, with those of `data`.
    ///
    /// Each position in a block is coded on its own, so any range of a stripe can be encoded or
    /// decoded without the rest. Over GF(2¹⁶) a position is two bytes, and ranges must be even.
    ///
    /// # Panics
    ///
    /// If the number of blocks is wrong, if they differ in length, or if their length is odd and
    /// the code has MDS parities over GF(2¹⁶).
    pub fn encode(&self, data: &[&[u8]], parities: &mut [&mut [u8]]) {
        assert_eq!(data.len(), self.data_blocks(), "wrong number of data blocks");
        assert_eq!(data.len() + parities.len(), self.blocks(), "wrong number of parities");
        let length = data[0].len();
        assert!(data.iter().all(|block| block.len() == length), "blocks differ in length");
        assert!(parities.iter().all(|block| block.len() == length), "blocks differ in length");

        let Mds { field, rows, sums } = &*self.mds;
        let sums = sums.get_or_init(|| rows.iter().map(|row| WeightedSum::new(*field, row)).collect());
        let (xor_parities, mds_parities) = parities.split_at_mut(self.xor_parities());
        for start in (0..length).step_by(PART_BYTES) {
            let part = start..length.min(start + PART_BYTES);
            for (parity, members) in xor_parities.iter_mut().zip(self.graph().members_of()) {
                let members = members.iter().map(|&block| &data[block][part.clone()]);
                kernel::gather(members, |members| kernel::xor(members, &mut parity[part.clone()]));
            }
            for (parity, sum) in mds_parities.iter_mut().zip(sums) {
                let blocks = data.iter().map(|block| &block[part.clone()]);
                kernel::gather(blocks, |blocks| sum.apply(blocks, &mut parity[part.clone()]));
            }
        }
    }

    /// The share of a stripe that is data.
    pub(crate) fn rate(&self) -> f64 {
        self.data_blocks() as f64 / self.blocks() as f64
    }

    /// The size in bits of a symbol of the MDS parities.
    pub(crate) fn field_bits(&self) -> u8 {
        self.field().bits()
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.shape.graph
    }

    pub(super) fn field(&self) -> Field {
        self.mds.field
    }

    pub(super) fn mds_rows(&self) -> &[Vec<Element>] {
        &self.mds.rows
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Code")
            .field("data_blocks", &self.data_blocks())
            .field("xor_parities", &self.xor_parities())
            .field("mds_parities", &self.mds_parities())
            .field("degree", &self.degree())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_refuses_a_girth_under_eight() {
        let ring = |blocks| Graph::from_labels((0..blocks).map(|block| vec![block, (block + 1) % blocks]).collect());
        let build = |blocks| Code::from_parts(ring(blocks), Field::Bits8, Vec::new()).map(drop);
        assert_eq!(build(2), Err(Error::ShortCycle { girth: 4 }));
        assert_eq!(build(3), Err(Error::ShortCycle { girth: 6 }));
        assert_eq!(build(4), Ok(()));
    }

    #[test]
    fn long_blocks_get_the_parities_of_their_short_pieces() {
        let (length, piece_length) = (2 * PART_BYTES + 130, 1000);
        let mut random = fastrand::Rng::with_seed(2);
        for spec in ["grid:3x3", "groups:2x128"] {
            let code = Code::new(&spec.parse().unwrap(), 2).unwrap();
            let mut data = vec![0; code.data_blocks() * length];
            random.fill(&mut data);
            let parities_of = |start: usize, end: usize| {
                let data: Vec<&[u8]> = data.chunks(length).map(|block| &block[start..end]).collect();
                let mut parities = vec![vec![0xA5; end - start]; code.blocks() - code.data_blocks()];
                code.encode(&data, &mut parities.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
                parities
            };
            let whole = parities_of(0, length);
            for start in (0..length).step_by(piece_length) {
                let end = length.min(start + piece_length);
                for (whole, piece) in whole.iter().zip(parities_of(start, end)) {
                    assert!(whole[start..end] == piece, "{spec} from byte {start}");
                }
            }
        }
    }
}
