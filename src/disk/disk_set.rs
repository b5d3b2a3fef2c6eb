//! All the disks of one process: their shared threads, and the watchdog that finds hung ones.

use super::pulse::{Pulse, WATCH_INTERVAL};
use super::queue::DiskQueue;
use super::{Directory, Disk};
use crate::base::sys;
use crate::base::workers::Workers;
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

const THREADS_MAX: usize = 128;
/// Descriptors set aside for calls in flight, locks, journals, FUSE and control connections.
const DESCRIPTORS_RESERVED: usize = 512;

pub(crate) struct DiskSet {
    pulse: Arc<Pulse>,
    queues: Mutex<Vec<Arc<DiskQueue>>>,
    workers: Arc<Workers>,
}

impl DiskSet {
    /// A call that takes longer than `timeout` marks its disk as hung.
    pub(crate) fn new(timeout: Duration) -> std::io::Result<Arc<Self>> {
        let disk_set = Arc::new(Self {
            pulse: Arc::default(),
            queues: Mutex::default(),
            workers: Workers::new("disk", THREADS_MAX),
        });
        let watched = Arc::downgrade(&disk_set);
        std::thread::Builder::new().name("watchdog".into()).spawn(move || watch(&watched, timeout))?;
        Ok(disk_set)
    }

    /// A disk set without threads, whose calls run at once and in a repeatable order.
    #[cfg(test)]
    pub(crate) fn inline() -> Arc<Self> {
        Arc::new(Self { pulse: Arc::default(), queues: Mutex::default(), workers: Workers::new("disk", 0) })
    }

    pub(crate) fn insert(&self, path: PathBuf, disk: Arc<dyn Disk>) -> Arc<DiskQueue> {
        let queue = DiskQueue::new(path, disk, Arc::clone(&self.workers), Arc::clone(&self.pulse));
        self.queues.lock().push(Arc::clone(&queue));
        queue
    }

    /// Adds directories, which share what the limit on open files leaves for caching descriptors.
    pub(crate) fn insert_directories(&self, paths: &[PathBuf]) -> Vec<Arc<DiskQueue>> {
        let spare = sys::raise_open_files_limit().saturating_sub(DESCRIPTORS_RESERVED);
        // Half is left for disks that are added later.
        let each = (spare / 2 / (self.queues.lock().len() + paths.len()).max(1)).min(512);
        let mut queues = Vec::new();
        for path in paths {
            queues.push(self.insert(path.clone(), Arc::new(Directory::new(path.clone(), each))));
        }
        queues
    }

    pub(crate) fn eject(&self, queue: &Arc<DiskQueue>) {
        self.queues.lock().retain(|other| !Arc::ptr_eq(other, queue));
    }

    pub(crate) fn queues(&self) -> Vec<Arc<DiskQueue>> {
        self.queues.lock().clone()
    }
}

fn watch(disk_set: &Weak<DiskSet>, timeout: Duration) {
    while let Some(disk_set) = disk_set.upgrade() {
        let (queues, now) = (disk_set.queues(), Instant::now());
        if let Some(pause) = disk_set.pulse.pause_before(now) {
            for queue in &queues {
                queue.excuse(pause, now);
            }
        }
        disk_set.pulse.beat(now);
        let ages = || queues.iter().filter_map(|queue| Some((queue, queue.oldest_call(now)?)));
        // Many disks that are late together are more likely spinning up than dying.
        let late = ages().filter(|(_, age)| *age >= timeout / 2).count();
        let limit = if late > 3 { timeout * 3 } else { timeout };
        for (queue, age) in ages().filter(|(_, age)| *age >= limit) {
            queue.declare_hung(age);
        }
        drop((queues, disk_set));
        std::thread::sleep(WATCH_INTERVAL);
    }
}
