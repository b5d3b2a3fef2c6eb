//! Changing a mounted pool's disks and code. Each call checks, records the new goal durably, and
//! leaves the moving of data to the repair job.

use super::jobs::{Jobs, Ticket};
use crate::base::error::{Error, Kind, Result};
use crate::base::text::{count, size};
use crate::catalog::{Catalog, ScrubState};
use crate::code::{Layout, Spec};
use crate::disk::Condition;
use crate::pool::membership::{MemberState, count_by_domain};
use crate::pool::outlook::Outlook;
use crate::pool::{Capacity, Contents, DiskId, Joining, Members, Newcomer, Pool, Settings, choose_layout};
use crate::reclaim::{Deleter, Reclaim};
use crate::storage::{Accounts, Committer, Growth, Storage};
use std::sync::Arc;

pub(crate) struct LayoutChange {
    pub before: Outlook,
    pub after: Outlook,
}

pub(crate) struct Admin {
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    deleter: Arc<Deleter>,
    members: Arc<Members>,
    contents: Arc<Contents>,
    capacity: Arc<Capacity>,
    joining: Arc<Joining>,
    jobs: Arc<Jobs>,
    is_read_only: bool,
}

impl Admin {
    pub(super) fn new(pool: &Pool, storage: &Storage, reclaim: &Reclaim, jobs: &Arc<Jobs>) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            committer: Arc::clone(&storage.committer),
            deleter: Arc::clone(&reclaim.deleter),
            members: Arc::clone(&pool.members),
            contents: Arc::clone(&pool.contents),
            capacity: Arc::clone(&pool.capacity),
            joining: Arc::clone(&pool.joining),
            jobs: Arc::clone(jobs),
            is_read_only: pool.options.read_only,
        }
    }

    fn request_repair(&self) -> Result<Ticket> {
        let ticket = self.jobs.request_repair();
        self.committer.commit()?;
        Ok(ticket)
    }

    fn obligations(&self) -> Result<u64> {
        self.accounts.obligations(&self.catalog.read())
    }

    /// Starts a scrub, or joins the one under way. Known gaps are repaired first, being the most at risk.
    pub(crate) fn start_scrub(&self) -> Result<Ticket> {
        self.committer.admit(Growth::Removes)?;
        let ticket = self.catalog.transact(|transaction| {
            if transaction.scrub_state()?.is_none() {
                transaction.set_scrub_state(&ScrubState::default());
            }
            Ok(self.jobs.request_scrub())
        })?;
        self.request_repair()?;
        Ok(ticket)
    }

    /// Refuses, with the way out, if the pool is read-only.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        if self.is_read_only {
            return Err(Error::new(
                Kind::ReadOnly,
                "the pool is read-only, since it was mounted with -o ro; `batchfs status` says what can be done",
            ));
        }
        self.accounts.require_changeable().map_err(|error| {
            Error::new(error.kind(), format!("the pool is read-only: {error}; `batchfs status` says what can be done"))
        })
    }

    fn administer(&self, change: impl FnOnce() -> Result<()>) -> Result<Ticket> {
        self.check_changeable()?;
        let _lock = self.deleter.lock();
        self.capacity.measure();
        change()?;
        self.accounts.refresh(&self.catalog.read());
        self.request_repair()
    }

    pub(crate) fn add_disks(&self, newcomers: &[Newcomer]) -> Result<Ticket> {
        self.administer(|| {
            self.joining.admit(newcomers, None, || self.committer.commit())?;
            self.catalog.record(|transaction| transaction.begin_rebalance());
            Ok(())
        })
    }

    pub(crate) fn replace_disk(&self, old: DiskId, new: Newcomer) -> Result<Ticket> {
        self.administer(|| match self.members.membership().member(old) {
            Some(member) if member.stays() => self.joining.admit(&[new], Some(old), || self.committer.commit()),
            Some(member) => Err(Error::refused(match member.state {
                MemberState::ReplacedBy(heir) => format!(
                    "{member} is already leaving the pool; if its successor, disk {heir}, has failed, replace that one"
                ),
                _ => format!("{member} is already leaving the pool; `batchfs add` takes a new disk in"),
            })),
            None => Err(Error::refused(format!("the pool has no disk {old}"))),
        })
    }

    pub(crate) fn remove_disk(&self, disk: DiskId) -> Result<Ticket> {
        self.administer(|| {
            let stored = self.obligations()?;
            if self.members.membership().member(disk).is_some_and(|member| !member.stays()) {
                Ok(())
            } else {
                self.joining.dismiss(disk, stored)
            }
        })
    }

    /// With neither a code nor an MDS count it takes the default for the number of disks; with
    /// only an MDS count it keeps the code.
    pub(crate) fn reshape(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Ticket> {
        self.administer(|| {
            let settings = self.reshaped_settings(spec, mds)?;
            self.catalog.record(|transaction| transaction.set_settings(settings));
            Ok(())
        })
    }

    /// What [`Admin::reshape`] would change; nothing if the pool has that layout already.
    pub(crate) fn compare_layouts(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Option<LayoutChange>> {
        self.check_changeable()?;
        self.capacity.measure();
        let (membership, old, new) =
            (self.members.membership(), self.contents.settings(), self.reshaped_settings(spec, mds)?);
        let outlook =
            |settings: &Settings| Outlook::of(&self.capacity, &membership, &settings.shape.layout, settings.placement);
        Ok((new.shape.id != old.shape.id).then(|| LayoutChange { before: outlook(&old), after: outlook(&new) }))
    }

    fn reshaped_settings(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Settings> {
        let (membership, old) = (self.members.membership(), self.contents.settings());
        let refused = |error: crate::code::Error| Error::refused(error.to_string());
        let layout = match (spec, mds) {
            (None, Some(_)) => Layout::choose(
                Some(&old.shape.layout.spec.parse().map_err(refused)?),
                mds,
                membership.staying().count(),
            ),
            _ => choose_layout(spec, mds, &count_by_domain(membership.staying())),
        };
        let settings = Settings { shape: self.catalog.read().shape_for(layout.map_err(refused)?), ..old };
        let width = settings.shape.layout.width;
        let online =
            membership.staying().filter(|member| self.members.condition(member.id) == Some(Condition::Online)).count();
        if online < width {
            return Err(Error::refused(format!(
                "the new stripes need {width} disks, and only {} online; repair the pool first",
                count(online, "disk")
            )));
        }
        let (stored, room) = (self.obligations()?, self.capacity.capacity_when_empty(&membership, &settings));
        if stored > room {
            return Err(Error::new(
                Kind::NoSpace,
                format!("not enough space: that layout holds {} and the pool stores {}", size(room), size(stored)),
            ));
        }
        Ok(settings)
    }
}
