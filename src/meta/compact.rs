//! Merging runs, so that a lookup visits few of them and deleted records give their space back.

use super::builder::{Standing, write_run};
use super::merge::Merge;
use super::run::Run;
use super::run_store::RunStore;
use crate::base::error::{Error, Kind, Result, encode};
use crate::disk::reserve::{self, Draw};
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

/// Merging fewer runs than this at a time would rewrite the same records too often.
const FAN_IN: usize = 3;
/// An idle pool keeps metadata up to this size in a single run.
const SMALL_BYTES: u64 = 4 << 20;

/// What a merge is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MergeGoal {
    /// Keeping the runs few.
    Routine,
    /// Also giving space back, where that is much.
    Idle,
    /// Giving back whatever can be, since a change is waiting for space.
    ForSpace,
}

pub(crate) struct Compaction {
    run_store: Arc<RunStore>,
    /// Neighbouring runs, the newest first.
    inputs: Vec<Arc<Run>>,
    standing: Standing,
    goal: MergeGoal,
}

fn bytes_of(runs: &[Arc<Run>]) -> u64 {
    runs.iter().map(|run| run.bytes()).sum()
}

fn churn_of(runs: &[Arc<Run>]) -> u64 {
    runs.iter().map(|run| run.churn()).sum()
}

/// A tier is a stretch in which no run outweighs the newer ones twice over. Sizes then grow
/// geometrically, and the number of runs with the logarithm of the total.
fn tier_from(runs: &[Arc<Run>], start: usize) -> Range<usize> {
    let mut newer_bytes = runs[start].bytes();
    let mut end = start + 1;
    while end < runs.len() && runs[end].bytes() <= 2 * newer_bytes {
        newer_bytes += runs[end].bytes();
        end += 1;
    }
    start..end
}

impl Compaction {
    pub(super) fn plan(run_store: &Arc<RunStore>, runs: &[Arc<Run>], goal: MergeGoal) -> Option<Self> {
        let (total, churn) = (bytes_of(runs), churn_of(runs));
        let merges_all = match goal {
            MergeGoal::Routine => churn >= total / 2,
            MergeGoal::Idle => total <= SMALL_BYTES || churn >= total / 4,
            MergeGoal::ForSpace => total <= SMALL_BYTES || churn > 0,
        };
        let range = if runs.len() > 1 && merges_all {
            0..runs.len()
        } else {
            (0..runs.len()).map(|start| tier_from(runs, start)).find(|tier| tier.len() >= FAN_IN)?
        };
        let inputs = runs[range.clone()].to_vec();
        let standing = if range.end == runs.len() {
            Standing::Oldest
        } else {
            Standing::AboveOthers { churn_min: churn_of(&inputs) }
        };
        Some(Self { run_store: Arc::clone(run_store), inputs, standing, goal })
    }

    pub(super) fn inputs(&self) -> &[Arc<Run>] {
        &self.inputs
    }

    /// The size of the merged run's leaves, found by merging without writing.
    fn merged_bytes(&self) -> Result<u64> {
        let mut merge = Merge::of_runs(&self.inputs)?;
        let mut bytes = 0;
        while let Some((key, value)) = merge.peek() {
            if self.standing.keeps(value) {
                bytes += (encode(&key).len() + 2 + value.map_or(0, <[u8]>::len)) as u64;
            }
            merge.advance()?;
        }
        Ok(bytes)
    }

    /// Writes the merged run to the mirrors that have room. It holds no lock, so commits go on.
    pub(crate) fn run(&self) -> Result<Option<Arc<Run>>> {
        let began = Instant::now();
        let outcome = self.write();
        let what = format!("merge of {} runs ({} bytes, {:?})", self.inputs.len(), bytes_of(&self.inputs), self.goal);
        match &outcome {
            Ok(Some(run)) => {
                log::debug!("{what} wrote {} ({} bytes) in {:?}", run.file().name(), run.bytes(), began.elapsed())
            }
            Ok(None) => log::debug!("{what} left no record"),
            Err(error) => log::debug!("{what} failed: {error}"),
        }
        outcome
    }

    fn write(&self) -> Result<Option<Arc<Run>>> {
        let pool = self.run_store.pool();
        let mirrors: Vec<_> =
            pool.members.membership().mirrors.iter().filter_map(|&disk| pool.members.attached(disk)).collect();
        let free = mirrors
            .iter()
            .filter_map(|attached| attached.queue.space())
            .map(|(_, space)| space.free)
            .min()
            .unwrap_or(0);
        // The inputs are deleted afterwards, so the reserve gets back what it lends.
        let free = free.max(reserve::BYTES - reserve::FLOOR_BYTES);
        // After many deletions the result is far smaller than the inputs, and most needed.
        if bytes_of(&self.inputs) > free / 2 && self.merged_bytes()? > free / 4 * 3 {
            return Err(Error::new(Kind::NoSpace, "no room to compact the metadata"));
        }
        match write_run(&self.run_store, &mirrors, Merge::of_runs(&self.inputs)?, self.standing, Draw::AboveFloor)? {
            Some(run) if run.file().copy_count() < mirrors.len().max(1) => {
                run.file().discard();
                Err(Error::io("a mirror failed during compaction"))
            }
            merged => Ok(merged),
        }
    }
}
