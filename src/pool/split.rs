//! Members that turn up with an epoch that this side of the pool lacks. They are never written to.
//!
//! That can happen where the disks that were absent could be mounted for writing by themselves.

use super::membership::DiskId;
use crate::base::error::{Error, Kind, Result};
use crate::base::text::shown;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// How a member's history stands to the one that is mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kinship {
    /// It has all that this side has, and more.
    Newer,
    /// Each side has something that the other lacks.
    WrittenApart,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stranger {
    id: DiskId,
    kinship: Kinship,
}

/// By the directory that each was seen in.
#[derive(Default)]
pub(crate) struct Strangers(Mutex<BTreeMap<PathBuf, Stranger>>);

impl Strangers {
    pub(crate) fn kinship_of(&self, id: DiskId) -> Option<Kinship> {
        self.0.lock().values().find(|stranger| stranger.id == id).map(|stranger| stranger.kinship)
    }

    pub(super) fn note(&self, id: DiskId, path: &Path, kinship: Kinship) {
        let stranger = Stranger { id, kinship };
        let earlier = self.0.lock().insert(path.to_owned(), stranger);
        if earlier != Some(stranger) {
            match kinship {
                Kinship::Newer => log::error!("disk {} has newer changes than this mount shows", shown(path)),
                Kinship::WrittenApart => log::error!("disk {} was written apart from this pool", shown(path)),
            }
        }
    }

    /// For a directory that has turned out to hold no stranger any more. That this side is behind
    /// stays true even when the disk that showed it goes away.
    pub(super) fn forget(&self, path: &Path) {
        self.0.lock().retain(|other, stranger| other != path || stranger.kinship == Kinship::Newer);
    }

    pub(super) fn require_up_to_date(&self) -> Result<()> {
        match self.0.lock().iter().find(|(_, stranger)| stranger.kinship == Kinship::Newer) {
            Some((path, _)) => Err(Error::new(
                Kind::ReadOnly,
                format!("{} has newer changes than this mount; unmount, and mount all the disks", shown(path)),
            )),
            None => Ok(()),
        }
    }
}
