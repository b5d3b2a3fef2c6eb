//! Looking at every directory now and then: disks that vanish unused, and disks that come back.
//!
//! Invariant: a directory has at most one examination under way, so a hung one collects no more.

use super::attached::AttachedDisk;
use super::epoch::Epochs;
use super::members::Members;
use super::membership::Membership;
use super::options::Options;
use super::split::{Kinship, Strangers};
use super::survey::Found;
use super::tenancy::Tenancy;
use super::{label, lease, room};
use crate::base::error::Tolerate;
use crate::base::text::shown;
use crate::disk::{Condition, Disk, DiskQueue, DiskSet, Pending, Space, reserve, store};
use parking_lot::Mutex;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// The lease and the reserve are looked at in one round of this many.
const THOROUGH_EVERY: u64 = 5;
const SEARCH_PATIENCE: Duration = Duration::from_secs(2);

/// Adds the directories that have appeared since the mount to the disk set.
type Scout = Box<dyn Fn() + Send + Sync>;

pub(crate) struct Monitor {
    disk_set: Arc<DiskSet>,
    examiner: Arc<Examiner>,
    rounds: Mutex<Rounds>,
    scout: OnceLock<Scout>,
}

#[derive(Default)]
struct Rounds {
    count: u64,
    under_way: Vec<Examination>,
}

struct Examination {
    queue: Arc<DiskQueue>,
    answer: Pending<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Quick,
    Thorough,
    /// Also tries the disks that are away, however lately they were tried.
    Searching,
}

/// What runs on each disk's own worker.
pub(super) struct Examiner {
    members: Arc<Members>,
    tenancy: Arc<Tenancy>,
    epochs: Arc<Epochs>,
    strangers: Arc<Strangers>,
    options: Options,
}

impl Monitor {
    pub(super) fn new(disk_set: &Arc<DiskSet>, examiner: Examiner) -> Self {
        Self {
            disk_set: Arc::clone(disk_set),
            examiner: Arc::new(examiner),
            rounds: Mutex::default(),
            scout: OnceLock::new(),
        }
    }

    pub(crate) fn set_scout(&self, scout: impl Fn() + Send + Sync + 'static) {
        assert!(self.scout.set(Box::new(scout)).is_ok(), "the monitor has a scout already");
    }

    /// Looks for absent members now, and does not wait for the next round.
    pub(crate) fn search(&self) {
        if let Some(scout) = self.scout.get() {
            scout();
        }
        self.examine_to(&mut self.rounds.lock(), Depth::Searching, SEARCH_PATIENCE);
    }

    /// Examines every directory, and waits up to `patience` for the answers.
    pub(crate) fn examine(&self, patience: Duration) {
        let mut rounds = self.rounds.lock();
        rounds.count += 1;
        let depth = if rounds.count.is_multiple_of(THOROUGH_EVERY) { Depth::Thorough } else { Depth::Quick };
        self.examine_to(&mut rounds, depth, patience);
    }

    fn examine_to(&self, rounds: &mut Rounds, depth: Depth, patience: Duration) {
        let now = Instant::now();
        rounds.under_way.retain(|examination| examination.answer.wait_until(now).is_none());
        let attached_disks = self.examiner.members.attached_disks();
        let mut fresh = Vec::new();
        for queue in self.disk_set.queues() {
            if rounds.under_way.iter().any(|examination| Arc::ptr_eq(&examination.queue, &queue)) {
                continue;
            }
            let attached = attached_disks.iter().find(|attached| Arc::ptr_eq(&attached.queue, &queue)).cloned();
            let (examiner, examined) = (Arc::clone(&self.examiner), Arc::clone(&queue));
            let answer = queue.probe(move |disk| {
                examiner.examine(&examined, attached, disk, depth);
                Ok(())
            });
            fresh.push(Examination { queue, answer });
        }
        fresh.retain(|examination| examination.answer.wait_until(now + patience).is_none());
        rounds.under_way.append(&mut fresh);
    }
}

impl Examiner {
    pub(super) fn new(
        members: &Arc<Members>,
        tenancy: &Arc<Tenancy>,
        epochs: &Arc<Epochs>,
        strangers: &Arc<Strangers>,
        options: Options,
    ) -> Self {
        Self {
            members: Arc::clone(members),
            tenancy: Arc::clone(tenancy),
            epochs: Arc::clone(epochs),
            strangers: Arc::clone(strangers),
            options,
        }
    }

    fn may_write(&self) -> bool {
        !self.options.read_only && !self.tenancy.is_fenced()
    }

