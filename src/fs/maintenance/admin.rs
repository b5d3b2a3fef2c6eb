//! Changing a mounted pool's disks and code. Each call checks, records the new goal durably, and
//! leaves the moving of data to the repairing job.

use super::jobs::Ticket;
use crate::base::error::{Error, Kind, Result};
use crate::base::text::{count, size};
use crate::code::{Layout, Spec};
use crate::disk::Condition;
use crate::fs::Fs;
use crate::fs::schema::Setting;
use crate::pool::membership::MemberState;
use crate::pool::outlook::Outlook;
use crate::pool::{DiskId, Newcomer, Settings};

pub(crate) struct LayoutChange {
    pub before: Outlook,
    pub after: Outlook,
}

impl Fs {
    pub(super) fn request_repair(&self) -> Result<Ticket> {
        let mut job_state = self.maintenance.jobs.lock();
        job_state.requests += 1;
        let ticket = Ticket::Repair(job_state.requests);
        drop(job_state);
        self.maintenance.wake.raise();
        self.commit().map(|()| ticket)
    }

    /// Refuses, with the way out, if the pool is read-only.
    pub(crate) fn check_changeable(&self) -> Result<()> {
        if self.pool.options.read_only {
            return Err(Error::new(
                Kind::ReadOnly,
                "the pool is read-only, since it was mounted with -o ro; `batchfs status` says what can be done",
            ));
        }
        let fault = self.state.read().fault.clone();
        fault.map_or(Ok(()), Err).map_err(|error| {
            Error::new(error.kind(), format!("the pool is read-only: {error}; `batchfs status` says what can be done"))
        })
    }

    fn administer(&self, change: impl FnOnce() -> Result<()>) -> Result<Ticket> {
        self.check_changeable()?;
        let _maintenance = self.maintenance.deletes.lock();
        self.pool.measure_space();
        change()?;
        self.state.write().refresh();
        self.request_repair()
    }

    pub(crate) fn add_disks(&self, newcomers: &[Newcomer]) -> Result<Ticket> {
        self.administer(|| {
            self.pool.admit(newcomers, None, || self.commit())?;
            self.record(|state| state.tree.put(Setting::Balance.key(), &()));
            Ok(())
        })
    }

    pub(crate) fn replace_disk(&self, old: DiskId, new: Newcomer) -> Result<Ticket> {
        self.administer(|| match self.pool.membership().member(old) {
            Some(member) if member.stays() => self.pool.admit(&[new], Some(old), || self.commit()),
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
            let stored = self.state.read().stored_bytes();
            if self.pool.membership().member(disk).is_some_and(|member| !member.stays()) {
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
            let settings = self.reshaped_settings(spec, mds)?;
            self.record(|state| state.adopt_settings(settings));
            Ok(())
        })
    }

    /// What [`Fs::reshape`] would change; nothing if the pool has that layout already.
    pub(crate) fn compare_layouts(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Option<LayoutChange>> {
        self.check_changeable()?;
        self.pool.measure_space();
        let (membership, old, new) = (self.pool.membership(), self.pool.settings(), self.reshaped_settings(spec, mds)?);
        let outlook = |settings: &Settings| self.pool.outlook(&membership, &settings.shape.layout, settings.placement);
        Ok((new.shape.id != old.shape.id).then(|| LayoutChange { before: outlook(&old), after: outlook(&new) }))
    }

    fn reshaped_settings(&self, spec: Option<&Spec>, mds: Option<usize>) -> Result<Settings> {
        let (membership, old) = (self.pool.membership(), self.pool.settings());
        let refused = |error: crate::code::Error| Error::refused(error.to_string());
        let layout = match (spec, mds) {
            (None, Some(_)) => Layout::choose(
                Some(&old.shape.layout.spec.parse().map_err(refused)?),
                mds,
                membership.staying().count(),
            ),
            _ => crate::pool::choose_layout(spec, mds, &crate::pool::membership::count_by_domain(membership.staying())),
        };
        let settings = Settings { shape: self.state.read().shape_for(layout.map_err(refused)?), ..old };
        let width = settings.shape.layout.width;
        let online =
            membership.staying().filter(|member| self.pool.condition(member.id) == Some(Condition::Online)).count();
        if online < width {
            return Err(Error::refused(format!(
                "the new stripes need {width} disks, and only {} online; repair the pool first",
                count(online, "disk")
            )));
        }
        let (stored, room) = (self.state.read().stored_bytes(), self.pool.capacity_when_empty(&membership, &settings));
        if stored > room {
            return Err(Error::new(
                Kind::NoSpace,
                format!("not enough space: that layout holds {} and the pool stores {}", size(room), size(stored)),
            ));
        }
        Ok(settings)
    }
}
