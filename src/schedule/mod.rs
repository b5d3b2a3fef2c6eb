//! Which blocks to read for which requests.
//!
//! [`choose`] serves requests one by one as they arrive, and is what a mounted pool uses.
//! [`assign_batch`] serves a batch that is known at once.

mod batch;
mod hedge;
mod online;

pub use batch::assign_batch;
pub(crate) use hedge::{HedgeBudget, overdue_after};
pub use online::{Load, choose};
pub(crate) use online::{estimate, is_slow, typical_service};
