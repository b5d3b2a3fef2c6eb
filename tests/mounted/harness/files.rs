//! Making test data, and looking at directory trees.

use super::{KIB, MIB};
use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Bytes that never repeat, so that any misplaced block shows.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Like `assert_eq`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let first = found.iter().zip(expected).position(|(one, other)| one != other);
        let (found, expected) = (found.len(), expected.len());
        panic!("{found} bytes for {expected} expected; first difference at {first:?}");
    }
}

/// A file whose contents follow from its name, so that it can be verified without a copy.
#[derive(Clone)]
pub struct Sample {
    pub path: PathBuf,
    length: usize,
}

impl Sample {
    /// Written and fsynced.
    pub fn write(path: PathBuf, length: usize) -> Self {
        let sample = Self::write_unsynced(path, length);
        File::open(&sample.path).unwrap().sync_all().unwrap();
        sample
    }

    pub fn write_unsynced(path: PathBuf, length: usize) -> Self {
        let sample = Self { path, length };
        let mut file = File::create(&sample.path).unwrap();
        sample.pieces().for_each(|piece| file.write_all(&piece).unwrap());
        sample
    }

    /// One large file and small ones of awkward sizes, in a new directory.
    pub fn assortment(directory: PathBuf, large_mebibytes: usize) -> Vec<Self> {
        fs::create_dir(&directory).unwrap();
        let lengths = [0, 1, 4095, 4097, 70 * KIB, MIB + 1, large_mebibytes * MIB + 17];
        let write = |length| Self::write(directory.join(format!("sample-{length}")), length);
        lengths.map(write).into()
    }

    fn pieces(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.length).step_by(MIB).map(|offset| {
            let seed = hash((self.path.file_name(), offset));
            noise(seed, MIB.min(self.length - offset))
        })
    }

    /// False if the file cannot be read. Wrong bytes are never acceptable, and fail the test.
    #[track_caller]
    pub fn is_readable(&self) -> bool {
        let path = &self.path;
        let mut file = File::open(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
        assert_eq!(file.metadata().unwrap().len(), self.length as u64, "{path:?}");
        super::drop_cached_pages(&file);
        self.pieces().all(|expected| {
            let mut found = vec![0; expected.len()];
            match file.read_exact(&mut found) {
                Ok(()) => assert!(found == expected, "{path:?} has wrong bytes"),
                Err(error) if error.raw_os_error() == Some(libc::EIO) => return false,
                Err(error) => panic!("{path:?}: {error}"),
            }
            true
        })
    }

    #[track_caller]
    pub fn verify(&self) {
        assert!(self.is_readable(), "{:?} gives EIO", self.path);
    }
}

fn hash(value: impl std::hash::Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

/// Everything in a tree. The daemon may be deleting from it meanwhile.
fn walk(directory: &Path) -> Vec<(PathBuf, Metadata)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let Ok(metadata) = entry.metadata() else {
            continue;
        };
        if metadata.is_dir() {
            found.extend(walk(&entry.path()));
        }
        found.push((entry.path(), metadata));
    }
    found
}

pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let files = walk(directory).into_iter().filter(|(_, metadata)| metadata.is_file());
    files.map(|(path, _)| path).collect()
}

/// The bytes that some directories occupy, as `du` counts them.
pub fn disk_use(directories: &[PathBuf]) -> usize {
    let entries = directories.iter().flat_map(|directory| walk(directory));
    entries.map(|(_, metadata)| metadata.blocks() as usize * 512).sum()
}

/// Differs after any write to the directories, even one that puts the same bytes back.
pub fn snapshot(directories: &[PathBuf]) -> BTreeMap<PathBuf, u64> {
    let roots = directories.iter().map(|root| (root.clone(), fs::metadata(root).unwrap()));
    let entries = directories.iter().flat_map(|directory| walk(directory));
    let fingerprint = |(path, metadata): (PathBuf, Metadata)| {
        let contents = metadata.is_file().then(|| fs::read(&path).unwrap());
        let changed = (metadata.ino(), metadata.ctime(), metadata.ctime_nsec());
        (path, hash((contents, changed)))
    };
    roots.chain(entries).map(fingerprint).collect()
}

/// Leaves a directory as a dead disk leaves its mountpoint.
pub fn empty(directory: &Path) {
    // A mounted pool may write to it while it is being emptied.
    super::within(10, || {
        for entry in fs::read_dir(directory).unwrap().flatten() {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
        let left = fs::read_dir(directory).unwrap().count();
        super::holds(left == 0, format!("{directory:?} keeps filling again"))
    });
}
