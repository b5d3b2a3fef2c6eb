//! The disk queue and the workers on real threads.
//!
//! Orders that matter are forced, by holding calls at a gate. Races are left to a seeded stress:
//! the seed fixes what each thread does, and the kernel picks the interleaving.
//!
//! A controlled scheduler such as `shuttle` would have to replace the locks, condition variables,
//! channels and threads of these modules. That holds for a whole build, in which the other tests
//! use them outside any scheduler, so it would take a second build of the crate. Nor does it model
//! time, which the workers' timed waits and the watchdog depend on.
//!
//! The tests act as the watchdog themselves, so none depends on how fast it runs.

use super::backlog::{BACKGROUND_EVERY, DEPTH};
use super::sim::Machine;
use super::witness::Witness;
use super::{Access, Condition, Disk, DiskQueue, Pending, Priority, store};
use crate::base::workers::Workers;
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

/// Only ends a test that would otherwise wait for ever.
const PATIENCE: Duration = Duration::from_secs(120);
const HOUR: Duration = Duration::from_secs(3600);
const READ: Access = Access::Read(4096);
const WRITE: Access = Access::Write { bytes: 4096, earlier: 0 };
const PRIORITIES: [Priority; 3] = [Priority::Urgent, Priority::Bulk, Priority::Background];

fn queue_on(workers: &Arc<Workers>) -> Arc<DiskQueue> {
    let machine = Machine::new(0);
    DiskQueue::new("disk".into(), machine.disk(machine.add_medium(1 << 20)), Arc::clone(workers), Arc::default())
}

fn new_queue() -> Arc<DiskQueue> {
    queue_on(&Workers::new("test", 2 * DEPTH))
}

#[track_caller]
fn outcome(pending: &Pending<()>) -> Result<(), ErrorKind> {
    pending.wait_until(Instant::now() + PATIENCE).expect("a call never ended").map_err(|error| error.kind())
}

#[track_caller]
fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to pass");
        thread::sleep(Duration::from_millis(1));
    }
}

/// A call that stays on the disk until it is released.
struct Held {
    started: Receiver<()>,
    gate: Sender<()>,
    pending: Pending<()>,
}

impl Held {
    fn submit(queue: &Arc<DiskQueue>, priority: Priority, access: Access) -> Self {
        let (start, started) = bounded(1);
        let (gate, opened) = bounded(1);
        let pending = queue.call(priority, access, move |_| {
            start.send(()).map_err(io::Error::other)?;
            opened.recv().map_err(io::Error::other)
        });
        Self { started, gate, pending }
    }

    #[track_caller]
    fn start(queue: &Arc<DiskQueue>, priority: Priority, access: Access) -> Self {
        let held = Self::submit(queue, priority, access);
        held.await_start();
        held
    }

    #[track_caller]
    fn await_start(&self) {
        self.started.recv_timeout(PATIENCE).expect("a call never started");
    }

    fn release(&self) {
        self.gate.send(()).unwrap();
    }
}

/// Takes this many of the disk's places.
fn occupy(queue: &Arc<DiskQueue>, places: usize) -> Vec<Held> {
    let mut held = Vec::new();
    for _ in 0..places {
        held.push(Held::start(queue, Priority::Urgent, READ));
    }
    held
}

#[test]
fn a_write_goes_first_and_background_work_is_not_starved() {
    let queue = new_queue();
    let held = occupy(&queue, DEPTH);
    let (sender, order) = unbounded();
    let mut priorities = vec![Priority::Background];
    priorities.extend([Priority::Urgent; 30]);
    priorities.push(Priority::Bulk);
    for (number, &priority) in priorities.iter().enumerate() {
        let sender = sender.clone();
        queue.submit(priority, READ, move |_| sender.send(number).map_err(io::Error::other), drop);
    }
    // With one place free, the calls run one after another.
    held[0].release();
    let order: Vec<usize> = priorities.iter().map(|_| order.recv_timeout(PATIENCE).unwrap()).collect();
    let mut expected = vec![31];
    expected.extend(1..=30);
    expected.insert(BACKGROUND_EVERY as usize - DEPTH, 0);
    assert_eq!(order, expected);
}

#[test]
fn background_work_waits_for_urgent_calls_to_end() {
    let queue = queue_on(&Workers::new("test", 2));
    let urgent = Held::start(&queue, Priority::Urgent, READ);
    let background = Held::submit(&queue, Priority::Background, READ);
    // Had the background call been given the other thread, this one could not run.
    assert_eq!(outcome(&queue.probe(|_| Ok(()))), Ok(()));
    assert!(background.started.is_empty());
    urgent.release();
    background.await_start();
}

