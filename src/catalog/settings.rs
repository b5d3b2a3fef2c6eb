//! The records that a pool has one of: its settings, the goals of its jobs, and its disks' errors.

use super::keys::{DiskErrorsKey, LayoutKey, RebalanceKey, ScrubKey, SettingsKey};
use super::records::{ScrubState, SettingsRecord};
use super::store::{Transaction, View};
use crate::base::error::Result;
use crate::disk::Errors;
use crate::pool::{DiskId, Settings};
use std::collections::BTreeMap;

impl View {
    pub(crate) fn scrub_state(&self) -> Result<Option<ScrubState>> {
        self.get(ScrubKey)
    }

    pub(crate) fn is_rebalancing(&self) -> Result<bool> {
        Ok(self.get(RebalanceKey)?.is_some())
    }

    pub(crate) fn disk_errors(&self) -> Result<BTreeMap<DiskId, Errors>> {
        Ok(self.get(DiskErrorsKey)?.unwrap_or_default())
    }
}

impl Transaction<'_> {
    pub(crate) fn set_settings(&mut self, settings: Settings) {
        let Settings { shape, placement, block } = &settings;
        self.put_bare(LayoutKey { layout: shape.id }, shape.layout.to_bytes());
        self.put(SettingsKey, &SettingsRecord { layout: shape.id, placement: *placement, block: *block });
        self.publish_settings(settings);
    }

    pub(crate) fn set_scrub_state(&mut self, state: &ScrubState) {
        self.put(ScrubKey, state);
    }

    pub(crate) fn end_scrub(&mut self) {
        self.delete(ScrubKey);
    }

    pub(crate) fn begin_rebalance(&mut self) {
        self.put(RebalanceKey, &());
    }

    pub(crate) fn end_rebalance(&mut self) {
        self.delete(RebalanceKey);
    }

    pub(crate) fn set_disk_errors(&mut self, errors: &BTreeMap<DiskId, Errors>) {
        self.put(DiskErrorsKey, errors);
    }
}
