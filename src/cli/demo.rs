//! `batchfs demo`: a throw-away pool, driven through the same commands that a user would type.

use super::exit::Outcome;
use super::output::say;
use crate::base::error::{Error, Result, Tolerate};
use crate::base::text::{shown, size};
use crate::control::client::Client;
use crate::fuse::{self, table};
use memmap2::MmapMut;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const DISKS: usize = 16;
const FILES: u64 = 4;
const FILE_BYTES: usize = 18 << 20;
const READERS: usize = 8;
const HOT_BYTES: usize = 512 << 10;

struct Demo {
    scratch: tempfile::TempDir,
    disks: Vec<PathBuf>,
    mountpoint: PathBuf,
    interrupted: Arc<AtomicBool>,
}

impl Drop for Demo {
    fn drop(&mut self) {
        let Some(mount) = table::at(&self.mountpoint) else { return };
        let unmounted = super::unmount::discarding(&self.mountpoint).tolerate("unmounting the demo");
        if unmounted.is_none() {
            fuse::unmount(&mount, fuse::IfBusy::Detach).tolerate("detaching the demo");
        }
    }
}

fn contents(file: u64) -> Vec<u8> {
    let mut bytes = vec![0; FILE_BYTES];
    fastrand::Rng::with_seed(file).fill(&mut bytes);
    bytes
}

fn bytes_under(path: &Path) -> Result<u64> {
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        fs::read_dir(path)?.map(|entry| bytes_under(&entry?.path())).sum()
    } else {
        Ok(metadata.len())
    }
}

pub(super) fn run() -> Outcome {
    fuse::require_available()?;
    let scratch = tempfile::Builder::new().prefix("batchfs-demo-").tempdir()?;
    let disks = (0..DISKS).map(|disk| scratch.path().join(format!("disk{disk:02}"))).collect();
    let demo = Demo { mountpoint: scratch.path().join("mnt"), scratch, disks, interrupted: Arc::default() };
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&demo.interrupted))?;
    }
    for directory in demo.disks.iter().chain([&demo.mountpoint]) {
        fs::create_dir(directory)?;
    }
    demo.write()?;
    demo.read_hot_block()?;
    let lost = demo.lose_disks()?;
    demo.rebuild(&lost)?;
    demo.batchfs(&["unmount"], [&demo.mountpoint])?;
    drop(demo);
    say("Unmounted and cleaned up. For your own disks, start with: batchfs plan --disks N")?;
    Ok(ExitCode::SUCCESS)
}

impl Demo {
    fn batchfs(&self, words: &[&str], paths: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) {
            return Err(Error::refused("interrupted"));
        }
        let output = Command::new(std::env::current_exe()?).args(words).args(paths).output()?;
        if output.status.success() {
            Ok(())
        } else {
            Err(Error::io(format!("`batchfs {}` failed: {}", words[0], String::from_utf8_lossy(&output.stderr).trim())))
        }
    }

    fn mount(&self) -> Result<Client> {
        let log = format!("share=off,log=\"{}\"", self.scratch.path().join("log").display());
        self.batchfs(&["mount", "-o", &log], self.disks.iter().chain([&self.mountpoint]))?;
        Client::to(&self.mountpoint)
    }

    fn file(&self, number: u64) -> PathBuf {
        self.mountpoint.join(format!("file{number}"))
    }

    fn verify(&self) -> Result<()> {
        for file in 0..FILES {
            if fs::read(self.file(file))? != contents(file) {
                return Err(Error::io(format!("file{file} came back changed")));
            }
        }
        Ok(())
    }

    fn write(&self) -> Result<()> {
        self.batchfs(&["create"], &self.disks)?;
        let report = self.mount()?.status()?.report;
        say(format_args!("1. Made a pool of {DISKS} directories in {} and mounted it.", shown(self.scratch.path())))?;
        say(format_args!(
            "   Its code is {} with {} MDS parity, which survives any {} lost disks.",
            report.code, report.mds, report.tolerance
        ))?;
        for file in 0..FILES {
            fs::write(self.file(file), contents(file))?;
        }
        self.batchfs(&["unmount"], [&self.mountpoint])?;
        let (written, stored) =
            (FILES * FILE_BYTES as u64, self.disks.iter().map(|disk| bytes_under(disk)).sum::<Result<u64>>()?);
        say(format_args!(
            "2. Wrote {}. It takes {:.2} times that on the disks, where a three-way mirror takes 3.",
            size(written),
            stored as f64 / written as f64
        ))
    }

    fn read_hot_block(&self) -> Result<()> {
        let mut client = self.mount()?;
        let expected = contents(0);
        let reader = || -> Result<()> {
            let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(self.file(0))?;
            let mut buffer = MmapMut::map_anon(HOT_BYTES)?;
            for _ in 0..100 {
                file.read_exact_at(&mut buffer, 0)?;
                if buffer[..] != expected[..HOT_BYTES] {
                    return Err(Error::io("a hot read came back changed"));
                }
            }
            Ok(())
        };
        std::thread::scope(|scope| -> Result<()> {
            let readers: Vec<_> = (0..READERS).map(|_| scope.spawn(reader)).collect();
            for reader in readers {
                reader.join().map_err(|_| Error::io("a reader failed"))??;
            }
            Ok(())
        })?;
        let reads = client.status()?.report.reads;
        say(format_args!("3. {READERS} readers read one block at once, uncached and unshared."))?;
        say(format_args!(
            "   {} reads went to its own disk, and {} through its repair groups on other disks.",
            reads.direct, reads.repair_group
        ))
    }

    fn lose_disks(&self) -> Result<Vec<&PathBuf>> {
        self.batchfs(&["unmount"], [&self.mountpoint])?;
        let lost = fastrand::choose_multiple(&self.disks, 3);
        for disk in &lost {
            fs::remove_dir_all(disk)?;
            fs::create_dir(disk)?;
        }
        let state = self.mount()?.status()?.report.state;
        self.verify()?;
        let names: Vec<_> = lost.iter().filter_map(|disk| disk.file_name()?.to_str()).collect();
        say(format_args!(
            "4. Destroyed {}. The pool mounts {}, and every byte verifies.",
            names.join(", "),
            state.name()
        ))?;
        Ok(lost)
    }

    fn rebuild(&self, lost: &[&PathBuf]) -> Result<()> {
        for &disk in lost {
            self.batchfs(&["replace"], [&self.mountpoint, disk, disk])?;
        }
        self.batchfs(&["scrub"], [&self.mountpoint])?;
        let report = Client::to(&self.mountpoint)?.status()?.report;
        say(format_args!(
            "5. Rebuilt them with `batchfs replace`, and scrubbed. The pool is {}, and survives {} losses again.",
            report.state.name(),
            report.tolerance
        ))
    }
}
