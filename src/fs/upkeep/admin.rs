//! Changing a mounted pool's disks and code. Each call checks, records the new goal durably, and
//! leaves the moving of data to the mending job.

use super::jobs::Ticket;
use crate::base::error::{Error, Result};
use crate::base::text::{count, size};
use crate::code::{Layout, Spec};
use crate::disk::Condition;
use crate::fs::Fs;
use crate::fs::schema::Setting;
use crate::pool::{DiskId, Newcomer, Policy};

impl Fs {
    pub(super) fn request_mending(&self) -> Result<Ticket> {
        let mut board = self.upkeep.jobs.lock();
        board.requests += 1;
        let ticket = Ticket::Mend(board.requests);
        drop(board);
        self.upkeep.wake.raise();
        self.commit().map(|()| ticket)
    }

    fn administer(&self, change: impl FnOnce() -> Result<()>) -> Result<Ticket> {
        self.admit(None).map_err(|error| error.during("the pool is read-only"))?;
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
            Some(member) => Err(Error::refused(format!(
                "{member} is already leaving the pool; if its successor has failed, replace that one"
            ))),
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
            let (roster, old) = (self.pool.roster(), self.pool.policy());
            let refused = |error: crate::code::Error| Error::refused(error.to_string());
            let layout = match (spec, mds) {
                (None, Some(_)) => Layout::choose(
                    Some(&old.shape.layout.spec.parse().map_err(refused)?),
                    mds,
                    roster.staying().count(),
                ),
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
            self.record(|state| state.adopt_policy(policy));
            Ok(())
        })
    }
}
