//! A disk with its queue: lanes, timing, and the errors that change its condition.

use super::frame::{Span, Verified};
use super::health::{Condition, Errors, Health};
use super::{Disk, Space, store};
use crate::base::text::shown;
use crate::base::workers::Workers;
use crossbeam::channel::{Receiver, bounded};
use parking_lot::{Mutex, MutexGuard};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Calls in flight on one disk, and so the most threads that it can hold when it hangs.
const DEPTH: usize = 4;
const READ_ERRORS_TO_FAIL: u32 = 8;
/// A transfer of this size is taken to last as long as one seek.
const BYTES_PER_SEEK: f64 = 768.0 * 1024.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Someone is waiting: reads, the journal, labels.
    Urgent,
    /// New segments: one at a time, since two would make the disk seek between them.
    Bulk,
    /// Scrubbing and rebuilding: one call at a time, and only when no urgent one is there.
    Background,
}

/// What a call does, which decides when it is allowed and what its failure means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read(usize),
    Write(usize),
    /// Allowed in any condition but hung; its caller judges the outcome.
    Probe,
}

impl Access {
    /// The expected duration, in small reads.
    fn weight(self) -> f64 {
        match self {
            Self::Read(bytes) => 1.0 + bytes as f64 / BYTES_PER_SEEK,
            Self::Write(bytes) => 2.0 + bytes as f64 / BYTES_PER_SEEK,
            Self::Probe => 0.0,
        }
    }

    fn allowed(self, condition: Condition) -> bool {
        match self {
            Self::Read(_) => condition.readable(),
            Self::Write(_) => condition.writable(),
            Self::Probe => condition != Condition::Hung,
        }
    }
}

/// Ends a call with an error if it has not ended yet.
type Abort = Arc<dyn Fn() + Send + Sync>;

/// Does a call on a worker, under the ticket that it was given.
type Run = Box<dyn FnOnce(&Arc<Drive>, u64) + Send>;

struct Call {
    access: Access,
    run: Run,
    abort: Abort,
}

struct Running {
    ticket: u64,
    lane: Lane,
    access: Access,
    /// Nothing while it waits for a thread, which is not the disk's fault.
    started: Option<Instant>,
    abort: Abort,
}

#[derive(Default)]
struct State {
    lanes: [VecDeque<Call>; 3],
    running: Vec<Running>,
    tickets: u64,
    last_finish: Option<Instant>,
    last_probe: Option<Instant>,
    health: Health,
    gauge: Gauge,
    space: Option<(Instant, Space)>,
}

/// A disk's load and speed at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Gauge {
    pub condition: Condition,
    /// Reads and writes queued or running.
    pub queued: usize,
    /// The same, in small reads.
    pub backlog: f64,
    /// Smoothed seconds for one small read; zero before the first.
    pub service_s: f64,
    /// How long the disk has been busy with a read without finishing anything.
    pub stalled_s: f64,
    pub reads: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

pub(crate) struct Drive {
    pub path: PathBuf,
    disk: Arc<dyn Disk>,
    workers: Arc<Workers>,
    state: Mutex<State>,
}

/// The outcome of a call, which always comes: a hung call is ended by the watchdog.
pub(crate) struct Pending<T>(Receiver<io::Result<T>>);

impl<T> Pending<T> {
    pub(crate) fn wait(self) -> io::Result<T> {
        self.0.recv().unwrap_or_else(|_| Err(out_of_service()))
    }

    /// Nothing if the call is still under way at `deadline`.
    pub(crate) fn wait_until(&self, deadline: Instant) -> Option<io::Result<T>> {
        self.0.recv_deadline(deadline).ok()
    }
}

fn out_of_service() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the disk has failed or does not answer")
}

impl Drive {
    pub(super) fn new(path: PathBuf, disk: Arc<dyn Disk>, workers: Arc<Workers>) -> Arc<Self> {
        Arc::new(Self { path, disk, workers, state: Mutex::default() })
    }

