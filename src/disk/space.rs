//! What is known of one disk's free space.

use super::Space;
use std::time::Instant;

#[derive(Default)]
pub(super) struct KnownSpace {
    /// The newest measurement, and when the disk was asked for it.
    latest: Option<(Instant, Space)>,
    /// Space that the filesystem calls free and refuses to give, as under a quota.
    withheld_bytes: u64,
}

impl KnownSpace {
    /// Takes in what the disk reported, and returns it less what is withheld.
    pub(super) fn record(&mut self, asked: Instant, mut space: Space) -> Space {
        self.withheld_bytes = space.free.min(self.withheld_bytes);
        space.free -= self.withheld_bytes;
        space.total = space.total.saturating_sub(self.withheld_bytes);
        // Answers can overtake each other.
        if self.latest.is_none_or(|(when, _)| when <= asked) {
            self.latest = Some((asked, space));
        }
        space
    }

    pub(super) fn latest(&self) -> Option<(Instant, Space)> {
        self.latest
    }

    pub(super) fn withheld_bytes(&self) -> u64 {
        self.withheld_bytes
    }

    pub(super) fn set_withheld_bytes(&mut self, bytes: u64) {
        self.withheld_bytes = bytes;
    }
}
