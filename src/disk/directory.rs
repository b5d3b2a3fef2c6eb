//! A disk that is a directory of another filesystem.
//!
//! It needs no `O_DIRECT`, `fallocate`, xattrs or locks, so NFS and sshfs will do. Paths are
//! resolved afresh on every open, so a disk that is mounted again is found again.

use super::device::SpaceId;
use super::readers::{Immediate, Readers};
use super::writer::Writer;
use super::{Disk, Inodes, Lock, Space, filler, reconnect, remote};
use crate::base::error::Tolerate;
use crate::base::sys;
use parking_lot::Mutex;
use rustix::fs::{AtFlags, StatxFlags};
use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

const TMPFS: u32 = 0x0102_1994;
/// tmpfs, ext2/3/4, XFS, btrfs, F2FS, ZFS, bcachefs and overlayfs: one kernel has them at a time.
const LOCAL: [u32; 8] = [TMPFS, 0xEF53, 0x5846_5342, 0x9123_683E, 0xF2F5_2010, 0x2FC1_2FC1, 0xCA45_1A4E, 0x794C_7630];

pub(crate) struct Directory {
    root: PathBuf,
    readers: Readers,
    /// Kept from `create` to `close`. Closing can block, so they are dropped outside the lock.
    writers: Mutex<HashMap<String, Arc<Mutex<Writer>>>>,
    making_folder: Mutex<()>,
    lock: Mutex<Option<File>>,
    /// The filesystem's magic number, as last seen.
    kind: AtomicU32,
    space_id: SpaceId,
}

impl Directory {
    pub(crate) fn new(root: PathBuf, readers_max: usize) -> Self {
        Self {
            root,
            readers: Readers::new(readers_max),
            writers: Mutex::default(),
            making_folder: Mutex::default(),
            lock: Mutex::default(),
            kind: AtomicU32::new(0),
            space_id: SpaceId::default(),
        }
    }

    fn is_local(&self) -> bool {
        LOCAL.contains(&self.kind.load(Ordering::Relaxed))
    }

    /// Makes a call, and again if a connection beneath may have been renewed.
    fn look<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        if self.is_local() { call() } else { reconnect::retry(call) }
    }

    /// The same for a call that needs space.
    fn change<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        if self.is_local() {
            return call();
        }
        reconnect::retry(|| call().map_err(|error| remote::full_if_reported(&self.root, error)))
    }

    fn read_once(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let immediate = match self.kind.load(Ordering::Relaxed) {
            TMPFS => Immediate::Always,
            kind if LOCAL.contains(&kind) => Immediate::WhenCached,
            _ => Immediate::Never,
        };
        let file = self.readers.open(&self.root, name, immediate)?;
        let mut filled = 0;
        while filled < out.len() {
            match file.read_at(&mut out[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.readers.close(name);
                    return Err(error);
                }
            }
        }
        Ok(filled)
    }

    fn writer(&self, name: &str) -> io::Result<Arc<Mutex<Writer>>> {
        let writer = self.writers.lock().get(name).cloned();
        writer.ok_or_else(|| io::Error::other("the file is not open for writing"))
    }

    fn keep_writer(&self, name: &str, writer: Arc<Mutex<Writer>>) {
        let replaced = self.writers.lock().insert(name.to_owned(), writer);
        drop(replaced);
    }

    /// Makes a folder and its parents, durably, but never the disk's own directory.
    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        let Some(parent) = folder.parent() else { return Ok(()) };
        self.make_folder(parent)?;
        match DirBuilder::new().mode(0o700).create(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            Err(error) => Err(error),
            Ok(()) => sync_directory(&self.root.join(parent)),
        }
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Only remote filesystems lack this call, and there the sync of the file stands in for it.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOTSUP | libc::ENOSYS)) => Ok(()),
        result => result,
    }
}