    /// Queues a call. `done` runs exactly once, on any thread, and must not block.
    pub(crate) fn submit<T: 'static>(
        self: &Arc<Self>,
        lane: Lane,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
        done: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let done = Mutex::new(Some(done));
        let finish = Arc::new(move |result| {
            let done = done.lock().take();
            done.into_iter().zip([result]).for_each(|(done, result)| done(result));
        });
        let give_up = Arc::clone(&finish);
        let call = Call {
            access,
            abort: Arc::new(move || give_up(Err(out_of_service()))),
            run: Box::new(move |drive, ticket| {
                let result = if drive.mark_started(ticket) { work(&*drive.disk) } else { Err(out_of_service()) };
                drive.mark_finished(ticket, result.as_ref().err());
                finish(result);
            }),
        };
        let mut state = self.state.lock();
        if !access.allowed(state.health.condition) {
            drop(state);
            return (call.abort)();
        }
        state.gauge.queued += usize::from(access != Access::Probe);
        state.gauge.backlog += access.weight();
        state.lanes[lane as usize].push_back(call);
        self.dispatch(state);
    }

    pub(crate) fn call<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = bounded(1);
        self.submit(lane, access, work, move |result| drop(sender.send(result)));
        Pending(receiver)
    }

    pub(crate) fn probe<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.call(Lane::Urgent, Access::Probe, work)
    }

    pub(crate) fn read(
        self: &Arc<Self>,
        lane: Lane,
        span: Span,
        done: impl FnOnce(io::Result<Verified>) + Send + 'static,
    ) {
        self.submit(lane, Access::Read(span.stored_len()), move |disk| span.read(disk), done);
    }

    /// Reads on the calling thread where that cannot block. With `exclusive` the read takes the
    /// disk's turn like a queued one, and is refused if the disk is busy.
    pub(crate) fn read_at_once(&self, span: &Span, exclusive: bool) -> Option<Verified> {
        let turn = usize::from(exclusive);
        let mut state = self.state.lock();
        if !state.health.condition.readable() || (exclusive && state.gauge.queued > 0) {
            return None;
        }
        state.gauge.queued += turn;
        let bytes = MutexGuard::unlocked(&mut state, || span.read_at_once(&*self.disk));
        state.gauge.queued -= turn;
        if bytes.is_some() {
            state.gauge.reads += 1;
            state.gauge.read_bytes += span.stored_len() as u64;
        }
        bytes
    }

    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        while let Some((lane, call)) = state.next_call() {
            state.tickets += 1;
            let ticket = state.tickets;
            state.running.push(Running { ticket, lane, access: call.access, started: None, abort: call.abort });
            let drive = Arc::clone(self);
            MutexGuard::unlocked(&mut state, || self.workers.run(move || (call.run)(&drive, ticket)));
        }
    }

    /// False if the disk went out of service while the call waited.
    fn mark_started(&self, ticket: u64) -> bool {
        let state = &mut *self.state.lock();
        let call = state.running.iter_mut().find(|call| call.ticket == ticket);
        let call = call.filter(|call| call.access.allowed(state.health.condition));
        call.map(|call| call.started = Some(Instant::now())).is_some()
    }

    fn mark_finished(self: &Arc<Self>, ticket: u64, error: Option<&io::Error>) {
        let mut state = self.state.lock();
        let Some(index) = state.running.iter().position(|call| call.ticket == ticket) else { return };
        let call = state.running.swap_remove(index);
        state.unqueue(call.access);
        if let Some(started) = call.started {
            match error {
                None => state.record_success(call.access, started),
                Some(error) => self.record_error(&mut state.health, call.access, error),
            }
        }
        if state.health.condition == Condition::Hung {
            self.workers.note_unstuck();
        }
        if state.health.condition == Condition::Hung && state.running.is_empty() {
            // No late write can land any more, so the disk may be examined and taken back.
            state.health.condition = Condition::Failed;
        }
        self.dispatch(state);
    }

    fn record_error(&self, health: &mut Health, access: Access, error: &io::Error) {
        let condition = match access {
            Access::Probe => return,
            Access::Read(_) if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::NotFound) => {
                health.errors.checksum += 1;
                Condition::Online
            }
            Access::Read(_) => {
                health.errors.read += 1;
                health.read_errors_in_a_row += 1;
                if health.read_errors_in_a_row < READ_ERRORS_TO_FAIL { Condition::Online } else { Condition::Failed }
            }
            Access::Write(_) => {
                health.errors.write += 1;
                if store::is_full(error) { Condition::Full } else { Condition::ReadOnly }
            }
        };
        // Logging at powers of two keeps a dying disk from flooding the log.
        let total = health.errors.total();
        if !self.worsen(health, condition, error) && total.is_power_of_two() {
            log::warn!("disk {}: {error} (error {total} of this mount)", shown(&self.path));
        }
    }

    fn worsen(&self, health: &mut Health, condition: Condition, cause: &dyn std::fmt::Display) -> bool {
        let changed = health.worsen(condition);
        if changed {
            log::warn!("disk {} is now {}: {cause}", shown(&self.path), condition.name());
        }
        changed
    }

    /// Takes the disk out of service for a cause that a probe found.
    pub(crate) fn fail(&self, cause: &dyn std::fmt::Display) {
        let health = &mut self.state.lock().health;
        health.errors.read += u64::from(self.worsen(health, Condition::Failed, cause));
    }

    /// Counts damage that a probe found.
    pub(crate) fn count_damage(&self) {
        self.state.lock().health.errors.checksum += 1;
    }

    /// Puts a disk that passed its examination back in service.
    pub(crate) fn restore(&self, condition: Condition) {
        let health = &mut self.state.lock().health;
        if health.condition != Condition::Hung && health.condition != condition {
            log::info!("disk {} is {} again", shown(&self.path), condition.name());
            health.condition = condition;
            health.read_errors_in_a_row = 0;
        }
    }

    pub(crate) fn retry_is_due(&self) -> bool {
        self.state.lock().health.retry_is_due()
    }

    /// The age of the oldest call in flight, unless the disk is already known to be hung.
    pub(super) fn oldest_call(&self) -> Option<Duration> {
        let state = self.state.lock();
        let oldest = state.running.iter().filter_map(|call| call.started).min();
        oldest.filter(|_| state.health.condition != Condition::Hung).map(|started| started.elapsed())
    }

    /// Ends every call with an error. The stuck threads stay with the disk until it answers.
    pub(super) fn declare_hung(&self, age: Duration) {
        let mut state = self.state.lock();
        if state.running.is_empty() {
            return;
        }
        state.health.errors.timeout += 1;
        self.worsen(&mut state.health, Condition::Hung, &format_args!("no answer for {} s", age.as_secs()));
        let waiting: Vec<Call> = state.lanes.iter_mut().flat_map(|lane| lane.drain(..)).collect();
        waiting.iter().for_each(|call| state.unqueue(call.access));
        let running: Vec<Abort> = state.running.iter().map(|call| Arc::clone(&call.abort)).collect();
        self.workers.note_stuck(running.len());
        drop(state);
        running.iter().chain(waiting.iter().map(|call| &call.abort)).for_each(|abort| abort());
    }

    pub(crate) fn condition(&self) -> Condition {
        self.state.lock().health.condition
    }

    /// The errors since this mount began.
    pub(crate) fn errors(&self) -> Errors {
        self.state.lock().health.errors
    }

    pub(crate) fn gauge(&self, now: Instant) -> Gauge {
        let state = self.state.lock();
        let stalls = state.running.iter().filter_map(|call| {
            let since = call.started?.max(state.last_finish.unwrap_or(call.started?));
            Some(now.saturating_duration_since(since).as_secs_f64() / call.access.weight().max(1.0))
        });
        Gauge { condition: state.health.condition, stalled_s: stalls.reduce(f64::min).unwrap_or(0.0), ..state.gauge }
    }

    /// Whether an idle disk has gone `interval` without a read to measure it by; true once only.
    pub(crate) fn wants_sample(&self, interval: Duration) -> bool {
        let mut state = self.state.lock();
        let due = state.gauge.queued == 0 && state.last_probe.is_none_or(|last| last.elapsed() >= interval);
        if due {
            state.last_probe = Some(Instant::now());
        }
        due
    }

    /// Asks the disk for its space and remembers the answer. For use inside a call.
    pub(crate) fn measure_space(&self, disk: &dyn Disk) -> io::Result<Space> {
        let asked = Instant::now();
        let space = disk.space()?;
        let known = &mut self.state.lock().space;
        if known.is_none_or(|(when, _)| when <= asked) {
            *known = Some((asked, space));
        }
        Ok(space)
    }

    pub(crate) fn space(&self) -> Option<(Instant, Space)> {
        self.state.lock().space
    }
}

