//! What a mounted filesystem tells about itself. The field names are those of the JSON output, and
//! are kept for good.

use super::maintenance::jobs::Progress;
use super::writeback::FailedWritebacks;
use super::{Fs, Ino};
use crate::base::error::Result;
use crate::base::text::printable;
use crate::disk::frame::{STORED_UNIT, UNIT};
use crate::disk::{Condition, Errors};
use crate::pool::membership::Member;
use crate::pool::{DiskId, Kinship, Placement, ReadCounts};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Instant;

/// The scheduler acts on a first slow read; a person should not be told to.
const READS_TO_JUDGE: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Healthy,
    Degraded,
    Failed,
}

impl Health {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Failed => "failed",
        }
    }
}

/// In bytes of files, not of disks.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub total: u64,
    pub used: u64,
    pub free: u64,
    /// The part of `used` that `fallocate` has promised and that is not yet written.
    pub reserved: u64,
    pub inodes: u64,
    pub free_inodes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LayoutReport {
    pub code: String,
    pub mds: usize,
    pub tolerance: usize,
    pub bytes: u64,
    pub current: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskReport {
    pub id: DiskId,
    pub path: String,
    pub state: String,
    pub domain: Option<String>,
    /// Whether it is a mirror of the metadata.
    pub metadata: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    /// It is here with changes that the mounted disks lack, while they have some that it lacks.
    pub written_apart: bool,
    /// It is here with changes that the mounted disks lack, and they have none of their own.
    pub newer: bool,
    pub errors: Errors,
    pub bytes: u64,
    pub missing_shards: u64,
    pub queue: usize,
    pub latency_ms: f64,
    pub reads: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl DiskReport {
    /// Whether its state degrades the pool. Being slow or on the way out does not.
    pub(crate) fn is_in_trouble(&self) -> bool {
        !["online", "slow", "leaving"].contains(&self.state.as_str())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub pool: String,
    pub state: Health,
    pub read_only: bool,
    /// The further losses that every stripe is sure to survive.
    pub tolerance: usize,
    pub full_tolerance: usize,
    pub domain_tolerance: Option<usize>,
    /// Whether some bytes are known to be beyond repair.
    pub has_losses: bool,
    /// Why changes cannot be made durable at present.
    pub commit_failure: Option<String>,
    pub failed_writebacks: Option<FailedWritebacks>,
    pub code: String,
    pub mds: usize,
    pub placement: String,
    pub block_size: u32,
    pub space: Usage,
    pub layouts: Vec<LayoutReport>,
    pub disks: Vec<DiskReport>,
    pub reads: ReadCounts,
    pub jobs: Vec<Progress>,
}

/// A part of a file that lies in one block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Location {
    pub offset: u64,
    pub length: u64,
    pub segment: String,
    pub stripe: u64,
    pub role: usize,
    pub disk: String,
    pub disk_id: DiskId,
    pub shard: String,
    pub shard_offset: u64,
    pub repair_groups: Vec<Vec<String>>,
}

impl Fs {
    pub(crate) fn usage(&self) -> Result<Usage> {
        let state = self.view()?;
        let accounts = state.accounts()?;
        let (used, free) = (accounts.used(), accounts.promised_bytes());
        Ok(Usage {
            total: used + free,
            used,
            free,
            reserved: state.reserved_bytes()?,
            inodes: state.counters()?.inodes,
            free_inodes: accounts.promised_inodes(),
        })
    }

    pub(crate) fn report(&self) -> Report {
        let pool = &self.pool;
        let (membership, totals, settings, errors) = (pool.membership(), pool.totals(), pool.settings(), self.errors());
        let now = Instant::now();
        let strangers = pool.strangers();
        let describe = |member: &Member| {
            let statistics = pool.attached(member.id).map(|attached| attached.queue.statistics(now));
            let held = totals.disk(member.id);
            let state = match statistics {
                None => "missing",
                Some(statistics) if statistics.condition != Condition::Online => statistics.condition.name(),
                _ if !member.stays() => "leaving",
                _ if held.missing > 0 => "catching-up",
                Some(statistics) if statistics.reads >= READS_TO_JUDGE && pool.is_slow(&statistics) => "slow",
                _ => "online",
            };
            let statistics = statistics.unwrap_or_default();
            let kinship = strangers.iter().find(|stranger| stranger.id == member.id).map(|stranger| stranger.kinship);
            DiskReport {
                id: member.id,
                path: printable(&member.path),
                state: state.into(),
                domain: member.domain.as_ref().map(|name| printable(name.as_bytes())),
                metadata: membership.mirrors.contains(&member.id),
                leaving: !member.stays(),
                written_apart: kinship == Some(Kinship::WrittenApart),
                newer: kinship == Some(Kinship::Newer),
                errors: errors.get(&member.id).copied().unwrap_or_default(),
                bytes: held.bytes,
                missing_shards: held.missing,
                queue: statistics.queued,
                latency_ms: statistics.service_s * 1000.0,
                reads: statistics.reads,
                read_bytes: statistics.read_bytes,
                written_bytes: statistics.written_bytes,
            }
        };
        let mut disks: Vec<_> = membership.members.iter().map(describe).collect();
        disks.sort_by_key(|disk| disk.id);

        let mut bytes_by_layout = BTreeMap::from([(settings.shape.id, 0)]);
        totals.kinds.iter().for_each(|(kind, bytes)| *bytes_by_layout.entry(kind.layout).or_default() += bytes);
        let shapes = self.state.read().shapes.clone();
        let layouts = bytes_by_layout.into_iter().filter_map(|(id, bytes)| {
            let layout = &shapes.get(&id)?.layout;
            Some(LayoutReport {
                code: layout.spec.clone(),
                mds: layout.code.mds_parities(),
                tolerance: layout.tolerance,
                bytes,
                current: id == settings.shape.id,
            })
        });

        let lost = |member: &Member, condition: Option<Condition>| {
            !condition.is_some_and(Condition::readable) || totals.disk(member.id).missing > 0
        };
        let unwritable = !pool.options.read_only && pool.check_writable().is_err();
        let has_losses = self.has_gap || self.has_losses();
        let commit_failure = self.maintenance.commit_failure.lock().clone();
        let failed_writebacks = self.failed_writebacks.report();
        let full_tolerance = pool.margin(|_, _| false) as usize;
        // Full disks can leave the metadata with too few mirrors. A new tolerance takes an epoch too.
        let lacks_mirrors =
            membership.mirrors.len() <= full_tolerance && (pool.epoch_holds() || pool.options.read_only);
        let state = if pool.readable_margin() < 0 || unwritable || self.has_gap {
            Health::Failed
        } else if has_losses
            || lacks_mirrors
            || commit_failure.is_some()
            || failed_writebacks.is_some()
            || disks.iter().any(|disk| disk.missing_shards > 0 || disk.is_in_trouble())
        {
            Health::Degraded
        } else {
            Health::Healthy
        };
        Report {
            pool: pool.id.to_string(),
            state,
            read_only: pool.options.read_only || unwritable,
            tolerance: pool.margin(lost).min(membership.mirrors.len() as i64 - 1).max(0) as usize,
            full_tolerance,
            domain_tolerance: pool.domain_margin(lost),
            has_losses,
            commit_failure,
            failed_writebacks,
            code: settings.shape.layout.spec.clone(),
            mds: settings.shape.layout.code.mds_parities(),
            placement: if settings.placement == Placement::Fixed { "fixed" } else { "spread" }.into(),
            block_size: settings.block,
            space: self.usage().unwrap_or_default(),
            layouts: layouts.collect(),
            disks,
            reads: pool.read_counts(),
            jobs: self.jobs(),
        }
    }

    /// Where a file is. Bytes still in memory are stored first, so that they are somewhere.
    pub(crate) fn locate(&self, ino: Ino) -> Result<Vec<Location>> {
        if !self.is_halted() {
            self.flush_all()?;
        }
        let plan = self.state.read().plan(ino, 0..u64::MAX, false)?;
        let membership = self.pool.membership();
        let path = |disk| membership.member(disk).map_or_else(String::new, |member| printable(&member.path));
        let mut locations: Vec<Location> = Vec::new();
        for (offset, piece) in plan.pieces {
            let (segment, role, row) = (&piece.segment, piece.role, piece.rows.start);
            let groups = segment.shape.layout.code.repair_groups(role);
            let unit = segment.units_before(role) + row / UNIT as u64;
            locations.push(Location {
                offset,
                length: piece.rows.end - row,
                segment: format!("{:x}", segment.id.0),
                stripe: segment.stripe_of_row(row),
                role,
                disk: path(segment.disk_of(role)),
                disk_id: segment.disk_of(role),
                shard: format!("{}/{}", path(segment.disk_of(role)), segment.record.shard_set.name()),
                shard_offset: unit * STORED_UNIT as u64 + row % UNIT as u64,
                repair_groups: groups
                    .iter()
                    .map(|group| group.iter().map(|&role| path(segment.disk_of(role))).collect())
                    .collect(),
            });
        }
        Ok(locations)
    }
}
