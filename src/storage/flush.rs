//! Turning sealed segments into shards.

use super::accounts::Accounts;
use super::buffers::{Buffered, Claim, WriteBuffers};
use super::pace::Step;
use crate::base::error::Result;
use crate::base::waiting;
use crate::catalog::Catalog;
use crate::pool::{Pool, Segment, Writer};
use std::sync::Arc;
use std::time::Duration;

pub(crate) struct Flusher {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    accounts: Arc<Accounts>,
    writer: Arc<Writer>,
}

impl Flusher {
    pub(super) fn new(
        pool: &Pool,
        catalog: &Arc<Catalog>,
        buffers: &Arc<WriteBuffers>,
        accounts: &Arc<Accounts>,
    ) -> Self {
        Self {
            catalog: Arc::clone(catalog),
            buffers: Arc::clone(buffers),
            accounts: Arc::clone(accounts),
            writer: Arc::clone(&pool.writer),
        }
    }

    /// Stores one sealed segment that nobody else is storing, if there is one.
    pub(crate) fn flush_one(&self) -> Result<Step> {
        let Some(claim) = self.buffers.claim() else { return Ok(Step::Idle) };
        let stored = match self.write_unless_dead(&claim) {
            Ok(stored) => stored,
            Err(error) => {
                self.buffers.give_back(claim);
                return Err(error);
            }
        };
        self.catalog.record(|transaction| {
            if let Some(segment) = &stored {
                transaction.add_segment(segment);
                if claim.bytes().len() < self.accounts.budget().segment {
                    transaction.note_garbage();
                }
            }
            self.buffers.finish(transaction, &claim);
            self.accounts.refresh(transaction);
        });
        Ok(Step::Worked)
    }

    fn write_unless_dead(&self, claim: &Claim) -> Result<Option<Segment>> {
        // The transaction that sealed it has ended once this view is granted, so its usage can only fall.
        if self.catalog.read().usage(claim.id)? == 0 {
            return Ok(None);
        }
        self.writer.write_segment(claim.id, claim.shard_set, claim.bytes()).map(Some)
    }

    /// Stores sealed segments, or waits for those who are, until `enough` holds.
    pub(crate) fn flush_until(&self, enough: impl Fn(&WriteBuffers) -> bool) -> Result<()> {
        loop {
            let seen = self.buffers.signal().count();
            if enough(&self.buffers) {
                return Ok(());
            }
            waiting::allow()?;
            // A writer that stored a segment behind the flushers' would wait for all of them, and leave the disks idle.
            if !self.buffers.claims().is_empty() || self.flush_one()? == Step::Idle {
                self.buffers.signal().wait_past(seen, Duration::from_secs(1));
            }
        }
    }

    /// Puts the segments that are sealed by now into shards.
    pub(crate) fn flush_sealed(&self) -> Result<()> {
        let sealed: Vec<Buffered> = self.buffers.list().into_iter().filter(|buffer| buffer.is_sealed).collect();
        self.flush_until(|buffers| sealed.iter().all(|buffer| buffers.with_bytes(buffer.id, |_| ()).is_none()))
    }

    /// Puts all that has been written so far into shards.
    pub(crate) fn flush_all(&self) -> Result<()> {
        self.buffers.seal();
        self.flush_sealed()
    }
}
