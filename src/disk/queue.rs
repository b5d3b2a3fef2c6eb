//! A disk with its queue: runs calls on the workers, and records what comes of them.
//!
//! Invariants:
//! - Every call gets exactly one outcome, even on a disk that never answers.
//! - A disk stays hung until all its calls have come back, so no late write lands on one in service.
//! - No lock is held while a call or its `done` runs.

use super::backlog::{Abort, Backlog, Ticket};
use super::call::{Access, Completion, Pending, Priority, out_of_service};
use super::frame::{Span, Verified};
use super::health::{Condition, Errors, Health};
use super::pulse::Pulse;
use super::space::KnownSpace;
use super::statistics::{Meter, Statistics};
use super::witness::Witness;
use super::{Disk, Space};
use crate::base::text::shown;
use crate::base::trace;
use crate::base::workers::Workers;
use parking_lot::{Mutex, MutexGuard};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Does a call on a worker, under the ticket that it was given.
type Work = Box<dyn FnOnce(&Arc<DiskQueue>, Ticket) + Send>;

/// Whether a read that needs no waiting may go ahead of the reads that are queued on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Turn {
    Any,
    /// So that hot reads which bypass the page cache still reach the scheduler.
    OnlyIfIdle,
}

pub(crate) struct DiskQueue {
    pub path: PathBuf,
    disk: Arc<dyn Disk>,
    workers: Arc<Workers>,
    pulse: Arc<Pulse>,
    state: Mutex<State>,
    space: Mutex<KnownSpace>,
}

/// Under one lock, since the end of a call changes all three.
struct State {
    backlog: Backlog<Work>,
    health: Health,
    meter: Meter,
}

/// Why a call failed, and what it was doing.
struct Failure<'a> {
    error: &'a io::Error,
    doing: String,
}

impl DiskQueue {
    pub(super) fn new(path: PathBuf, disk: Arc<dyn Disk>, workers: Arc<Workers>, pulse: Arc<Pulse>) -> Arc<Self> {
        let state = State { backlog: Backlog::default(), health: Health::new(&path), meter: Meter::default() };
        Arc::new(Self { path, disk, workers, pulse, state: Mutex::new(state), space: Mutex::default() })
    }

