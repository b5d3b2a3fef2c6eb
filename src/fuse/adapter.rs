//! One method for each FUSE request. Locks are left to the kernel, and so is `copy_file_range`.

use super::convert::{attr, attr_life, begin, caller, errno, file_type, time};
use super::direct::DirectWrites;
use super::dispatch::Dispatcher;
use super::kernel::Kernel;
use super::open_files::OpenFiles;
use super::privileges::{SetAttributes, check_xattr_removal};
use super::replies::{GENERATION, attributes, data, empty, entry, xattr};
use super::seek::seek;
use crate::base::error::{Result, Tolerate};
use crate::base::waiting;
use crate::fs::{
    Allocation, Detail, Found, Fs, Ino, Inode, Listed, Mapping, NAME_MAX, NewFile, Place, Reading, Removal, Renaming,
    Seek, SetIdLoss, Size, Update, Whiteout, Writing, XattrMode,
};
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags,
    Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

const BLOCK: u64 = 4096;
/// The page cache stays valid across opens, and closing has nothing to flush.
const OPEN_FLAGS: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);

pub(super) struct Adapter {
    fs: Arc<Fs>,
    dispatcher: Dispatcher,
    /// Set once the mount exists.
    pub kernel: Arc<OnceLock<Kernel>>,
    open_files: Arc<OpenFiles>,
    direct_writes: Arc<DirectWrites>,
    flags: Arc<super::Flags>,
}

fn ino(number: INodeNo) -> Ino {
    Ino(number.0)
}

/// How many direct and read-ahead requests may be in flight. Without root, the kernel has a limit of its own.
fn background_slots() -> u16 {
    const WANTED: u16 = 128;
    let limit = std::fs::read_to_string("/sys/module/fuse/parameters/max_user_bgreq").unwrap_or_default();
    limit.trim().parse().unwrap_or(WANTED).clamp(1, WANTED)
}

fn open_handle(fs: &Fs, open_files: &OpenFiles, ino: Ino, flags: i32) -> FileHandle {
    open_files.open(ino, flags);
    let mapping = if flags & libc::O_ACCMODE == libc::O_RDWR { Mapping::Possible } else { Mapping::Impossible };
    FileHandle(fs.open_file(ino, mapping))
}

fn created(fs: &Fs, open_files: &OpenFiles, reply: ReplyCreate, flags: i32, outcome: Result<Found>) {
    match outcome {
        Ok(Found { ino, inode }) => {
            let handle = open_handle(fs, open_files, ino, flags);
            reply.created(&attr_life(&inode), &attr(ino, &inode), GENERATION, handle, OPEN_FLAGS)
        }
        Err(error) => reply.error(errno(error)),
    }
}

/// Only direct I/O names a lock owner. `O_DIRECT` does not tell: a file that has it can be mapped,
/// and a loop device does direct I/O on one that lacks it.
fn bypasses_cache(lock_owner: Option<LockOwner>) -> bool {
    lock_owner.is_some()
}

