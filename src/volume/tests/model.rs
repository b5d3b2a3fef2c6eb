//! A filesystem too simple to be wrong, and random operations that run on it and on the real one.

use super::{pattern, read};
use crate::base::error::{Error, Kind, Result};
use crate::fs::{Allocation, Detail, Found, Ino, NewFile, Place, Removal, Renaming, Size, Update, Writing, XattrMode};
use crate::volume::Volume;
use fastrand::Rng;
use std::collections::BTreeMap;
use std::rc::Rc;

const NAMES: [&[u8]; 6] = [b"a", b"b", b"c", b"\xff\n", b"e", b"f"];
const FILE_MAX: u64 = 300_000;
const XATTR: &[u8] = b"user.note";

type Name = (Ino, &'static [u8]);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Node {
    mode: u32,
    bytes: Rc<Vec<u8>>,
    xattr: Option<Vec<u8>>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Model {
    names: BTreeMap<Name, Ino>,
    nodes: BTreeMap<Ino, Node>,
}

fn place((parent, name): Name) -> Place<'static> {
    Place { parent, name }
}

/// An operation that should have failed in one way and did in another.
fn mismatch(what: String) -> Error {
    Error::new(Kind::Posix(libc::EDOM), what)
}

fn expect<T>(outcome: Result<T>, errno: Option<i32>) -> Result<Option<T>> {
    match (outcome, errno) {
        (Err(error), Some(errno)) if error.kind().errno() == errno => Ok(None),
        (Ok(_), Some(errno)) => Err(mismatch(format!("succeeded, and should have failed with errno {errno}"))),
        (outcome, _) => outcome.map(Some),
    }
}

