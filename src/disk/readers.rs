//! The files of one directory that are kept open for reading, and reads that do not wait for it.

use crate::base::sys;
use parking_lot::RwLock;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

/// When a read is known not to wait for the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Immediate {
    Always,
    WhenCached,
    Never,
}

struct Reader {
    file: Arc<File>,
    immediate: Immediate,
}

/// Closing a file can block. So files are dropped outside the lock, and [`Readers::read_at_once`]
/// only borrows them: it must never be the one to close one.
pub(super) struct Readers {
    open: RwLock<Open>,
    files_max: usize,
}

struct Open {
    files: HashMap<String, Reader>,
    keeping: bool,
}

impl Readers {
    pub(super) fn new(files_max: usize) -> Self {
        Self { open: Open { files: HashMap::new(), keeping: true }.into(), files_max }
    }

    pub(super) fn open(&self, root: &Path, name: &str, immediate: Immediate) -> io::Result<Arc<File>> {
        if let Some(reader) = self.open.read().files.get(name) {
            return Ok(Arc::clone(&reader.file));
        }
        let open = |flags| File::options().read(true).custom_flags(flags).open(root.join(name)).map(Arc::new);
        let reader = match open(libc::O_NOATIME) {
            // Only a file's owner may turn access times off, and writing one can wait for the disk.
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
                Reader { file: open(0)?, immediate: Immediate::Never }
            }
            opened => Reader { file: opened?, immediate },
        };
        // The daemon reads ahead across disks; the kernel's guess would only add traffic.
        sys::advise(&reader.file, rustix::fs::Advice::Random);
        let file = Arc::clone(&reader.file);
        self.keep(name, reader);
        Ok(file)
    }

    fn keep(&self, name: &str, reader: Reader) {
        let mut open = self.open.write();
        if !open.keeping {
            return;
        }
        let mut closed = Vec::from_iter(open.files.insert(name.to_owned(), reader));
        if open.files.len() > self.files_max
            && let Some(victim) = open.files.keys().nth(fastrand::usize(..open.files.len())).cloned()
        {
            closed.extend(open.files.remove(&victim));
        }
        drop(open);
        drop(closed);
    }

    /// Fills `out` from a file that is open already, since even looking a path up can block.
    pub(super) fn read_at_once(&self, name: &str, offset: u64, out: &mut [u8]) -> bool {
        let Some(open) = self.open.try_read() else { return false };
        let Some(Reader { file, immediate }) = open.files.get(name) else { return false };
        let read = match immediate {
            Immediate::Always => file.read_at(out, offset).ok(),
            // A read that may not wait still starts the I/O for a page that is not cached, and
            // blocks when the device's queue is full. So the cache is asked first.
            Immediate::WhenCached if sys::is_cached(file, offset, out.len() as u64) => {
                sys::read_without_waiting(file, offset, out)
            }
            Immediate::WhenCached | Immediate::Never => None,
        };
        read == Some(out.len())
    }

    pub(super) fn close(&self, name: &str) {
        let closed = self.open.write().files.remove(name);
        drop(closed);
    }

    fn close_all(&self) {
        let closed = std::mem::take(&mut self.open.write().files);
        drop(closed);
    }

    pub(super) fn stop_keeping(&self) {
        self.open.write().keeping = false;
        self.close_all();
    }

    pub(super) fn resume_keeping(&self) {
        self.open.write().keeping = true;
    }
}
