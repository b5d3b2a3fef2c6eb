//! The backing directory, addressed by the node and handle numbers that FUSE uses.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirEntryExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use fuser::{FileAttr, FileHandle, FileType, INodeNo};

pub type Listing = Vec<(INodeNo, FileType, OsString)>;

pub struct Tree {
    paths: HashMap<INodeNo, PathBuf>,
    nodes: HashMap<PathBuf, INodeNo>,
    files: HashMap<FileHandle, (INodeNo, File)>,
    /// Taken when a directory is opened, so that offsets into it stay valid while it changes.
    listings: HashMap<FileHandle, Listing>,
    /// Numbers are never used twice, so the kernel cannot mistake a new file for a removed one.
    last_number: u64,
}

fn errno(code: i32) -> io::Error {
    io::Error::from_raw_os_error(code)
}

impl Tree {
    pub fn new(root: PathBuf) -> Self {
        Self {
            paths: HashMap::from([(INodeNo::ROOT, root)]),
            nodes: HashMap::new(),
            files: HashMap::new(),
            listings: HashMap::new(),
            last_number: INodeNo::ROOT.0,
        }
    }

    pub fn path(&self, node: INodeNo) -> io::Result<&Path> {
        self.paths.get(&node).map(PathBuf::as_path).ok_or(errno(libc::ENOENT))
    }

    pub fn child(&self, parent: INodeNo, name: &OsStr) -> io::Result<PathBuf> {
        Ok(self.path(parent)?.join(name))
    }

    pub fn look_up(&mut self, path: PathBuf) -> io::Result<FileAttr> {
        let found = FileAttr::try_from(&fs::symlink_metadata(&path)?)?;
        let ino = self.nodes.get(&path).copied().unwrap_or_else(|| {
            let node = INodeNo(self.next_number());
            self.name(node, path);
            node
        });
        Ok(FileAttr { ino, ..found })
    }

    pub fn attributes(&self, ino: INodeNo) -> io::Result<FileAttr> {
        let metadata = match self.path(ino) {
            Ok(path) => fs::symlink_metadata(path)?,
            Err(gone) => {
                let still_open = self.files.values().find(|(node, _)| *node == ino);
                still_open.ok_or(gone)?.1.metadata()?
            }
        };
        Ok(FileAttr { ino, ..FileAttr::try_from(&metadata)? })
    }

    pub fn forget(&mut self, path: &Path) {
        if let Some(node) = self.nodes.remove(path) {
            self.paths.remove(&node);
        }
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)?;
        self.forget(to);
        let moved: Vec<_> = self.nodes.extract_if(|path, _| path.starts_with(from)).collect();
        for (path, node) in moved {
            let below = path.components().skip(from.components().count());
            self.name(node, to.components().chain(below).collect());
        }
        Ok(())
    }

    pub fn open(&mut self, path: PathBuf, flags: i32, mode: u32) -> io::Result<(FileAttr, FileHandle)> {
        let access = flags & libc::O_ACCMODE;
        let file = File::options()
            .read(access != libc::O_WRONLY)
            .write(access != libc::O_RDONLY)
            .custom_flags(flags & (libc::O_CREAT | libc::O_EXCL | libc::O_TRUNC))
            .mode(mode)
            .open(&path)?;
        let attributes = self.look_up(path)?;
        let handle = FileHandle(self.next_number());
        self.files.insert(handle, (attributes.ino, file));
        Ok((attributes, handle))
    }

    pub fn file(&self, handle: FileHandle) -> io::Result<&File> {
        self.files.get(&handle).map(|(_, file)| file).ok_or(errno(libc::EBADF))
    }

    pub fn open_directory(&mut self, node: INodeNo) -> io::Result<FileHandle> {
        let mut listing = Listing::new();
        for entry in fs::read_dir(self.path(node)?)? {
            let entry = entry?;
            let kind = FileType::from_std(entry.file_type()?).ok_or(errno(libc::EIO))?;
            listing.push((INodeNo(entry.ino()), kind, entry.file_name()));
        }
        let handle = FileHandle(self.next_number());
        self.listings.insert(handle, listing);
        Ok(handle)
    }

    pub fn listing(&self, handle: FileHandle) -> io::Result<&Listing> {
        self.listings.get(&handle).ok_or(errno(libc::EBADF))
    }

    pub fn close(&mut self, handle: FileHandle) {
        self.files.remove(&handle);
        self.listings.remove(&handle);
    }

    pub fn space(&self) -> io::Result<rustix::fs::StatVfs> {
        let root = File::open(self.path(INodeNo::ROOT)?)?;
        Ok(rustix::fs::fstatvfs(root)?)
    }

    fn name(&mut self, node: INodeNo, path: PathBuf) {
        self.paths.insert(node, path.clone());
        self.nodes.insert(path, node);
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}
