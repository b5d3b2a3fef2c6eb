//! One method for each FUSE request. Locks are left to the kernel, and so is `copy_file_range`.

use super::convert::{CACHE_LIFE, attr, attr_life, caller, errno, file_type, time};
use super::direct::DirectWrites;
use super::kernel::Kernel;
use super::open_files::OpenFiles;
use super::privileges::{SetAttributes, check_xattr_removal};
use crate::base::error::Result;
use crate::base::waiting;
use crate::base::workers::Workers;
use crate::fs::{
    Allocation, Fs, Ino, Inode, Listed, NAME_MAX, NewFile, Reading, Renaming, SetIdLoss, Size, Update, Whiteout,
    Writing, XattrMode,
};
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

/// Inode numbers are never reused, so one generation serves for good.
const GENERATION: Generation = Generation(1);
const BLOCK: u64 = 4096;
/// The page cache stays valid across opens, and closing has nothing to flush.
const OPEN_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub(super) struct Adapter {
    fs: Arc<Fs>,
    /// Requests that wait for a disk go to these, apart, so that no kind can starve another.
    readers: Arc<Workers>,
    writers: Arc<Workers>,
    seekers: Arc<Workers>,
    finders: Arc<Workers>,
    /// Set once the mount exists.
    pub kernel: Arc<OnceLock<Kernel>>,
    open_files: Arc<OpenFiles>,
    direct_writes: Arc<DirectWrites>,
    flags: Arc<super::Flags>,
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

fn empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

fn commit_if<T>(fs: &Fs, wanted: bool, value: T) -> Result<T> {
    if wanted { fs.sync().map(|()| value) } else { Ok(value) }
}

/// How many direct and read-ahead requests may be in flight. Without root, the kernel has a limit of its own.
fn background_slots() -> u16 {
    const WANTED: u16 = 128;
    let limit = std::fs::read_to_string("/sys/module/fuse/parameters/max_user_bgreq").unwrap_or_default();
    limit.trim().parse().unwrap_or(WANTED).clamp(1, WANTED)
}

fn open_handle(fs: &Fs, open_files: &OpenFiles, ino: Ino, flags: i32) -> FileHandle {
    open_files.open(ino, flags);
    FileHandle(fs.open_file(ino, flags & libc::O_ACCMODE == libc::O_RDWR))
}

fn created(fs: &Fs, open_files: &OpenFiles, reply: ReplyCreate, flags: i32, outcome: Result<(Ino, Inode)>) {
    match outcome {
        Ok((ino, inode)) => {
            let handle = open_handle(fs, open_files, ino, flags);
            reply.created(&attr_life(&inode), &attr(ino, &inode), GENERATION, handle, OPEN_FLAGS)
        }
        Err(error) => reply.error(errno(error)),
    }
}

fn entry(reply: ReplyEntry, outcome: Result<(Ino, Inode)>) {
    match outcome {
        Ok((ino, inode)) => reply.entry_with_ttls(&attr_life(&inode), &CACHE_LIFE, &attr(ino, &inode), GENERATION),
        Err(error) => reply.error(errno(error)),
    }
}

fn attributes(reply: ReplyAttr, ino: Ino, outcome: Result<Inode>) {
    match outcome {
        Ok(inode) => reply.attr(&attr_life(&inode), &attr(ino, &inode)),
        Err(error) => reply.error(errno(error)),
    }
}

fn data(reply: ReplyData, outcome: Result<impl std::ops::Deref<Target = [u8]>>) {
    match outcome {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

/// Only direct I/O names a lock owner. `O_DIRECT` does not tell: a file that has it can be mapped,
/// and a loop device does direct I/O on one that lacks it.
fn bypasses_cache(lock_owner: Option<LockOwner>) -> bool {
    lock_owner.is_some()
}

fn xattr(reply: ReplyXattr, size: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

/// Names that were accepted are sent even if an error follows, since they may carry holds. The next
/// request then meets the error.
fn list(fs: &Fs, ino: Ino, offset: u64, inodes: bool, mut accept: impl FnMut(Listed<'_>) -> bool) -> Result<()> {
    let mut has_added = false;
    let listed = fs.list(ino, offset, inodes, |name| {
        let accepted = accept(name);
        has_added |= accepted;
        accepted
    });
    if has_added { Ok(()) } else { listed }
}

fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile {
    NewFile { mode, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

impl Adapter {
    pub(super) fn new(fs: Arc<Fs>, options: &super::Options) -> Self {
        let (kernel, open_files) = (Arc::default(), Arc::default());
        Self {
            flags: Arc::clone(&options.flags),
            readers: Workers::new("reader", 96),
            writers: Workers::new("writer", 32),
            finders: Workers::new("finder", 32),
            seekers: Workers::new("seeker", 4),
            direct_writes: DirectWrites::new(Arc::clone(&kernel), Arc::clone(&open_files), background_slots()),
            kernel,
            open_files,
            fs,
        }
    }

    /// Answers a request here if that takes no waiting, and otherwise on one of `workers`.
    fn serve<T>(
        &self,
        workers: &Arc<Workers>,
        operation: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Fs, Result<T>) + Send + 'static,
    ) {
        match waiting::attempt(|| operation(&self.fs)) {
            Some(outcome) => reply(&self.fs, outcome),
            None => {
                let fs = Arc::clone(&self.fs);
                workers.run(move || reply(&fs, operation(&fs)));
            }
        }
    }

    fn look<T>(
        &self,
        look: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        self.serve(&self.finders, look, |_, outcome| reply(outcome));
    }

    fn change<T>(
        &self,
        change: impl Fn(&Fs) -> Result<T> + Send + 'static,
        reply: impl FnOnce(Result<T>) + Send + 'static,
    ) {
        self.serve(&self.writers, change, |_, outcome| reply(outcome));
    }

    /// Like [`Adapter::look`], for a reply that is filled bit by bit. `fill` must not fail once it
    /// has added anything.
    fn fill<R: Send + 'static>(
        &self,
        mut reply: R,
        fill: impl Fn(&Fs, &mut R) -> Result<()> + Send + 'static,
        send: fn(R, Result<()>),
    ) {
        match waiting::attempt(|| fill(&self.fs, &mut reply)) {
            Some(outcome) => send(reply, outcome),
            None => {
                let fs = Arc::clone(&self.fs);
                self.finders.run(move || {
                    let outcome = fill(&fs, &mut reply);
                    send(reply, outcome);
                });
            }
        }
    }

    fn waiting(&self, work: impl FnOnce(&Fs) + Send + 'static) {
        let fs = Arc::clone(&self.fs);
        self.writers.run(move || work(&fs));
    }

    /// A change to the names in a directory. The kernel leaves `dirsync` to the filesystem.
    fn rebind<T>(
        &self,
        name: &OsStr,
        change: impl Fn(&Fs, &[u8]) -> Result<T> + Send + 'static,
        reply: impl FnOnce(&Fs, Result<T>) + Send + 'static,
    ) {
        let name = name.to_owned();
        if self.flags.syncs_names() {
            self.waiting(move |fs| reply(fs, change(fs, name.as_bytes()).and_then(|value| commit_if(fs, true, value))));
        } else {
            self.serve(&self.writers, move |fs| change(fs, name.as_bytes()), reply);
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, file: NewFile, reply: ReplyEntry) {
        self.rebind(name, move |fs, name| fs.make(ino(parent), Some(name), &file), |_, made| entry(reply, made));
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        // No writeback cache: with it the kernel would own sizes and times, and ENOSPC would come late.
        let wanted = InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(background_slots());
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        self.look(move |fs| fs.lookup(ino(parent), name.as_bytes()), |found| entry(reply, found));
    }

    fn forget(&self, _: &Request, number: INodeNo, count: u64) {
        // What cannot be removed without waiting is left to the background.
        waiting::attempt(|| {
            self.fs.forget(ino(number), count);
            Ok(())
        });
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.look(move |fs| fs.attributes(ino(number)), move |inode| attributes(reply, ino(number), inode));
    }

    fn setattr(
        &self,
        request: &Request,
        number: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_flag: bool,
        reply: ReplyAttr,
    ) {
        let update = Update { mode, uid, gid, size, atime: atime.map(time), mtime: mtime.map(time), set_id_loss: None };
        let request = SetAttributes { ino: ino(number), caller: caller(request), update, kill_flag };
        let open_files = Arc::clone(&self.open_files);
        self.change(move |fs| request.apply(fs, &open_files), move |inode| attributes(reply, ino(number), inode));
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        self.look(move |fs| Ok(fs.attributes(ino(number))?.target), |target| data(reply, target));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, NewFile { device, ..new_file(mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(parent, name, new_file(libc::S_IFDIR | mode & 0o7777, umask, owner), reply);
    }

    fn symlink(&self, _: &Request, parent: INodeNo, name: &OsStr, target: &Path, owner: Owner, reply: ReplyEntry) {
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(parent, name, NewFile { target, ..new_file(libc::S_IFLNK | 0o777, 0, owner) }, reply);
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let file = new_file(libc::S_IFREG | mode & 0o7777, umask, owner);
        let open_files = Arc::clone(&self.open_files);
        self.rebind(
            name,
            move |fs, name| fs.make(ino(parent), Some(name), &file),
            move |fs, made| created(fs, &open_files, reply, flags, made),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let file = new_file(libc::S_IFREG | mode & 0o7777, umask, owner);
        let open_files = Arc::clone(&self.open_files);
        let make = move |fs: &Fs| fs.make(ino(parent), None, &file);
        self.serve(&self.writers, make, move |fs, made| created(fs, &open_files, reply, flags, made));
    }

    fn link(&self, _: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = move |fs: &Fs, name: &[u8]| Ok((ino(number), fs.link(ino(number), ino(parent), name)?));
        self.rebind(name, link, |_, linked| entry(reply, linked));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.rebind(name, move |fs, name| fs.remove(ino(parent), name, false), |_, done| empty(reply, done));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.rebind(name, move |fs, name| fs.remove(ino(parent), name, true), |_, done| empty(reply, done));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Renaming::Replace,
            libc::RENAME_NOREPLACE => Renaming::NoReplace,
            libc::RENAME_EXCHANGE => Renaming::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = whiteout_owner.map(|Owner { uid, gid }| Whiteout { uid, gid });
        let new_name = new_name.to_owned();
        let rename = move |fs: &Fs, name: &[u8]| {
            fs.rename_leaving((ino(parent), name), (ino(new_parent), new_name.as_bytes()), how, whiteout)
        };
        self.rebind(name, rename, |_, done| empty(reply, done));
    }

    fn open(&self, _: &Request, number: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(open_handle(&self.fs, &self.open_files, ino(number), flags.0), OPEN_FLAGS);
    }

    fn release(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        flags: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.open_files.close(ino(number), flags.0);
        self.fs.close_file(ino(number), handle.0);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if !bypasses_cache(lock_owner) {
            self.open_files.note_cached(ino(number), offset..offset + u64::from(size));
        }
        let (direct, note_access) =
            (flags.0 & libc::O_DIRECT != 0, self.flags.notes_access() && flags.0 & libc::O_NOATIME == 0);
        let reading = Reading { ino: ino(number), handle: handle.0, offset, len: size.into(), direct, note_access };
        match waiting::attempt(|| self.fs.start_read(reading)) {
            Some(Ok(started)) if !started.would_wait() => data(reply, self.fs.finish_read(started)),
            Some(Err(error)) => reply.error(errno(error)),
            started => {
                let fs = Arc::clone(&self.fs);
                self.readers.run(move || {
                    let started = started.unwrap_or_else(|| fs.start_read(reading));
                    data(reply, started.and_then(|started| fs.finish_read(started)));
                });
            }
        }
    }

    fn write(
        &self,
        request: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        flags: WriteFlags,
        opened: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let how = Writing {
            from_mapping: flags.contains(WriteFlags::FUSE_WRITE_CACHE),
            set_id_loss: flags
                .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
                .then(|| SetIdLoss::UnprivilegedModification(caller(request))),
        };
        let direct_writes = bypasses_cache(lock_owner).then(|| Arc::clone(&self.direct_writes));
        if direct_writes.is_none() {
            self.open_files.note_cached(ino(number), offset..offset + bytes.len() as u64);
        }
        let answer = move |outcome: Result<usize>| match (outcome, direct_writes) {
            (Ok(len), Some(direct_writes)) => direct_writes.answer(ino(number), offset..offset + len as u64, reply),
            (Ok(len), None) => reply.written(len as u32),
            (Err(error), _) => reply.error(errno(error)),
        };
        // No `fsync` follows an asynchronous direct write; these flags are all that asks for one.
        let sync = opened.0 & libc::O_DIRECT != 0 && opened.0 & libc::O_DSYNC != 0;
        if !sync && let Some(outcome) = waiting::attempt(|| self.fs.write(ino(number), offset, bytes, how)) {
            return answer(outcome);
        }
        // The request's buffer is reused as soon as this returns.
        let bytes = bytes.to_vec();
        self.waiting(move |fs| {
            answer(fs.write(ino(number), offset, &bytes, how).and_then(|len| commit_if(fs, sync, len)))
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.waiting(|fs| empty(reply, fs.sync()));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.waiting(|fs| empty(reply, fs.sync()));
    }

    fn readdir(&self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let fill = move |fs: &Fs, reply: &mut ReplyDirectory| {
            list(fs, ino(number), offset, false, |name| {
                let kind = file_type(name.link.mode());
                !reply.add(INodeNo(name.link.ino.0), name.position, kind, OsStr::from_bytes(name.name))
            })
        };
        self.fill(reply, fill, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readdirplus(&self, _: &Request, number: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let fill = move |fs: &Fs, reply: &mut ReplyDirectoryPlus| {
            list(fs, ino(number), offset, true, |name| {
                let Some(inode) = name.inode else { return false };
                let (ino, text) = (name.link.ino, OsStr::from_bytes(name.name));
                !reply.add(INodeNo(ino.0), name.position, text, &attr_life(inode), &attr(ino, inode), GENERATION)
            })
        };
        self.fill(reply, fill, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        self.look(Fs::usage, |usage| match usage {
            Ok(usage) => {
                let (blocks, free) = (usage.used.div_ceil(BLOCK) + usage.free / BLOCK, usage.free / BLOCK);
                let (inodes, free_inodes) = (usage.inodes + usage.free_inodes, usage.free_inodes);
                reply.statfs(blocks, free, free, inodes, free_inodes, BLOCK as u32, NAME_MAX as u32, BLOCK as u32);
            }
            Err(error) => reply.error(errno(error)),
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        number: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, value, caller) = (name.to_owned(), value.to_vec(), caller(request));
        let keeps_set_gid = move |inode: &Inode| caller.keeps_set_gid(inode);
        let set = move |fs: &Fs| fs.set_xattr(ino(number), name.as_bytes(), Some(&value), mode, keeps_set_gid);
        self.change(set, |done| empty(reply, done));
    }

    fn removexattr(&self, request: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (name, caller) = (name.to_owned(), caller(request));
        let remove = move |fs: &Fs| {
            check_xattr_removal(fs, ino(number), name.as_bytes(), caller)?;
            fs.set_xattr(ino(number), name.as_bytes(), None, XattrMode::Replace, |_| true)
        };
        self.change(remove, |done| empty(reply, done));
    }

    fn getxattr(&self, _: &Request, number: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.look(move |fs| fs.xattr(ino(number), name.as_bytes()), move |value| xattr(reply, size, value));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, size: u32, reply: ReplyXattr) {
        let is_root = request.uid() == Some(0);
        let visible = move |name: &Vec<u8>| is_root || !name.starts_with(b"trusted.");
        let joined = move |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        self.look(move |fs| fs.xattr_names(ino(number)), move |names| xattr(reply, size, names.map(joined)));
    }

    fn fallocate(
        &self,
        request: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let size = if mode & libc::FALLOC_FL_KEEP_SIZE == 0 { Size::Extend } else { Size::Keep };
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve(size),
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero(size),
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let caller = caller(request);
        self.waiting(move |fs| {
            let prepared = fs.prepare_modification(ino(number), caller);
            empty(reply, prepared.and_then(|()| fs.allocate(ino(number), offset, len, how)))
        });
    }

    fn lseek(&self, _: &Request, number: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let (fs, kernel) = (Arc::clone(&self.fs), Arc::clone(&self.kernel));
        self.seekers.run(move || {
            match super::seek::seek(&fs, kernel.get(), ino(number), offset, whence == libc::SEEK_DATA) {
                Ok(found) => reply.offset(found as i64),
                Err(error) => reply.error(errno(error)),
            }
        });
    }
}
