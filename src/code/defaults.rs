//! The code that a pool gets when none is named.

use std::cmp::Reverse;

use super::{Error, Spec};

/// Rebuilding a block reads a whole line, so the default grid grows no further than this.
pub(super) const DEFAULT_SIDE_MAX: usize = 6;

/// The smallest grid, `grid:2x2`, has this many blocks.
const GRID_BLOCKS_MIN: usize = 8;

/// A two-axis grid, shortened to `data` blocks.
struct Grid {
    rows: usize,
    columns: usize,
    data: usize,
}

/// One group on up to 8 disks, and beyond that the two-axis grid with the best rate.
pub(super) fn default_spec(mds: usize, disks: usize) -> Result<Spec, Error> {
    let room = disks.saturating_sub(mds);
    if room < 2 {
        return Err(Error::NoDefault { disks, mds });
    }
    if disks <= GRID_BLOCKS_MIN || room < GRID_BLOCKS_MIN {
        return format!("groups:1x{}", room - 1).parse();
    }
    let mut grids = Vec::new();
    for columns in 2..=DEFAULT_SIDE_MAX {
        for rows in 2..=columns {
            let data = (rows * columns).min(room.saturating_sub(rows + columns));
            // With its last row empty, this would be a smaller grid under another name.
            if data > (rows - 1) * columns {
                grids.push(Grid { rows, columns, data });
            }
        }
    }
    let rate_millionths = |grid: &Grid| grid.data * 1_000_000 / (grid.data + grid.rows + grid.columns + mds);
    let Grid { rows, columns, data } = grids
        .into_iter()
        .max_by_key(|grid| (rate_millionths(grid), Reverse(grid.columns), grid.data, grid.rows))
        .expect("the smallest grid fits");
    format!("grid:{rows}x{columns}@{data}").parse()
}