impl State {
    fn next_call(&mut self) -> Option<(Lane, Call)> {
        let running = |lane| self.running.iter().filter(|call| call.lane == lane).count();
        let (urgent, bulk, background) = (running(Lane::Urgent), running(Lane::Bulk), running(Lane::Background));
        let waiting = |lane: Lane| !self.lanes[lane as usize].is_empty();
        // Under unending reads a write keeps one place, and background work gets one turn in 16.
        let lane = if self.running.len() >= DEPTH {
            return None;
        } else if waiting(Lane::Bulk) && bulk == 0 {
            Lane::Bulk
        } else if waiting(Lane::Background)
            && background == 0
            && (self.tickets.is_multiple_of(16) || (urgent == 0 && !waiting(Lane::Urgent)))
        {
            Lane::Background
        } else if waiting(Lane::Urgent) {
            Lane::Urgent
        } else {
            return None;
        };
        Some((lane, self.lanes[lane as usize].pop_front()?))
    }

    fn unqueue(&mut self, access: Access) {
        self.gauge.queued -= usize::from(access != Access::Probe);
        self.gauge.backlog = if self.gauge.queued == 0 { 0.0 } else { (self.gauge.backlog - access.weight()).max(0.0) };
    }

    fn record_success(&mut self, access: Access, started: Instant) {
        let now = Instant::now();
        // Time spent behind another call is queueing, not service.
        let busy = now - started.max(self.last_finish.unwrap_or(started));
        match access {
            Access::Probe => return,
            Access::Write(bytes) => self.gauge.written_bytes += bytes as u64,
            Access::Read(bytes) => {
                let (sample, mean) = (busy.as_secs_f64() / access.weight(), self.gauge.service_s);
                // A sample far below the mean counts for more, so that a recovery is soon believed.
                let share = if mean == 0.0 {
                    1.0
                } else if sample * 8.0 < mean {
                    0.4
                } else {
                    0.15
                };
                self.gauge.service_s += (sample - mean) * share;
                self.gauge.reads += 1;
                self.gauge.read_bytes += bytes as u64;
                self.health.read_errors_in_a_row = 0;
                self.last_probe = Some(now);
            }
        }
        self.last_finish = Some(now);
    }
}
