//! All the drives of one process: their shared threads, and the watchdog that finds hung ones.

use super::{Directory, Disk, Drive};
use crate::base::sys;
use crate::base::workers::Workers;
use parking_lot::Mutex;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

const THREADS_MAX: usize = 128;
/// Descriptors set aside for calls in flight, locks, journals, FUSE and control connections.
const DESCRIPTORS_RESERVED: usize = 512;
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Rack {
    drives: Mutex<Vec<Arc<Drive>>>,
    workers: Arc<Workers>,
}

impl Rack {
    /// A call that takes longer than `timeout` marks its disk as hung.
    pub(crate) fn new(timeout: Duration) -> std::io::Result<Arc<Self>> {
        let rack = Arc::new(Self { drives: Mutex::default(), workers: Workers::new("disk", THREADS_MAX) });
        let watched = Arc::downgrade(&rack);
        std::thread::Builder::new().name("watchdog".into()).spawn(move || watch(&watched, timeout))?;
        Ok(rack)
    }

    /// A rack without threads, whose calls run at once and in a repeatable order.
    #[cfg(test)]
    pub(crate) fn inline() -> Arc<Self> {
        Arc::new(Self { drives: Mutex::default(), workers: Workers::new("disk", 0) })
    }

    pub(crate) fn insert(&self, path: PathBuf, disk: Arc<dyn Disk>) -> Arc<Drive> {
        let drive = Drive::new(path, disk, Arc::clone(&self.workers));
        self.drives.lock().push(Arc::clone(&drive));
        drive
    }

    /// Adds directories, which share what the limit on open files leaves for caching descriptors.
    pub(crate) fn insert_directories(&self, paths: &[PathBuf]) -> Vec<Arc<Drive>> {
        let spare = sys::raise_open_files_limit().saturating_sub(DESCRIPTORS_RESERVED);
        // Half is left for disks that are added later.
        let each = (spare / 2 / (self.drives.lock().len() + paths.len()).max(1)).min(512);
        paths.iter().map(|path| self.insert(path.clone(), Arc::new(Directory::new(path.clone(), each)))).collect()
    }

    pub(crate) fn eject(&self, drive: &Arc<Drive>) {
        self.drives.lock().retain(|other| !Arc::ptr_eq(other, drive));
    }

    pub(crate) fn drives(&self) -> Vec<Arc<Drive>> {
        self.drives.lock().clone()
    }
}

fn watch(rack: &Weak<Rack>, timeout: Duration) {
    while let Some(drives) = rack.upgrade().map(|rack| rack.drives()) {
        let ages = || drives.iter().filter_map(|drive| Some((drive, drive.oldest_call()?)));
        // Many disks that are late together are more likely spinning up than dying.
        let late = ages().filter(|(_, age)| *age >= timeout / 2).count();
        let limit = if late > 3 { timeout * 3 } else { timeout };
        for (drive, age) in ages().filter(|(_, age)| *age >= limit) {
            drive.declare_hung(age);
        }
        drop(drives);
        std::thread::sleep(WATCH_INTERVAL);
    }
}
