//! The parts of this layer, put together.

use super::{Admission, Cleaner, Deleter, Remover};
use crate::pool::Pool;
use crate::storage::Storage;
use std::sync::Arc;

/// It has no state of its own, and is there to build the layers above from.
pub(crate) struct Reclaim {
    pub deleter: Arc<Deleter>,
    pub remover: Arc<Remover>,
    pub cleaner: Arc<Cleaner>,
    pub admission: Arc<Admission>,
}

impl Reclaim {
    pub(crate) fn new(pool: &Pool, storage: &Storage) -> Self {
        let deleter = Arc::new(Deleter::new(pool, storage));
        let remover = Arc::new(Remover::new(storage, &deleter));
        let cleaner = Arc::new(Cleaner::new(pool, storage, &deleter));
        let admission = Arc::new(Admission::new(pool, storage, &deleter, &remover, &cleaner));
        Self { deleter, remover, cleaner, admission }
    }
}