    /// Queues a call. `done` runs exactly once, on any thread, and must not block.
    pub(crate) fn submit<T: 'static>(
        self: &Arc<Self>,
        priority: Priority,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        done: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let completion = Arc::new(Completion::new(done));
        let aborted = Arc::clone(&completion);
        let abort: Abort = Arc::new(move || aborted.finish(Err(out_of_service())));
        // A call that has to wait is handed to a worker by the end of another request's call.
        let context = trace::current();
        let work: Work = Box::new(move |queue, ticket| {
            let _request = trace::enter(context);
            completion.finish(queue.perform(ticket, priority, access, work));
        });
        let mut state = self.state.lock();
        let condition = state.health.condition();
        if !access.allowed(condition) {
            drop(state);
            log::debug!("disk {}: a {access} is refused, as the disk is {}", shown(&self.path), condition.name());
            return abort();
        }
        state.meter.enqueue(access);
        state.backlog.push(priority, access, work, abort);
        self.dispatch(state);
    }

    pub(crate) fn call<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (pending, deliver) = Pending::new();
        self.submit(priority, access, work, deliver);
        pending
    }

    pub(crate) fn probe<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.call(Priority::Urgent, Access::Probe, work)
    }

    pub(crate) fn read(
        self: &Arc<Self>,
        priority: Priority,
        span: Span,
        done: impl FnOnce(io::Result<Verified>) + Send + 'static,
    ) {
        self.submit(priority, Access::Read(span.stored_len()), move |disk| span.read(disk), done);
    }

    /// Reads on the calling thread where that cannot block. With `exclusive` the read takes the
    /// disk's turn like a queued one, and is refused if the disk is busy.
    pub(crate) fn read_at_once(&self, span: &Span, turn: Turn) -> Option<Verified> {
        let exclusive = turn == Turn::OnlyIfIdle;
        let mut state = self.state.lock();
        // A page can leave the cache between the question and the read, which then starts I/O.
        // That could block only on a device whose queue is stuck, so such a disk is not tried.
        if !state.health.condition().readable() || (exclusive && !state.meter.is_idle()) || state.backlog.is_stalled() {
            return None;
        }
        if exclusive {
            state.meter.take_turn();
        }
        let bytes = MutexGuard::unlocked(&mut state, || span.read_at_once(&*self.disk));
        if exclusive {
            state.meter.end_turn();
        }
        if bytes.is_some() {
            state.meter.count_read(span.stored_len());
        }
        bytes
    }

    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        while let Some((ticket, work)) = state.backlog.take_next() {
            let queue = Arc::clone(self);
            MutexGuard::unlocked(&mut state, || self.workers.run(move || work(&queue, ticket)));
        }
    }

    /// A worker's part of a call.
    fn perform<T>(
        self: &Arc<Self>,
        ticket: Ticket,
        priority: Priority,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        let began = Instant::now();
        let witness = Witness::new(&*self.disk, &self.path);
        let outcome = if self.mark_started(ticket) { work(&witness) } else { Err(out_of_service()) };
        let took = began.elapsed();
        match &outcome {
            Ok(_) => {
                // Every disk is probed each second.
                let level = if matches!(access, Access::Probe) { log::Level::Trace } else { log::Level::Debug };
                log::log!(level, "disk {}: a {access} ({priority:?}) took {took:?}", shown(&self.path));
                self.mark_finished(ticket, None);
            }
            Err(error) => {
                let doing = match witness.step_behind(error) {
                    Some(step) => format!("a {access}, {step}"),
                    None => format!("a {access}"),
                };
                log::debug!("disk {}: {error}, during {doing} ({priority:?}), after {took:?}", shown(&self.path));
                self.mark_finished(ticket, Some(Failure { error, doing }));
            }
        }
        outcome
    }

    /// False if the disk went out of service while the call waited.
    fn mark_started(&self, ticket: Ticket) -> bool {
        let state = &mut *self.state.lock();
        state.backlog.start(ticket, state.health.condition())
    }

    fn mark_finished(self: &Arc<Self>, ticket: Ticket, failure: Option<Failure<'_>>) {
        let mut state = self.state.lock();
        let call = state.backlog.finish(ticket);
        state.meter.dequeue(call.access());
        if let Some(started) = call.started() {
            match failure {
                None if call.was_paused() || self.pulse.has_stopped() => state.record_success(call.access(), None),
                None => state.record_success(call.access(), Some(started)),
                Some(failure) => state.record_failure(call.access(), &failure),
            }
        }
        if state.health.condition() == Condition::Hung {
            self.workers.note_unstuck();
            if state.backlog.running().is_empty() {
                state.health.end_hang();
            }
        }
        self.dispatch(state);
    }

    /// Takes the disk out of service for a cause that a probe found.
    pub(crate) fn fail(&self, cause: &dyn std::fmt::Display) {
        self.state.lock().health.record_failure(cause);
    }

    /// Stops writing to the disk for a cause that a probe found.
    pub(crate) fn refuse_writes(&self, cause: &io::Error) {
        self.state.lock().health.record_write_error(cause, &"a check that it takes writes");
    }

    /// Whether so many reads have failed in a row that the whole disk is in doubt; true once only.
    pub(crate) fn take_suspicion(&self) -> bool {
        self.state.lock().health.take_suspicion()
    }

    /// Counts damage that a probe found.
    pub(crate) fn count_damage(&self, what: impl std::fmt::Display) {
        self.state.lock().health.record_damage(&what);
    }

    /// Puts a disk that passed its examination back in service.
    pub(crate) fn restore(&self, condition: Condition) {
        let mut state = self.state.lock();
        let before = state.health.condition();
        if before == Condition::Hung || before == condition {
            return;
        }
        if !before.readable() {
            // How slow it was while it failed says nothing of it now.
            state.meter.forget_speed();
        }
        state.health.restore(condition);
    }

    pub(crate) fn retry_is_due(&self) -> bool {
        self.state.lock().health.retry_is_due()
    }

    /// The age of the oldest call in flight, less its grace, unless the disk is known to be hung.
    pub(super) fn oldest_call(&self, now: Instant) -> Option<Duration> {
        let state = self.state.lock();
        if state.health.condition() == Condition::Hung { None } else { state.backlog.oldest_call(now) }
    }

    /// Takes time in which this process did not run off the calls in flight.
    pub(super) fn excuse(&self, pause: Duration, now: Instant) {
        self.state.lock().backlog.excuse(pause, now);
    }

    /// Ends every call with an error. The stuck threads stay with the disk until it answers.
    pub(super) fn declare_hung(&self, age: Duration) {
        let mut state = self.state.lock();
        let in_flight: Vec<_> = state.backlog.running().iter().map(|call| format!("a {}", call.access())).collect();
        if in_flight.is_empty() {
            return;
        }
        state.health.record_hang(&format_args!(
            "no answer for {} s, during {}",
            age.as_secs(),
            in_flight.join(" and ")
        ));
        let mut aborts = state.backlog.aborts_of_running();
        self.workers.note_stuck(aborts.len());
        for call in state.backlog.withdraw_waiting() {
            state.meter.dequeue(call.access);
            aborts.push(call.abort);
        }
        drop(state);
        for abort in aborts {
            abort();
        }
    }

    pub(crate) fn condition(&self) -> Condition {
        self.state.lock().health.condition()
    }

    /// The errors since this mount began.
    pub(crate) fn errors(&self) -> Errors {
        self.state.lock().health.errors()
    }

    pub(crate) fn statistics(&self, now: Instant) -> Statistics {
        let state = self.state.lock();
        state.meter.statistics(state.health.condition(), state.backlog.running(), now)
    }

    /// Whether an idle disk has gone `interval` without a read to measure it by; true once only.
    pub(crate) fn wants_sample(&self, interval: Duration) -> bool {
        self.state.lock().meter.wants_sample(interval)
    }

    /// Asks the disk for its space and remembers the answer. For use inside a call.
    pub(crate) fn measure_space(&self, disk: &dyn Disk) -> io::Result<Space> {
        let asked = Instant::now();
        let reported = disk.space()?;
        Ok(self.space.lock().record(asked, reported))
    }

    pub(crate) fn withheld_bytes(&self) -> u64 {
        self.space.lock().withheld_bytes()
    }

    /// From the next measurement on, this much of the free space is left out.
    pub(crate) fn set_withheld_bytes(&self, bytes: u64) {
        self.space.lock().set_withheld_bytes(bytes);
    }

    pub(crate) fn space(&self) -> Option<(Instant, Space)> {
        self.space.lock().latest()
    }
}

impl State {
    fn record_success(&mut self, access: Access, started: Option<Instant>) {
        self.meter.record_success(access, started);
        if matches!(access, Access::Read(_)) {
            self.health.record_good_read();
        }
    }

    fn record_failure(&mut self, access: Access, failure: &Failure<'_>) {
        match access {
            Access::Read(_) => self.health.record_read_error(failure.error, &failure.doing),
            Access::Write { .. } => self.health.record_write_error(failure.error, &failure.doing),
            Access::Probe => {}
        }
    }
}
