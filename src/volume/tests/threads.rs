//! A seeded stress of the paths where threads meet: writers, commits, the cleaner, the deletion of
//! shards, repair and the disk queues, all at once.
//!
//! A controlled scheduler does not fit here: these parts wait on timers, and on the locks and
//! channels of two crates that it would have to replace. So each thread follows a seed, and every call
//! to a disk yields at random. `BATCHFS_STRESS_SEEDS` sets the number of rounds.

use super::{Setup, attach, faults, get, open, pattern, put, read};
use crate::base::error::Result;
use crate::disk::DiskSet;
use crate::disk::sim::{Fault, Machine};
use crate::fs::{Ino, Update, Writing};
use crate::meta::MergeGoal;
use crate::pool::{Options, Pool};
use crate::reclaim::Pressure;
use crate::volume::Volume;
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const WRITERS: u64 = 3;
const STEPS: usize = 250;
const FILE_MAX: usize = 400_000;

/// Changes one file that no other thread touches, and reads it back. Returns its bytes as of the
/// last `fsync`, which is its last step.
fn write_and_verify(volume: &Volume, name: &[u8], mut rng: Rng) -> Vec<u8> {
    let ino = put(volume, Ino::ROOT, name, b"").unwrap();
    let mut expected = Vec::new();
    for _ in 0..STEPS {
        let (start, len) = (rng.usize(..FILE_MAX), rng.usize(1..90_000));
        match rng.u8(..12) {
            0 => {
                volume.fs.attributes.update(ino, Update { size: Some(start as u64), ..Update::default() }).unwrap();
                expected.resize(start, 0);
            }
            1 => volume.fs.sync().unwrap(),
            2..6 => {
                let handle = rng.bool().then_some(ino.0);
                assert!(read(volume, ino, 0, u32::MAX.into(), handle).unwrap() == expected, "wrong bytes");
            }
            _ => {
                let bytes = pattern(rng.u64(..), len);
                assert_eq!(volume.fs.writer.write(ino, start as u64, &bytes, Writing::default()), Ok(len));
                expected.resize(expected.len().max(start + len), 0);
                expected[start..start + len].copy_from_slice(&bytes);
            }
        }
    }
    volume.fs.sync().unwrap();
    expected
}

/// Does the background's work far more often than its own threads would.
fn meddle(volume: &Volume, mut rng: Rng) -> Result<()> {
    let (storage, reclaim) = (&volume.storage, &volume.reclaim);
    match rng.u8(..7) {
        0 => storage.flusher.flush_all(),
        1 => storage.committer.checkpoint(),
        2 => storage.committer.compact(MergeGoal::Idle).map(drop),
        3 => reclaim.deleter.delete_dead(),
        4 => volume.maintenance.admin.start_scrub().map(drop),
        _ => reclaim.cleaner.clean(Pressure::Full).map(drop),
    }
}

fn open_with_threads(machine: &Machine) -> std::sync::Arc<Volume> {
    let disk_set = DiskSet::new(Duration::from_secs(600)).unwrap();
    let media = machine.world().media.len();
    (0..media).for_each(|index| _ = attach(machine, &disk_set, index));
    let volume = Volume::open(&Pool::open(disk_set, Options::default()).unwrap()).unwrap();
    volume.start_maintenance().unwrap();
    volume
}

#[test]
fn readers_writers_and_background_work_never_spoil_each_other() {
    let seeds = std::env::var("BATCHFS_STRESS_SEEDS").map_or(4, |text| text.parse().unwrap());
    for seed in 0..seeds {
        let setup = [Setup::new("groups:1x2", 1, 5), Setup::new("grid:2x2", 1, 9)][seed as usize % 2];
        let (machine, volume) = setup.create(seed);
        volume.close().unwrap();
        machine.world().jitters = true;
        let volume = open_with_threads(&machine);
        let is_done = AtomicBool::new(false);
        let files: Vec<Vec<u8>> = std::thread::scope(|scope| {
            let (volume, is_done) = (&volume, &is_done);
            for number in 0..2 {
                let mut rng = Rng::with_seed(seed << 8 | number << 4);
                scope.spawn(move || {
                    while !is_done.load(Ordering::Relaxed) {
                        meddle(volume, rng.fork()).unwrap();
                    }
                });
            }
            let start = |number: u64| {
                scope
                    .spawn(move || write_and_verify(volume, &[b'a' + number as u8], Rng::with_seed(seed << 8 | number)))
            };
            let writers: Vec<_> = (0..WRITERS).map(start).collect();
            let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
            is_done.store(true, Ordering::Relaxed);
            outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(|_| panic!("seed {seed}"))).collect()
        });
        // A read of a shard that was deleted too early would be counted, even if parity hid it.
        assert!(volume.report().disks.iter().all(|disk| disk.errors.total() == 0), "seed {seed}");

        // The power goes while the background is still at work.
        machine.world().stopped = Some(Fault::PowerCut);
        volume.threads.stop();
        machine.world().restart(Fault::PowerCut);
        let volume = open(&machine, true).unwrap();
        for (name, bytes) in (b'a'..).zip(files) {
            assert!(get(&volume, &[name]).unwrap() == bytes, "seed {seed}");
        }
        assert_eq!((faults(&volume), volume.check(|_, _| ()).bad_shards), (Vec::new(), 0), "seed {seed}");
    }
}
