//! One disk: its faults and its queue.
//!
//! A request is carried out when it arrives, and answered when the modelled disk would have finished
//! it. Each deadline follows from the one before, not from when a thread woke, so a busy machine
//! makes single answers late without lowering the rate of a disk that has a queue.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

use crate::control::Change;
use crate::mechanics::{Counters, Mechanics};
use crate::tree::Tree;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
pub enum Fault {
    /// Work normally, and serve whatever was left hanging
    None,
    /// Answer nothing
    Hang,
    /// Fail every request with EIO
    Eio,
    /// Fail every change with EROFS
    ReadOnly,
    /// Fail with ENOSPC whatever needs space, and report none free
    Full,
    /// Fail with ENOSPC whatever needs space, yet report free space, as a quota does
    NoSpace,
}

/// What a request does to the disk, which decides the faults that it meets.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Looks,
    Changes,
    Grows,
}

impl Fault {
    fn errno(self, effect: Effect) -> Option<i32> {
        match self {
            Self::Eio => Some(libc::EIO),
            Self::ReadOnly if effect != Effect::Looks => Some(libc::EROFS),
            Self::Full | Self::NoSpace if effect == Effect::Grows => Some(libc::ENOSPC),
            _ => None,
        }
    }
}

struct Answer {
    due: Instant,
    send: Box<dyn FnOnce() + Send>,
}

pub struct State {
    pub tree: Tree,
    pub mechanics: Mechanics,
    pub fault: Fault,
    /// Bounded by the number of requests that the kernel has under way.
    answers: VecDeque<Answer>,
}

pub struct Disk {
    state: Mutex<State>,
    settings_changed: Condvar,
    queue_changed: Condvar,
}

impl Disk {
    pub fn start(root: PathBuf) -> Arc<Self> {
        let disk = Arc::new(Self {
            state: Mutex::new(State {
                tree: Tree::new(root),
                mechanics: Mechanics::new(),
                fault: Fault::None,
                answers: VecDeque::new(),
            }),
            settings_changed: Condvar::new(),
            queue_changed: Condvar::new(),
        });
        let answering = Arc::clone(&disk);
        thread::spawn(move || answering.answer_when_due());
        disk
    }

    pub fn counters(&self) -> Counters {
        self.state.lock().mechanics.counters
    }

    pub fn change(&self, change: &Change) {
        let state = &mut *self.state.lock();
        state.fault = change.fault.unwrap_or(state.fault);
        let mechanics = &mut state.mechanics;
        mechanics.slowdown = change.slowdown.unwrap_or(mechanics.slowdown);
        mechanics.bandwidth_mb_per_s = change.bandwidth.unwrap_or(mechanics.bandwidth_mb_per_s);
        mechanics.geometry = change.geometry.unwrap_or(mechanics.geometry);
        if mechanics.slowdown == 0 {
            let now = Instant::now();
            state.answers.iter_mut().for_each(|answer| answer.due = now);
        }
        self.settings_changed.notify_all();
        self.queue_changed.notify_all();
    }

    /// Does `work` unless a fault forbids it, and passes the outcome to `reply` in its turn.
    pub fn serve<T: Send + 'static>(
        &self,
        effect: Effect,
        work: impl FnOnce(&mut State) -> io::Result<T>,
        reply: impl FnOnce(io::Result<T>) + Send + 'static,
    ) {
        let mut state = self.state.lock();
        state.mechanics.counters.requests += 1;
        if state.fault == Fault::Hang || state.fault.errno(effect).is_some() {
            state.mechanics.counters.faulted += 1;
        }
        self.settings_changed.wait_while(&mut state, |state| state.fault == Fault::Hang);

        let arrival = Instant::now();
        let outcome = match state.fault.errno(effect) {
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => work(&mut state),
        };
        let start = state.answers.back().map_or(arrival, |last| last.due.max(arrival));
        let due = start + state.mechanics.take_cost();
        if state.answers.is_empty() {
            if due <= Instant::now() {
                drop(state);
                return reply(outcome);
            }
            self.queue_changed.notify_one();
        }
        state.answers.push_back(Answer { due, send: Box::new(|| reply(outcome)) });
    }

    /// Runs `work` whatever the faults, for requests that nobody waits for.
    pub fn tidy(&self, work: impl FnOnce(&mut Tree)) {
        work(&mut self.state.lock().tree);
    }

    fn answer_when_due(&self) {
        // The default slack of 50 µs would add 1% to every seek.
        rustix::thread::set_current_timer_slack(Some(std::num::NonZeroU64::MIN))
            .expect("a thread may set its own slack");
        let mut state = self.state.lock();
        loop {
            if let Some(answer) = state.answers.pop_front_if(|next| next.due <= Instant::now()) {
                MutexGuard::unlocked(&mut state, answer.send);
            } else if let Some(due) = state.answers.front().map(|next| next.due) {
                self.queue_changed.wait_until(&mut state, due);
            } else {
                self.queue_changed.wait(&mut state);
            }
        }
    }
}
