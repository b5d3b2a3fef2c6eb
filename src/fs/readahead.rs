//! Reading ahead of a sequential reader, across all disks at once.
//!
//! What was read ahead is known by its shard file and rows, which never change, so it cannot go
//! stale. A stream starts only when a read has had to wait for a disk.

use super::read::{Plan, Reading};
use super::{Fs, Pin};
use crate::base::workers::Workers;
use crate::disk::frame::{UNIT, units_covering};
use crate::pool::{Piece, Pool, Segment, Slice};
use parking_lot::Mutex;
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

impl Chunk {
    fn len(&self) -> u64 {
        self.roles.len() as u64 * (self.units.end - self.units.start) * UNIT as u64
    }

    /// Whoever comes first does the read, so nobody waits for a thread to be free.
    fn load(&self, pool: &Pool) -> &Option<Vec<Arc<Vec<u8>>>> {
        self.bytes.get_or_init(|| {
            Some(
                pool.read_ahead(&self.segment, self.roles.clone(), self.units.clone())
                    .ok()?
                    .into_iter()
                    .map(Arc::new)
                    .collect(),
            )
        })
    }

    fn serve(&self, pool: &Pool, piece: &Piece, wait: bool) -> Option<Slice> {
        let units = units_covering(&piece.rows);
        let covers = self.segment.record.shard_set == piece.segment.record.shard_set
            && self.units.start <= units.start
            && units.end <= self.units.end;
        let index = self.roles.iter().position(|&role| covers && role == piece.role)?;
        let roles = if wait { self.load(pool) } else { self.bytes.get()? }.as_ref()?;
        Some(Slice::of_rows(Arc::clone(&roles[index]), self.units.start, &piece.rows))
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.memory.fetch_sub(self.len(), Ordering::Relaxed);
    }
}

struct Stream {
    /// Where the sequential run began, how far the reader has come, and how far is read ahead.
    began: u64,
    reached: u64,
    ahead: u64,
    /// The bytes asked for during the run. Hops that stay within the slack add up to little.
    asked: u64,
    chunks: VecDeque<Arc<Chunk>>,
    used: Instant,
}

impl Stream {
    fn at(offset: u64) -> Self {
        Self { began: offset, reached: offset, ahead: offset, asked: 0, chunks: VecDeque::new(), used: Instant::now() }
    }
}

pub(super) struct Streams {
    handles: AtomicU64,
    streams: Mutex<HashMap<u64, Stream>>,
    memory: Arc<AtomicU64>,
    workers: Arc<Workers>,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            handles: 1.into(),
            streams: Mutex::default(),
            memory: Arc::default(),
            workers: Workers::new("readahead", 16),
        }
    }
}

