//! Which blocks to read for which requests.

mod batch;

pub use batch::assign_batch;
