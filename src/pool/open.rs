//! Making a pool, opening one, and letting go of its disks.

use super::lease::{self, Holder, Lease};
use super::membership::{Member, Membership, PoolId, Stamp};
use super::survey::{Found, Survey};
use super::{AttachedDisk, Members, Options, Pool, label};
use crate::base::error::{Error, Kind, Result};
use crate::base::text::{count, printable};
use crate::disk::{Condition, DiskQueue, DiskSet, Lock, Pending};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Locks are taken on this many disks, those with the lowest ids, since each costs a descriptor.
pub(super) const LOCKS_MAX: usize = 64;

/// A directory that is to join a pool.
#[derive(Clone)]
pub(crate) struct Newcomer {
    pub queue: Arc<DiskQueue>,
    pub domain: Option<String>,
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

fn busy(holder: Option<&Lease>) -> Error {
    let by = holder.map_or(String::new(), |lease| format!(" by process {}", lease.pid));
    Error::new(Kind::Busy, format!("the pool is already mounted or in use{by}; unmount it first"))
}

fn lock(queues: &[Arc<DiskQueue>], lock: Lock) -> bool {
    let pending: Vec<_> = queues.iter().map(|queue| queue.probe(move |disk| Ok(disk.lock(lock)))).collect();
    pending.into_iter().map(|granted| granted.wait().unwrap_or(true)).filter(|granted| !granted).count() == 0
}

impl Pool {
    fn new(
        id: PoolId,
        disk_set: Arc<DiskSet>,
        options: Options,
        membership: Membership,
        last_epoch: u32,
        local: bool,
    ) -> Self {
        Self {
            id,
            options,
            disk_set,
            members: Members { membership, attached_disks: Default::default(), last_epoch, edits: 0, recorded: None }
                .into(),
            settings: None.into(),
            totals: Default::default(),
            next_id: 0.into(),
            turn: 0.into(),
            lease: Lease::for_this_process(local),
            stale_leases: Default::default(),
            tenancy: Stamp { epoch: last_epoch, nonce: fastrand::u32(..) },
            fenced: false.into(),
            reads: Default::default(),
            damaged: Default::default(),
            buffers: Default::default(),
            monitor: Default::default(),
            strangers: Default::default(),
        }
    }

    /// A pool of empty directories. It exists on them once its first epoch is confirmed.
    pub(crate) fn create(disk_set: Arc<DiskSet>, newcomers: &[Newcomer]) -> Result<Arc<Self>> {
        let id = PoolId(fastrand::u128(..).to_be_bytes());
        // Empty directories have no other user, so `create` needs no lease that others would judge.
        let pool = Arc::new(Self::new(id, disk_set, Options::default(), Membership::default(), 0, true));
        pool.admit(newcomers, None, || Ok(()))?;
        Ok(pool)
    }

    /// Finds the pool on the disk set's disks and claims it. Writes nothing but the lease, and with
    /// `read_only` not even that.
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
        opened.inspect_err(|_| _ = lock(&to_lock, Lock::Released))
    }

    fn from_survey(disk_set: Arc<DiskSet>, options: Options, survey: &Survey) -> Result<Arc<Self>> {
        let queues: Vec<_> = survey.disks.iter().map(|disk| Arc::clone(&disk.queue)).collect();
        let pool =
            Self::new(survey.pool, disk_set, options, survey.membership.clone(), survey.last_epoch, all_local(&queues));
        // A disk that dropped out of an earlier epoch still has that epoch's lease.
        let current = survey.disks.iter().filter(|disk| disk.stamp == Some(survey.membership.stamp));
        for lease in current.filter_map(|disk| disk.found.lease.as_ref()) {
            match pool.lease.judge(lease) {
                Holder::Running => return Err(busy(Some(lease))),
                Holder::Unknown if !options.takeover => {
                    return Err(Error::refused(format!(
                        "the pool is already mounted on host {} (process {}); unmount it there, or mount with -o takeover if that host is down",
                        printable(lease.host.as_bytes()),
                        lease.pid
                    )));
                }
                _ => {}
            }
        }
        survey.passed_over.iter().for_each(|reason| log::warn!("{reason}"));
        let mut members = pool.members.write();
        for disk in &survey.disks {
            members.attached_disks.insert(disk.id, AttachedDisk::new(pool.id, disk.id, Arc::clone(&disk.queue)));
            if let Some(member) = members.membership.member_mut(disk.id) {
                member.path = disk.queue.path.as_os_str().as_bytes().to_vec();
            }
            let has_joined = survey.membership.member(disk.id).is_some_and(|member| member.settled > 0);
            if !disk.found.is_whole() && (has_joined || has_spoilt_label(&disk.found)) {
                disk.queue.count_damage();
            }
        }
        drop(members);
        let leased = survey.disks.iter().filter(|disk| disk.found.names.iter().any(|name| name == lease::NAME));
        *pool.stale_leases.lock() = leased.map(|disk| (disk.id, disk.found.lease.clone())).collect();
        Ok(Arc::new(pool))
    }

