//! The pool: which disks belong to it, and how segments are placed on them, read and repaired.
//!
//! Invariants:
//! - A shard file's identity is used once, so whatever verifies is right, however old its disk.
//! - Nothing is written to a directory unless it carries the label of the member that is meant.
//! - The pool keeps no list of segments. Its callers store the records that it hands them.

mod epoch;
mod fetch;
mod joining;
pub(crate) mod label;
pub(crate) mod lease;
mod litter;
pub(crate) mod membership;
mod monitor;
mod open;
pub(crate) mod outlook;
pub(crate) mod paths;
mod placement;
mod read;
mod remote_space;
mod repair;
mod room;
pub(crate) mod segment;
mod space;
mod split;
mod survey;
mod write;

pub(crate) use epoch::ExcludedDisks;
pub(crate) use membership::{DiskId, PoolId};
pub(crate) use open::{Newcomer, is_busy, missing_members};
pub(crate) use placement::choose_layout;
pub(crate) use read::{ReadCounts, Slice};
pub(crate) use segment::{LayoutId, Piece, Segment, SegmentId, Shape, ShardSetId, Totals};
pub(crate) use space::Budget;
pub(crate) use split::Kinship;
pub(crate) use survey::unreachable;
pub(crate) use write::Buffer;

use crate::disk::{Access, Condition, Disk, DiskQueue, DiskSet, Pending, Priority};
use membership::{Member, Membership};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub read_only: bool,
    /// Disregard the lease of a host that the user knows to be down.
    pub takeover: bool,
    pub share: bool,
    pub hedge: bool,
    /// False to use repair groups only when a block's own disk cannot answer.
    pub batch: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { read_only: false, takeover: false, share: true, hedge: true, batch: true }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Placement {
    #[default]
    Spread,
    Fixed,
}

/// How new segments are laid out.
#[derive(Clone)]
pub(crate) struct Settings {
    pub shape: Arc<Shape>,
    pub placement: Placement,
    pub block: u32,
}

/// A member and the disk that holds it now.
#[derive(Clone)]
pub(crate) struct AttachedDisk {
    pub id: DiskId,
    pub queue: Arc<DiskQueue>,
    marker: Arc<str>,
}

impl AttachedDisk {
    fn new(pool: PoolId, id: DiskId, queue: Arc<DiskQueue>) -> Self {
        Self { id, queue, marker: label::marker(pool, id).into() }
    }

    /// Queues a change, which goes ahead only if the directory is still this member's. An
    /// unmounted disk leaves an empty mountpoint behind, and that must stay empty.
    pub(crate) fn write(
        &self,
        priority: Priority,
        bytes: usize,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) -> Pending<()> {
        self.write_and_sync(priority, bytes, 0, work)
    }

    /// A write that also waits for `earlier` bytes, which calls before it left unsynced.
    pub(crate) fn write_and_sync(
        &self,
        priority: Priority,
        bytes: usize,
        earlier: usize,
        work: impl FnOnce(&dyn Disk) -> io::Result<()> + Send + 'static,
    ) -> Pending<()> {
        let marker = Arc::clone(&self.marker);
        self.queue.call(priority, Access::Write { bytes, earlier }, move |disk| {
            disk.len(&marker)
                .map_err(|error| io::Error::new(error.kind(), format!("its label is out of reach: {error}")))?;
            work(disk)
        })
    }
}

struct Members {
    membership: Membership,
    attached_disks: BTreeMap<DiskId, AttachedDisk>,
    /// The highest epoch that any disk may have heard of.
    last_epoch: u32,
    /// How often the membership was changed in memory.
    edits: u64,
    /// What the current epoch recorded; nothing until this mount has made one.
    recorded: Option<epoch::Recorded>,
}

impl Members {
    fn condition(&self, id: DiskId) -> Option<Condition> {
        self.attached_disks.get(&id).map(|attached| attached.queue.condition())
    }
}

pub(crate) struct Pool {
    pub id: PoolId,
    pub options: Options,
    pub disk_set: Arc<DiskSet>,
    members: RwLock<Members>,
    /// Both come from the metadata, so they are empty until that has been read.
    settings: RwLock<Option<Settings>>,
    totals: RwLock<Arc<Totals>>,
    next_id: AtomicU64,
    turn: AtomicU64,
    lease: lease::Lease,
    /// The lease files that `open` judged dead, which are the only ones that `claim` may break.
    stale_leases: Mutex<BTreeMap<DiskId, Option<lease::Lease>>>,
    /// The highest epoch before this mount, and the nonce of all that it makes.
    tenancy: membership::Stamp,
    /// Set for good once the disks are another's, or have been let go.
    fenced: AtomicBool,
    reads: read::Reads,
    /// Segments in which a read met damage.
    damaged: Mutex<BTreeSet<SegmentId>>,
    buffers: Arc<write::Spares>,
    monitor: monitor::Monitor,
    strangers: split::Strangers,
}

