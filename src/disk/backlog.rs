//! The calls of one disk that have not ended: which goes next, and how long each has taken.
//!
//! Invariants:
//! - At most [`DEPTH`] calls are in flight, and of those at most one bulk and one background call.
//! - Calls of one priority are given out in the order in which they came.

use super::call::{Access, Priority};
use super::health::Condition;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Calls in flight on one disk, and so the most threads that it can hold when it hangs.
pub(super) const DEPTH: usize = 4;
/// Under unending urgent calls, background work gets one turn in this many.
pub(super) const BACKGROUND_EVERY: u64 = 16;
/// A call is not late for the time that writes beside it, or its own, would take at this rate.
const SLOWEST_BYTES_PER_S: f64 = 2e6;
const STALLED_AFTER: Duration = Duration::from_millis(250);
const GRACE_BYTES_MAX: usize = 32 << 20;

/// Names a call while it is in flight.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(u64);

/// Ends a call with an error if it has not ended yet.
pub(super) type Abort = Arc<dyn Fn() + Send + Sync>;

/// `Work` is what a worker is handed when the call's turn comes.
struct Waiting<Work> {
    access: Access,
    work: Work,
    abort: Abort,
}

pub(super) struct Running {
    ticket: Ticket,
    priority: Priority,
    access: Access,
    /// Nothing while it waits for a thread, which is not the disk's fault.
    started: Option<Instant>,
    /// The bytes of the writes that it has shared the disk with, its own included.
    grace_bytes: usize,
    /// The process was stopped meanwhile, so its duration says nothing of the disk.
    paused: bool,
    abort: Abort,
}

impl Running {
    pub(super) fn access(&self) -> Access {
        self.access
    }

    pub(super) fn started(&self) -> Option<Instant> {
        self.started
    }

    pub(super) fn was_paused(&self) -> bool {
        self.paused
    }

    fn age_less_grace(&self, now: Instant) -> Option<Duration> {
        let grace = Duration::from_secs_f64(self.grace_bytes.min(GRACE_BYTES_MAX) as f64 / SLOWEST_BYTES_PER_S);
        Some(now.saturating_duration_since(self.started?).saturating_sub(grace))
    }
}

/// A call that was taken out of the queue before its turn.
pub(super) struct Withdrawn {
    pub access: Access,
    pub abort: Abort,
}

pub(super) struct Backlog<Work> {
    by_priority: [VecDeque<Waiting<Work>>; 3],
    running: Vec<Running>,
    tickets: u64,
}

impl<Work> Default for Backlog<Work> {
    fn default() -> Self {
        Self { by_priority: Default::default(), running: Vec::new(), tickets: 0 }
    }
}

impl<Work> Backlog<Work> {
    pub(super) fn push(&mut self, priority: Priority, access: Access, work: Work, abort: Abort) {
        self.by_priority[priority as usize].push_back(Waiting { access, work, abort });
    }

    fn next_priority(&self) -> Option<Priority> {
        let runs = |priority| self.running.iter().any(|call| call.priority == priority);
        let waits = |priority: Priority| !self.by_priority[priority as usize].is_empty();
        let is_quiet = !runs(Priority::Urgent) && !waits(Priority::Urgent);
        if self.running.len() >= DEPTH {
            None
        } else if waits(Priority::Bulk) && !runs(Priority::Bulk) {
            // Even under unending reads, a write keeps one place.
            Some(Priority::Bulk)
        } else if waits(Priority::Background)
            && !runs(Priority::Background)
            && (is_quiet || self.tickets.is_multiple_of(BACKGROUND_EVERY))
        {
            Some(Priority::Background)
        } else if waits(Priority::Urgent) {
            Some(Priority::Urgent)
        } else {
            None
        }
    }

    /// Puts the next call in flight, if there is one and it has a place.
    pub(super) fn take_next(&mut self) -> Option<(Ticket, Work)> {
        let priority = self.next_priority()?;
        let Waiting { access, work, abort } = self.by_priority[priority as usize].pop_front()?;
        self.tickets += 1;
        let ticket = Ticket(self.tickets);
        let mut grace_bytes = access.written_bytes();
        for other in &mut self.running {
            other.grace_bytes += access.written_bytes();
            grace_bytes += other.access.written_bytes();
        }
        self.running.push(Running { ticket, priority, access, started: None, grace_bytes, paused: false, abort });
        Some((ticket, work))
    }

    /// False if the disk went out of service while the call waited.
    pub(super) fn start(&mut self, ticket: Ticket, condition: Condition) -> bool {
        match self.running.iter_mut().find(|call| call.ticket == ticket) {
            Some(call) if call.access.allowed(condition) => {
                call.started = Some(Instant::now());
                true
            }
            _ => false,
        }
    }

    pub(super) fn finish(&mut self, ticket: Ticket) -> Running {
        let index = self.running.iter().position(|call| call.ticket == ticket);
        self.running.swap_remove(index.expect("a call is in flight until its worker finishes it"))
    }

    pub(super) fn running(&self) -> &[Running] {
        &self.running
    }

    /// Empties the queue. The calls in flight stay until their workers come back.
    pub(super) fn withdraw_waiting(&mut self) -> Vec<Withdrawn> {
        let waiting = std::mem::take(&mut self.by_priority).into_iter().flatten();
        waiting.map(|call| Withdrawn { access: call.access, abort: call.abort }).collect()
    }

    pub(super) fn aborts_of_running(&self) -> Vec<Abort> {
        self.running.iter().map(|call| Arc::clone(&call.abort)).collect()
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.running.iter().filter_map(|call| call.started).any(|started| started.elapsed() >= STALLED_AFTER)
    }

    /// The age of the oldest call in flight, less its grace.
    pub(super) fn oldest_call(&self, now: Instant) -> Option<Duration> {
        self.running.iter().filter_map(|call| call.age_less_grace(now)).max()
    }

    pub(super) fn excuse(&mut self, pause: Duration, now: Instant) {
        for call in &mut self.running {
            if let Some(started) = &mut call.started {
                *started = now.min(*started + pause);
                call.paused = true;
            }
        }
    }
}
