//! What has been done to files since the last commit, and cannot be read from their records.
//!
//! It decides which removals may be stored ahead of other changes. Invariant: it is forgotten
//! exactly when a commit has stored it, so it never speaks of the durable state's own past.

use super::records::Ino;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Past {
    /// A rename has put another file in its place.
    pub was_replaced: bool,
    /// The least size that it was cut to.
    pub cut_to: Option<u64>,
}

#[derive(Default)]
pub(super) struct Unsettled {
    /// Up to the latest cut, which is being stored or has failed.
    before_cut: BTreeMap<Ino, Past>,
    after_cut: BTreeMap<Ino, Past>,
}

impl Past {
    fn and(self, other: Self) -> Self {
        Self {
            was_replaced: self.was_replaced || other.was_replaced,
            cut_to: self.cut_to.into_iter().chain(other.cut_to).min(),
        }
    }
}

fn merge(pasts: &mut BTreeMap<Ino, Past>, ino: Ino, past: Past) {
    let known = pasts.entry(ino).or_default();
    *known = known.and(past);
}

impl Unsettled {
    pub(super) fn add(&mut self, ino: Ino, past: Past) {
        merge(&mut self.after_cut, ino, past);
    }

    pub(super) fn of(&self, ino: Ino) -> Past {
        let within = |pasts: &BTreeMap<Ino, Past>| pasts.get(&ino).copied().unwrap_or_default();
        within(&self.before_cut).and(within(&self.after_cut))
    }

    pub(super) fn cut(&mut self) {
        for (ino, past) in std::mem::take(&mut self.after_cut) {
            merge(&mut self.before_cut, ino, past);
        }
    }

    pub(super) fn settle(&mut self) {
        self.before_cut.clear();
    }
}
