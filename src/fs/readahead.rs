//! Reading ahead of a sequential reader, across all disks at once.
//!
//! Invariants:
//! - What was read ahead is known by its shard set and rows, which never change, so it cannot go stale.
//! - Reading ahead starts only when a read has had to wait for a disk, and its memory is bounded.
//! - No thread waits for a disk while it holds the lock, which FUSE threads take too.

use crate::base::error::{Result, Tolerate};
use crate::base::waiting::{attempt, is_forbidden};
use crate::base::workers::Workers;
use crate::catalog::{Catalog, Ino};
use crate::disk::frame::{UNIT, units_covering};
use crate::pool::{Piece, Pool, Reader, Segment, Slice};
use crate::storage::{At, InMemory, Plan, Storage, WriteBuffers};
use parking_lot::{Mutex, MutexGuard};
use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

const WINDOW_MAX: u64 = 64 << 20;
const MEMORY_MAX: u64 = 160 << 20;
/// The kernel sends its own read-ahead concurrently, so requests arrive this far out of order.
const SLACK: u64 = 4 << 20;
/// One request may be overtaken by all the others of two such rounds.
const LATENESS_MAX: u64 = 40 << 20;
/// Reading ahead starts after this much sequential reading, and reaches eight times as far.
const RUN_MIN: u64 = 128 << 10;
const STREAM_LIFE: Duration = Duration::from_secs(5);

/// The same rows of some roles of one stripe.
struct Chunk {
    segment: Arc<Segment>,
    roles: Vec<usize>,
    units: Range<u64>,
    /// Where in the file the last of its bytes is.
    end: u64,
    /// Nothing if the read failed; the reader then asks again for just what it needs.
    bytes: OnceLock<Option<Vec<Arc<Vec<u8>>>>>,
    memory: Arc<AtomicU64>,
}

/// Whether the reader may wait for a chunk. It asks first without, and again if pieces remain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    No,
    Yes,
}

/// Whether anything is being read ahead for a handle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Active,
    Inactive,
}

impl Chunk {
    fn len(&self) -> u64 {
        self.roles.len() as u64 * (self.units.end - self.units.start) * UNIT as u64
    }

    /// Whoever comes first does the read, so nobody waits for a thread to be free.
    fn load(&self, reader: &Reader) -> &Option<Vec<Arc<Vec<u8>>>> {
        self.bytes.get_or_init(|| {
            let roles = reader.read_ahead(&self.segment, self.roles.clone(), self.units.clone());
            Some(roles.tolerate("reading ahead")?.into_iter().map(Arc::new).collect())
        })
    }

    fn serve(&self, reader: &Reader, piece: &Piece, waiting: Waiting) -> Option<Slice> {
        let units = units_covering(&piece.rows);
        let covers = self.segment.record.shard_set == piece.segment.record.shard_set
            && self.units.start <= units.start
            && units.end <= self.units.end;
        let index = self.roles.iter().position(|&role| covers && role == piece.role)?;
        let roles = if waiting == Waiting::Yes { self.load(reader) } else { self.bytes.get()? }.as_ref()?;
        Some(Slice::of_rows(Arc::clone(&roles[index]), self.units.start, &piece.rows))
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.memory.fetch_sub(self.len(), Ordering::Relaxed);
    }
}

/// One handle's sequential reading.
struct Run {
    /// Where the sequential run began, how far the reader has come, and how far is read ahead.
    began: u64,
    reached: u64,
    ahead: u64,
    /// The bytes asked for during the run. Hops that stay within the slack add up to little.
    asked: u64,
    chunks: VecDeque<Arc<Chunk>>,
    used: Instant,
}

impl Run {
    fn at(offset: u64) -> Self {
        Self { began: offset, reached: offset, ahead: offset, asked: 0, chunks: VecDeque::new(), used: Instant::now() }
    }

    /// Takes in a request, and starts afresh if that is not part of this run.
    fn follow(&mut self, range: &Range<u64>) {
        let earliest = self.began.saturating_sub(SLACK).max(self.reached.saturating_sub(LATENESS_MAX));
        if !(earliest..=self.reached + SLACK).contains(&range.start) {
            *self = Self::at(range.start);
        }
        self.reached = self.reached.max(range.end);
        self.asked += range.end - range.start;
        self.used = Instant::now();
        // Earlier requests may still be on their way to a chunk that has not arrived.
        self.chunks.retain(|chunk| chunk.end + SLACK > range.start || chunk.bytes.get().is_none());
    }

    /// How far to read ahead, when this many readers share the memory.
    fn window(&self, readers: u64) -> u64 {
        let run = self.asked.min(self.reached - self.began);
        if run < RUN_MIN { 0 } else { (run * 8).min(WINDOW_MAX).min(MEMORY_MAX / readers) }
    }
}

pub(crate) struct ReadAhead {
    catalog: Arc<Catalog>,
    buffers: Arc<WriteBuffers>,
    reader: Arc<Reader>,
    handles: AtomicU64,
    runs: Mutex<HashMap<u64, Run>>,
    memory: Arc<AtomicU64>,
    workers: Arc<Workers>,
}

