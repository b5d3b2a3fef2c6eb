//! Getting roles of a stripe by whatever way works: their own disk, a repair group, or decoding.
//!
//! A request starts one way for each role that it wants. When a source fails, or is overdue, it
//! starts another, and takes whichever is complete first. Every source is verified before use.

use super::attached::AttachedDisk;
use super::members::Members;
use super::options::Options;
use super::segment::{Segment, SegmentId};
use crate::base::error::{Error, Kind, Result};
use crate::code::{self, Recipe};
use crate::disk::frame::{UNIT, Verified};
use crate::disk::{Access, Priority, Statistics};
use crate::schedule::HedgeBudget;
use crate::schedule::{self, Load};
use crossbeam::channel::{Sender, unbounded};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// After this long another way is tried whatever the budget says, so a hung disk delays no read more.
const PATIENCE: Duration = Duration::from_secs(1);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const TYPICAL_LIFE: Duration = Duration::from_millis(20);
/// A larger read is for throughput, where a second attempt costs more than it saves.
const HEDGED_UNITS_MAX: u64 = 64;
const DAMAGED_MAX: usize = 65536;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    User,
    /// Read-ahead: direct unless the disk is slow, since a repair group multiplies the traffic.
    Ahead,
    /// Repair and cleaning: the fewest reads, behind users' reads.
    Maintenance,
}

#[derive(Clone)]
pub(super) struct Request {
    pub segment: Arc<Segment>,
    pub roles: Vec<usize>,
    pub units: Range<u64>,
}

enum Source {
    /// `due` is when a hedge may be spent on it, `limit` when it is given up on for free.
    Asked {
        due: Instant,
        limit: Instant,
    },
    Late,
    Held(Verified),
    Bad,
}

enum Way {
    Direct(usize),
    Group(Vec<usize>),
    Solved(Recipe),
}

impl Way {
    fn sources(&self) -> &[usize] {
        match self {
            Self::Direct(role) => std::slice::from_ref(role),
            Self::Group(roles) => roles,
            Self::Solved(recipe) => recipe.sources(),
        }
    }
}

struct Answer {
    request: usize,
    role: usize,
    bytes: io::Result<Verified>,
}

/// How users' reads were served since the mount, one count for each block touched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ReadCounts {
    pub direct: u64,
    pub repair_group: u64,
    pub shared: u64,
    /// By solving for several lost blocks at once.
    pub decoded: u64,
    /// Second attempts started because the first was overdue.
    pub hedged: u64,
}

/// Chooses the ways for all requests, and so sees all the load that they put on the disks.
pub(super) struct Fetcher {
    members: Arc<Members>,
    options: Options,
    counts: Mutex<ReadCounts>,
    /// Held from choosing disks to queueing on them, so that two readers never see the same idle disk.
    scheduling: Mutex<Scheduling>,
    /// Segments in which a read met damage.
    damaged: Mutex<BTreeSet<SegmentId>>,
}

#[derive(Default)]
struct Scheduling {
    hedges: HedgeBudget,
    typical: Option<Typical>,
}

/// The typical time of a small read, and when that was worked out.
#[derive(Clone, Copy)]
struct Typical {
    service_s: f64,
    when: Instant,
}

/// Which sources a way may count on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Sound,
    /// Also those that are late, or recorded as missing.
    LastResort,
}

struct Fetch<'a> {
    fetcher: &'a Fetcher,
    index: usize,
    request: &'a Request,
    purpose: Purpose,
    answers: &'a Sender<Answer>,
    sources: BTreeMap<usize, Source>,
    /// The ways started for each wanted role.
    ways: Vec<Vec<Way>>,
    outcome: Option<Result<Vec<Vec<u8>>>>,
}

impl Fetcher {
    pub(super) fn new(members: &Arc<Members>, options: Options) -> Self {
        let members = Arc::clone(members);
        Self { members, options, counts: Mutex::default(), scheduling: Mutex::default(), damaged: Mutex::default() }
    }

    pub(super) fn counts(&self) -> ReadCounts {
        *self.counts.lock()
    }

    pub(super) fn count(&self, more: ReadCounts) {
        let mut counts = self.counts.lock();
        counts.direct += more.direct;
        counts.repair_group += more.repair_group;
        counts.shared += more.shared;
        counts.decoded += more.decoded;
        counts.hedged += more.hedged;
    }

    pub(super) fn next_damaged(&self) -> Option<SegmentId> {
        self.damaged.lock().first().copied()
    }

    pub(super) fn forget_damage(&self, segment: SegmentId) {
        self.damaged.lock().remove(&segment);
    }