    fn examine(&self, queue: &Arc<DiskQueue>, attached: Option<AttachedDisk>, disk: &dyn Disk, depth: Depth) {
        if let Some(attached) = attached.filter(|_| queue.condition().readable()) {
            if let Err(error) = self.check(&attached, disk, depth) {
                queue.fail(&error);
            }
        } else if depth == Depth::Searching || queue.retry_is_due() {
            self.welcome_back(queue, disk).tolerate(format_args!("disk {} is still away", shown(&queue.path)));
        }
        if !queue.condition().writable() {
            // So that the disk can be unmounted, or its directory given to `replace`.
            disk.let_go();
        }
    }

    /// An error means that the disk has failed.
    fn check(&self, attached: &AttachedDisk, disk: &dyn Disk, depth: Depth) -> io::Result<()> {
        let (queue, marker) = (&attached.queue, attached.marker());
        let space = queue.measure_space(disk)?;
        if disk.len(&marker).is_err() {
            if Found::read(disk)?.identity != Some((self.members.pool_id(), attached.id)) {
                return Err(io::Error::other("its label is gone"));
            }
            if self.may_write() && store::put(disk, &marker, &[]).tolerate("restoring a marker").is_some() {
                queue.count_damage(format_args!("{marker} was gone"));
            }
        }
        if queue.take_suspicion() {
            // A disk that can still read its label from the medium has bad files, which get repaired.
            Found::read(disk)?;
        }
        if !self.may_write() {
            if disk.check_readable(&marker).tolerate("opening a marker").is_none() {
                Found::read(disk)?;
            }
            return Ok(());
        }
        if queue.condition().writable()
            && let Err(error) = disk.check_writable(&marker)
        {
            queue.refuse_writes(&error);
        } else if queue.condition() != Condition::Online {
            self.retry_writing(attached, disk, space);
        } else if depth == Depth::Thorough {
            self.keep_up(queue, disk, space);
        }
        Ok(())
    }

    fn retry_writing(&self, attached: &AttachedDisk, disk: &dyn Disk, space: Space) {
        if attached.queue.condition() == Condition::Full {
            reserve::top_up(disk).tolerate("restoring a reserve");
        }
        if !attached.queue.retry_is_due() {
            return;
        }
        let was_let_go = !attached.queue.condition().writable();
        let condition = room::try_writing(&attached.queue, disk, space);
        if !was_let_go || (condition.writable() && self.tenancy.lock_again(attached.id, disk)) {
            attached.queue.restore(condition);
        }
    }

    fn keep_up(&self, queue: &DiskQueue, disk: &dyn Disk, space: Space) {
        room::look_past_quota(queue, disk, space);
        reserve::top_up(disk).tolerate("restoring a reserve");
        // Reading the lease would keep an idle local disk from spinning down.
        if !space.local || disk.len(lease::NAME).is_err() {
            self.tenancy.keep_up(disk).tolerate("renewing a lease");
        }
    }

    /// Attaches a directory that turns out to hold a member which is missing or failed.
    fn welcome_back(&self, queue: &Arc<DiskQueue>, disk: &dyn Disk) -> io::Result<()> {
        let found = Found::read(disk)?;
        let space = queue.measure_space(disk)?;
        let pool = self.members.pool_id();
        let Some((_, id)) = found.identity.filter(|(theirs, _)| *theirs == pool && found.newer.is_none()) else {
            self.strangers.forget(&queue.path);
            return Ok(());
        };
        let ours = self.members.membership();
        let Some(member) = ours.member(id) else { return Ok(()) };
        if self.members.condition(id).is_some_and(Condition::readable) {
            return Ok(());
        }
        if let Some(theirs) = found.confirmed.as_ref().filter(|theirs| !member.may_hold(theirs.stamp)) {
            self.strangers.note(id, &queue.path, self.kinship(&ours, theirs));
            return Ok(());
        }
        self.strangers.forget(&queue.path);
        let mut condition = Condition::Online;
        if self.may_write() {
            if !self.tenancy.lock_again(id, disk) {
                return Ok(());
            }
            if !found.has_marker {
                store::put(disk, &label::marker(pool, id), &[])?;
            }
            condition = room::try_writing(queue, disk, space);
            if found.lease.as_ref() != Some(self.tenancy.lease()) {
                self.tenancy.renew(disk).tolerate("renewing a lease");
            }
        }
        disk.take_back();
        if self.members.attached(id).is_none() {
            log::info!("disk {id} has arrived, as {}", shown(&queue.path));
        }
        self.members.attach(id, queue);
        queue.restore(condition);
        Ok(())
    }

    fn kinship(&self, ours: &Membership, theirs: &Membership) -> Kinship {
        let they_allow_for =
            |attached: &AttachedDisk| theirs.member(attached.id).is_some_and(|member| member.may_hold(ours.stamp));
        if !self.epochs.has_ids() && self.members.attached_disks().iter().all(they_allow_for) {
            Kinship::Newer
        } else {
            Kinship::WrittenApart
        }
    }
}
