//! Work on many small files.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::pattern::Pattern;
use crate::{failure, report};

const FILES_PER_DIRECTORY: u64 = 1000;
const SAMPLE_FILES_MAX: usize = 5000;

/// A tree with a tenth of its files in one directory, and the rest in directories of 1,000.
#[derive(clap::Args)]
pub struct Tree {
    root: PathBuf,
    #[arg(long, value_parser = clap::value_parser!(u64).range(10..))]
    files: u64,
    /// The size of each file, rounded up to a multiple of 8
    #[arg(long, default_value_t = 4096)]
    bytes: usize,
}

impl Tree {
    pub fn create(&self) -> io::Result<()> {
        let start = Instant::now();
        fs::create_dir(&self.root)?;
        for number in 0..self.files {
            if number == 0 || self.directory(number) != self.directory(number - 1) {
                fs::create_dir(self.directory(number))?;
            }
            self.write(&self.path(number), number)?;
        }
        self.sync()?;
        self.report_rate(start);
        Ok(())
    }

    pub fn list(&self) -> io::Result<()> {
        let (start, mut found) = (Instant::now(), 0);
        for directory in fs::read_dir(&self.root)? {
            for file in fs::read_dir(directory?.path())? {
                let file = file?;
                self.check_size(&file.path(), file.metadata()?.len())?;
                found += 1;
            }
        }
        if found != self.files {
            return Err(failure(&self.root, format!("lists {found} files, not {}", self.files)));
        }
        self.report_rate(start);
        Ok(())
    }

    pub fn verify(&self) -> io::Result<()> {
        let start = Instant::now();
        (0..self.files).try_for_each(|number| self.read(&self.path(number), number))?;
        self.report_rate(start);
        Ok(())
    }

    /// Leaves the tree with the names and contents that it had.
    pub fn operations(&self) -> io::Result<()> {
        let mut numbers: Vec<u64> = (0..self.files).collect();
        fastrand::shuffle(&mut numbers);
        // Each kind of operation has files of its own, which the kernel has not cached yet.
        let sample_files = SAMPLE_FILES_MAX.min(numbers.len() / 5);
        let sample = |index: usize| &numbers[index * sample_files..][..sample_files];
        let time = |name: &str, sample: &[u64], operation: &dyn Fn(&Path, u64) -> io::Result<()>| {
            let start = Instant::now();
            sample.iter().try_for_each(|&number| operation(&self.path(number), number))?;
            self.sync()?;
            report(name, start.elapsed().as_secs_f64() * 1e6 / sample.len() as f64);
            io::Result::Ok(())
        };
        let beside = |path: &Path| path.with_extension("new");

        time("stat_us", sample(0), &|path, _| self.check_size(path, fs::metadata(path)?.len()))?;
        time("read_us", sample(1), &|path, number| self.read(path, number))?;
        time("create_us", sample(2), &|path, number| self.write(&beside(path), number))?;
        time("rename_us", sample(3), &|path, _| fs::rename(path, beside(path)))?;
        time("unlink_us", sample(4), &|path, _| fs::remove_file(path))?;

        for &number in sample(2).iter().chain(sample(3)) {
            let path = self.path(number);
            fs::rename(beside(&path), &path)?;
            self.read(&path, number)?;
        }
        sample(4).iter().try_for_each(|&number| self.write(&self.path(number), number))
    }

    fn directory(&self, number: u64) -> PathBuf {
        match number.checked_sub(self.files / 10) {
            None => self.root.join("crowded"),
            Some(rest) => self.root.join((rest / FILES_PER_DIRECTORY).to_string()),
        }
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory(number).join(format!("file-{number}"))
    }

    fn file_bytes(&self) -> usize {
        self.bytes.next_multiple_of(8)
    }

    fn write(&self, path: &Path, number: u64) -> io::Result<()> {
        let mut bytes = vec![0; self.file_bytes()];
        Pattern::small_file(number).fill(0, &mut bytes);
        File::create_new(path).and_then(|mut file| file.write_all(&bytes)).map_err(|error| failure(path, error))
    }

    fn read(&self, path: &Path, number: u64) -> io::Result<()> {
        let bytes = fs::read(path).map_err(|error| failure(path, error))?;
        self.check_size(path, bytes.len() as u64)?;
        Pattern::small_file(number).check(path, 0, &bytes)
    }

    fn check_size(&self, path: &Path, size: u64) -> io::Result<()> {
        if size == self.file_bytes() as u64 {
            Ok(())
        } else {
            Err(failure(path, format!("has {size} bytes, not {}", self.file_bytes())))
        }
    }

    /// Both calls are needed: `syncfs` never reaches a FUSE daemon, and `fsync` covers one inode.
    fn sync(&self) -> io::Result<()> {
        let root = File::open(&self.root)?;
        rustix::fs::syncfs(&root)?;
        root.sync_all()
    }

    fn report_rate(&self, start: Instant) {
        report("files_per_s", self.files as f64 / start.elapsed().as_secs_f64());
    }
}