#[test]
fn a_hung_disk_ends_every_call_and_stays_out_until_the_last_is_back() {
    let queue = new_queue();
    let held = occupy(&queue, DEPTH);
    let waiting = Held::submit(&queue, Priority::Urgent, WRITE);
    queue.declare_hung(HOUR);
    for call in held.iter().chain([&waiting]) {
        assert_eq!(outcome(&call.pending), Err(ErrorKind::TimedOut));
    }
    assert_eq!(outcome(&queue.probe(|_| Ok(()))), Err(ErrorKind::TimedOut));
    assert_eq!(queue.oldest_call(Instant::now()), None);

    for call in &held[1..] {
        call.release();
    }
    eventually(|| queue.statistics(Instant::now()).queued == 1);
    queue.restore(Condition::Online);
    assert_eq!(queue.condition(), Condition::Hung);

    held[0].release();
    eventually(|| queue.condition() == Condition::Failed);
    assert_eq!(outcome(&queue.call(Priority::Urgent, READ, |_| Ok(()))), Err(ErrorKind::TimedOut));
    assert_eq!(outcome(&queue.probe(|_| Ok(()))), Ok(()));
    queue.restore(Condition::Online);
    assert_eq!(queue.statistics(Instant::now()).service_s, 0.0);
    assert_eq!(outcome(&queue.call(Priority::Urgent, WRITE, |_| Ok(()))), Ok(()));
    assert!(waiting.started.is_empty(), "a write ran after it was reported as failed");
    assert_eq!(queue.errors().timeout, 1);
}

#[test]
fn a_hung_disk_does_not_keep_the_threads_from_another() {
    let workers = Workers::new("test", DEPTH);
    let (hung, sound) = (queue_on(&workers), queue_on(&workers));
    let _held = occupy(&hung, DEPTH);
    let read = sound.call(Priority::Urgent, READ, |_| Ok(()));
    assert_eq!(sound.oldest_call(Instant::now() + HOUR), None, "waiting for a thread was blamed on the disk");
    hung.declare_hung(HOUR);
    assert_eq!(outcome(&read), Ok(()));
}

#[test]
fn a_write_does_not_start_on_a_disk_that_has_failed_meanwhile() {
    let queue = new_queue();
    let first = Held::start(&queue, Priority::Bulk, WRITE);
    let second = queue.call(Priority::Bulk, WRITE, |_| Ok(()));
    queue.refuse_writes(&io::Error::from_raw_os_error(libc::EROFS));
    first.release();
    assert_eq!(outcome(&second), Err(ErrorKind::TimedOut));
    assert_eq!(queue.errors().write, 1);
}

#[test]
fn a_pause_of_the_process_is_not_held_against_the_disk() {
    let queue = new_queue();
    let held = Held::start(&queue, Priority::Urgent, READ);
    let later = Instant::now() + HOUR;
    let age = queue.oldest_call(later).unwrap();
    queue.excuse(HOUR, later);
    assert_eq!(queue.oldest_call(later), Some(age - HOUR));
    held.release();
    assert_eq!(outcome(&held.pending), Ok(()));
    let statistics = queue.statistics(Instant::now());
    assert_eq!((statistics.reads, statistics.service_s), (1, 0.0));
}

#[test]
fn an_error_is_traced_to_the_step_that_caused_it() {
    let machine = Machine::new(0);
    let disk = machine.disk(machine.add_medium(0));
    let witness = Witness::new(&*disk, Path::new("disk"));
    let error = store::put(&witness, "data/7", b"bytes").unwrap_err();
    witness.len("absent").unwrap_err();
    assert_eq!(witness.step_behind(&error).as_deref(), Some("appending to data/7 at 0"));
}

/// Counts the threads that are in one place, and remembers the most.
#[derive(Default)]
struct Crowd {
    now: AtomicUsize,
    most: AtomicUsize,
}

impl Crowd {
    fn during(&self, work: impl FnOnce()) {
        let now = self.now.fetch_add(1, SeqCst) + 1;
        self.most.fetch_max(now, SeqCst);
        work();
        self.now.fetch_sub(1, SeqCst);
    }
}

/// Gives other threads a chance to get in between, or not.
fn dawdle(draw: u8) {
    match draw % 8 {
        0 => thread::sleep(Duration::from_micros(draw.into())),
        1 | 2 => thread::yield_now(),
        _ => {}
    }
}

struct Stressed {
    queue: Arc<DiskQueue>,
    on_disk: Crowd,
    by_priority: [Crowd; 3],
    /// Calls that were at work on a disk in service after their caller had been told of failure.
    late: AtomicUsize,
}

impl Stressed {
    /// Submits calls in small bursts, and returns how many of them succeeded.
    fn submit_calls(self: &Arc<Self>, seed: u64) -> usize {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut succeeded = 0;
        for _ in 0..30 {
            let (sender, answers) = unbounded();
            let burst = rng.usize(1..8);
            for number in 0..burst {
                self.submit_call(&mut rng, number, sender.clone());
            }
            drop(sender);
            let mut answered = Vec::new();
            for _ in 0..burst {
                let (number, outcome) = answers.recv_timeout(PATIENCE).expect("a call was never answered");
                answered.push(number);
                match outcome {
                    Ok(()) => succeeded += 1,
                    Err(_) => thread::sleep(Duration::from_micros(200)),
                }
            }
            answered.sort_unstable();
            assert_eq!(answered, Vec::from_iter(0..burst));
        }
        succeeded
    }

