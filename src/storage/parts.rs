//! The parts of this layer, put together.

use super::{Accounts, Activity, Committer, Flusher, OpenInodes, Pace, WriteBuffers};
use crate::base::error::Result;
use crate::catalog::Catalog;
use crate::meta::Log;
use crate::pool::Pool;
use std::sync::Arc;

/// It has no state of its own, and is there to build the layers above from.
pub(crate) struct Storage {
    pub catalog: Arc<Catalog>,
    pub activity: Arc<Activity>,
    pub open_inodes: Arc<OpenInodes>,
    pub buffers: Arc<WriteBuffers>,
    pub accounts: Arc<Accounts>,
    pub flusher: Arc<Flusher>,
    pub committer: Arc<Committer>,
    pub pace: Arc<Pace>,
}

impl Storage {
    /// Writes nothing.
    pub(crate) fn new(pool: &Arc<Pool>, catalog: Catalog, log: Log) -> Result<Self> {
        let catalog = Arc::new(catalog);
        let activity = Arc::new(Activity::new());
        let buffers = Arc::new(WriteBuffers::load(pool, &catalog.read())?);
        let accounts = Arc::new(Accounts::new(pool, &buffers));
        let flusher = Arc::new(Flusher::new(pool, &catalog, &buffers, &accounts));
        let committer = Arc::new(Committer::new(pool, log, &catalog, &activity, &buffers, &accounts, &flusher));
        let pace = Arc::new(Pace::new(&pool.reader));
        Ok(Self { catalog, activity, open_inodes: Arc::default(), buffers, accounts, flusher, committer, pace })
    }
}
