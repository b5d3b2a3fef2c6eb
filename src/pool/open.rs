//! A pool's parts, put together: making a pool, opening one, and letting go of its disks.

use super::contents::Contents;
use super::epoch::Epochs;
use super::fetch::Fetcher;
use super::joining::{Joining, Newcomer};
use super::members::Members;
use super::membership::{Membership, PoolId};
use super::memory::Spares;
use super::monitor::{Examiner, Monitor};
use super::options::Options;
use super::placement::Placer;
use super::read::Reader;
use super::redundancy::Redundancy;
use super::repair::Repairer;
use super::space::Capacity;
use super::split::Strangers;
use super::survey::{Found, Survey};
use super::tenancy::{LOCKS_MAX, LeaseFate, Tenancy, busy};
use super::writability::Writability;
use super::write::Writer;
use super::{label, remote_space};
use crate::base::error::{Error, Kind, Result, Tolerate};
use crate::base::text::shown;
use crate::base::trace::HISTORY;
use crate::disk::{DiskQueue, DiskSet, Lock};
use std::sync::Arc;

/// It has no state of its own. Each field is a part that guards its own, so that whoever needs only
/// some of them can be handed just those.
pub(crate) struct Pool {
    pub id: PoolId,
    pub options: Options,
    pub disk_set: Arc<DiskSet>,
    pub members: Arc<Members>,
    pub contents: Arc<Contents>,
    pub redundancy: Arc<Redundancy>,
    pub tenancy: Arc<Tenancy>,
    pub strangers: Arc<Strangers>,
    pub writability: Arc<Writability>,
    pub epochs: Arc<Epochs>,
    pub capacity: Arc<Capacity>,
    pub placer: Arc<Placer>,
    pub spares: Arc<Spares>,
    pub reader: Arc<Reader>,
    pub writer: Arc<Writer>,
    pub repairer: Arc<Repairer>,
    pub joining: Arc<Joining>,
    pub monitor: Arc<Monitor>,
}

/// Whether another process of this host has the pool, so that waiting may help.
pub(crate) fn is_busy(error: &Error) -> bool {
    error.kind() == Kind::Busy
}

/// The pool that the disks belong to, and how many of its members are not among them.
pub(crate) fn missing_members(queues: &[Arc<DiskQueue>]) -> Result<(PoolId, usize)> {
    let survey = Survey::of(queues)?;
    Ok((survey.pool, survey.membership.members.len().saturating_sub(survey.disks.len())))
}

/// False if any lock is refused. A disk that does not answer refuses nothing.
fn lock(queues: &[Arc<DiskQueue>], lock: Lock) -> bool {
    let pending: Vec<_> = queues.iter().map(|queue| queue.probe(move |disk| Ok(disk.lock(lock)))).collect();
    let mut all_granted = true;
    for granted in pending {
        all_granted &= granted.wait().tolerate("locking a disk").unwrap_or(true);
    }
    all_granted
}

impl Pool {
    fn assemble(disk_set: Arc<DiskSet>, options: Options, members: Arc<Members>, tenancy: Tenancy) -> Arc<Self> {
        let (contents, strangers, spares) = (Arc::default(), Arc::default(), Arc::default());
        let epochs = Arc::new(Epochs::new(&members, &contents, &strangers, tenancy.stamp()));
        let tenancy = Arc::new(tenancy);
        let fetcher = Arc::new(Fetcher::new(&members, options));
        let placer = Arc::new(Placer::new(&members, &contents));
        let redundancy = Arc::new(Redundancy::new(&members, &contents));
        Arc::new(Self {
            id: members.pool_id(),
            writability: Writability::new(&tenancy, &strangers, &redundancy).into(),
            capacity: Capacity::new(&members, &contents).into(),
            reader: Reader::new(&members, &fetcher, options).into(),
            writer: Writer::new(&members, &contents, &placer, &spares).into(),
            repairer: Repairer::new(&members, &epochs, &fetcher).into(),
            joining: Joining::new(&members, &contents, &tenancy, &disk_set).into(),
            monitor: Monitor::new(&disk_set, Examiner::new(&members, &tenancy, &epochs, &strangers, options)).into(),
            options,
            disk_set,
            members,
            contents,
            redundancy,
            tenancy,
            strangers,
            epochs,
            placer,
            spares,
        })
    }

    /// A pool of empty directories. It exists on them once its first epoch is confirmed.
    pub(crate) fn create(disk_set: Arc<DiskSet>, newcomers: &[Newcomer]) -> Result<Arc<Self>> {
        let members = Arc::new(Members::new(PoolId(fastrand::u128(..).to_be_bytes()), Membership::default()));
        let tenancy = Tenancy::of_new_pool(&members);
        let pool = Self::assemble(disk_set, Options::default(), members, tenancy);
        pool.joining.admit(newcomers, None, || Ok(()))?;
        Ok(pool)
    }

    /// Finds the pool in a set of directories, and locks it. It writes nothing.
    pub(crate) fn open(disk_set: Arc<DiskSet>, options: Options) -> Result<Arc<Self>> {
        let queues = disk_set.queues();
        let first = Survey::of(&queues)?;
        let to_lock: Vec<_> = first.disks.iter().take(LOCKS_MAX).map(|disk| Arc::clone(&disk.queue)).collect();
        let opened = if lock(&to_lock, if options.read_only { Lock::Shared } else { Lock::Exclusive }) {
            // The labels may have changed while the last holder was letting go.
            Survey::of(&queues).and_then(|survey| Self::from_survey(disk_set, options, &survey))
        } else {
            Err(busy(first.disks.iter().find_map(|disk| disk.found.lease.as_ref())))
        };
        if opened.is_err() {
            lock(&to_lock, Lock::Released);
        }
        opened
    }

    fn from_survey(disk_set: Arc<DiskSet>, options: Options, survey: &Survey) -> Result<Arc<Self>> {
        let members = Arc::new(Members::new(survey.pool, survey.membership.clone()));
        let tenancy = Tenancy::after(survey, &members, options)?;
        let named: Vec<_> =
            survey.disks.iter().map(|disk| format!("{} is {}", disk.id, shown(&disk.queue.path))).collect();
        log::info!(target: HISTORY, "disk {}", named.join(", "));
        for reason in &survey.passed_over {
            log::warn!("{reason}");
        }
        for disk in &survey.disks {
            members.attach(disk.id, &disk.queue);
            let has_joined = survey.membership.member(disk.id).is_some_and(|member| member.settled > 0);
            if !disk.found.is_whole() && (has_joined || has_spoilt_label(&disk.found)) {
                disk.queue.count_damage("a label is missing or damaged");
            }
        }
        Ok(Self::assemble(disk_set, options, members, tenancy))
    }

    /// Takes the lease. These are the first writes of a mount.
    pub(crate) fn claim(&self) -> Result<()> {
        self.tenancy.claim()?;
        remote_space::find_shared(&self.members);
        Ok(())
    }

    /// Gives up the lease and the locks.
    pub(crate) fn release(&self) {
        // A lease is also the sign of a crash, and stays until an epoch has made up for that.
        let is_needed = self.tenancy.follows_crash() && !self.epochs.has_ids();
        self.tenancy.release(if self.options.read_only || is_needed { LeaseFate::Left } else { LeaseFate::Removed });
    }
}

/// A disk whose joining a crash cut short lacks a label, but has no bad one.
fn has_spoilt_label(found: &Found) -> bool {
    let is_there = |name| found.names.iter().any(|present| present == name);
    (is_there(label::PROPOSED) && found.proposed.is_none()) || (is_there(label::CONFIRMED) && found.confirmed.is_none())
}