impl Pool {
    pub(crate) fn attached(&self, id: DiskId) -> Option<AttachedDisk> {
        self.members.read().attached_disks.get(&id).cloned()
    }

    pub(crate) fn attached_disks(&self) -> Vec<AttachedDisk> {
        self.members.read().attached_disks.values().cloned().collect()
    }

    /// Nothing for a disk that is missing.
    pub(crate) fn condition(&self, id: DiskId) -> Option<Condition> {
        self.members.read().condition(id)
    }

    pub(crate) fn membership(&self) -> Membership {
        self.members.read().membership.clone()
    }

    pub(crate) fn settings(&self) -> Settings {
        self.settings.read().clone().expect("the settings are set when the metadata is opened")
    }

    pub(crate) fn set_settings(&self, settings: Settings) {
        *self.settings.write() = Some(settings);
        // Another tolerance calls for another number of metadata mirrors.
        self.members.write().edits += 1;
    }

    pub(crate) fn totals(&self) -> Arc<Totals> {
        Arc::clone(&self.totals.read())
    }

    pub(crate) fn set_totals(&self, totals: Totals) {
        *self.totals.write() = Arc::new(totals);
    }

    /// A number that no file or segment of this pool has had, or will have again.
    pub(crate) fn fresh_id(&self) -> u64 {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        assert!(id != 0, "an id was asked for before this mount had an epoch");
        id
    }

    pub(crate) fn is_fenced(&self) -> bool {
        self.fenced.load(Ordering::Relaxed)
    }

    pub(crate) fn next_damaged(&self) -> Option<SegmentId> {
        self.damaged.lock().first().copied()
    }

    pub(crate) fn forget_damage(&self, segment: SegmentId) {
        self.damaged.lock().remove(&segment);
    }

    /// The losses that a stripe suffers at worst when the disks that `lost` picks are gone, taken
    /// from its tolerance, for the worst kind of stripe in the pool. Negative if data may be lost.
    pub(crate) fn margin(&self, lost: impl Fn(&Member, Option<Condition>) -> bool) -> i64 {
        let members = self.members.read();
        let gone = members.membership.members.iter().filter(|member| lost(member, members.condition(member.id)));
        let per_domain = membership::count_by_domain(gone);
        let margin = |(tolerance, crowding): (usize, usize)| {
            tolerance as i64 - per_domain.iter().map(|&count| count.min(crowding) as i64).sum::<i64>()
        };
        self.exposures(&members.membership).into_iter().map(margin).min().unwrap_or(0)
    }

    /// How many more disks may become unreadable before the pool turns read-only.
    pub(crate) fn readable_margin(&self) -> i64 {
        self.margin(|_, condition| !condition.is_some_and(Condition::readable))
    }

    /// The tolerance, and the most slots in one domain, of each kind of stripe stored or to come.
    fn exposures(&self, membership: &Membership) -> Vec<(usize, usize)> {
        let mut kinds: Vec<_> =
            self.totals().kinds.keys().map(|kind| (kind.tolerance as usize, kind.crowding as usize)).collect();
        kinds.push(match &*self.settings.read() {
            Some(settings) => (settings.shape.layout.tolerance, membership.crowding(settings.shape.layout.width)),
            None => (membership.tolerance as usize, 1),
        });
        kinds
    }

    /// How many whole failure domains may be lost on top of the disks that `lost` picks; nothing
    /// if the pool has no named domain.
    pub(crate) fn domain_margin(&self, lost: impl Fn(&Member, Option<Condition>) -> bool) -> Option<usize> {
        let members = self.members.read();
        let membership = &members.membership;
        membership.members.iter().find(|member| member.domain.is_some())?;
        let mut domains = BTreeMap::<_, (usize, usize)>::new();
        for member in &membership.members {
            let (size, gone) = domains.entry(member.failure_domain()).or_default();
            *size += 1;
            *gone += usize::from(lost(member, members.condition(member.id)));
        }
        let survivable = |(tolerance, crowding): (usize, usize)| {
            let mut losses: usize = domains.values().map(|&(_, gone)| gone.min(crowding)).sum();
            let standing = domains.values().filter(|(size, gone)| gone < size);
            let mut costs: Vec<_> = standing.map(|&(size, gone)| size.min(crowding) - gone.min(crowding)).collect();
            costs.sort_unstable_by(|a, b| b.cmp(a));
            let within = |cost: &&usize| {
                losses += **cost;
                losses <= tolerance
            };
            costs.iter().take_while(within).count()
        };
        self.exposures(membership).into_iter().map(survivable).min()
    }
}