impl Disk for Directory {
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        self.look(|| self.read_once(name, offset, out))
    }

    fn is_remote(&self) -> bool {
        !self.is_local()
    }

    fn read_at_once(&self, name: &str, offset: u64, out: &mut [u8]) -> bool {
        self.readers.read_at_once(name, offset, out)
    }

    fn create(&self, name: &str) -> io::Result<()> {
        let path = self.root.join(name);
        let open = || File::options().write(true).create_new(true).mode(0o600).open(&path);
        // Held over the first attempt too, so that no file enters a folder that is not yet durable.
        let making = self.making_folder.lock();
        let file = self.change(|| match open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.make_folder(Path::new(name).parent().unwrap_or(Path::new("")))?;
                open()
            }
            opened => opened,
        })?;
        drop(making);
        self.readers.close(name);
        let writer = if self.is_local() { Writer::local(file, path) } else { Writer::remote(file, path, &self.root) };
        self.keep_writer(name, Arc::new(writer.into()));
        Ok(())
    }

    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writer(name)?.lock().append(offset, bytes)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.writer(name)?.lock().sync()
    }

    fn resize(&self, name: &str, len: u64) -> io::Result<()> {
        let resize = || filler::resize(&self.root.join(name), len);
        // Not tried again, since a server that is full would only refuse again.
        if self.is_local() { resize() } else { resize().map_err(|error| remote::full_if_reported(&self.root, error)) }
    }

    fn close(&self, name: &str) {
        let closed = self.writers.lock().remove(name);
        drop(closed);
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.change(|| sync_directory(&self.root.join(folder)))
    }

    /// The kernel answers for a FUSE filesystem that has no such call, and answers that it worked.
    fn syncs_folders(&self) -> bool {
        self.is_local()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let (source, target) = (self.root.join(from), self.root.join(to));
        self.readers.close(to);
        let mut attempts = 0;
        let renamed = self.change(|| {
            attempts += 1;
            match fs::rename(&source, &target) {
                // An earlier attempt was carried out, and only its answer was lost.
                Err(error) if error.kind() == ErrorKind::NotFound && attempts > 1 => target.metadata().map(drop),
                renamed => renamed,
            }
        });
        self.readers.close(to);
        renamed?;
        let moved = self.writers.lock().remove(from);
        if let Some(writer) = moved {
            writer.lock().renamed_to(target);
            self.keep_writer(to, writer);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.readers.close(name);
        self.close(name);
        let path = self.root.join(name);
        let removed = self.look(|| match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => fs::remove_dir(&path),
            removed => removed,
        });
        match removed {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.look(|| match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == ErrorKind::NotFound && !folder.is_empty() => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        })
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(self.look(|| fs::metadata(self.root.join(name)))?.len())
    }

    fn space(&self) -> io::Result<Space> {
        let stat = self.look(|| sys::statfs(&self.root))?;
        let kind = stat.f_type as u32;
        self.kind.store(kind, Ordering::Relaxed);
        let unit = if stat.f_frsize > 0 { stat.f_frsize } else { stat.f_bsize } as u64;
        // A filesystem that reports no size at all has no limit that can be known in advance.
        let (free, total) = match stat.f_blocks {
            0 => (1 << 50, 1 << 50),
            blocks => (stat.f_bavail.saturating_mul(unit).min(1 << 50), blocks.saturating_mul(unit).min(1 << 50)),
        };
        // btrfs has no limit on inodes, and reports none.
        let inodes = (stat.f_files > 0).then_some(Inodes { free: stat.f_ffree, total: stat.f_files });
        let device = self.look(|| self.space_id.of(&self.root, kind))?;
        Ok(Space { free, total, inodes, device, local: LOCAL.contains(&kind) })
    }

    fn assign_space_id(&self, id: u64) {
        self.space_id.assign(id);
    }

    /// ext4 still answers `stat` after it has shut down, but opens no file.
    fn check_readable(&self, name: &str) -> io::Result<()> {
        if self.is_local() {
            File::open(self.root.join(name))?;
        }
        Ok(())
    }

    /// A local filesystem that has shut down or turned read-only still answers `stat`, but not this.
    fn check_writable(&self, name: &str) -> io::Result<()> {
        if self.is_local() {
            File::options().write(true).open(self.root.join(name))?;
        }
        Ok(())
    }

    fn forget(&self, name: &str) {
        self.readers.close(name);
        if let Ok(file) = File::open(self.root.join(name)) {
            sys::advise(&file, rustix::fs::Advice::DontNeed);
            if !self.is_local() {
                // FUSE takes a read that ended early for the end of the file, and remembers that size.
                let (flags, wanted) = (AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC, StatxFlags::SIZE);
                rustix::fs::statx(&file, "", flags, wanted).tolerate("asking a server for a file's size");
            }
        }
    }

    fn let_go(&self) {
        self.readers.stop_keeping();
        let closed = std::mem::take(&mut *self.writers.lock());
        drop(closed);
        self.lock(Lock::Released);
    }

    fn take_back(&self) {
        self.readers.resume_keeping();
    }

    fn lock(&self, lock: Lock) -> bool {
        let mut held = self.lock.lock();
        if let Some(file) = held.take() {
            // A child between fork and exec shares the descriptor, so closing is not enough.
            file.unlock().tolerate(format_args!("unlocking {:?}", self.root));
        }
        if lock == Lock::Released {
            return true;
        }
        let Some(file) = File::open(&self.root).tolerate(format_args!("opening {:?} to lock it", self.root)) else {
            return true;
        };
        match if lock == Lock::Shared { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => *held = Some(file),
            Err(TryLockError::WouldBlock) => return false,
            Err(TryLockError::Error(error)) => log::debug!("{:?} takes no lock: {error}", self.root),
        }
        true
    }
}
