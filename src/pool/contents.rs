//! What the pool knows of its contents: how new segments are laid out, and sums over the stored ones.
//!
//! Both are kept in the metadata. This is a copy, which is empty until that has been read, and which
//! the catalogue replaces whenever a transaction has changed them.

use super::segment::{LayoutId, Shape, Totals};
use crate::code::Layout;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Placement {
    #[default]
    Spread,
    Fixed,
}

/// How new segments are laid out.
#[derive(Clone)]
pub(crate) struct Settings {
    pub shape: Arc<Shape>,
    pub placement: Placement,
    pub block: u32,
}

impl Settings {
    /// For a new pool.
    pub(crate) fn first(layout: Layout, placement: Placement, block: u32) -> Self {
        Self { shape: Shape::new(LayoutId(0), layout), placement, block }
    }
}

#[derive(Default)]
pub(crate) struct Contents(RwLock<Known>);

#[derive(Default)]
struct Known {
    settings: Option<Settings>,
    settings_changes: u64,
    totals: Arc<Totals>,
}

impl Contents {
    pub(crate) fn settings(&self) -> Settings {
        self.settings_if_read().expect("the settings are set when the metadata is opened")
    }

    pub(super) fn settings_if_read(&self) -> Option<Settings> {
        self.0.read().settings.clone()
    }

    pub(super) fn settings_changes(&self) -> u64 {
        self.0.read().settings_changes
    }

    pub(crate) fn set_settings(&self, settings: Settings) {
        let mut known = self.0.write();
        known.settings = Some(settings);
        known.settings_changes += 1;
    }

    pub(crate) fn totals(&self) -> Arc<Totals> {
        Arc::clone(&self.0.read().totals)
    }

    pub(crate) fn set_totals(&self, totals: Totals) {
        self.0.write().totals = Arc::new(totals);
    }
}
