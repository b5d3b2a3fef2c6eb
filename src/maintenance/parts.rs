//! The parts of this layer, put together.

use super::admin::Admin;
use super::check::Checker;
use super::damage::DamageFinder;
use super::errors::ErrorCounts;
use super::jobs::Jobs;
use super::repair::RepairJob;
use super::scrub::Scrubber;
use super::segment_repair::SegmentRepair;
use super::sweep::Sweeper;
use super::timer::CommitTimer;
use crate::base::error::Result;
use crate::fs::WritebackLog;
use crate::pool::Pool;
use crate::reclaim::Reclaim;
use crate::storage::Storage;
use std::sync::Arc;

/// It has no state of its own.
pub(crate) struct Maintenance {
    pub jobs: Arc<Jobs>,
    pub errors: Arc<ErrorCounts>,
    pub admin: Admin,
    pub checker: Checker,
    pub timer: Arc<CommitTimer>,
    pub repair: Arc<RepairJob>,
    #[cfg(test)]
    pub segment_repair: Arc<SegmentRepair>,
}

impl Maintenance {
    pub(crate) fn new(
        pool: &Arc<Pool>,
        storage: &Storage,
        reclaim: &Reclaim,
        failed_writebacks: &Arc<WritebackLog>,
    ) -> Result<Self> {
        let jobs = Arc::new(Jobs::new(pool, storage));
        let errors = Arc::new(ErrorCounts::load(pool, storage)?);
        let damage = Arc::new(DamageFinder::new(pool, storage));
        let segment_repair = Arc::new(SegmentRepair::new(pool, storage, reclaim, &damage));
        let scrubber = Scrubber::new(pool, storage, &jobs, &segment_repair, failed_writebacks);
        let sweeper = Sweeper::new(pool, storage, reclaim);
        Ok(Self {
            admin: Admin::new(pool, storage, reclaim, &jobs),
            checker: Checker::new(pool, storage, &damage),
            timer: CommitTimer::new(pool, storage, &errors).into(),
            repair: RepairJob::new(pool, storage, reclaim, &jobs, &segment_repair, sweeper, scrubber).into(),
            #[cfg(test)]
            segment_repair,
            jobs,
            errors,
        })
    }
}
