//! What all the runs of a pool share: the pool, the node cache, and which files are in use.

use super::cache::Cache;
use crate::pool::Pool;
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Where runs and journals lie on a mirror.
pub(super) const FOLDER: &str = "meta";

pub(super) struct RunStore {
    pool: Arc<Pool>,
    cache: Cache,
    /// The files that are in use or being written. Any other may be deleted.
    live: Mutex<BTreeSet<String>>,
    /// Set when a copy is found damaged; the next checkpoint repairs it.
    needs_repair: AtomicBool,
}

/// The name of a file that is not collected for as long as this exists.
pub(super) struct LiveName {
    run_store: Arc<RunStore>,
    name: String,
}

impl RunStore {
    pub(super) fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            cache: Cache::default(),
            live: Mutex::default(),
            needs_repair: false.into(),
        })
    }

    pub(super) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(super) fn cache(&self) -> &Cache {
        &self.cache
    }

    pub(super) fn keep_live(self: &Arc<Self>, name: String) -> LiveName {
        self.live.lock().insert(name.clone());
        LiveName { run_store: Arc::clone(self), name }
    }

    pub(super) fn is_live(&self, name: &str) -> bool {
        self.live.lock().contains(name)
    }

    pub(super) fn needs_repair(&self) -> bool {
        self.needs_repair.load(Ordering::Relaxed)
    }

    pub(super) fn request_repair(&self) {
        self.needs_repair.store(true, Ordering::Relaxed);
    }

    /// Whether a repair was requested. If the repair then fails, it must be requested again.
    pub(super) fn take_repair_request(&self) -> bool {
        self.needs_repair.swap(false, Ordering::Relaxed)
    }
}

impl LiveName {
    pub(super) fn as_str(&self) -> &str {
        &self.name
    }
}

impl Drop for LiveName {
    fn drop(&mut self) {
        self.run_store.live.lock().remove(&self.name);
    }
}
