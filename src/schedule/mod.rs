//! Which blocks to read for which requests.
//!
//! [`choose`] serves requests one by one as they arrive, and is what a mounted pool uses.
//! [`assign_batch`] serves a batch that is known at once.

mod batch;
mod online;

pub use batch::assign_batch;
pub(crate) use online::{HedgeBudget, estimate, is_slow, overdue_after, typical_service};
pub use online::{Load, choose};