impl Model {
    /// What a filesystem holds, read through its own interface.
    pub(super) fn of(volume: &Volume) -> Result<Self> {
        let mut model = Self::default();
        let mut directories = vec![Ino::ROOT];
        while let Some(directory) = directories.pop() {
            let mut entries = Vec::new();
            volume.fs.lister.list(directory, 2, Detail::Names, |listed| {
                (entries.push((listed.name.to_vec(), listed.link.ino)), true).1
            })?;
            for (name, ino) in entries {
                let name =
                    NAMES.into_iter().find(|known| *known == name).ok_or_else(|| mismatch("a strange name".into()))?;
                let inode = volume.fs.attributes.get(ino)?;
                let bytes = if inode.is_directory() { Vec::new() } else { read(volume, ino, 0, inode.size, None)? };
                directories.extend(inode.is_directory().then_some(ino));
                model.names.insert((directory, name), ino);
                let xattr = (inode.xattr_names > 0).then(|| volume.fs.xattrs.get(ino, XATTR)).transpose()?;
                model.nodes.insert(ino, Node { mode: inode.mode, bytes: bytes.into(), xattr });
            }
        }
        Ok(model)
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].mode & libc::S_IFMT == libc::S_IFDIR
    }

    fn is_filled(&self, ino: Ino) -> bool {
        self.names.keys().any(|(parent, _)| *parent == ino)
    }

    fn contains(&self, ancestor: Ino, ino: Ino) -> bool {
        ancestor == ino
            || self.names.iter().any(|((parent, _), &child)| child == ino && self.contains(ancestor, *parent))
    }

    fn pick(&self, rng: &mut Rng, directory: bool) -> Option<Ino> {
        let fitting = self.nodes.keys().copied().filter(|&ino| self.is_directory(ino) == directory);
        rng.choice(fitting.chain(directory.then_some(Ino::ROOT)).collect::<Vec<_>>())
    }

    fn any_name(&self, rng: &mut Rng) -> Name {
        (self.pick(rng, true).unwrap(), NAMES[rng.usize(..NAMES.len())])
    }

    fn likely_name(&self, rng: &mut Rng) -> Name {
        rng.choice(self.names.keys().copied().collect::<Vec<_>>())
            .filter(|_| rng.u8(..8) > 0)
            .unwrap_or_else(|| self.any_name(rng))
    }

    /// Does one random operation on both. If the volume fails, the model is as before.
    pub(super) fn step(&mut self, volume: &Volume, rng: &mut Rng) -> Result<()> {
        match (rng.u8(..20), self.pick(rng, false)) {
            (0..=2, _) | (_, None) if self.nodes.len() < 12 => self.make(volume, rng),
            (0..=4, _) | (_, None) => self.remove(volume, rng),
            (5..=7, _) => self.rename(volume, rng),
            (8, Some(file)) => self.link(volume, rng, file),
            (_, Some(file)) => self.edit(volume, rng, file),
        }?;
        let named: Vec<_> = self.names.values().copied().collect();
        self.nodes.retain(|ino, _| named.contains(ino));
        Ok(())
    }

    fn make(&mut self, volume: &Volume, rng: &mut Rng) -> Result<()> {
        let name = self.any_name(rng);
        let mode = if rng.u8(..4) == 0 { libc::S_IFDIR | 0o755 } else { libc::S_IFREG | 0o644 };
        let made = volume.fs.names.make(name.0, Some(name.1), &NewFile { mode, ..NewFile::default() });
        if let Some(Found { ino, .. }) = expect(made, self.names.contains_key(&name).then_some(libc::EEXIST))? {
            // Some stay in use, so that their removal leaves an orphan for a crash to find.
            volume.fs.forget(ino, u64::from(rng.u8(..4) > 0));
            self.names.insert(name, ino);
            self.nodes.insert(ino, Node { mode, ..Node::default() });
        }
        Ok(())
    }

    fn link(&mut self, volume: &Volume, rng: &mut Rng, file: Ino) -> Result<()> {
        let name = self.any_name(rng);
        if expect(volume.fs.names.link(file, name.0, name.1), self.names.contains_key(&name).then_some(libc::EEXIST))?
            .is_some()
        {
            volume.fs.forget(file, 1);
            self.names.insert(name, file);
        }
        Ok(())
    }

    /// The errno for taking away `victim` as if it were a directory, or as if it were not.
    fn removal_errno(&self, victim: Ino, as_directory: bool) -> Option<i32> {
        match (as_directory, self.is_directory(victim)) {
            (true, false) => Some(libc::ENOTDIR),
            (false, true) => Some(libc::EISDIR),
            _ => self.is_filled(victim).then_some(libc::ENOTEMPTY),
        }
    }

    fn remove(&mut self, volume: &Volume, rng: &mut Rng) -> Result<()> {
        let (name, as_directory) = (self.likely_name(rng), rng.u8(..3) == 0);
        let errno =
            self.names.get(&name).map_or(Some(libc::ENOENT), |&victim| self.removal_errno(victim, as_directory));
        expect(
            volume.fs.names.remove(name.0, name.1, if as_directory { Removal::Rmdir } else { Removal::Unlink }),
            errno,
        )
        .map(|done| _ = done.map(|()| self.names.remove(&name)))
    }

    fn rename(&mut self, volume: &Volume, rng: &mut Rng) -> Result<()> {
        let (from, to) = (self.likely_name(rng), self.any_name(rng));
        let how = [Renaming::Replace, Renaming::Replace, Renaming::NoReplace, Renaming::Exchange][rng.usize(..4)];
        let (moved, other) = (self.names.get(&from).copied(), self.names.get(&to).copied());
        let errno = match (moved, other, how) {
            (None, ..) | (_, None, Renaming::Exchange) => Some(libc::ENOENT),
            (_, Some(_), Renaming::NoReplace) => Some(libc::EEXIST),
            _ if moved == other => None,
            (Some(moved), ..) if self.contains(moved, to.0) => Some(libc::EINVAL),
            (_, Some(other), Renaming::Exchange) => self.contains(other, from.0).then_some(libc::EINVAL),
            (Some(moved), Some(other), _) => self.removal_errno(other, self.is_directory(moved)),
            _ => None,
        };
        if let (Some(()), Some(moved)) = (
            expect(volume.fs.names.rename(place(from), place(to), how, None), errno)?,
            moved.filter(|_| moved != other),
        ) {
            self.names.remove(&from);
            self.names.insert(to, moved);
            self.names.extend(other.filter(|_| how == Renaming::Exchange).map(|other| (from, other)));
        }
        Ok(())
    }

    fn edit(&mut self, volume: &Volume, rng: &mut Rng, file: Ino) -> Result<()> {
        let node = self.nodes.get_mut(&file).unwrap();
        let size = node.bytes.len();
        let start = [size as u64 % FILE_MAX, rng.u64(..FILE_MAX), rng.u64(..FILE_MAX / 4096) * 4096][rng.usize(..3)];
        let len = [rng.u64(1..100), 4096, rng.u64(1..20_000), rng.u64(1..150_000)][rng.usize(..4)];
        let range = start as usize..(start + len) as usize;
        let within = range.start.min(size)..range.end.min(size);
        match rng.u8(..12) {
            0 => {
                volume.fs.attributes.update(file, Update { size: Some(start), ..Update::default() })?;
                Rc::make_mut(&mut node.bytes).resize(range.start, 0);
            }
            1 => {
                let how = [Allocation::Punch, Allocation::Reserve(Size::Keep), Allocation::Reserve(Size::Extend)];
                let how = how[rng.usize(..how.len())];
                volume.fs.allocator.allocate(file, start, len, how)?;
                match how {
                    Allocation::Punch => Rc::make_mut(&mut node.bytes)[within].fill(0),
                    Allocation::Reserve(Size::Extend) => Rc::make_mut(&mut node.bytes).resize(size.max(range.end), 0),
                    _ => {}
                }
            }
            2 => {
                let value = (node.xattr.is_none() || rng.bool()).then(|| pattern(start, len as usize % 9000));
                volume.fs.xattrs.set(file, XATTR, value.as_deref(), XattrMode::Any, |_| true)?;
                node.xattr = value;
            }
            3 | 4 => {
                if read(volume, file, start, len, None)? != node.bytes[within] {
                    return Err(mismatch(format!("wrong bytes at {range:?} of inode {}", file.0)));
                }
            }
            _ => {
                let data = pattern(rng.u64(..), len as usize);
                if volume.fs.writer.write(file, start, &data, Writing::default())? != data.len() {
                    return Err(Error::io("a short write"));
                }
                let bytes = Rc::make_mut(&mut node.bytes);
                bytes.resize(size.max(range.end), 0);
                bytes[range].copy_from_slice(&data);
            }
        }
        Ok(())
    }
}
