//! Work that must go in pages, and threads that must not wait.

use super::{Setup, attach, faults, get, open, pattern, put};
use crate::base::error::Result;
use crate::base::waiting;
use crate::disk::DiskSet;
use crate::disk::sim::{Fault, Machine};
use crate::fs::{Allocation, Ino, Removal, Seek, Size, Update, Writing};
use crate::pool::{Options, Pool};
use crate::volume::Volume;
use crossbeam::channel::unbounded;
use std::sync::Arc;
use std::time::Duration;

const EXTENTS: u64 = 20_000;

/// A file of many extents, and its bytes.
fn fragmented() -> (Machine, Arc<Volume>, Ino, Vec<u8>) {
    let (machine, volume) = Setup::new("groups:1x2", 0, 3).create_on(1, 16 << 20);
    let ino = put(&volume, Ino::ROOT, b"image", b"").unwrap();
    for number in 0..EXTENTS {
        volume.fs.writer.write(ino, number * 4, b"ab", Writing::default()).unwrap();
    }
    volume.storage.flusher.flush_all().and_then(|()| volume.storage.committer.checkpoint()).unwrap();
    let bytes = get(&volume, b"image").unwrap();
    (machine, volume, ino, bytes)
}

fn resize(volume: &Volume, ino: Ino, size: u64) -> Result<()> {
    volume.fs.attributes.update(ino, Update { size: Some(size), ..Update::default() }).map(drop)
}

#[test]
fn a_truncation_or_a_hole_that_a_crash_interrupts_is_whole_or_undone() {
    for punches in [false, true] {
        let mut interrupted = 0;
        for cut_after in [1, 60, 200, 500] {
            let (machine, volume, ino, before) = fragmented();
            let mut after = before.clone();
            machine.world().armed.push((cut_after, Fault::PowerCut));
            if punches {
                after[101..70_001].fill(0);
                let _ = volume.fs.allocator.allocate(ino, 101, 69_900, Allocation::Punch);
            } else {
                after.truncate(101);
                let _ = resize(&volume, ino, 101);
            }
            machine.world().restart(Fault::PowerCut);
            let volume = open(&machine, false).unwrap();
            interrupted += u32::from(volume.storage.catalog.read().trim_of(ino).unwrap().is_some());
            let mut found = get(&volume, b"image").unwrap();
            assert!(found == before || found == after);
            assert_eq!(faults(&volume), [""; 0]);

            // What is still to be removed neither comes back, nor takes new bytes with it.
            volume
                .fs
                .writer
                .write(ino, 60_000, b"new", Writing::default())
                .and_then(|_| resize(&volume, ino, 90_000))
                .unwrap();
            volume.reclaim.remover.finish_trims().unwrap();
            found.resize(90_000, 0);
            found[60_000..60_003].copy_from_slice(b"new");
            assert!(get(&volume, b"image").unwrap() == found);
            assert_eq!(faults(&volume), [""; 0]);
        }
        assert!(interrupted > 0, "no commit fell inside the operation");
    }
}

#[test]
fn removing_many_extents_never_holds_them_all_in_memory() {
    let removals: [fn(&Volume, Ino); 4] = [
        |volume, ino| resize(volume, ino, 0).unwrap(),
        |volume, ino| volume.fs.allocator.allocate(ino, 0, 4 * EXTENTS, Allocation::Punch).unwrap(),
        |volume, _| {
            volume
                .fs
                .names
                .remove(Ino::ROOT, b"image", Removal::Unlink)
                .and_then(|()| volume.reclaim.remover.remove_orphans())
                .unwrap()
        },
        |volume, ino| volume.fs.allocator.allocate(ino, 0, 4 * EXTENTS, Allocation::Zero(Size::Keep)).unwrap(),
    ];
    for remove in removals {
        let (_machine, volume, ino, _) = fragmented();
        remove(&volume, ino);
        // All of their deletions would take 4.5 MB.
        assert!(volume.storage.catalog.read().footprint().memory < 1 << 20);
        assert_eq!(volume.storage.catalog.read().counters().unwrap().live_bytes, 0);
        assert_eq!(faults(&volume), [""; 0]);
    }
}