    fn submit_call(self: &Arc<Self>, rng: &mut fastrand::Rng, number: usize, answers: Sender<(usize, io::Result<()>)>) {
        let priority = PRIORITIES[rng.usize(..3)];
        let access = [READ, WRITE, Access::Probe][rng.usize(..3)];
        let (draw, fails) = (rng.u8(..), rng.u8(..50) == 0);
        let answered = Arc::new(AtomicBool::new(false));
        let (this, was_answered) = (Arc::clone(self), Arc::clone(&answered));
        let work = move |_: &dyn Disk| {
            this.on_disk.during(|| this.by_priority[priority as usize].during(|| dawdle(draw)));
            if was_answered.load(SeqCst) && this.queue.condition() != Condition::Hung {
                this.late.fetch_add(1, SeqCst);
            }
            if fails { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
        };
        let queue = Arc::clone(&self.queue);
        self.queue.submit(priority, access, work, move |outcome| {
            answered.store(true, SeqCst);
            // This would never return if `done` ran under the queue's lock.
            queue.condition();
            answers.send((number, outcome)).unwrap();
        });
    }

    /// Does what the watchdog and the monitor do, at random moments.
    fn interfere(&self, rng: &mut fastrand::Rng) {
        let now = Instant::now();
        match rng.u8(..20) {
            0..3 if self.queue.oldest_call(now).is_some() => {
                dawdle(rng.u8(..));
                self.queue.declare_hung(HOUR);
            }
            3 => self.queue.excuse(Duration::from_millis(1), now),
            4 => self.queue.fail(&"a probe failed"),
            _ => self.queue.restore(Condition::Online),
        }
        thread::sleep(Duration::from_micros(rng.u64(..100)));
    }
}

#[test]
fn calls_race_with_hangs_pauses_and_restores() {
    let (mut succeeded, mut hangs) = (0, 0);
    // A loaded machine may need more seeds before the races have come up often enough.
    for seed in 0..1000 {
        println!("seed {seed}");
        let stressed = Arc::new(Stressed {
            queue: queue_on(&Workers::new("test", [1, 3, 8][seed as usize % 3])),
            on_disk: Crowd::default(),
            by_priority: Default::default(),
            late: AtomicUsize::new(0),
        });
        let mut callers = Vec::new();
        for caller in 0..3 {
            let stressed = Arc::clone(&stressed);
            callers.push(thread::spawn(move || stressed.submit_calls(seed * 3 + caller)));
        }
        let mut rng = fastrand::Rng::with_seed(seed);
        while !callers.iter().all(thread::JoinHandle::is_finished) {
            stressed.interfere(&mut rng);
        }
        for caller in callers {
            succeeded += caller.join().unwrap();
        }

        let queue = &stressed.queue;
        eventually(|| queue.condition() != Condition::Hung);
        let statistics = queue.statistics(Instant::now());
        assert_eq!((statistics.queued, statistics.backlog), (0, 0.0));
        assert!(stressed.on_disk.most.load(SeqCst) <= DEPTH);
        assert!(stressed.by_priority[Priority::Bulk as usize].most.load(SeqCst) <= 1);
        assert!(stressed.by_priority[Priority::Background as usize].most.load(SeqCst) <= 1);
        assert_eq!(stressed.late.load(SeqCst), 0);
        queue.restore(Condition::Online);
        assert_eq!(outcome(&queue.call(Priority::Bulk, WRITE, |_| Ok(()))), Ok(()));
        hangs += queue.errors().timeout;
        if seed >= 11 && succeeded >= 1000 && hangs >= 50 {
            return;
        }
    }
    panic!("the stress saw only {succeeded} calls succeed, and {hangs} hangs");
}

#[test]
fn workers_run_every_task_within_their_limit() {
    const SUBMITTERS: u64 = 3;
    const BURSTS: usize = 40;
    for seed in 0..12 {
        println!("seed {seed}");
        let threads_max = 1 + seed as usize % 4;
        let workers = Workers::new("test", threads_max);
        let crowd = Arc::new(Crowd::default());
        let submit = |submitter| {
            let mut rng = fastrand::Rng::with_seed(seed * SUBMITTERS + submitter);
            let (sender, ended) = unbounded();
            // Waiting for each burst lets the threads go idle, where a wake-up could be lost.
            for _ in 0..BURSTS {
                let burst = rng.usize(1..6);
                for _ in 0..burst {
                    let (crowd, sender, draw) = (Arc::clone(&crowd), sender.clone(), rng.u8(..));
                    workers.run(move || {
                        crowd.during(|| dawdle(draw));
                        sender.send(()).unwrap();
                    });
                }
                for _ in 0..burst {
                    ended.recv_timeout(PATIENCE).expect("a task never ran");
                }
            }
        };
        thread::scope(|scope| {
            for submitter in 0..SUBMITTERS {
                scope.spawn(move || submit(submitter));
            }
        });
        assert!(crowd.most.load(SeqCst) <= threads_max);
    }
}
