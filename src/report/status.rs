//! The state of a pool. The field names are those of the JSON output, and are kept for good.
//!
//! A new field needs a default, since a daemon that was started before an upgrade does not send it.

use crate::disk::Errors;
use crate::fs::FailedWritebacks;
use crate::maintenance::Progress;
use crate::pool::{DiskId, ReadCounts};
use crate::storage::Usage;
use serde::{Deserialize, Serialize};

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
    #[serde(default)]
    pub written_apart: bool,
    /// It is here with changes that the mounted disks lack, and they have none of their own.
    #[serde(default)]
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
