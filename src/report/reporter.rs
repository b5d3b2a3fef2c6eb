//! Working out the state of a pool.

use super::status::{DiskReport, Health, LayoutReport, Report};
use crate::base::error::Tolerate;
use crate::base::text::printable;
use crate::catalog::Catalog;
use crate::disk::{Condition, Errors};
use crate::fs::WritebackLog;
use crate::maintenance::{ErrorCounts, Jobs, Maintenance};
use crate::pool::membership::{Member, Membership};
use crate::pool::{
    Contents, Epochs, Kinship, LayoutId, Members, Placement, Pool, PoolId, Reader, Redundancy, Strangers, Totals,
    Writability,
};
use crate::storage::{Accounts, Committer, Storage, Usage};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

/// The scheduler acts on a first slow read; a person should not be told to.
const READS_TO_JUDGE: u64 = 4;

pub(crate) struct Reporter {
    contents: Arc<Contents>,
    epochs: Arc<Epochs>,
    is_read_only: bool,
    members: Arc<Members>,
    pool_id: PoolId,
    reader: Arc<Reader>,
    redundancy: Arc<Redundancy>,
    strangers: Arc<Strangers>,
    writability: Arc<Writability>,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    jobs: Arc<Jobs>,
    errors: Arc<ErrorCounts>,
    failed_writebacks: Arc<WritebackLog>,
}

impl Reporter {
    pub(crate) fn new(
        pool: &Pool,
        storage: &Storage,
        maintenance: &Maintenance,
        failed_writebacks: &Arc<WritebackLog>,
    ) -> Self {
        Self {
            contents: Arc::clone(&pool.contents),
            epochs: Arc::clone(&pool.epochs),
            is_read_only: pool.options.read_only,
            members: Arc::clone(&pool.members),
            pool_id: pool.id,
            reader: Arc::clone(&pool.reader),
            redundancy: Arc::clone(&pool.redundancy),
            strangers: Arc::clone(&pool.strangers),
            writability: Arc::clone(&pool.writability),
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            jobs: Arc::clone(&maintenance.jobs),
            errors: Arc::clone(&maintenance.errors),
            failed_writebacks: Arc::clone(failed_writebacks),
        }
    }

    pub(crate) fn report(&self) -> Report {
        let (membership, totals, settings) =
            (self.members.membership(), self.contents.totals(), self.contents.settings());
        let errors = self.errors.get();
        let describe = |member: &Member| {
            self.describe(member, &membership, &totals, errors.get(&member.id).copied().unwrap_or_default())
        };
        let mut disks: Vec<_> = membership.members.iter().map(describe).collect();
        disks.sort_by_key(|disk| disk.id);

        let is_lost = |member: &Member, condition: Option<Condition>| {
            !condition.is_some_and(Condition::readable) || totals.disk(member.id).missing > 0
        };
        let is_unwritable = !self.is_read_only && self.writability.check().is_err();
        let full_tolerance = self.redundancy.margin(|_, _| false) as usize;
        let mut report = Report {
            pool: self.pool_id.to_string(),
            state: Health::Healthy,
            read_only: self.is_read_only || is_unwritable,
            tolerance: self.redundancy.margin(is_lost).min(membership.mirrors.len() as i64 - 1).max(0) as usize,
            full_tolerance,
            domain_tolerance: self.redundancy.domain_margin(is_lost),
            has_losses: self.jobs.has_losses(),
            commit_failure: self.committer.failure(),
            failed_writebacks: self.failed_writebacks.report(),
            code: settings.shape.layout.spec.clone(),
            mds: settings.shape.layout.code.mds_parities(),
            placement: if settings.placement == Placement::Fixed { "fixed" } else { "spread" }.into(),
            block_size: settings.block,
            space: self.usage(),
            layouts: self.layouts(&totals, settings.shape.id),
            disks,
            reads: self.reader.counts(),
            jobs: self.jobs.list(),
        };
        // Full disks can leave the metadata with too few mirrors. A new tolerance takes an epoch too.
        let lacks_mirrors = membership.mirrors.len() <= full_tolerance && (self.epochs.holds() || self.is_read_only);
        if self.redundancy.readable_margin() < 0 || is_unwritable {
            report.state = Health::Failed;
        } else if report.has_losses
            || lacks_mirrors
            || report.commit_failure.is_some()
            || report.failed_writebacks.is_some()
            || report.disks.iter().any(|disk| disk.missing_shards > 0 || disk.is_in_trouble())
        {
            report.state = Health::Degraded;
        }
        report
    }

    fn usage(&self) -> Usage {
        self.accounts.usage(&self.catalog.read()).tolerate("reading the usage").unwrap_or_default()
    }

    fn describe(&self, member: &Member, membership: &Membership, totals: &Totals, errors: Errors) -> DiskReport {
        let statistics = self.members.attached(member.id).map(|attached| attached.queue.statistics(Instant::now()));
        let held = totals.disk(member.id);
        let state = match statistics {
            None => "missing",
            Some(statistics) if statistics.condition != Condition::Online => statistics.condition.name(),
            _ if !member.stays() => "leaving",
            _ if held.missing > 0 => "catching-up",
            Some(statistics) if statistics.reads >= READS_TO_JUDGE && self.reader.is_slow(&statistics) => "slow",
            _ => "online",
        };
        let (statistics, kinship) = (statistics.unwrap_or_default(), self.strangers.kinship_of(member.id));
        DiskReport {
            id: member.id,
            path: printable(&member.path),
            state: state.into(),
            domain: member.domain.as_ref().map(|name| printable(name.as_bytes())),
            metadata: membership.mirrors.contains(&member.id),
            leaving: !member.stays(),
            written_apart: kinship == Some(Kinship::WrittenApart),
            newer: kinship == Some(Kinship::Newer),
            errors,
            bytes: held.bytes,
            missing_shards: held.missing,
            queue: statistics.queued,
            latency_ms: statistics.service_s * 1000.0,
            reads: statistics.reads,
            read_bytes: statistics.read_bytes,
            written_bytes: statistics.written_bytes,
        }
    }

    fn layouts(&self, totals: &Totals, current: LayoutId) -> Vec<LayoutReport> {
        let mut bytes_by_layout = BTreeMap::from([(current, 0)]);
        for (kind, bytes) in &totals.kinds {
            *bytes_by_layout.entry(kind.layout).or_default() += bytes;
        }
        let describe = |(id, bytes)| {
            let layout = &self.catalog.read().shape(id).tolerate("describing a layout")?.layout;
            Some(LayoutReport {
                code: layout.spec.clone(),
                mds: layout.code.mds_parities(),
                tolerance: layout.tolerance,
                bytes,
                current: id == current,
            })
        };
        bytes_by_layout.into_iter().filter_map(describe).collect()
    }
}
