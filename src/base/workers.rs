//! A bounded set of threads that grows on demand and shrinks when idle.

use super::trace;
use parking_lot::{Condvar, Mutex};
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

const IDLE_LIFE: Duration = Duration::from_secs(10);

type Task = Box<dyn FnOnce() + Send>;

pub(crate) struct Workers {
    name: &'static str,
    threads_max: usize,
    queue: Mutex<Queue>,
    wake: Condvar,
}

#[derive(Default)]
struct Queue {
    tasks: VecDeque<Task>,
    threads: usize,
    /// Threads that may never come back, and do not count towards the limit.
    stuck: usize,
    idle: usize,
}

impl Workers {
    /// With `threads_max` of zero every task runs on its caller, in a repeatable order.
    pub(crate) fn new(name: &'static str, threads_max: usize) -> Arc<Self> {
        Arc::new(Self { name, threads_max, queue: Mutex::default(), wake: Condvar::new() })
    }

    /// The task works for the same request as the caller.
    pub(crate) fn run(self: &Arc<Self>, task: impl FnOnce() + Send + 'static) {
        if self.threads_max == 0 {
            return task();
        }
        let context = trace::current();
        let mut queue = self.queue.lock();
        queue.tasks.push_back(Box::new(move || {
            let _request = trace::enter(context);
            task();
        }));
        let grow = queue.tasks.len() > queue.idle && queue.threads < self.threads_max + queue.stuck;
        if grow {
            queue.threads += 1;
        }
        drop(queue);
        if !grow {
            self.wake.notify_one();
            return;
        }
        let workers = Arc::clone(self);
        let thread = std::thread::Builder::new().name(self.name.into());
        if let Err(error) = thread.spawn(move || workers.serve()) {
            // The task stays queued for the threads that exist, or for the next attempt.
            log::warn!("cannot start a {} thread: {error}", self.name);
            self.queue.lock().threads -= 1;
        }
    }

    pub(crate) fn note_stuck(self: &Arc<Self>, threads: usize) {
        self.queue.lock().stuck += threads;
        // Each of these starts a thread, if tasks are waiting for one.
        for _ in 0..threads {
            self.run(|| ());
        }
    }

    pub(crate) fn note_unstuck(&self) {
        let stuck = &mut self.queue.lock().stuck;
        *stuck = stuck.saturating_sub(1);
    }

    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            if let Some(task) = queue.tasks.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut queue, task);
                continue;
            }
            queue.idle += 1;
            let expired = self.wake.wait_for(&mut queue, IDLE_LIFE).timed_out();
            queue.idle -= 1;
            if expired && queue.tasks.is_empty() {
                queue.threads -= 1;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_has_the_context_of_its_submitter_and_no_other() {
        let workers = Workers::new("test", 1);
        let context_of_a_task = || {
            let (sender, receiver) = std::sync::mpsc::channel();
            workers.run(move || sender.send(trace::current()).unwrap());
            receiver.recv_timeout(Duration::from_secs(60)).unwrap()
        };
        let context = trace::Context::new(812, "read", 5);
        let request = trace::enter(context);
        assert_eq!(context_of_a_task(), Some(context));
        drop(request);
        assert_eq!(context_of_a_task(), None);
    }
}