impl Streams {
    pub(super) fn new_handle(&self) -> u64 {
        self.handles.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn end(&self, handle: u64) {
        self.streams.lock().remove(&handle);
    }

    /// Frees what was read ahead for readers that have stopped.
    pub(super) fn expire(&self) {
        self.streams.lock().retain(|_, stream| stream.used.elapsed() < STREAM_LIFE);
    }
}

impl Fs {
    /// Fills a plan from what has been read ahead, and reads further. Called first without `wait`,
    /// and again with it if pieces remain. False if this handle is not reading ahead.
    pub(super) fn use_readahead(&self, reading: &Reading, plan: &mut Plan, wait: bool) -> bool {
        let range = plan.range.clone();
        let mut streams = self.streams.streams.lock();
        let is_new = !streams.contains_key(&reading.handle);
        if is_new && !wait {
            return false;
        }
        let readers = streams.values().filter(|stream| !stream.chunks.is_empty()).take(64).count().max(1) as u64;
        let stream = streams.entry(reading.handle).or_insert_with(|| Stream::at(range.start));
        if is_new || !wait {
            let earliest = stream.began.saturating_sub(SLACK).max(stream.reached.saturating_sub(LATENESS_MAX));
            if !(earliest..=stream.reached + SLACK).contains(&range.start) {
                *stream = Stream::at(range.start);
            }
            stream.reached = stream.reached.max(range.end);
            stream.asked += range.end - range.start;
            stream.used = Instant::now();
            // Earlier requests may still be on their way to a chunk that has not arrived.
            stream.chunks.retain(|chunk| chunk.end + SLACK > range.start || chunk.bytes.get().is_none());
        }
        let run = stream.asked.min(stream.reached - stream.began);
        let window = if run < RUN_MIN { 0 } else { (run * 8).min(WINDOW_MAX).min(MEMORY_MAX / readers) };
        let from = stream.ahead.max(range.start);
        // Only a reader that has had to wait starts the first chunks.
        let due = (wait || !stream.chunks.is_empty()) && from < range.start + window * 3 / 4;
        let mut fresh = Vec::new();
        if due && let Ok(ahead) = self.plan_ahead(reading, from..range.start + window) {
            (fresh, stream.ahead) = self.chunks_for(&ahead);
            stream.chunks.extend(fresh.iter().map(|(chunk, _)| Arc::clone(chunk)));
        }
        let chunks: Vec<_> = stream.chunks.iter().cloned().collect();
        drop(streams);
        for (chunk, pin) in fresh {
            let (pool, chunk) = (Arc::clone(&self.pool), Arc::downgrade(&chunk));
            self.streams.workers.run(move || {
                chunk.upgrade().inspect(|chunk| _ = chunk.load(&pool));
                drop(pin);
            });
        }
        plan.fill(|piece| chunks.iter().find_map(|chunk| chunk.serve(&self.pool, piece, wait)));
        !chunks.is_empty()
    }

    fn plan_ahead(&self, reading: &Reading, range: Range<u64>) -> crate::base::error::Result<Plan> {
        self.view()?.plan(reading.ino, range, false)
    }

    /// One chunk for each stripe that the plan is dense in, and how far in the file they reach.
    fn chunks_for(&self, plan: &Plan) -> (Vec<(Arc<Chunk>, Pin)>, u64) {
        let stripe = |piece: &Piece| (piece.segment.record.shard_set, piece.segment.stripe_of_row(piece.rows.start));
        let mut groups: Vec<_> = plan.pieces.chunk_by(|(_, one), (_, other)| stripe(one) == stripe(other)).collect();
        let end_of =
            |group: &[(u64, Piece)]| group.last().map_or(0, |(at, piece)| at + (piece.rows.end - piece.rows.start));
        let mut reach = plan.range.end;
        // A stripe that the window cuts waits for the next round, so that it is read as one.
        if groups.len() > 1
            && let Some(cut) = groups.pop_if(|group| end_of(group) == plan.range.end)
        {
            reach = cut[0].0;
        }
        let mut chunks = Vec::new();
        for group in groups {
            let pieces = || group.iter().map(|(_, piece)| piece);
            let rows = pieces()
                .map(|piece| piece.rows.clone())
                .reduce(|all, rows| all.start.min(rows.start)..all.end.max(rows.end));
            let mut roles: Vec<_> = pieces().map(|piece| piece.role).collect();
            roles.sort_unstable();
            roles.dedup();
            let (segment, memory) = (Arc::clone(&group[0].1.segment), Arc::clone(&self.streams.memory));
            let chunk = Chunk {
                segment,
                roles,
                units: units_covering(&rows.unwrap_or_default()),
                end: end_of(group),
                bytes: OnceLock::new(),
                memory,
            };
            if chunk.memory.fetch_add(chunk.len(), Ordering::Relaxed) > MEMORY_MAX {
                return (chunks, group[0].0);
            }
            let wanted: u64 = pieces().map(|piece| piece.rows.end - piece.rows.start).sum();
            if wanted * 4 >= chunk.len() && wanted >= RUN_MIN / 2 {
                chunks.push((Arc::new(chunk), Arc::clone(&plan.pin)));
            }
        }
        (chunks, reach)
    }
}
