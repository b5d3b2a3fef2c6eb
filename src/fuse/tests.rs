//! The batch property, seen at the disks, through a real mount.

use crate::code::Layout;
use crate::disk::{Directory, Disk, DiskSet, Space};
use crate::fs::Ino;
use crate::pool::Settings;
use crate::pool::{Newcomer, Options, Placement, Pool};
use crate::volume::Volume;
use parking_lot::{Condvar, Mutex};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const BLOCK: usize = 64 << 10;
const STRIPE: usize = 9 * BLOCK;
const LIMIT: Duration = Duration::from_secs(30);

/// Records reads of shards as (offset, disk), and holds them open while it is shut.
#[derive(Default)]
struct Gate {
    held: Mutex<Option<Vec<(u64, usize)>>>,
    changed: Condvar,
}

struct Gated(Directory, usize, Arc<Gate>);

impl Disk for Gated {
    fn read(&self, name: &str, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let mut held = self.2.held.lock();
        if let Some(reads) = held.as_mut().filter(|_| name.starts_with("data/")) {
            reads.push((offset, self.1));
            self.2.changed.notify_all();
            self.2.changed.wait_while_for(&mut held, |held| held.is_some(), LIMIT);
        }
        drop(held);
        self.0.read(name, offset, out)
    }
    /// Metadata is read untimed, or a busy machine could make a disk look slow to the scheduler.
    fn read_at_once(&self, name: &str, offset: u64, out: &mut [u8]) -> bool {
        !name.starts_with("data/") && self.0.read(name, offset, out).is_ok_and(|len| len == out.len())
    }
    fn create(&self, name: &str) -> io::Result<()> {
        self.0.create(name)
    }
    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.append(name, offset, bytes)
    }
    fn sync(&self, name: &str) -> io::Result<()> {
        self.0.sync(name)
    }
    fn resize(&self, name: &str, len: u64) -> io::Result<()> {
        self.0.resize(name, len)
    }
    fn close(&self, name: &str) {
        self.0.close(name)
    }
    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        self.0.sync_folder(folder)
    }
    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.list(folder)
    }
    fn len(&self, name: &str) -> io::Result<u64> {
        self.0.len(name)
    }
    fn space(&self) -> io::Result<Space> {
        self.0.space()
    }
}

struct Mounted {
    volume: Arc<Volume>,
    gate: Arc<Gate>,
    mountpoint: PathBuf,
    bytes: Vec<u8>,
    _scratch: tempfile::TempDir,
}

impl Drop for Mounted {
    fn drop(&mut self) {
        if let Some(mount) = super::table::at(&self.mountpoint) {
            let _ = super::unmount(&mount, super::IfBusy::Detach);
        }
    }
}

#[derive(PartialEq)]
enum Sharing {
    On,
    Off,
}

impl Mounted {
    /// `grid:3x3` on 15 disks, holding one file of several segments.
    fn new(placement: Placement, sharing: Sharing) -> Self {
        super::require_available().unwrap();
        let (scratch, gate) = (tempfile::tempdir().unwrap(), Arc::new(Gate::default()));
        let folder =
            |name: String| Some(scratch.path().join(name)).inspect(|path| std::fs::create_dir(path).unwrap()).unwrap();
        let disk_set = DiskSet::new(LIMIT * 2).unwrap();
        let newcomer = |index| {
            let path = folder(format!("disk{index}"));
            Newcomer {
                queue: disk_set
                    .insert(path.clone(), Arc::new(Gated(Directory::new(path, 8), index, Arc::clone(&gate)))),
                domain: None,
            }
        };
        let pool = Pool::create(Arc::clone(&disk_set), &(0..15).map(newcomer).collect::<Vec<_>>()).unwrap();
        let layout = Layout::choose(Some(&"grid:3x3".parse().unwrap()), Some(0), 15).unwrap();
        Volume::create(&pool, Settings::first(layout, placement, BLOCK as u32))
            .and_then(|volume| volume.close())
            .unwrap();
        // A read that is held open is overdue, and a hedge for it would take the next reader's group.
        let volume = Volume::open(
            &Pool::open(disk_set, Options { share: sharing == Sharing::On, hedge: false, ..Options::default() })
                .unwrap(),
        )
        .unwrap();

        let mountpoint = folder("mnt".into());
        std::thread::spawn(super::mount(&volume.fs, &mountpoint, "batchfs-test", &super::Options::default()).unwrap());
        let mut mounted = Self { volume, gate, mountpoint, bytes: vec![0; 70 * STRIPE], _scratch: scratch };
        fastrand::Rng::with_seed(1).fill(&mut mounted.bytes);
        std::fs::write(mounted.mountpoint.join("file"), &mounted.bytes).unwrap();
        mounted.volume.locator.locate(mounted.volume.fs.names.lookup(Ino::ROOT, b"file").unwrap().ino).unwrap();
        mounted
    }

