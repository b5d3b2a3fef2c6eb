//! A disk with its queue: priorities, timing, and the errors that change its condition.

use super::disk_set::Pulse;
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
/// After this many failed reads in a row, the label is read to tell a bad disk from bad files.
const READ_ERRORS_TO_SUSPECT: u32 = 8;
/// A call is not late for the time that writes beside it, or its own, would take at this rate.
const SLOWEST_BYTES_PER_S: f64 = 2e6;
const STALLED_AFTER: Duration = Duration::from_millis(250);
const GRACE_BYTES_MAX: usize = 32 << 20;
/// A transfer of this size is taken to last as long as one seek.
const BYTES_PER_SEEK: f64 = 768.0 * 1024.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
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
    /// `earlier` is what calls before it left unsynced, and it waits for.
    Write {
        bytes: usize,
        earlier: usize,
    },
    /// Allowed in any condition but hung; its caller judges the outcome.
    Probe,
}

impl Access {
    /// The expected duration, in small reads.
    fn weight(self) -> f64 {
        match self {
            Self::Read(bytes) => 1.0 + bytes as f64 / BYTES_PER_SEEK,
            Self::Write { bytes, earlier } => 2.0 + (bytes + earlier) as f64 / BYTES_PER_SEEK,
            Self::Probe => 0.0,
        }
    }

    fn written_bytes(self) -> usize {
        if let Self::Write { bytes, earlier } = self { bytes + earlier } else { 0 }
    }

    fn allowed(self, condition: Condition) -> bool {
        match self {
            Self::Read(_) => condition.readable(),
            Self::Write { .. } => condition.writable(),
            Self::Probe => condition != Condition::Hung,
        }
    }
}

/// Ends a call with an error if it has not ended yet.
type Abort = Arc<dyn Fn() + Send + Sync>;

/// Does a call on a worker, under the ticket that it was given.
type Run = Box<dyn FnOnce(&Arc<DiskQueue>, u64) + Send>;

struct Call {
    access: Access,
    run: Run,
    abort: Abort,
}

struct Running {
    ticket: u64,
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

#[derive(Default)]
struct State {
    by_priority: [VecDeque<Call>; 3],
    running: Vec<Running>,
    tickets: u64,
    last_finish: Option<Instant>,
    last_probe: Option<Instant>,
    health: Health,
    statistics: Statistics,
    space: Option<(Instant, Space)>,
    /// Space that the filesystem calls free and refuses to give, as under a quota.
    withheld_bytes: u64,
}

/// A disk's load and speed at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Statistics {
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

pub(crate) struct DiskQueue {
    pub path: PathBuf,
    disk: Arc<dyn Disk>,
    workers: Arc<Workers>,
    pulse: Arc<Pulse>,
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

impl DiskQueue {
    pub(super) fn new(path: PathBuf, disk: Arc<dyn Disk>, workers: Arc<Workers>, pulse: Arc<Pulse>) -> Arc<Self> {
        Arc::new(Self { path, disk, workers, pulse, state: Mutex::default() })
    }

    /// Queues a call. `done` runs exactly once, on any thread, and must not block.
    pub(crate) fn submit<T: 'static>(
        self: &Arc<Self>,
        priority: Priority,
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
            run: Box::new(move |queue, ticket| {
                let result = if queue.mark_started(ticket) { work(&*queue.disk) } else { Err(out_of_service()) };
                queue.mark_finished(ticket, result.as_ref().err());
                finish(result);
            }),
        };
        let mut state = self.state.lock();
        if !access.allowed(state.health.condition) {
            drop(state);
            return (call.abort)();
        }
        state.statistics.queued += usize::from(access != Access::Probe);
        state.statistics.backlog += access.weight();
        state.by_priority[priority as usize].push_back(call);
        self.dispatch(state);
    }

    pub(crate) fn call<T: Send + 'static>(
        self: &Arc<Self>,
        priority: Priority,
        access: Access,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = bounded(1);
        self.submit(priority, access, work, move |result| drop(sender.send(result)));
        Pending(receiver)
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
    pub(crate) fn read_at_once(&self, span: &Span, exclusive: bool) -> Option<Verified> {
        let turn = usize::from(exclusive);
        let mut state = self.state.lock();
        // A page can leave the cache between the question and the read, which then starts I/O.
        // That could block only on a device whose queue is stuck, so such a disk is not tried.
        if !state.health.condition.readable() || (exclusive && state.statistics.queued > 0) || state.is_stalled() {
            return None;
        }
        state.statistics.queued += turn;
        let bytes = MutexGuard::unlocked(&mut state, || span.read_at_once(&*self.disk));
        state.statistics.queued -= turn;
        if bytes.is_some() {
            state.statistics.reads += 1;
            state.statistics.read_bytes += span.stored_len() as u64;
        }
        bytes
    }