impl ReadAhead {
    pub(crate) fn new(pool: &Pool, storage: &Storage) -> Self {
        Self {
            catalog: Arc::clone(&storage.catalog),
            buffers: Arc::clone(&storage.buffers),
            reader: Arc::clone(&pool.reader),
            handles: 1.into(),
            runs: Mutex::default(),
            memory: Arc::default(),
            workers: Workers::new("readahead", 16),
        }
    }

    pub(super) fn new_handle(&self) -> u64 {
        self.handles.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn end(&self, handle: u64) {
        self.runs.lock().remove(&handle);
    }

    /// Frees what was read ahead for readers that have stopped.
    pub(crate) fn expire(&self) {
        self.runs.lock().retain(|_, run| run.used.elapsed() < STREAM_LIFE);
    }

    /// Fills a plan from what has been read ahead, and reads further.
    pub(super) fn serve(&self, ino: Ino, handle: u64, plan: &mut Plan, waiting: Waiting) -> Stream {
        let range = plan.range();
        let mut runs = self.runs.lock();
        let is_new = !runs.contains_key(&handle);
        if is_new && waiting == Waiting::No {
            return Stream::Inactive;
        }
        let readers = runs.values().filter(|run| !run.chunks.is_empty()).take(64).count().max(1) as u64;
        let run = runs.entry(handle).or_insert_with(|| Run::at(range.start));
        if is_new || waiting == Waiting::No {
            run.follow(&range);
        }
        let (window, from) = (run.window(readers), run.ahead.max(range.start));
        // Only a reader that has had to wait starts the first chunks.
        let is_due = (waiting == Waiting::Yes || !run.chunks.is_empty()) && from < range.start + window * 3 / 4;
        if is_due {
            self.read_further(&mut runs, ino, handle, from..range.start + window);
        }
        let chunks: Vec<_> = runs.get(&handle).iter().flat_map(|run| &run.chunks).cloned().collect();
        drop(runs);
        plan.fill(|piece| chunks.iter().find_map(|chunk| chunk.serve(&self.reader, piece, waiting)));
        if chunks.is_empty() { Stream::Inactive } else { Stream::Active }
    }

    fn read_further(&self, runs: &mut MutexGuard<'_, HashMap<u64, Run>>, ino: Ino, handle: u64, range: Range<u64>) {
        let plan = || self.plan(ino, range.clone());
        let progress = |run: &Run| (run.began, run.ahead);
        let before = runs.get(&handle).map(progress);
        let planned = match attempt(plan) {
            Some(planned) => planned,
            None if is_forbidden() => return,
            None => MutexGuard::unlocked(runs, plan),
        };
        // Without the lock, another request may have done the same, or begun another run.
        if let Some(ahead) = planned.tolerate("planning to read ahead")
            && let Some(run) = runs.get_mut(&handle).filter(|run| Some(progress(run)) == before)
        {
            run.ahead = self.start_chunks(&ahead, &mut run.chunks);
        }
    }

    fn plan(&self, ino: Ino, range: Range<u64>) -> Result<Plan> {
        Plan::new(&*self.catalog.view()?, &self.buffers, ino, range, InMemory::LeftOut)
    }

    /// Starts one chunk for each stripe that the plan is dense in. Returns how far in the file they reach.
    fn start_chunks(&self, plan: &Plan, chunks: &mut VecDeque<Arc<Chunk>>) -> u64 {
        let stripe = |At { content: piece, .. }: &At<Piece>| {
            (piece.segment.record.shard_set, piece.segment.stripe_of_row(piece.rows.start))
        };
        let mut groups: Vec<_> = plan.pieces().chunk_by(|one, other| stripe(one) == stripe(other)).collect();
        let end_of = |group: &[At<Piece>]| group.last().map_or(0, |last| last.offset + last.content.len());
        let mut reach = plan.range().end;
        // A stripe that the window cuts waits for the next round, so that it is read as one.
        if groups.len() > 1
            && let Some(cut) = groups.pop_if(|group| end_of(group) == plan.range().end)
        {
            reach = cut[0].offset;
        }
        for group in groups {
            let pieces = || group.iter().map(|piece| &piece.content);
            let rows = pieces()
                .map(|piece| piece.rows.clone())
                .reduce(|all, rows| all.start.min(rows.start)..all.end.max(rows.end));
            let mut roles: Vec<_> = pieces().map(|piece| piece.role).collect();
            roles.sort_unstable();
            roles.dedup();
            let chunk = Arc::new(Chunk {
                segment: Arc::clone(&group[0].content.segment),
                roles,
                units: units_covering(&rows.unwrap_or_default()),
                end: end_of(group),
                bytes: OnceLock::new(),
                memory: Arc::clone(&self.memory),
            });
            if chunk.memory.fetch_add(chunk.len(), Ordering::Relaxed) > MEMORY_MAX {
                return group[0].offset;
            }
            let wanted: u64 = pieces().map(Piece::len).sum();
            if wanted * 4 >= chunk.len() && wanted >= RUN_MIN / 2 {
                let (reader, unless_dropped, pin) = (Arc::clone(&self.reader), Arc::downgrade(&chunk), plan.pin());
                self.workers.run(move || {
                    if let Some(chunk) = unless_dropped.upgrade() {
                        chunk.load(&reader);
                    }
                    drop(pin);
                });
                chunks.push_back(chunk);
            }
        }
        reach
    }
}
