//! Why a code or a layout was refused.

use super::limits::{GRAPH_BLOCKS_MAX, GROUP_WIDTH_MAX, MDS_PARITIES_MAX};

/// Why a spec, a code or a layout was refused. Each message names the rule that was broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text does not name a graph.
    #[error("bad code {spec:?}: {rule}")]
    #[non_exhaustive]
    BadSpec {
        /// The text as given.
        spec: String,
        /// The rule that it breaks.
        rule: String,
    },

    /// The graph would be past the size limit.
    #[error(
        "code {spec} is too large: the limit is {GRAPH_BLOCKS_MAX} data blocks and XOR parities \
         together, before any shortening, and {GROUP_WIDTH_MAX} data blocks under one parity"
    )]
    #[non_exhaustive]
    TooLarge {
        /// The spec of the graph.
        spec: String,
    },

    /// The graph has a cycle shorter than 8, so its repair groups would collide.
    #[error("the graph has a cycle of length {girth}, and a batch code needs a girth of 8 or more")]
    #[non_exhaustive]
    ShortCycle {
        /// The length of the shortest cycle.
        girth: usize,
    },

    /// More MDS parities were asked for than a code may have.
    #[error("{mds} MDS parities are too many: the limit is {MDS_PARITIES_MAX}")]
    #[non_exhaustive]
    TooManyMds {
        /// The number asked for.
        mds: usize,
    },

    /// No default code fits on the disks.
    #[error(
        "too few disks: a data block, its XOR parity and {mds} MDS parities need {} disks, not {disks}",
        mds + 2
    )]
    #[non_exhaustive]
    NoDefault {
        /// The number of disks given.
        disks: usize,
        /// The number of MDS parities to make room for.
        mds: usize,
    },

    /// Folded onto so few disks, the code is not sure to survive the loss of one.
    #[error(
        "too few disks for the code {spec}: folded onto {disks} it cannot be sure to survive the \
         loss of one; it needs {unfolded} disks unfolded, {}",
        advice(*mending_mds)
    )]
    #[non_exhaustive]
    TooFewDisks {
        /// The spec of the graph.
        spec: String,
        /// The number of disks given.
        disks: usize,
        /// The number of disks that hold one block each.
        unfolded: usize,
        /// A number of MDS parities with which the given disks would do, if there is one.
        mending_mds: Option<usize>,
    },

    /// The stored form of a layout is not one that this version wrote.
    #[error("the stored layout is unusable: {rule}")]
    #[non_exhaustive]
    Damaged {
        /// The rule that the bytes break.
        rule: &'static str,
    },
}

fn advice(enough_mds: Option<usize>) -> String {
    match enough_mds {
        Some(1) => "or 1 MDS parity would fix it (--mds 1)".to_owned(),
        Some(mds) => format!("or {mds} MDS parities would fix it (--mds {mds})"),
        None => format!("and not even {MDS_PARITIES_MAX} MDS parities, the limit, would fix it"),
    }
}