    /// Puts this process's lease on every disk. It is the first write of a mount, made only once
    /// the pool is known to be fit for writing. True if the last mount did not end cleanly.
    pub(crate) fn claim(&self) -> Result<bool> {
        let seen = self.stale_leases.lock().clone();
        let start = |attached: &AttachedDisk| {
            let (lease, stale) = (self.lease.clone(), seen.get(&attached.id).cloned());
            let marker = Arc::clone(&attached.marker);
            attached.queue.probe(move |disk| {
                let present = Lease::read(disk);
                if present.is_some() && stale.as_ref() != Some(&present) {
                    return Err(ErrorKind::AlreadyExists.into());
                }
                if disk.len(&marker).is_err() && Found::read(disk)?.identity.is_some() {
                    crate::disk::store::put(disk, &marker, &[])?;
                }
                disk.len(&marker)?;
                stale.map_or(Ok(()), |_| disk.remove(lease::NAME)).and_then(|()| lease.write(disk))
            })
        };
        let pending: Vec<_> = self.attached_disks().iter().map(start).collect();
        let outcomes: Vec<_> = pending.into_iter().map(Pending::wait).collect();
        let contested = outcomes
            .iter()
            .any(|outcome| outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists));
        // Another host may have come and gone since the survey, leaving no lease but a new epoch.
        let queues: Vec<_> = self.attached_disks().into_iter().map(|attached| attached.queue).collect();
        if contested || Survey::of(&queues)?.membership.stamp != self.members.read().membership.stamp {
            return Err(busy(None));
        }
        self.find_shared_remote_space();
        Ok(!seen.is_empty())
    }

    /// Gives up the lease and the locks. A disk that does not answer is left behind.
    pub(crate) fn release(&self) {
        self.fenced.store(true, std::sync::atomic::Ordering::Relaxed);
        // A lease is also the sign of a crash, and stays until an epoch has made up for that.
        let keeps_lease = self.options.read_only || (!self.has_ids() && !self.stale_leases.lock().is_empty());
        let start = |attached: &AttachedDisk| {
            let lease = (!keeps_lease).then(|| self.lease.clone());
            attached.queue.probe(move |disk| {
                let removed =
                    if lease.is_some() && Lease::read(disk) == lease { disk.remove(lease::NAME) } else { Ok(()) };
                disk.let_go();
                removed
            })
        };
        let pending: Vec<_> = self.attached_disks().iter().map(start).collect();
        let deadline = Instant::now() + Duration::from_secs(5);
        pending.iter().for_each(|released| drop(released.wait_until(deadline)));
    }

    /// The members that cannot be read.
    pub(crate) fn absentees(&self) -> Vec<Member> {
        let members = self.members.read();
        let absent = |member: &&Member| !members.condition(member.id).is_some_and(Condition::readable);
        members.membership.members.iter().filter(absent).cloned().collect()
    }

    /// For example "2 disks missing: /a (disk 0), /b (disk 5)".
    pub(crate) fn describe_absentees(&self) -> String {
        let absent: Vec<_> = self.absentees().iter().map(Member::to_string).collect();
        format!("{} missing: {}", count(absent.len(), "disk"), absent.join(", "))
    }

    /// Refuses to go on with more disks missing than the pool tolerates.
    pub(crate) fn require_tolerable(&self) -> Result<()> {
        if self.readable_margin() >= 0 {
            return Ok(());
        }
        Err(Error::new(
            Kind::ReadOnly,
            format!(
                "{}. That is more than the tolerance of {}. Bring them back, or mount with -o ro, which salvages what it can",
                self.describe_absentees(),
                self.margin(|_, _| false)
            ),
        ))
    }
}

/// A disk whose joining a crash cut short lacks a label, but has no bad one.
fn has_spoilt_label(found: &Found) -> bool {
    let is_there = |name| found.names.iter().any(|present| present == name);
    (is_there(label::PROPOSED) && found.proposed.is_none()) || (is_there(label::CONFIRMED) && found.confirmed.is_none())
}

fn all_local(queues: &[Arc<DiskQueue>]) -> bool {
    queues.iter().all(|queue| queue.space().is_some_and(|(_, space)| space.local))
}
