//! Whether the pool may be written at present.

use super::redundancy::Redundancy;
use super::split::Strangers;
use super::tenancy::Tenancy;
use crate::base::error::{Error, Kind, Result};
use std::sync::Arc;

/// It asks the parts that can each forbid it, and keeps nothing of its own.
pub(crate) struct Writability {
    tenancy: Arc<Tenancy>,
    strangers: Arc<Strangers>,
    redundancy: Arc<Redundancy>,
}

impl Writability {
    pub(super) fn new(tenancy: &Arc<Tenancy>, strangers: &Arc<Strangers>, redundancy: &Arc<Redundancy>) -> Self {
        Self { tenancy: Arc::clone(tenancy), strangers: Arc::clone(strangers), redundancy: Arc::clone(redundancy) }
    }

    /// Fails with the reason if a segment written now would not keep its promise.
    pub(crate) fn check(&self) -> Result<()> {
        if self.tenancy.is_fenced() {
            return Err(Error::new(Kind::ReadOnly, "another host has taken the pool over"));
        }
        self.strangers.require_up_to_date()?;
        if self.redundancy.writable_margin() < 0 {
            return Err(Error::new(Kind::ReadOnly, "more disks are missing or refuse writes than the pool tolerates"));
        }
        Ok(())
    }
}
