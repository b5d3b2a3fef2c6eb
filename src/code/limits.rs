//! The size limits of a code.

/// The most data blocks and XOR parities in one graph. It bounds the time and memory that any spec
/// or stored layout can ask for.
pub(super) const GRAPH_BLOCKS_MAX: usize = 16_384;

/// The most data blocks under one XOR parity. The table of repair groups grows with its square.
pub(super) const GROUP_WIDTH_MAX: usize = 512;

/// The most MDS parities in one code. Each costs a pass over all the data of a stripe.
pub(super) const MDS_PARITIES_MAX: usize = 64;