    fn dispatch(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        while let Some((priority, call)) = state.next_call() {
            state.tickets += 1;
            let ticket = state.tickets;
            let Call { access, run, abort } = call;
            let mut grace_bytes = access.written_bytes();
            for other in &mut state.running {
                other.grace_bytes += access.written_bytes();
                grace_bytes += other.access.written_bytes();
            }
            state.running.push(Running { ticket, priority, access, started: None, grace_bytes, paused: false, abort });
            let queue = Arc::clone(self);
            MutexGuard::unlocked(&mut state, || self.workers.run(move || run(&queue, ticket)));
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
                None if call.paused || self.pulse.has_stopped() => state.record_success(call.access, None),
                None => state.record_success(call.access, Some(started)),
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
                Condition::Online
            }
            Access::Write { .. } => {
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

    /// Stops writing to the disk for a cause that a probe found.
    pub(crate) fn refuse_writes(&self, cause: &io::Error) {
        self.record_error(&mut self.state.lock().health, Access::Write { bytes: 0, earlier: 0 }, cause);
    }

    /// Whether so many reads have failed in a row that the whole disk is in doubt; true once only.
    pub(crate) fn take_suspicion(&self) -> bool {
        let health = &mut self.state.lock().health;
        let suspect = health.read_errors_in_a_row >= READ_ERRORS_TO_SUSPECT;
        if suspect {
            health.read_errors_in_a_row = 0;
        }
        suspect
    }

    /// Counts damage that a probe found.
    pub(crate) fn count_damage(&self) {
        self.state.lock().health.errors.checksum += 1;
    }

    /// Puts a disk that passed its examination back in service.
    pub(crate) fn restore(&self, condition: Condition) {
        let State { health, statistics, .. } = &mut *self.state.lock();
        if health.condition != Condition::Hung && health.condition != condition {
            log::info!("disk {} is {} again", shown(&self.path), condition.name());
            if !health.condition.readable() {
                // How slow it was while it failed says nothing of it now.
                statistics.service_s = 0.0;
            }
            health.condition = condition;
            health.read_errors_in_a_row = 0;
        }
    }

    pub(crate) fn retry_is_due(&self) -> bool {
        self.state.lock().health.retry_is_due()
    }

    /// The age of the oldest call in flight, less its grace, unless the disk is known to be hung.
    pub(super) fn oldest_call(&self, now: Instant) -> Option<Duration> {
        let state = self.state.lock();
        let age = |call: &Running| {
            let grace = Duration::from_secs_f64(call.grace_bytes.min(GRACE_BYTES_MAX) as f64 / SLOWEST_BYTES_PER_S);
            Some(now.saturating_duration_since(call.started?).saturating_sub(grace))
        };
        state.running.iter().filter_map(age).max().filter(|_| state.health.condition != Condition::Hung)
    }

    /// Takes time in which this process did not run off the calls in flight.
    pub(super) fn excuse(&self, pause: Duration, now: Instant) {
        for call in &mut self.state.lock().running {
            if let Some(started) = &mut call.started {
                *started = now.min(*started + pause);
                call.paused = true;
            }
        }
    }

    /// Ends every call with an error. The stuck threads stay with the disk until it answers.
    pub(super) fn declare_hung(&self, age: Duration) {
        let mut state = self.state.lock();
        if state.running.is_empty() {
            return;
        }
        state.health.errors.timeout += 1;
        self.worsen(&mut state.health, Condition::Hung, &format_args!("no answer for {} s", age.as_secs()));
        let waiting: Vec<Call> = state.by_priority.iter_mut().flat_map(|priority| priority.drain(..)).collect();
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

    pub(crate) fn statistics(&self, now: Instant) -> Statistics {
        let state = self.state.lock();
        let stalls = state.running.iter().filter_map(|call| {
            let since = call.started?.max(state.last_finish.unwrap_or(call.started?));
            Some(now.saturating_duration_since(since).as_secs_f64() / call.access.weight().max(1.0))
        });
        Statistics {
            condition: state.health.condition,
            stalled_s: stalls.reduce(f64::min).unwrap_or(0.0),
            ..state.statistics
        }
    }

    /// Whether an idle disk has gone `interval` without a read to measure it by; true once only.
    pub(crate) fn wants_sample(&self, interval: Duration) -> bool {
        let mut state = self.state.lock();
        let due = state.statistics.queued == 0 && state.last_probe.is_none_or(|last| last.elapsed() >= interval);
        if due {
            state.last_probe = Some(Instant::now());
        }
        due
    }

    /// Asks the disk for its space and remembers the answer. For use inside a call.
    pub(crate) fn measure_space(&self, disk: &dyn Disk) -> io::Result<Space> {
        let asked = Instant::now();
        let mut space = disk.space()?;
        let State { space: known, withheld_bytes, .. } = &mut *self.state.lock();
        *withheld_bytes = space.free.min(*withheld_bytes);
        space.free -= *withheld_bytes;
        space.total = space.total.saturating_sub(*withheld_bytes);
        if known.is_none_or(|(when, _)| when <= asked) {
            *known = Some((asked, space));
        }
        Ok(space)
    }

    pub(crate) fn withheld_bytes(&self) -> u64 {
        self.state.lock().withheld_bytes
    }

    /// From the next measurement on, this much of the free space is left out.
    pub(crate) fn set_withheld_bytes(&self, bytes: u64) {
        self.state.lock().withheld_bytes = bytes;
    }

    pub(crate) fn space(&self) -> Option<(Instant, Space)> {
        self.state.lock().space
    }
}

impl State {
    fn next_call(&mut self) -> Option<(Priority, Call)> {
        let running = |priority| self.running.iter().filter(|call| call.priority == priority).count();
        let (urgent, bulk, background) =
            (running(Priority::Urgent), running(Priority::Bulk), running(Priority::Background));
        let waiting = |priority: Priority| !self.by_priority[priority as usize].is_empty();
        // Under unending reads a write keeps one place, and background work gets one turn in 16.
        let priority = if self.running.len() >= DEPTH {
            return None;
        } else if waiting(Priority::Bulk) && bulk == 0 {
            Priority::Bulk
        } else if waiting(Priority::Background)
            && background == 0
            && (self.tickets.is_multiple_of(16) || (urgent == 0 && !waiting(Priority::Urgent)))
        {
            Priority::Background
        } else if waiting(Priority::Urgent) {
            Priority::Urgent
        } else {
            return None;
        };
        Some((priority, self.by_priority[priority as usize].pop_front()?))
    }

    fn is_stalled(&self) -> bool {
        self.running.iter().filter_map(|call| call.started).any(|started| started.elapsed() >= STALLED_AFTER)
    }

    fn unqueue(&mut self, access: Access) {
        self.statistics.queued -= usize::from(access != Access::Probe);
        self.statistics.backlog =
            if self.statistics.queued == 0 { 0.0 } else { (self.statistics.backlog - access.weight()).max(0.0) };
    }

    /// Without a start, the call is counted but not timed.
    fn record_success(&mut self, access: Access, started: Option<Instant>) {
        let now = Instant::now();
        match access {
            Access::Probe => return,
            Access::Write { bytes, .. } => self.statistics.written_bytes += bytes as u64,
            Access::Read(bytes) => {
                if let Some(started) = started {
                    // Time spent behind another call is queueing, not service.
                    let busy = now - started.max(self.last_finish.unwrap_or(started));
                    self.record_service(busy.as_secs_f64() / access.weight());
                }
                self.statistics.reads += 1;
                self.statistics.read_bytes += bytes as u64;
                self.health.read_errors_in_a_row = 0;
                self.last_probe = Some(now);
            }
        }
        self.last_finish = Some(now);
    }

    fn record_service(&mut self, sample_s: f64) {
        let mean_s = self.statistics.service_s;
        // A sample far below the mean counts for more, so that a recovery is soon believed.
        let share = if mean_s == 0.0 {
            1.0
        } else if sample_s * 8.0 < mean_s {
            0.4
        } else {
            0.15
        };
        self.statistics.service_s += (sample_s - mean_s) * share;
    }
}
