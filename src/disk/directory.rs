//! A disk that is a directory of another filesystem.
//!
//! It needs no `O_DIRECT`, `fallocate`, xattrs or locks, so NFS and sshfs will do. Paths are
//! resolved afresh on every open, so a disk that is mounted again is found again.

use super::{Disk, Lock, Space};
use crate::base::sys;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

const TMPFS: u32 = 0x0102_1994;
/// tmpfs, ext2/3/4, XFS, btrfs, F2FS, ZFS, bcachefs and overlayfs: one kernel has them at a time.
const LOCAL: [u32; 8] = [TMPFS, 0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010, 0x2FC1_2FC1, 0xCA45_1A4E, 0x794C_7630];

type Files = Mutex<HashMap<String, Arc<File>>>;

/// Closing a file can block, so descriptors are always dropped outside the locks that
/// [`Disk::read_at_once`] takes.
pub(crate) struct Directory {
    root: PathBuf,
    readers: Files,
    readers_max: usize,
    /// Kept from `create` to `close`: an error in writing back is reported to this descriptor.
    writers: Files,
    making_folder: Mutex<()>,
    lock: Mutex<Option<File>>,
    /// The filesystem's magic number, as last seen.
    kind: AtomicU32,
}

impl Directory {
    pub(crate) fn new(root: PathBuf, readers_max: usize) -> Self {
        Self {
            root,
            readers: Files::default(),
            readers_max,
            writers: Files::default(),
            making_folder: Mutex::default(),
            lock: Mutex::default(),
            kind: AtomicU32::new(0),
        }
    }

    fn cached_reader(&self, name: &str) -> Option<Arc<File>> {
        self.readers.lock().get(name).cloned()
    }

    fn reader(&self, name: &str) -> io::Result<Arc<File>> {
        if let Some(file) = self.cached_reader(name) {
            return Ok(file);
        }
        // Reading should not make the disk write an access time, but only a file's owner may say so.
        let open = |flags| File::options().read(true).custom_flags(flags).open(self.root.join(name));
        let file = Arc::new(
            open(libc::O_NOATIME)
                .or_else(|error| if error.raw_os_error() == Some(libc::EPERM) { open(0) } else { Err(error) })?,
        );
        // The daemon reads ahead across disks; the kernel's guess would only add traffic.
        sys::advise(&file, libc::POSIX_FADV_RANDOM);
        let mut readers = self.readers.lock();
        let replaced = readers.insert(name.to_owned(), Arc::clone(&file));
        let victim =
            (readers.len() > self.readers_max).then(|| readers.keys().nth(fastrand::usize(..readers.len())).cloned());
        let evicted = victim.flatten().and_then(|victim| readers.remove(&victim));
        drop(readers);
        drop((replaced, evicted));
        Ok(file)
    }

    fn writer(&self, name: &str) -> io::Result<Arc<File>> {
        let file = self.writers.lock().get(name).cloned();
        file.ok_or_else(|| io::Error::other("the file is not open for writing"))
    }

    /// Makes a folder and its parents, durably, but never the disk's own directory.
    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        let Some(parent) = folder.parent() else { return Ok(()) };
        self.make_folder(parent)?;
        match DirBuilder::new().mode(0o700).create(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            made => made.and_then(|()| sync_directory(&self.root.join(parent))),
        }
    }
}

fn release(files: &Files, name: &str) {
    let file = files.lock().remove(name);
    drop(file);
}

fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Network filesystems that lack this call make a name durable when they create it.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOTSUP | libc::ENOSYS)) => Ok(()),
        result => result,
    }
}

impl Disk for Directory {
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let file = self.reader(name)?;
        let mut filled = 0;
        while filled < out.len() {
            match file.read_at(&mut out[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    release(&self.readers, name);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn read_at_once(&self, name: &str, offset: u64, out: &mut [u8]) -> bool {
        let read = match self.kind.load(Ordering::Relaxed) {
            TMPFS => self.read(name, offset, out).ok(),
            kind if LOCAL.contains(&kind) => {
                self.cached_reader(name).and_then(|file| sys::read_without_waiting(&file, offset, out))
            }
            _ => None,
        };
        read == Some(out.len())
    }

    fn create(&self, name: &str) -> io::Result<()> {
        let open = || File::options().write(true).create_new(true).mode(0o600).open(self.root.join(name));
        // Held over the first attempt too, so that no file enters a folder that is not yet durable.
        let making = self.making_folder.lock();
        let file = match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.make_folder(Path::new(name).parent().unwrap_or(Path::new("")))?;
                open()?
            }
            opened => opened?,
        };
        drop(making);
        release(&self.readers, name);
        let replaced = self.writers.lock().insert(name.to_owned(), Arc::new(file));
        drop(replaced);
        Ok(())
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writer(name)?.write_all_at(bytes, offset)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let file = self.writer(name)?;
        file.sync_data()?;
        // Bytes in a file that someone has deleted are not durable, whatever the sync says.
        if self.len(name)? == 0 && file.metadata()?.len() > 0 {
            return Err(io::Error::other("the file was replaced while it was being written"));
        }
        Ok(())
    }

    fn close(&self, name: &str) {
        release(&self.writers, name);
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        sync_directory(&self.root.join(folder))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        release(&self.readers, to);
        let renamed = fs::rename(self.root.join(from), self.root.join(to));
        release(&self.readers, to);
        renamed
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        release(&self.readers, name);
        release(&self.writers, name);
        let path = self.root.join(name);
        let removed = match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(&path),
            removed => removed,
        };
        match removed {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound && !folder.is_empty() => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        }
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.root.join(name))?.len())
    }

    fn space(&self) -> io::Result<Space> {
        let stat = sys::statfs(&self.root)?;
        let kind = stat.f_type as u32;
        self.kind.store(kind, Ordering::Relaxed);
        let unit = if stat.f_frsize > 0 { stat.f_frsize } else { stat.f_bsize } as u64;
        // A filesystem that reports no size at all has no limit that can be known in advance.
        let (free, total) = match stat.f_blocks {
            0 => (1 << 50, 1 << 50),
            blocks => (stat.f_bavail.saturating_mul(unit).min(1 << 50), blocks.saturating_mul(unit).min(1 << 50)),
        };
        Ok(Space { free, total, device: fs::metadata(&self.root)?.dev(), local: LOCAL.contains(&kind) })
    }

    fn forget(&self, name: Option<&str>) {
        let Some(name) = name else {
            let readers = std::mem::take(&mut *self.readers.lock());
            let writers = std::mem::take(&mut *self.writers.lock());
            return drop((readers, writers));
        };
        release(&self.readers, name);
        if let Ok(file) = File::open(self.root.join(name)) {
            sys::advise(&file, libc::POSIX_FADV_DONTNEED);
        }
    }

    fn lock(&self, lock: Lock) -> bool {
        let mut held = self.lock.lock();
        if let Some(file) = held.take() {
            // A child between fork and exec shares the descriptor, so closing is not enough.
            let _ = file.unlock();
        }
        if lock == Lock::Released {
            return true;
        }
        let Ok(file) = File::open(&self.root) else { return true };
        match if lock == Lock::Shared { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => *held = Some(file),
            Err(TryLockError::WouldBlock) => return false,
            Err(TryLockError::Error(_)) => {}
        }
        true
    }
}
