//! Which files a segment's damage reaches.

use crate::base::error::{Result, Tolerate};
use crate::catalog::{Catalog, Ino};
use crate::pool::{Pool, Repairer, Segment};
use crate::storage::Storage;
use std::collections::BTreeSet;
use std::sync::Arc;

pub(super) struct DamageFinder {
    catalog: Arc<Catalog>,
    repairer: Arc<Repairer>,
}

impl DamageFinder {
    pub(super) fn new(pool: &Pool, storage: &Storage) -> Self {
        Self { catalog: Arc::clone(&storage.catalog), repairer: Arc::clone(&pool.repairer) }
    }

    /// The files that have bytes in a segment which cannot be decoded.
    pub(super) fn files_hit(&self, segment: &Arc<Segment>) -> Result<BTreeSet<Ino>> {
        let extents = self.catalog.read().owners(segment.id)?;
        let mut hit = BTreeSet::new();
        if self.repairer.read_segment(segment).tolerate("reading a whole segment").is_some() {
            return Ok(hit);
        }
        for extent in extents {
            let pieces = segment.pieces(extent.in_segment())?;
            if !hit.contains(&extent.ino) && self.repairer.read_quietly(&pieces).tolerate("reading an extent").is_none()
            {
                hit.insert(extent.ino);
            }
        }
        Ok(hit)
    }
}
