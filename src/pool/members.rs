//! Who belongs to the pool now, and which of them are attached.
//!
//! Invariants:
//! - Every attached disk is a member.
//! - An edit lives in memory until an epoch records it. [`Members::standing`] changes with each.

use super::attached::AttachedDisk;
use super::membership::{DiskId, Member, MemberState, Membership, PoolId};
use crate::base::text::count;
use crate::disk::{Condition, DiskQueue};
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

pub(crate) struct Members {
    pool: PoolId,
    current: RwLock<Current>,
}

struct Current {
    membership: Membership,
    attached: BTreeMap<DiskId, AttachedDisk>,
    edits: u64,
}

/// Everything about the members that an epoch depends on.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Standing {
    edits: u64,
    writable: Vec<DiskId>,
}

/// The members at one moment, for a proposal.
pub(super) struct Census {
    pub membership: Membership,
    pub writable: Vec<AttachedDisk>,
    pub standing: Standing,
}

impl Current {
    fn condition(&self, id: DiskId) -> Option<Condition> {
        self.attached.get(&id).map(|attached| attached.queue.condition())
    }

    fn standing(&self) -> Standing {
        let writable = self.attached.values().filter(|attached| attached.queue.condition().writable());
        Standing { edits: self.edits, writable: writable.map(|attached| attached.id).collect() }
    }
}

impl Members {
    pub(super) fn new(pool: PoolId, membership: Membership) -> Self {
        Self { pool, current: Current { membership, attached: BTreeMap::new(), edits: 0 }.into() }
    }

    pub(crate) fn pool_id(&self) -> PoolId {
        self.pool
    }

    pub(crate) fn membership(&self) -> Membership {
        self.current.read().membership.clone()
    }

    pub(crate) fn attached(&self, id: DiskId) -> Option<AttachedDisk> {
        self.current.read().attached.get(&id).cloned()
    }

    pub(crate) fn attached_disks(&self) -> Vec<AttachedDisk> {
        self.current.read().attached.values().cloned().collect()
    }

    pub(crate) fn readable_disks(&self) -> Vec<AttachedDisk> {
        let mut disks = self.attached_disks();
        disks.retain(|attached| attached.queue.condition().readable());
        disks
    }

    /// Nothing for a disk that is missing.
    pub(crate) fn condition(&self, id: DiskId) -> Option<Condition> {
        self.current.read().condition(id)
    }

    /// The members that cannot be read.
    pub(crate) fn absentees(&self) -> Vec<Member> {
        let current = self.current.read();
        let is_absent = |member: &&Member| !current.condition(member.id).is_some_and(Condition::readable);
        current.membership.members.iter().filter(is_absent).cloned().collect()
    }

    /// For example "2 disks missing: /a (disk 0), /b (disk 5)".
    pub(crate) fn describe_absentees(&self) -> String {
        let absent: Vec<_> = self.absentees().iter().map(Member::to_string).collect();
        format!("{} missing: {}", count(absent.len(), "disk"), absent.join(", "))
    }

    /// Looks at the membership and each member's condition without copying them.
    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Membership, &dyn Fn(DiskId) -> Option<Condition>) -> T) -> T {
        let current = self.current.read();
        look(&current.membership, &|id| current.condition(id))
    }

    pub(super) fn standing(&self) -> Standing {
        self.current.read().standing()
    }

    pub(super) fn census(&self) -> Census {
        let current = self.current.read();
        let standing = current.standing();
        let writable = standing.writable.iter().map(|id| current.attached[id].clone()).collect();
        Census { membership: current.membership.clone(), writable, standing }
    }

    /// Says that a member is now in this directory. Nothing happens if it is a member no more.
    pub(super) fn attach(&self, id: DiskId, queue: &Arc<DiskQueue>) {
        let current = &mut *self.current.write();
        if let Some(member) = current.membership.member_mut(id) {
            member.path = queue.path.as_os_str().as_bytes().to_vec();
            current.attached.insert(id, AttachedDisk::new(self.pool, id, Arc::clone(queue)));
        }
    }

    /// Changes the membership in a way that calls for a new epoch, and attaches any new members.
    pub(super) fn edit(&self, joining: &[AttachedDisk], change: impl FnOnce(&mut Membership)) {
        let current = &mut *self.current.write();
        change(&mut current.membership);
        for attached in joining {
            assert!(current.membership.member(attached.id).is_some(), "a disk joined without becoming a member");
            current.attached.insert(attached.id, attached.clone());
        }
        current.edits += 1;
    }

    /// Takes in what an epoch has written, which calls for no further one.
    pub(super) fn record_epoch(&self, record: impl FnOnce(&mut Membership)) {
        record(&mut self.current.write().membership);
    }

    /// Drops the leaving members that `is_empty` picks, and returns those that were attached.
    pub(super) fn drop_leavers(&self, is_empty: impl Fn(DiskId) -> bool) -> Vec<AttachedDisk> {
        let current = &mut *self.current.write();
        let members = &mut current.membership.members;
        let leavers: Vec<_> = members.extract_if(.., |member| !member.stays() && is_empty(member.id)).collect();
        let mut detached = Vec::new();
        for leaver in leavers {
            log::info!("{leaver} has left the pool");
            for member in members.iter_mut().filter(|member| member.state == MemberState::ReplacedBy(leaver.id)) {
                member.state = leaver.state;
            }
            detached.extend(current.attached.remove(&leaver.id));
            current.edits += 1;
        }
        detached
    }
}
