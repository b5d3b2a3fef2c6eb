//! Changing a mounted pool's disks and code. Each call checks, records the new goal durably, and
//! leaves the moving of data to the mending job.

use super::jobs::Ticket;
use crate::base::error::{Error, Result};
use crate::base::text::{count, size};
use crate::code::{Layout, Spec};
use crate::disk::Condition;
use crate::fs::Fs;
use crate::fs::schema::Setting;
use crate::pool::outlook::Outlook;
use crate::pool::roster::Tenure;
use crate::pool::{DiskId, Newcomer, Policy};

pub(crate) struct LayoutChange {
    pub before: Outlook,
    pub after: Outlook,
}

impl Fs {
    pub(super) fn request_mending(&self) -> Result<Ticket> {
        let mut board = self.upkeep.jobs.lock();
        board.requests += 1;
        let ticket = Ticket::Mend(board.requests);
        drop(board);
        self.upkeep.wake.raise();
        self.commit().map(|()| ticket)
    }

    /// Refuses, with the way out, if the pool is read-only.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        if self.pool.options.read_only {
            return Err(Error::new(
                libc::EROFS,
                "the pool is read-only, since it was mounted with -o ro; `batchfs status` says what can be done",
            ));
        }
        let fault = self.state.read().fault.clone();
        fault.map_or(Ok(()), Err).map_err(|error| {
            Error::new(error.errno(), format!("the pool is read-only: {error}; `batchfs status` says what can be done"))
        })
    }

    fn administer(&self, change: impl FnOnce() -> Result<()>) -> Result<Ticket> {
        self.check_changeable()?;
        let _maintenance = self.upkeep.maintenance.lock();
        self.pool.measure_space();
        change()?;
        self.state.write().refresh();
        self.request_mending()
    }

    pub(crate) fn add_disks(&self, newcomers: &[Newcomer]) -> Result<Ticket> {
        self.administer(|| {
            self.pool.admit(newcomers, None, || self.commit())?;
            self.record(|state| state.tree.put(Setting::Balance.key(), &()));
            Ok(())
        })
    }

    pub(crate) fn replace_disk(&self, old: DiskId, new: Newcomer) -> Result<Ticket> {
        self.administer(|| match self.pool.roster().member(old) {
            Some(member) if member.stays() => self.pool.admit(&[new], Some(old), || self.commit()),
            Some(member) => Err(Error::refused(match member.tenure {
                Tenure::ReplacedBy(heir) => format!(
                    "{member} is already leaving the pool; if its successor, disk {heir}, has failed, replace that one"
                ),
                _ => format!("{member} is already leaving the pool; `batchfs add` takes a new disk in"),
            })),
            None => Err(Error::refused(format!("the pool has no disk {old}"))),
        })
    }

    pub(crate) fn remove_disk(&self, disk: DiskId) -> Result<Ticket> {
        self.administer(|| {
            let stored = self.state.read().stored_bytes();
            if self.pool.roster().member(disk).is_some_and(|member| !member.stays()) {
                Ok(())
            } else {
                self.pool.dismiss(disk, stored)
            }
        })
    }

    /// With neither a code nor an MDS count it takes the default for the number of disks; with
    /// only an MDS count it keeps the code.
    pub(crate) fn reshape(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Ticket> {
        self.administer(|| {
            let policy = self.reshaped_policy(spec, mds)?;
            self.record(|state| state.adopt_policy(policy));
            Ok(())
        })
    }

    /// What [`Fs::reshape`] would change; nothing if the pool has that layout already.
    pub(crate) fn compare_layouts(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Option<LayoutChange>> {
        self.check_changeable()?;
        self.pool.measure_space();
        let (roster, old, new) = (self.pool.roster(), self.pool.policy(), self.reshaped_policy(spec, mds)?);
        let outlook = |policy: &Policy| self.pool.outlook(&roster, &policy.shape.layout, policy.placement);
        Ok((new.shape.id != old.shape.id).then(|| LayoutChange { before: outlook(&old), after: outlook(&new) }))
    }

    fn reshaped_policy(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Policy> {
        let (roster, old) = (self.pool.roster(), self.pool.policy());
        let refused = |error: crate::code::Error| Error::refused(error.to_string());
        let layout = match (spec, mds) {
            (None, Some(_)) => {
                Layout::choose(Some(&old.shape.layout.spec.parse().map_err(refused)?), mds, roster.staying().count())
            }
            _ => crate::pool::choose_layout(spec, mds, &crate::pool::roster::count_by_domain(roster.staying())),
        };
        let policy = Policy { shape: self.state.read().shape_for(layout.map_err(refused)?), ..old };
        let width = policy.shape.layout.width;
        let online =
            roster.staying().filter(|member| self.pool.condition(member.id) == Some(Condition::Online)).count();
        if online < width {
            return Err(Error::refused(format!(
                "the new stripes need {width} disks, and only {} online; mend the pool first",
                count(online, "disk")
            )));
        }
        let (stored, room) = (self.state.read().stored_bytes(), self.pool.capacity_when_empty(&roster, &policy));
        if stored > room {
            return Err(Error::new(
                libc::ENOSPC,
                format!("not enough space: that layout holds {} and the pool stores {}", size(room), size(stored)),
            ));
        }
        Ok(policy)
    }
}
