//! A thread for starting programs, made before any disk is opened.
//!
//! A child closes the descriptors that it inherits, and closing a file on a hung disk hangs, just
//! when the hook matters. So this thread has a descriptor table of its own, with no file of a disk in it.
//! The log's descriptor is not in that table either, so whatever the thread logs is dropped.

use crate::base::error::{Result, Tolerate};
use crate::base::sys;
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use std::fs::File;
use std::io;

type Task = Box<dyn FnOnce() + Send>;

pub(super) struct Launcher(Sender<Task>);

impl Launcher {
    pub(super) fn new() -> Result<Self> {
        let (sender, tasks) = unbounded::<Task>();
        std::thread::Builder::new().name("launcher".into()).spawn(move || {
            for task in tasks {
                task();
            }
        })?;
        let launcher = Self(sender);
        if let Ok(outcome) = launcher.run(separate_descriptors).recv() {
            outcome.tolerate("giving the launcher descriptors of its own");
        }
        Ok(launcher)
    }

    pub(super) fn run<T: Send + 'static>(&self, task: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
        let (sender, outcome) = bounded(1);
        let task = move || {
            // The caller may have stopped waiting.
            let _ = sender.send(task());
        };
        self.0.send(Box::new(task)).tolerate("handing a task to the launcher");
        outcome
    }
}

fn separate_descriptors() -> io::Result<()> {
    sys::own_descriptor_table()?;
    // The thread's copies of the standard streams would keep the caller's pipes open.
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;
    Ok(())
}
