//! Reading pieces of segments: at once where that is safe, shared where a read is in flight, and
//! otherwise through the scheduler.

use super::fetch::{Fetcher, Purpose, ReadCounts, Request};
use super::members::Members;
use super::options::Options;
use super::segment::{Piece, Segment, ShardSetId};
use crate::base::error::Result;
use crate::disk::Statistics;
use crate::disk::Turn;
use crate::disk::frame::{UNIT, units_covering};
use parking_lot::Mutex;
use std::ops::{Deref, Range};
use std::sync::{Arc, OnceLock};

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

struct Flight {
    shard_set: ShardSetId,
    role: usize,
    units: Range<u64>,
    outcome: OnceLock<Result<Arc<Vec<u8>>>>,
}

pub(crate) struct Reader {
    members: Arc<Members>,
    options: Options,
    fetcher: Arc<Fetcher>,
    /// The reads that others may share. A reader ends its own before it waits for another's, so no
    /// two wait for each other.
    flights: Mutex<Vec<Arc<Flight>>>,
}

impl Reader {
    pub(super) fn new(members: &Arc<Members>, fetcher: &Arc<Fetcher>, options: Options) -> Self {
        Self { members: Arc::clone(members), options, fetcher: Arc::clone(fetcher), flights: Mutex::default() }
    }

    pub(crate) fn counts(&self) -> ReadCounts {
        self.fetcher.counts()
    }

    /// Whether the scheduler is avoiding a disk for being slower than its peers.
    pub(crate) fn is_slow(&self, statistics: &Statistics) -> bool {
        self.fetcher.is_slow(statistics)
    }

    /// Reads on the calling thread, if the piece is in memory on its own disk.
    pub(crate) fn read_at_once(&self, piece: &Piece, turn: Turn) -> Option<Slice> {
        let segment = &piece.segment;
        if segment.record.missing.contains(&segment.slot_of(piece.role)) {
            return None;
        }
        let attached = self.members.attached(segment.disk_of(piece.role))?;
        let span = segment.span(self.members.pool_id(), piece.role, units_covering(&piece.rows));
        let bytes = attached.queue.read_at_once(&span, if self.options.batch { turn } else { Turn::Any })?;
        log::debug!("segment {:x}, role {}: cached on disk {}", segment.id.0, piece.role, attached.id);
        self.fetcher.count(ReadCounts { direct: 1, ..ReadCounts::default() });
        Some(Slice::of_rows(Arc::new(bytes.into()), span.units.start, &piece.rows))
    }

    /// Reads all the pieces concurrently.
    pub(crate) fn read(&self, pieces: &[Piece]) -> Result<Vec<Slice>> {
        let (mut serving, mut own, mut requests) = (Vec::new(), Vec::new(), Vec::new());
        let mut flights = self.flights.lock();
        for piece in pieces {
            let (shard_set, units) = (piece.segment.record.shard_set, units_covering(&piece.rows));
            let covers = |flight: &&Arc<Flight>| {
                (flight.shard_set, flight.role) == (shard_set, piece.role)
                    && flight.units.start <= units.start
                    && units.end <= flight.units.end
            };
            if let Some(flight) = flights.iter().find(covers) {
                serving.push(Arc::clone(flight));
                continue;
            }
            let flight =
                Arc::new(Flight { shard_set, role: piece.role, units: units.clone(), outcome: OnceLock::new() });
            if self.options.share {
                flights.push(Arc::clone(&flight));
            }
            own.push(Arc::clone(&flight));
            serving.push(flight);
            requests.push(Request { segment: Arc::clone(&piece.segment), roles: vec![piece.role], units });
        }
        drop(flights);
        self.fetcher.count(ReadCounts { shared: (pieces.len() - own.len()) as u64, ..ReadCounts::default() });

        if !own.is_empty() {
            let outcomes = self.fetcher.fetch(&requests, Purpose::User);
            self.flights.lock().retain(|flight| !own.iter().any(|ended| Arc::ptr_eq(ended, flight)));
            for (flight, outcome) in own.iter().zip(outcomes) {
                flight.outcome.get_or_init(|| outcome.map(|mut roles| Arc::new(roles.remove(0))));
            }
        }
        let slice = |(flight, piece): (&Arc<Flight>, &Piece)| {
            Ok(Slice::of_rows(flight.outcome.wait().clone()?, flight.units.start, &piece.rows))
        };
        serving.iter().zip(pieces).map(slice).collect()
    }

    /// Reads the same units of several roles as one request, so that a lost block is rebuilt from
    /// neighbours that are being read anyway.
    pub(crate) fn read_ahead(
        &self,
        segment: &Arc<Segment>,
        roles: Vec<usize>,
        units: Range<u64>,
    ) -> Result<Vec<Vec<u8>>> {
        self.fetcher.fetch(&[Request { segment: Arc::clone(segment), roles, units }], Purpose::Ahead).remove(0)
    }
}
