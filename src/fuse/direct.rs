//! Answers a direct write once the kernel's caches hold nothing older than it.
//!
//! The kernel drops a range's pages and the file's times when it sends a direct write. After a
//! synchronous write it drops them again, but not after an asynchronous one, and the two look the
//! same from here. So whatever a reader or a `stat` has cached meanwhile is dropped before the answer.
//!
//! Dropping a page waits for the READ that is filling it. So it has threads of its own, and it is
//! done only to files that are being used through the cache too.

use super::kernel::Kernel;
use super::open_files::OpenFiles;
use crate::base::workers::Workers;
use crate::fs::Ino;
use fuser::ReplyWrite;
use parking_lot::{Condvar, Mutex};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

const DEADLOCK_AFTER: Duration = Duration::from_millis(50);

pub(super) struct DirectWrites {
    kernel: Arc<OnceLock<Kernel>>,
    open_files: Arc<OpenFiles>,
    workers: Arc<Workers>,
    /// How many direct and read-ahead requests the kernel sends before it waits for an answer.
    slots: usize,
    held: Mutex<Held>,
    answered: Condvar,
}

#[derive(Default)]
struct Held {
    /// In order of arrival.
    answers: BTreeMap<u64, Answer>,
    arrivals: u64,
}

struct Answer {
    reply: ReplyWrite,
    len: u32,
}

impl Answer {
    fn send(self) {
        self.reply.written(self.len);
    }
}

impl DirectWrites {
    pub(super) fn new(kernel: Arc<OnceLock<Kernel>>, open_files: Arc<OpenFiles>, slots: u16) -> Arc<Self> {
        let slots = usize::from(slots);
        // No write may queue behind one that is waiting for a page.
        let workers = Workers::new("invalidator", 2 * slots);
        Arc::new(Self { kernel, open_files, workers, slots, held: Mutex::default(), answered: Condvar::new() })
    }

    /// Reports that `range` has been written. It never waits.
    pub(super) fn answer(self: &Arc<Self>, ino: Ino, range: Range<u64>, reply: ReplyWrite) {
        let answer = Answer { reply, len: (range.end - range.start) as u32 };
        if !self.open_files.may_be_cached(ino, &range) {
            if let Some(kernel) = self.kernel.get() {
                kernel.drop_attributes(ino);
            }
            return answer.send();
        }
        let mut held = self.held.lock();
        held.arrivals += 1;
        let arrival = held.arrivals;
        held.answers.insert(arrival, answer);
        let holds_every_slot = held.answers.len() >= self.slots;
        drop(held);

        if holds_every_slot {
            let this = Arc::clone(self);
            self.workers.run(move || this.break_deadlock());
        }
        let this = Arc::clone(self);
        self.workers.run(move || {
            if let Some(kernel) = this.kernel.get() {
                kernel.drop_pages(ino, range.start, range.end - range.start);
            }
            let answer = this.held.lock().answers.remove(&arrival);
            if let Some(answer) = answer {
                this.answered.notify_all();
                answer.send();
            }
        });
    }

    /// If every slot is a write that waits for a page, the READ of that page cannot be sent. Then
    /// the oldest write is answered, and the rest of its pages go as soon as that READ is done.
    fn break_deadlock(&self) {
        let mut held = self.held.lock();
        if held.answers.len() >= self.slots
            && self.answered.wait_for(&mut held, DEADLOCK_AFTER).timed_out()
            && let Some((_, oldest)) = held.answers.pop_first()
        {
            drop(held);
            oldest.send();
        }
    }
}