    fn note_damage(&self, segment: SegmentId) {
        let mut damaged = self.damaged.lock();
        // The list is a hint for repair; `scrub` finds whatever does not fit.
        if damaged.len() < DAMAGED_MAX {
            damaged.insert(segment);
        }
    }

    /// The wanted roles of each request.
    pub(super) fn fetch(&self, requests: &[Request], purpose: Purpose) -> Vec<Result<Vec<Vec<u8>>>> {
        let (answers, inbox) = unbounded();
        let start = |(index, request): (usize, _)| {
            let request: &Request = request;
            let ways = request.roles.iter().map(|_| Vec::new()).collect();
            let mut fetch = Fetch {
                fetcher: self,
                index,
                request,
                purpose,
                answers: &answers,
                sources: BTreeMap::new(),
                ways,
                outcome: None,
            };
            fetch.advance();
            fetch
        };
        let mut fetches: Vec<Fetch<'_>> = requests.iter().enumerate().map(start).collect();
        while fetches.iter().any(|fetch| fetch.outcome.is_none()) {
            let due = fetches.iter().filter_map(Fetch::next_due).min();
            match inbox.recv_deadline(due.unwrap_or_else(|| Instant::now() + PATIENCE)) {
                Ok(Answer { request, role, bytes }) => fetches[request].receive(role, bytes),
                Err(_) => {
                    for fetch in &mut fetches {
                        fetch.give_up_on_overdue();
                    }
                }
            }
        }
        fetches.into_iter().map(Fetch::finish).collect()
    }

    fn typical_service_s(&self, scheduling: &mut Scheduling, now: Instant) -> f64 {
        if let Some(typical) = scheduling.typical
            && now.saturating_duration_since(typical.when) < TYPICAL_LIFE
        {
            return typical.service_s;
        }
        let disks = self.members.attached_disks();
        let service_s =
            schedule::typical_service(disks.iter().map(|attached| attached.queue.statistics(now).service_s).collect());
        scheduling.typical = Some(Typical { service_s, when: now });
        service_s
    }

    /// Whether the scheduler is avoiding a disk for being slower than its peers.
    pub(super) fn is_slow(&self, statistics: &Statistics) -> bool {
        schedule::is_slow(statistics.service_s, self.typical_service_s(&mut self.scheduling.lock(), Instant::now()))
    }
}