#[test]
fn memory_stays_bounded_while_checkpoints_keep_failing() {
    let (machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
    // The disks report room, so only the memory can stop the changes.
    machine.world().media.iter_mut().for_each(|medium| medium.quota = Some(0));
    let mut refused = 0;
    for number in 0..10_000 {
        refused += u32::from(put(&volume, Ino::ROOT, format!("{number}").as_bytes(), b"").is_err());
        if number % 500 == 499 {
            assert!(volume.storage.committer.checkpoint().is_err());
        }
    }
    assert!(refused > 5000 && volume.storage.catalog.read().footprint().memory < 1 << 20);
    volume.fs.names.remove(Ino::ROOT, b"0", Removal::Unlink).unwrap();
    machine.world().media.iter_mut().for_each(|medium| medium.quota = None);
    volume.close().unwrap();
    let volume = open(&machine, true).unwrap();
    assert_eq!((volume.fs.usage().unwrap().inodes, faults(&volume)), (u64::from(10_000 - refused), Vec::new()));
}

#[test]
fn a_thread_that_may_not_wait_touches_no_disk() {
    let (machine, volume, ino, bytes) = fragmented();
    volume.close().unwrap();
    let volume = open(&machine, false).unwrap();
    let traffic = || {
        let world = machine.world();
        (world.read_bytes, world.changes)
    };
    let before = traffic();
    assert!(waiting::attempt(|| volume.fs.reader.seek(ino, 40_002, Seek::Data)).is_none());
    assert!(waiting::attempt(|| volume.fs.writer.write(ino, 20_000, b"x", Writing::default())).is_none());
    assert!(waiting::attempt(|| resize(&volume, ino, 30_000)).is_none());
    assert_eq!(traffic(), before);
    assert!(get(&volume, b"image").unwrap() == bytes);

    // With all in memory, work of many pages is still left to a worker, and small work is done.
    assert!(waiting::attempt(|| resize(&volume, ino, 0)).is_none());
    assert!(get(&volume, b"image").unwrap() == bytes);
    assert_eq!(waiting::attempt(|| volume.fs.writer.write(ino, 0, &pattern(1, 2), Writing::default())), Some(Ok(2)));
}

#[test]
fn writes_and_commits_do_not_wait_for_shards_that_are_being_deleted() {
    let (machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
    put(&volume, Ino::ROOT, b"old", &pattern(1, 4 << 20)).and_then(|_| volume.close()).unwrap();
    let disk_set = DiskSet::new(Duration::from_secs(600)).unwrap();
    (0..3).for_each(|index| _ = attach(&machine, &disk_set, index));
    let volume = Volume::open(&Pool::open(disk_set, Options::default()).unwrap()).unwrap();
    let ((began, has_begun), (release, released)) = (unbounded(), unbounded::<()>());
    machine.world().before_deleting_shard = Some(Arc::new(move || {
        let _ = began.send(());
        let _ = released.recv();
    }));
    volume
        .fs
        .names
        .remove(Ino::ROOT, b"old", Removal::Unlink)
        .and_then(|()| volume.reclaim.remover.remove_orphans())
        .unwrap();
    let (done, is_done) = unbounded();
    std::thread::scope(|scope| {
        scope.spawn(|| volume.reclaim.deleter.delete_dead().unwrap());
        has_begun.recv().unwrap();
        scope.spawn(|| done.send(put(&volume, Ino::ROOT, b"new", &pattern(2, 1 << 20)).and_then(|_| volume.fs.sync())));
        let outcome = is_done.recv_timeout(Duration::from_secs(60));
        drop(release);
        assert_eq!(outcome, Ok(Ok(())));
    });
}
