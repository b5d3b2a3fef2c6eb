//! Reading pieces of segments: at once where that is safe, shared where a read is in flight, and
//! otherwise through the scheduler.

use super::fetch::{Purpose, Request};
use super::{Piece, Pool, Segment, ShardSetId};
use crate::base::error::Result;
use crate::disk::frame::{UNIT, units_covering};
use crate::schedule::HedgeBudget;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::ops::{Deref, Range};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

/// Verified bytes, which several readers may hold.
#[derive(Clone)]
pub(crate) struct Slice {
    bytes: Arc<Vec<u8>>,
    range: Range<usize>,
}

impl Slice {
    /// The `rows` out of bytes that start at unit `first`.
    pub(crate) fn of_rows(bytes: Arc<Vec<u8>>, first: u64, rows: &Range<u64>) -> Self {
        let skipped = first * UNIT as u64;
        Self { bytes, range: (rows.start - skipped) as usize..(rows.end - skipped) as usize }
    }
}

impl From<Vec<u8>> for Slice {
    fn from(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), bytes: Arc::new(bytes) }
    }
}

impl Deref for Slice {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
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

struct Flight {
    file: ShardSetId,
    role: usize,
    units: Range<u64>,
    outcome: OnceLock<Result<Arc<Vec<u8>>>>,
}

#[derive(Default)]
pub(super) struct Reads {
    pub counts: Mutex<ReadCounts>,
    /// Held from choosing disks to queueing on them, so that two readers never see the same idle disk.
    pub scheduling: Mutex<Scheduling>,
    flights: Mutex<Vec<Arc<Flight>>>,
}

#[derive(Default)]
pub(super) struct Scheduling {
    pub hedges: HedgeBudget,
    /// The typical seconds for a small read, and when that was worked out.
    pub typical: Option<(f64, Instant)>,
}

impl Pool {
    pub(crate) fn read_counts(&self) -> ReadCounts {
        *self.reads.counts.lock()
    }

    /// Reads on the calling thread, if every piece is in memory on its own disk. With `exclusive`
    /// the disk must also be idle, so that hot uncached reads still reach the scheduler.
    pub(crate) fn read_at_once(&self, piece: &Piece, exclusive: bool) -> Option<Slice> {
        let segment = &piece.segment;
        let attached = self
            .attached(segment.disk_of(piece.role))
            .filter(|_| !segment.record.missing.contains(&segment.slot_of(piece.role)))?;
        let span = segment.span(self.id, piece.role, units_covering(&piece.rows));
        let bytes = attached.queue.read_at_once(&span, exclusive && self.options.batch)?;
        self.reads.counts.lock().direct += 1;
        Some(Slice::of_rows(Arc::new(bytes.into()), span.units.start, &piece.rows))
    }

    /// Reads all the pieces concurrently.
    pub(crate) fn read(&self, pieces: &[Piece]) -> Result<Vec<Slice>> {
        let mut flights = self.reads.flights.lock();
        let mut own = Vec::new();
        let mut requests = Vec::new();
        let job_state = |piece: &Piece| {
            let (file, units) = (piece.segment.record.shard_set, units_covering(&piece.rows));
            let covers = |flight: &&Arc<Flight>| {
                (flight.file, flight.role) == (file, piece.role)
                    && flight.units.start <= units.start
                    && units.end <= flight.units.end
            };
            if let Some(flight) = flights.iter().find(covers) {
                return Arc::clone(flight);
            }
            let flight = Arc::new(Flight { file, role: piece.role, units: units.clone(), outcome: OnceLock::new() });
            flights.extend(self.options.share.then(|| Arc::clone(&flight)));
            own.push(Arc::clone(&flight));
            requests.push(Request { segment: Arc::clone(&piece.segment), roles: vec![piece.role], units });
            flight
        };
        let boarded: Vec<_> = pieces.iter().map(job_state).collect();
        drop(flights);
        self.reads.counts.lock().shared += (pieces.len() - own.len()) as u64;

        // A reader ends its own flights before it waits for another's, so no two wait for each other.
        if !own.is_empty() {
            let outcomes = self.fetch(&requests, Purpose::User);
            self.reads.flights.lock().retain(|flight| !own.iter().any(|ended| Arc::ptr_eq(ended, flight)));
            for (flight, outcome) in own.iter().zip(outcomes) {
                let _ = flight.outcome.set(outcome.map(|mut roles| Arc::new(roles.remove(0))));
            }
        }
        let slice = |(flight, piece): (&Arc<Flight>, &Piece)| {
            Ok(Slice::of_rows(flight.outcome.wait().clone()?, flight.units.start, &piece.rows))
        };
        boarded.iter().zip(pieces).map(slice).collect()
    }

    /// Reads the same units of several roles as one request, so that a lost block is rebuilt from
    /// neighbours that are being read anyway.
    pub(crate) fn read_ahead(
        &self,
        segment: &Arc<Segment>,
        roles: Vec<usize>,
        units: Range<u64>,
    ) -> Result<Vec<Vec<u8>>> {
        self.fetch(&[Request { segment: Arc::clone(segment), roles, units }], Purpose::Ahead).remove(0)
    }
}