impl Fetch<'_> {
    fn attached(&self, role: usize) -> Option<AttachedDisk> {
        self.fetcher
            .members
            .attached(self.request.segment.disk_of(role))
            .filter(|attached| attached.queue.condition().readable())
    }

    fn all(&self, way: &Way, test: fn(&Source) -> bool) -> bool {
        way.sources().iter().all(|role| self.sources.get(role).is_some_and(test))
    }

    fn any_way(&self, wanted: usize, test: fn(&Source) -> bool) -> Option<&Way> {
        self.ways[wanted].iter().find(|way| self.all(way, test))
    }

    fn receive(&mut self, role: usize, answer: io::Result<Verified>) {
        if let Err(error) = &answer {
            let segment = &self.request.segment;
            log::debug!("segment {:x}, role {role}, disk {}: {error}", segment.id.0, segment.disk_of(role));
            if error.kind() != io::ErrorKind::TimedOut {
                self.fetcher.note_damage(segment.id);
            }
        }
        if self.outcome.is_none() {
            self.sources.insert(role, answer.map_or(Source::Bad, Source::Held));
            self.advance();
        }
    }

    fn next_due(&self) -> Option<Instant> {
        let due = |source: &Source| if let Source::Asked { due, .. } = source { Some(*due) } else { None };
        self.sources.values().filter_map(due).min().filter(|_| self.outcome.is_none())
    }

    fn give_up_on_overdue(&mut self) {
        let now = Instant::now();
        if self.next_due().is_none_or(|due| due > now) {
            return;
        }
        let allowed = self.fetcher.scheduling.lock().hedges.spend();
        for source in self.sources.values_mut() {
            match source {
                Source::Asked { due, limit } if *due <= now && (allowed || *limit <= now) => *source = Source::Late,
                Source::Asked { due, limit } if *due <= now => *due = *limit,
                _ => {}
            }
        }
        self.advance();
    }

    fn advance(&mut self) {
        let held: fn(&Source) -> bool = |source| matches!(source, Source::Held(_));
        if (0..self.ways.len()).all(|wanted| self.any_way(wanted, held).is_some()) {
            self.outcome = Some(Ok(self.assemble()));
            return;
        }
        for wanted in 0..self.ways.len() {
            if self.any_way(wanted, |source| matches!(source, Source::Held(_) | Source::Asked { .. })).is_some() {
                continue;
            }
            let hope = self.any_way(wanted, |source| !matches!(source, Source::Bad)).is_some();
            if self.start(wanted, Reach::Sound) {
                let hedged = u64::from(hope && self.purpose != Purpose::Maintenance);
                self.fetcher.count(ReadCounts { hedged, ..ReadCounts::default() });
            } else if !hope && !self.start(wanted, Reach::LastResort) {
                self.outcome = Some(Err(self.too_many_lost()));
                return;
            }
        }
        // A new way may need nothing but sources that are here already.
        if (0..self.ways.len()).all(|wanted| self.any_way(wanted, held).is_some()) {
            self.outcome = Some(Ok(self.assemble()));
        }
    }

    fn too_many_lost(&self) -> Error {
        let segment = &self.request.segment;
        let is_lost =
            |role: &usize| self.attached(*role).is_none() || matches!(self.sources.get(role), Some(Source::Bad));
        let roles = 0..segment.shape.layout.code.blocks();
        let disks: BTreeSet<_> = roles.filter(is_lost).map(|role| segment.disk_of(role)).collect();
        let disks: Vec<_> = disks.iter().map(ToString::to_string).collect();
        Error::io(format!(
            "too many shards of segment {:x} are missing or damaged, on disks {}",
            segment.id.0,
            disks.join(", ")
        ))
    }

    /// Chooses a way to a wanted role and asks for its sources. False if there is none.
    fn start(&mut self, wanted: usize, reach: Reach) -> bool {
        let fetcher = self.fetcher;
        let role = self.request.roles[wanted];
        let now = Instant::now();
        let mut scheduling = fetcher.scheduling.lock();
        let typical_s = fetcher.typical_service_s(&mut scheduling, now);
        scheduling.hedges.earn();
        let load = |role| self.load(role, reach, typical_s, now);
        let way = match self.schedule(role, load) {
            Some(way) => way,
            None => {
                // Solving a large code takes long enough to hold up other readers.
                let cost = |role| load(role).map(|load| u32::from(!load.wait().is_zero()));
                let code = &self.request.segment.shape.layout.code;
                let Some(recipe) = parking_lot::MutexGuard::unlocked(&mut scheduling, || code.recipe(role, &cost))
                else {
                    return false;
                };
                Way::Solved(recipe)
            }
        };
        log::debug!(
            "segment {:x}, role {role}, units {:?}: reading roles {:?}",
            self.request.segment.id.0,
            self.request.units,
            way.sources()
        );
        for &source in way.sources() {
            if !self.sources.contains_key(&source) {
                let asked = self.ask(source, typical_s, now);
                self.sources.insert(source, asked);
            }
        }
        self.ways[wanted].push(way);
        true
    }

    fn schedule(&self, role: usize, load: impl Fn(usize) -> Option<Load>) -> Option<Way> {
        let code = &self.request.segment.shape.layout.code;
        let by_the_batch_rule = self.fetcher.options.batch && self.purpose != Purpose::Maintenance;
        if !by_the_batch_rule && load(role).is_some() {
            return Some(Way::Direct(role));
        }
        let groups = if role < code.data_blocks() && self.purpose != Purpose::Maintenance {
            code.repair_groups(role)
        } else {
            &[]
        };
        let choices = std::iter::once(std::slice::from_ref(&role)).chain(groups.iter().map(Vec::as_slice));
        Some(match schedule::choose(choices, load)? {
            0 => Way::Direct(role),
            group => Way::Group(groups[group - 1].clone()),
        })
    }

    /// What reading one more source would cost. Those that this request reads anyway are free.
    fn load(&self, role: usize, reach: Reach, typical_s: f64, now: Instant) -> Option<Load> {
        const FREE: Duration = Duration::ZERO;
        match self.sources.get(&role) {
            Some(Source::Bad) => return None,
            Some(Source::Late) => return (reach == Reach::LastResort).then(|| Load::busy(PATIENCE)),
            Some(_) => return Some(Load::idle(FREE)),
            None => {}
        }
        let segment = &self.request.segment;
        let attached = self
            .attached(role)
            .filter(|_| reach == Reach::LastResort || !segment.record.missing.contains(&segment.slot_of(role)))?;
        let statistics = attached.queue.statistics(now);
        let service_s = statistics.service_s.max(statistics.stalled_s);
        if !schedule::is_slow(service_s, typical_s) {
            if self.purpose != Purpose::User && self.request.roles.contains(&role) {
                return Some(Load::idle(FREE));
            }
        } else if self.purpose != Purpose::Maintenance && attached.queue.wants_sample(SAMPLE_INTERVAL) {
            // Nobody waits for this read. It is how the disk's recovery comes to be seen.
            let first = self.request.units.start;
            attached.queue.read(
                Priority::Urgent,
                self.request.segment.span(self.fetcher.members.pool_id(), role, first..first + 1),
                drop,
            );
        }
        Some(schedule::estimate(statistics.queued, statistics.backlog, service_s, typical_s))
    }

    fn ask(&self, role: usize, typical_s: f64, now: Instant) -> Source {
        let Some(attached) = self.attached(role) else {
            // The disk failed between the choice and now. The answer makes the request choose again.
            let _ = self.answers.send(Answer { request: self.index, role, bytes: Err(io::ErrorKind::TimedOut.into()) });
            return Source::Asked { due: now + PATIENCE, limit: now + PATIENCE };
        };
        let (statistics, units) = (attached.queue.statistics(now), self.request.units.clone());
        let expected = Duration::from_secs_f64((statistics.backlog + 1.0) * statistics.service_s.max(typical_s));
        let options = self.fetcher.options;
        let limit = now
            + if self.purpose == Purpose::Maintenance { PATIENCE * 5 } else { PATIENCE }
            + (expected * 2).min(PATIENCE * 4);
        let hedged = options.hedge && options.batch && self.purpose == Purpose::User && statistics.service_s > 0.0;
        let due = if hedged && units.end - units.start <= HEDGED_UNITS_MAX {
            limit.min(now + schedule::overdue_after(expected))
        } else {
            limit
        };
        let priority = if self.purpose == Purpose::Maintenance { Priority::Background } else { Priority::Urgent };
        let (answers, index) = (self.answers.clone(), self.index);
        let segment = &self.request.segment;
        let span = segment.span(self.fetcher.members.pool_id(), role, units);
        // The lack of a shard that the disk was never given is not its error.
        let access = if segment.record.missing.contains(&segment.slot_of(role)) {
            Access::Probe
        } else {
            Access::Read(span.stored_len())
        };
        attached.queue.submit(
            priority,
            access,
            move |disk| span.read(disk),
            move |bytes| drop(answers.send(Answer { request: index, role, bytes })),
        );
        Source::Asked { due, limit }
    }

    fn assemble(&mut self) -> Vec<Vec<u8>> {
        let len = (self.request.units.end - self.request.units.start) as usize * UNIT;
        let mut counts = ReadCounts::default();
        let mut rebuilt = Vec::new();
        for (wanted, role) in self.request.roles.iter().enumerate() {
            if self.held(*role).is_some() {
                counts.direct += 1;
                rebuilt.push(None);
                continue;
            }
            let way = self.any_way(wanted, |source| matches!(source, Source::Held(_)));
            let way = way.expect("every wanted role has a way whose sources are all held");
            let sources: Vec<&[u8]> = way.sources().iter().filter_map(|&source| self.held(source)).collect();
            let mut bytes = vec![0; len];
            if let Way::Solved(recipe) = way {
                recipe.apply(&sources, &mut bytes);
                counts.decoded += 1;
            } else {
                code::xor(&sources, &mut bytes);
                counts.repair_group += 1;
            }
            rebuilt.push(Some(bytes));
        }
        if self.purpose != Purpose::Maintenance {
            self.fetcher.count(counts);
        }
        // Only now are the sources given away, since one role may have served to rebuild another.
        let mut roles = Vec::new();
        for (rebuilt, role) in rebuilt.into_iter().zip(&self.request.roles) {
            roles.push(match (rebuilt, self.sources.remove(role)) {
                (Some(bytes), _) => bytes,
                (None, Some(Source::Held(bytes))) => bytes.into(),
                (None, _) => unreachable!("a role that was not rebuilt is held"),
            });
        }
        self.sources.clear();
        roles
    }

    fn held(&self, role: usize) -> Option<&[u8]> {
        if let Some(Source::Held(bytes)) = self.sources.get(&role) { Some(bytes) } else { None }
    }

    /// Damage scattered over many shards may spoil a range on all of them, yet no single unit on
    /// too many. So a range that failed is tried again in halves.
    fn finish(self) -> Result<Vec<Vec<u8>>> {
        let Range { start, end } = self.request.units;
        match self.outcome {
            Some(Err(_)) if end - start > 1 && self.sources.values().any(|source| matches!(source, Source::Bad)) => {
                let middle = start.midpoint(end);
                let half =
                    |units| self.fetcher.fetch(&[Request { units, ..self.request.clone() }], self.purpose).remove(0);
                let mut roles = half(start..middle)?;
                for (first, second) in roles.iter_mut().zip(half(middle..end)?) {
                    first.extend(second);
                }
                Ok(roles)
            }
            outcome => outcome.unwrap_or_else(|| Err(Error::from(Kind::Io))),
        }
    }
}
