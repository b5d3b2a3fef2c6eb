//! Where the blocks of a file are.

use crate::base::error::Result;
use crate::base::text::printable;
use crate::catalog::{Catalog, Ino};
use crate::disk::frame::{STORED_UNIT, UNIT};
use crate::pool::{DiskId, Members, Pool};
use crate::storage::{At, Committer, Flusher, InMemory, Plan, Storage, WriteBuffers};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// A part of a file that lies in one block. The field names are those of the JSON output.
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

pub(crate) struct Locator {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    flusher: Arc<Flusher>,
    committer: Arc<Committer>,
    members: Arc<Members>,
}

impl Locator {
    pub(crate) fn new(pool: &Pool, storage: &Storage) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            flusher: Arc::clone(&storage.flusher),
            committer: Arc::clone(&storage.committer),
            members: Arc::clone(&pool.members),
        }
    }

    /// Bytes still in memory are stored first, so that they are somewhere.
    pub(crate) fn locate(&self, ino: Ino) -> Result<Vec<Location>> {
        if !self.committer.is_halted() {
            self.flusher.flush_all()?;
        }
        let plan = Plan::new(&self.catalog.read(), &self.buffers, ino, 0..u64::MAX, InMemory::LeftOut)?;
        let membership = self.members.membership();
        let path = |disk| membership.member(disk).map_or_else(String::new, |member| printable(&member.path));
        let mut locations: Vec<Location> = Vec::new();
        for &At { offset, content: ref piece } in plan.pieces() {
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
