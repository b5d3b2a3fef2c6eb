//! Merging runs, so that a lookup visits few of them and deleted records give their space back.

use super::merge::Merge;
use super::mirror::RunStore;
use super::run::Run;
use crate::base::error::{Error, Kind, Result, encode};
use std::sync::Arc;

/// Merging fewer runs than this at a time would rewrite the same records too often.
const FAN_IN: usize = 3;
/// An idle pool keeps metadata up to this size in a single run.
const SMALL_BYTES: u64 = 4 << 20;

/// What a merge is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Merging {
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
    pub(super) inputs: Vec<Arc<Run>>,
    oldest: bool,
}

impl Compaction {
    pub(super) fn plan(run_store: &Arc<RunStore>, runs: &[Arc<Run>], goal: Merging) -> Option<Self> {
        let total: u64 = runs.iter().map(|run| run.bytes()).sum();
        let churn: u64 = runs.iter().map(|run| run.record.churn).sum();
        let merges_all = match goal {
            Merging::Routine => churn >= total / 2,
            Merging::Idle => total <= SMALL_BYTES || churn >= total / 4,
            Merging::ForSpace => total <= SMALL_BYTES || churn > 0,
        };
        let range = if runs.len() > 1 && merges_all {
            0..runs.len()
        } else {
            // A tier is a stretch in which no run outweighs the newer ones twice over. Sizes then
            // grow geometrically, and the number of runs with the logarithm of the total.
            let tier = |start: usize| {
                let mut newer = runs[start].bytes();
                let joins = |run: &&Arc<Run>| {
                    let joins = run.bytes() <= 2 * newer;
                    newer += run.bytes();
                    joins
                };
                start..start + 1 + runs[start + 1..].iter().take_while(joins).count()
            };
            (0..runs.len()).map(tier).find(|tier| tier.len() >= FAN_IN)?
        };
        Some(Self { run_store: Arc::clone(run_store), oldest: range.end == runs.len(), inputs: runs[range].to_vec() })
    }

    /// The size of the merged run's leaves, found by merging without writing.
    fn merged_bytes(&self) -> Result<u64> {
        let (mut merge, mut bytes) = (Merge::new(std::iter::empty(), &self.inputs, None)?, 0);
        while let Some((key, value)) = merge.peek() {
            if value.is_some() || !self.oldest {
                bytes += (encode(&key).len() + 2 + value.map_or(0, <[u8]>::len)) as u64;
            }
            merge.advance()?;
        }
        Ok(bytes)
    }

    /// Writes the merged run to the mirrors that have room. It holds no lock, so commits go on.
    pub(crate) fn run(&self) -> Result<Option<Arc<Run>>> {
        let pool = &self.run_store.pool;
        let mirrors: Vec<_> = pool.membership().mirrors.iter().filter_map(|&disk| pool.attached(disk)).collect();
        let free = mirrors
            .iter()
            .filter_map(|attached| attached.queue.space())
            .map(|(_, space)| space.free)
            .min()
            .unwrap_or(0);
        // After many deletions the result is far smaller than the inputs, and most needed.
        if self.inputs.iter().map(|run| run.bytes()).sum::<u64>() > free / 2 && self.merged_bytes()? > free / 4 * 3 {
            return Err(Error::new(Kind::NoSpace, "no room to compact the metadata"));
        }
        let merge = Merge::new(std::iter::empty(), &self.inputs, None)?;
        let churn = if self.oldest { 0 } else { self.inputs.iter().map(|run| run.record.churn).sum() };
        match Run::write(&self.run_store, &mirrors, merge, self.oldest, churn)? {
            Some(run) if run.file.copy_count() < mirrors.len().max(1) => {
                run.file.discard();
                Err(Error::io("a mirror failed during compaction"))
            }
            merged => Ok(merged),
        }
    }
}
