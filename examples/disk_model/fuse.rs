//! Turns FUSE requests into work for a [`Disk`]. Links, xattrs, owners and times are not modelled.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use crate::disk::{Disk, Effect, Fault, State};

/// How long the kernel may cache names and attributes. It never caches data.
const TTL: Duration = Duration::from_secs(1);
/// Without the last flag the kernel would queue a file's writes where the model cannot see them.
const UNCACHED: FopenFlags =
    FopenFlags::FOPEN_DIRECT_IO.union(FopenFlags::FOPEN_NOFLUSH).union(FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES);

/// A closure that sends a request's outcome. fuser's reply types share no trait with `error` in it.
macro_rules! answer {
    ($reply:ident, $value:pat => $success:expr) => {
        move |outcome: io::Result<_>| match outcome {
            Ok($value) => $success,
            Err(error) => $reply.error(error.into()),
        }
    };
}

pub struct Adapter(pub Arc<Disk>);

impl Adapter {
    fn remove(&self, parent: INodeNo, name: &OsStr, remove: fn(&Path) -> io::Result<()>, reply: ReplyEmpty) {
        let work = |disk: &mut State| {
            let path = disk.tree.child(parent, name)?;
            remove(&path)?;
            disk.tree.forget(&path);
            disk.mechanics.touch(parent);
            Ok(())
        };
        self.0.serve(Effect::Changes, work, answer!(reply, () => reply.ok()));
    }

    /// Only takes the time: nothing here needs the backing directory to outlive a power cut.
    fn sync(&self, node: INodeNo, reply: ReplyEmpty) {
        let work = |disk: &mut State| {
            disk.mechanics.sync(node);
            Ok(())
        };
        self.0.serve(Effect::Changes, work, answer!(reply, () => reply.ok()));
    }
}

fn entry(reply: ReplyEntry) -> impl FnOnce(io::Result<FileAttr>) {
    answer!(reply, attributes => reply.entry(&TTL, &attributes, Generation(0)))
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Lets a loop device keep a queue, as it would on a real disk.
        config
            .add_capabilities(InitFlags::FUSE_ASYNC_DIO)
            .map_err(|_| io::Error::other("the kernel lacks FUSE_ASYNC_DIO"))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let work = |disk: &mut State| disk.tree.look_up(disk.tree.child(parent, name)?);
        self.0.serve(Effect::Looks, work, entry(reply));
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let work = |disk: &mut State| disk.tree.attributes(node);
        self.0.serve(Effect::Looks, work, answer!(reply, found => reply.attr(&TTL, &found)));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let work = |disk: &mut State| {
            let path = disk.tree.path(node)?;
            if let Some(size) = size {
                File::options().write(true).open(path)?.set_len(size)?;
            }
            if let Some(mode) = mode {
                fs::set_permissions(path, Permissions::from_mode(mode))?;
            }
            disk.mechanics.touch(node);
            disk.tree.attributes(node)
        };
        self.0.serve(Effect::Changes, work, answer!(reply, now => reply.attr(&TTL, &now)));
    }

    fn mkdir(&self, _: &Request, parent: INodeNo, name: &OsStr, mode: u32, _umask: u32, _: Owner, reply: ReplyEntry) {
        let work = |disk: &mut State| {
            let path = disk.tree.child(parent, name)?;
            DirBuilder::new().mode(mode).create(&path)?;
            disk.mechanics.touch(parent);
            disk.tree.look_up(path)
        };
        self.0.serve(Effect::Grows, work, entry(reply));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, |path| fs::remove_file(path), reply);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(parent, name, |path| fs::remove_dir(path), reply);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !flags.is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let work = |disk: &mut State| {
            let from = disk.tree.child(parent, name)?;
            let to = disk.tree.child(new_parent, new_name)?;
            disk.mechanics.touch(parent);
            disk.mechanics.touch(new_parent);
            disk.tree.rename(&from, &to)
        };
        self.0.serve(Effect::Changes, work, answer!(reply, () => reply.ok()));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let work = |disk: &mut State| {
            let path = disk.tree.child(parent, name)?;
            let (attributes, handle) = disk.tree.open(path, flags | libc::O_CREAT, mode)?;
            disk.mechanics.touch(parent);
            disk.mechanics.touch(attributes.ino);
            Ok((attributes, handle))
        };
        let answer = answer!(reply, (new, handle) => reply.created(&TTL, &new, Generation(0), handle, UNCACHED));
        self.0.serve(Effect::Grows, work, answer);
    }

    fn open(&self, _: &Request, node: INodeNo, flags: OpenFlags, _kill_suid_gid: bool, reply: ReplyOpen) {
        let effect = match flags.0 & libc::O_ACCMODE {
            libc::O_RDONLY => Effect::Looks,
            _ => Effect::Changes,
        };
        let work = |disk: &mut State| disk.tree.open(disk.tree.path(node)?.into(), flags.0, 0);
        self.0.serve(effect, work, answer!(reply, (_, handle) => reply.opened(handle, UNCACHED)));
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let work = |disk: &mut State| {
            let mut bytes = vec![0; size as usize];
            let length = disk.tree.file(handle)?.read_at(&mut bytes, offset)?;
            bytes.truncate(length);
            disk.mechanics.read(node, offset, length as u64);
            Ok(bytes)
        };
        self.0.serve(Effect::Looks, work, answer!(reply, bytes => reply.data(&bytes)));
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let work = |disk: &mut State| {
            disk.tree.file(handle)?.write_all_at(bytes, offset)?;
            disk.mechanics.write(node, offset, bytes.len() as u64);
            Ok(bytes.len() as u32)
        };
        self.0.serve(Effect::Grows, work, answer!(reply, length => reply.written(length)));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.0.tidy(|tree| tree.close(handle));
        reply.ok();
    }

    fn fsync(&self, _: &Request, node: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        self.sync(node, reply);
    }

    fn opendir(&self, _: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let work = |disk: &mut State| disk.tree.open_directory(node);
        self.0.serve(Effect::Looks, work, answer!(reply, handle => reply.opened(handle, FopenFlags::empty())));
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let work = |disk: &mut State| Ok(disk.tree.listing(handle)?.clone());
        let answer = answer!(reply, listing => {
            for (next, (node, kind, name)) in (1..).zip(listing).skip(offset as usize) {
                if reply.add(node, next, kind, name) {
                    break;
                }
            }
            reply.ok();
        });
        self.0.serve(Effect::Looks, work, answer);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.0.tidy(|tree| tree.close(handle));
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, node: INodeNo, _: FileHandle, _datasync: bool, reply: ReplyEmpty) {
        self.sync(node, reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let work = |disk: &mut State| {
            let mut space = disk.tree.space()?;
            if disk.fault == Fault::Full {
                (space.f_bfree, space.f_bavail) = (0, 0);
            }
            Ok(space)
        };
        let send = |reply: ReplyStatfs, space: rustix::fs::StatVfs| {
            reply.statfs(
                space.f_blocks,
                space.f_bfree,
                space.f_bavail,
                space.f_files,
                space.f_ffree,
                space.f_bsize as u32,
                space.f_namemax as u32,
                space.f_frsize as u32,
            );
        };
        self.0.serve(Effect::Looks, work, answer!(reply, space => send(reply, space)));
    }
}