    /// Reads at all the offsets at once, and returns the disk reads that were open together.
    fn held_reads(&self, offsets: [usize; 3], enough: impl Fn(usize) -> bool) -> Vec<(u64, usize)> {
        *self.gate.held.lock() = Some(Vec::new());
        std::thread::scope(|scope| {
            for offset in offsets {
                scope.spawn(move || {
                    let file = File::options()
                        .read(true)
                        .custom_flags(libc::O_DIRECT)
                        .open(self.mountpoint.join("file"))
                        .unwrap();
                    let mut buffer = memmap2::MmapMut::map_anon(4096).unwrap();
                    file.read_exact_at(&mut buffer, offset as u64).unwrap();
                    assert!(buffer[..] == self.bytes[offset..offset + 4096]);
                });
                // A reader that tries the page cache makes the disk look busy for an instant, so
                // the first gets its read in before the others start.
                let none_yet = |held: &mut Option<Vec<_>>| held.as_ref().is_some_and(Vec::is_empty);
                self.gate.changed.wait_while_for(&mut self.gate.held.lock(), none_yet, LIMIT);
            }
            let mut held = self.gate.held.lock();
            for _ in 0..LIMIT.as_millis() / 10 {
                if !enough(held.as_ref().map_or(0, Vec::len)) {
                    self.gate.changed.wait_for(&mut held, Duration::from_millis(10));
                }
            }
            self.gate.changed.notify_all();
            held.take().unwrap()
        })
    }

    fn assert_three_ways(&self, reads: &[(u64, usize)]) {
        let disks: BTreeSet<_> = reads.iter().map(|&(_, disk)| disk).collect();
        assert_eq!((reads.len(), disks.len()), (7, 7), "{reads:?}");
        let counts = self.volume.pool.reader.counts();
        assert_eq!((counts.direct, counts.repair_group, counts.shared, counts.hedged), (1, 2, 0, 0));
    }
}

#[test]
fn three_reads_of_one_block_reach_three_disjoint_sets_of_disks() {
    let mounted = Mounted::new(Placement::Spread, Sharing::Off);
    let reads = mounted.held_reads([4 * BLOCK; 3], |reads| reads >= 7);
    mounted.assert_three_ways(&reads);
    let block =
        &mounted.volume.locator.locate(mounted.volume.fs.names.lookup(Ino::ROOT, b"file").unwrap().ino).unwrap()[4];
    let expected: BTreeSet<_> = block
        .repair_groups
        .iter()
        .flatten()
        .chain([&block.disk])
        .map(|path| path.rsplit_once("disk").unwrap().1.parse().unwrap())
        .collect();
    assert_eq!(reads.iter().map(|&(_, disk)| disk).collect::<BTreeSet<usize>>(), expected);
}

#[test]
fn three_reads_of_different_stripes_on_one_disk_do_so_under_fixed_placement() {
    let mounted = Mounted::new(Placement::Fixed, Sharing::Off);
    let reads = mounted.held_reads([0, 33 * STRIPE, 66 * STRIPE], |reads| reads >= 7);
    mounted.assert_three_ways(&reads);
    let mut by_stripe = BTreeMap::new();
    reads.iter().for_each(|(offset, _)| *by_stripe.entry(offset).or_insert(0) += 1);
    let mut sizes: Vec<_> = by_stripe.into_values().collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [1, 3, 3]);
}

#[test]
fn with_sharing_three_reads_of_one_block_are_one() {
    let mounted = Mounted::new(Placement::Spread, Sharing::On);
    let reads = mounted.held_reads([0; 3], |reads| reads > 0 && mounted.volume.pool.reader.counts().shared == 2);
    assert_eq!((reads.len(), mounted.volume.pool.reader.counts().shared), (1, 2));
}
