//! Pools that are mounted by halves.
//!
//! Where the disks that are absent could be mounted for writing by themselves, they may have been.
//! An epoch on this side would then split the pool for good, so it is put off until there is
//! something to store. Members that turn up with an epoch that this side lacks are never written to.

use super::Pool;
use super::membership::{DiskId, Membership};
use crate::base::error::{Error, Kind, Result};
use crate::base::text::shown;
use crate::disk::Condition;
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stranger {
    pub id: DiskId,
    pub path: PathBuf,
    pub kinship: Kinship,
}

#[derive(Default)]
pub(super) struct Strangers(Mutex<BTreeMap<PathBuf, Stranger>>);

impl Pool {
    /// Whether the members that are not written to could be mounted for writing without the rest.
    pub(crate) fn is_half(&self) -> bool {
        self.margin(|_, condition| condition.is_some_and(Condition::writable)) >= 0
    }

    pub(crate) fn strangers(&self) -> Vec<Stranger> {
        let strangers: Vec<_> = self.strangers.0.lock().values().cloned().collect();
        let members = self.members.read();
        strangers.into_iter().filter(|stranger| members.membership.member(stranger.id).is_some()).collect()
    }

    /// Records a member whose confirmed membership, `theirs`, this side does not allow for.
    pub(super) fn note_stranger(&self, id: DiskId, path: &Path, theirs: &Membership) {
        let ours = self.membership().stamp;
        let allows_for =
            |attached_by_id: DiskId| theirs.member(attached_by_id).is_some_and(|member| member.may_hold(ours));
        let is_newer = !self.has_ids() && self.attached_disks().iter().all(|attached| allows_for(attached.id));
        let kinship = if is_newer { Kinship::Newer } else { Kinship::WrittenApart };
        let stranger = Stranger { id, path: path.to_owned(), kinship };
        if self.strangers.0.lock().insert(path.to_owned(), stranger.clone()) != Some(stranger) {
            match kinship {
                Kinship::Newer => log::error!("disk {} has newer changes than this mount shows", shown(path)),
                Kinship::WrittenApart => log::error!("disk {} was written apart from this pool", shown(path)),
            }
        }
    }

    /// For a directory that has turned out to hold no stranger any more. That this side is behind
    /// stays true even when the disk that showed it goes away.
    pub(super) fn forget_stranger(&self, path: &Path) {
        self.strangers.0.lock().retain(|other, stranger| other != path || stranger.kinship == Kinship::Newer);
    }

    pub(super) fn require_up_to_date(&self) -> Result<()> {
        match self.strangers.0.lock().values().find(|stranger| stranger.kinship == Kinship::Newer) {
            Some(newer) => Err(Error::new(
                Kind::ReadOnly,
                format!("{} has newer changes than this mount; unmount, and mount all the disks", shown(&newer.path)),
            )),
            None => Ok(()),
        }
    }
}
