//! A bounded cache of parsed nodes.

use super::node::Node;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::sync::Arc;

const GENERATION_BYTES: usize = 40 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub run: u64,
    pub offset: u64,
}

/// Two generations stand in for least-recently-used order: a hit moves a node to the young one, and
/// when that is full the old one is dropped whole.
#[derive(Default)]
pub(super) struct Cache(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: HashMap<Address, Arc<Node>>,
    young_bytes: usize,
    old: HashMap<Address, Arc<Node>>,
}

impl Cache {
    pub(super) fn get(&self, address: Address) -> Option<Arc<Node>> {
        let mut generations = self.0.lock();
        if let Some(node) = generations.young.get(&address) {
            return Some(Arc::clone(node));
        }
        let node = generations.old.remove(&address)?;
        drop(generations);
        self.insert(address, Arc::clone(&node));
        Some(node)
    }

    pub(super) fn insert(&self, address: Address, node: Arc<Node>) {
        let generations = &mut *self.0.lock();
        if generations.young_bytes >= GENERATION_BYTES {
            generations.old = std::mem::take(&mut generations.young);
            generations.young_bytes = 0;
        }
        generations.young_bytes += node.memory();
        generations.young.insert(address, node);
    }
}