/// Names that were accepted are sent even if an error follows, since their lookups may have been
/// counted. The next request then meets the error.
fn list(fs: &Fs, ino: Ino, offset: u64, detail: Detail, mut accept: impl FnMut(Listed<'_>) -> bool) -> Result<()> {
    let mut has_added = false;
    let listed = fs.lister.list(ino, offset, detail, |name| {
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
            dispatcher: Dispatcher::new(&fs),
            direct_writes: DirectWrites::new(Arc::clone(&kernel), Arc::clone(&open_files), background_slots()),
            kernel,
            open_files,
            fs,
        }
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
            self.dispatcher
                .waiting(move |fs| reply(fs, change(fs, name.as_bytes()).and_then(|value| fs.sync().map(|()| value))));
        } else {
            self.dispatcher.change(move |fs| change(fs, name.as_bytes()), reply);
        }
    }

    fn make(&self, parent: INodeNo, name: &OsStr, file: NewFile, reply: ReplyEntry) {
        self.rebind(name, move |fs, name| fs.names.make(ino(parent), Some(name), &file), |_, made| entry(reply, made));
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
        if let Err(lacking) = config.add_capabilities(wanted & config.capabilities()) {
            log::warn!("the kernel refuses the FUSE capabilities {lacking:?}");
        }
        config.set_max_write(1 << 20).tolerate("the nearest limit on a write");
        config.set_max_background(background_slots()).tolerate("the nearest limit on background requests");
        Ok(())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = begin(request, "lookup", parent);
        let name = name.to_owned();
        self.dispatcher.look(move |fs| fs.names.lookup(ino(parent), name.as_bytes()), |found| entry(reply, found));
    }

    fn forget(&self, request: &Request, number: INodeNo, count: u64) {
        let _request = begin(request, "forget", number);
        // What cannot be removed without waiting is left to the background.
        waiting::attempt(|| {
            self.fs.forget(ino(number), count);
            Ok(())
        });
    }

    fn getattr(&self, request: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _request = begin(request, "getattr", number);
        self.dispatcher
            .look(move |fs| fs.attributes.get(ino(number)), move |inode| attributes(reply, ino(number), inode));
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
        let _request = begin(request, "setattr", number);
        let update = Update { mode, uid, gid, size, atime: atime.map(time), mtime: mtime.map(time), set_id_loss: None };
        let update = SetAttributes { ino: ino(number), caller: caller(request), update, kill_flag };
        let open_files = Arc::clone(&self.open_files);
        self.dispatcher
            .change(move |fs| update.apply(fs, &open_files), move |_, inode| attributes(reply, ino(number), inode));
    }

    fn readlink(&self, request: &Request, number: INodeNo, reply: ReplyData) {
        let _request = begin(request, "readlink", number);
        self.dispatcher.look(move |fs| Ok(fs.attributes.get(ino(number))?.target), |target| data(reply, target));
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = begin(request, "mknod", parent);
        self.make(parent, name, NewFile { device, ..new_file(mode, umask, owner) }, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = begin(request, "mkdir", parent);
        self.make(parent, name, new_file(libc::S_IFDIR | mode & 0o7777, umask, owner), reply);
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _request = begin(request, "symlink", parent);
        let target = target.as_os_str().as_bytes().to_vec();
        self.make(parent, name, NewFile { target, ..new_file(libc::S_IFLNK | 0o777, 0, owner) }, reply);
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _request = begin(request, "create", parent);
        let file = new_file(libc::S_IFREG | mode & 0o7777, umask, owner);
        let open_files = Arc::clone(&self.open_files);
        self.rebind(
            name,
            move |fs, name| fs.names.make(ino(parent), Some(name), &file),
            move |fs, made| created(fs, &open_files, reply, flags, made),
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _request = begin(request, "tmpfile", parent);
        let file = new_file(libc::S_IFREG | mode & 0o7777, umask, owner);
        let open_files = Arc::clone(&self.open_files);
        let make = move |fs: &Fs| fs.names.make(ino(parent), None, &file);
        self.dispatcher.change(make, move |fs, made| created(fs, &open_files, reply, flags, made));
    }

    fn link(&self, request: &Request, number: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _request = begin(request, "link", number);
        let link = move |fs: &Fs, name: &[u8]| fs.names.link(ino(number), ino(parent), name);
        self.rebind(name, link, |_, linked| entry(reply, linked));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = begin(request, "unlink", parent);
        self.rebind(
            name,
            move |fs, name| fs.names.remove(ino(parent), name, Removal::Unlink),
            |_, done| empty(reply, done),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = begin(request, "rmdir", parent);
        self.rebind(
            name,
            move |fs, name| fs.names.remove(ino(parent), name, Removal::Rmdir),
            |_, done| empty(reply, done),
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout_owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _request = begin(request, "rename", parent);
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Renaming::Replace,
            libc::RENAME_NOREPLACE => Renaming::NoReplace,
            libc::RENAME_EXCHANGE => Renaming::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let whiteout = whiteout_owner.map(|Owner { uid, gid }| Whiteout { uid, gid });
        let new_name = new_name.to_owned();
        let rename = move |fs: &Fs, name: &[u8]| {
            let to = Place { parent: ino(new_parent), name: new_name.as_bytes() };
            fs.names.rename(Place { parent: ino(parent), name }, to, how, whiteout)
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
        request: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        lock_owner: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _request = begin(request, "read", number);
        if !bypasses_cache(lock_owner) {
            self.open_files.note_cached(ino(number), offset..offset + u64::from(size));
        }
        let (direct, note_access) =
            (flags.0 & libc::O_DIRECT != 0, self.flags.notes_access() && flags.0 & libc::O_NOATIME == 0);
        let reading = Reading { ino: ino(number), handle: handle.0, offset, len: size.into(), direct, note_access };
        self.dispatcher.read(reading, |bytes| data(reply, bytes));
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
        let _request = begin(request, "write", number);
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
        if !sync && let Some(outcome) = waiting::attempt(|| self.fs.writer.write(ino(number), offset, bytes, how)) {
            return answer(outcome);
        }
        // The request's buffer is reused as soon as this returns.
        let bytes = bytes.to_vec();
        self.dispatcher.waiting(move |fs| {
            answer(
                fs.writer
                    .write(ino(number), offset, &bytes, how)
                    .and_then(|len| if sync { fs.sync().map(|()| len) } else { Ok(len) }),
            )
        });
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn fsync(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _request = begin(request, "fsync", number);
        self.dispatcher.waiting(|fs| empty(reply, fs.sync()));
    }

    fn fsyncdir(&self, request: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _request = begin(request, "fsyncdir", number);
        self.dispatcher.waiting(|fs| empty(reply, fs.sync()));
    }

    fn readdir(&self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let _request = begin(request, "readdir", number);
        let fill = move |fs: &Fs, reply: &mut ReplyDirectory| {
            list(fs, ino(number), offset, Detail::Names, |name| {
                let kind = file_type(name.link.mode());
                !reply.add(INodeNo(name.link.ino.0), name.position, kind, OsStr::from_bytes(name.name))
            })
        };
        self.dispatcher.fill(reply, fill, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn readdirplus(&self, request: &Request, number: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus) {
        let _request = begin(request, "readdirplus", number);
        let fill = move |fs: &Fs, reply: &mut ReplyDirectoryPlus| {
            list(fs, ino(number), offset, Detail::Inodes, |name| {
                let Some(inode) = name.inode else { return false };
                let (ino, text) = (name.link.ino, OsStr::from_bytes(name.name));
                !reply.add(INodeNo(ino.0), name.position, text, &attr_life(inode), &attr(ino, inode), GENERATION)
            })
        };
        self.dispatcher.fill(reply, fill, |reply, listed| match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn statfs(&self, request: &Request, number: INodeNo, reply: ReplyStatfs) {
        let _request = begin(request, "statfs", number);
        self.dispatcher.look(Fs::usage, |usage| match usage {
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
        let _request = begin(request, "setxattr", number);
        let mode = match flags {
            0 => XattrMode::Any,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        let (name, value, caller) = (name.to_owned(), value.to_vec(), caller(request));
        let keeps_set_gid = move |inode: &Inode| caller.keeps_set_gid(inode);
        let set = move |fs: &Fs| fs.xattrs.set(ino(number), name.as_bytes(), Some(&value), mode, keeps_set_gid);
        self.dispatcher.change(set, |_, done| empty(reply, done));
    }

    fn removexattr(&self, request: &Request, number: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _request = begin(request, "removexattr", number);
        let (name, caller) = (name.to_owned(), caller(request));
        let remove = move |fs: &Fs| {
            check_xattr_removal(fs, ino(number), name.as_bytes(), caller)?;
            fs.xattrs.set(ino(number), name.as_bytes(), None, XattrMode::Replace, |_| true)
        };
        self.dispatcher.change(remove, |_, done| empty(reply, done));
    }

    fn getxattr(&self, request: &Request, number: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _request = begin(request, "getxattr", number);
        let name = name.to_owned();
        self.dispatcher
            .look(move |fs| fs.xattrs.get(ino(number), name.as_bytes()), move |value| xattr(reply, size, value));
    }

    fn listxattr(&self, request: &Request, number: INodeNo, size: u32, reply: ReplyXattr) {
        let _request = begin(request, "listxattr", number);
        let is_root = request.uid() == Some(0);
        let visible = move |name: &Vec<u8>| is_root || !name.starts_with(b"trusted.");
        let joined = move |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        self.dispatcher
            .look(move |fs| fs.xattrs.names(ino(number)), move |names| xattr(reply, size, names.map(joined)));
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
        let _request = begin(request, "fallocate", number);
        let size = if mode & libc::FALLOC_FL_KEEP_SIZE == 0 { Size::Extend } else { Size::Keep };
        let how = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Allocation::Reserve(size),
            libc::FALLOC_FL_ZERO_RANGE => Allocation::Zero(size),
            libc::FALLOC_FL_PUNCH_HOLE => Allocation::Punch,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        let caller = caller(request);
        self.dispatcher.waiting(move |fs| {
            let prepared = fs.attributes.prepare_modification(ino(number), caller);
            empty(reply, prepared.and_then(|()| fs.allocator.allocate(ino(number), offset, len, how)))
        });
    }

    fn lseek(&self, request: &Request, number: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let _request = begin(request, "lseek", number);
        let Ok(offset) = u64::try_from(offset) else { return reply.error(Errno::ENXIO) };
        let target = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let kernel = Arc::clone(&self.kernel);
        self.dispatcher.seeking(move |fs| match seek(fs, kernel.get(), ino(number), offset, target) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        });
    }
}
