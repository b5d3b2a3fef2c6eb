//! Gaussian elimination, one row at a time.

use super::field::{self, Element};

/// Independent rows in echelon form. Only the first `unknowns` columns can hold a pivot; any
/// further ones ride along, which lets a caller track how each row was combined.
pub(super) struct Echelon {
    unknowns: usize,
    rows: Vec<Row>,
}

struct Row {
    /// The column where this row is 1 and every later row is 0.
    pivot: usize,
    elements: Vec<Element>,
}

impl Echelon {
    pub fn new(unknowns: usize) -> Self {
        Self { unknowns, rows: Vec::new() }
    }

    pub fn rank(&self) -> usize {
        self.rows.len()
    }

    /// Adds `row`, unless the rows so far already span it.
    pub fn insert(&mut self, mut row: Vec<Element>) {
        if let Some(pivot) = self.reduce(&mut row) {
            let scale = field::inverse(row[pivot]);
            if scale != 1 {
                for element in &mut row {
                    *element = field::multiply(scale, *element);
                }
            }
            self.rows.push(Row { pivot, elements: row });
        }
    }

    /// Clears every pivot column of `row`. Returns the first unknown that is left in it, or `None`
    /// if the rows span it.
    pub fn reduce(&self, row: &mut [Element]) -> Option<usize> {
        for basis in &self.rows {
            let factor = row[basis.pivot];
            field::add_multiple(row, factor, &basis.elements);
        }
        row[..self.unknowns].iter().position(|&element| element != 0)
    }
}
