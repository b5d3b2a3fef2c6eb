//! Pools written by format version 1, which every later release must open whole.
//!
//! The files under `tests/fixtures/v1` are never regenerated. A later format gets a folder of its
//! own: `BATCHFS_KEEP_FIXTURES=DIR` makes the second test leave its pools there.

use super::{Setup, faults, get, new_disk, open, pattern, put, read};
use crate::disk::sim::{Fault, Machine};
use crate::disk::{DiskSet, reserve};
use crate::fs::{Detail, Found, Ino, NewFile, Time, Update, Writing, XattrMode};
use crate::maintenance::Care;
use crate::pool::{Options, Pool, SegmentId};
use crate::report::Health;
use crate::volume::Volume;
use std::path::{Path, PathBuf};
use std::time::Duration;

const STATES: [&str; 5] = ["clean", "crashed", "degraded", "half-reshaped", "folded"];
const ODD_NAME: &[u8] = b"not \xff utf-8\n";
const OLD_TIME: Time = Time { seconds: -86400, nanoseconds: 123_456_789 };

fn populate(volume: &Volume) {
    let file = |mode| NewFile { mode, uid: 1000, gid: 100, ..NewFile::default() };
    let Found { ino: directory, .. } =
        volume.fs.names.make(Ino::ROOT, Some(b"directory"), &file(libc::S_IFDIR | 0o2750)).unwrap();
    let large = put(volume, Ino::ROOT, b"large", &pattern(1, 70_000)).unwrap();
    volume.storage.flusher.flush_all().unwrap();
    volume.fs.names.link(large, directory, b"link").unwrap();
    volume
        .fs
        .names
        .make(directory, Some(b"symlink"), &NewFile { target: b"../large".to_vec(), ..file(libc::S_IFLNK | 0o777) })
        .unwrap();
    volume
        .fs
        .names
        .make(directory, Some(b"device"), &NewFile { device: 0x103, ..file(libc::S_IFCHR | 0o600) })
        .unwrap();
    let small = put(volume, Ino::ROOT, ODD_NAME, &pattern(2, 100)).unwrap();
    volume.fs.xattrs.set(small, b"user.note", Some(&pattern(3, 300)), XattrMode::Any, |_| true).unwrap();
    volume.fs.attributes.update(small, Update { mtime: Some(OLD_TIME), ..Update::default() }).unwrap();
    let sparse = put(volume, Ino::ROOT, b"sparse", b"").unwrap();
    volume.fs.writer.write(sparse, 1 << 40, &pattern(4, 5000), Writing::default()).unwrap();
    let Found { ino: nameless, .. } = volume.fs.names.make(Ino::ROOT, None, &file(libc::S_IFREG)).unwrap();
    volume.fs.writer.write(nameless, 0, b"gone at the next mount", Writing::default()).unwrap();
}

fn verify(volume: &Volume) {
    let mut names = 0;
    volume.fs.lister.list(Ino::ROOT, 2, Detail::Names, |_| (names += 1, true).1).unwrap();
    assert_eq!(names, 4);
    assert!(get(volume, b"large").unwrap() == pattern(1, 70_000) && get(volume, ODD_NAME).unwrap() == pattern(2, 100));
    let Found { ino: directory, inode } = volume.fs.names.lookup(Ino::ROOT, b"directory").unwrap();
    assert_eq!((inode.mode, inode.uid, inode.gid, inode.size), (libc::S_IFDIR | 0o2750, 1000, 100, 3));
    let link = volume.fs.names.lookup(directory, b"link").unwrap();
    assert!(link == volume.fs.names.lookup(Ino::ROOT, b"large").unwrap() && link.inode.links == 2);
    assert_eq!(volume.fs.names.lookup(directory, b"symlink").unwrap().inode.target, b"../large");
    assert_eq!(volume.fs.names.lookup(directory, b"device").unwrap().inode.device, 0x103);
    let Found { ino: small, inode } = volume.fs.names.lookup(Ino::ROOT, ODD_NAME).unwrap();
    assert_eq!((inode.mtime, volume.fs.xattrs.get(small, b"user.note").unwrap()), (OLD_TIME, pattern(3, 300)));
    let Found { ino: sparse, .. } = volume.fs.names.lookup(Ino::ROOT, b"sparse").unwrap();
    assert!(read(volume, sparse, (1 << 40) - 10, 9000, None).unwrap() == [vec![0; 10], pattern(4, 5000)].concat());
    assert_eq!(faults(volume), [""; 0]);
}

fn build(state: &str) -> Machine {
    let setup = match state {
        "clean" => Setup::new("grid:2x2", 1, 9),
        "folded" => Setup::new("grid:2x2", 1, 5),
        _ => Setup::new("groups:1x2", 1, 4),
    };
    let (machine, volume) = setup.create(1);
    machine.world().media[1].absent = state == "degraded";
    populate(&volume);
    match state {
        "crashed" => volume.storage.committer.commit().unwrap(),
        "half-reshaped" => {
            volume.storage.flusher.flush_all().unwrap();
            volume.maintenance.admin.add_disks(&[new_disk(&machine, &volume), new_disk(&machine, &volume)]).unwrap();
            volume.maintenance.admin.reshape(Some(&"groups:1x4".parse().unwrap()), Some(1)).unwrap();
            let first = volume.storage.catalog.read().segments(SegmentId(0)).unwrap()[0].id;
            volume
                .maintenance
                .segment_repair
                .repair(first, Care::Move, &mut Default::default())
                .and_then(|()| volume.close())
                .unwrap();
        }
        _ => volume.close().unwrap(),
    }
    machine.world().restart(Fault::Kill);
    machine
}

/// The lease names the host, and the reserve is bulk that the pool makes again by itself.
fn export(machine: &Machine, to: &Path) {
    for (index, medium) in machine.world().media.iter().enumerate().filter(|(_, medium)| !medium.absent) {
        for (name, bytes) in medium.contents().filter(|(name, _)| *name != "lease" && !reserve::is_part(name)) {
            let path = to.join(format!("disk{index}/{name}"));
            std::fs::create_dir_all(path.parent().unwrap()).and_then(|()| std::fs::write(path, bytes)).unwrap();
        }
    }
}

fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &target)
        } else {
            _ = std::fs::copy(entry.path(), target).unwrap()
        }
    }
}

/// Opens a copy read-only, then for writing to let its jobs finish, then without one disk more.
fn exercise(pool: &Path, state: &str) {
    let scratch = tempfile::tempdir().unwrap();
    copy_tree(pool, scratch.path());
    let mut disks: Vec<PathBuf> =
        std::fs::read_dir(scratch.path()).unwrap().map(|entry| entry.unwrap().path()).collect();
    disks.sort();
    let mount = |disks: &[PathBuf], read_only| {
        let disk_set = DiskSet::new(Duration::from_secs(60)).unwrap();
        disk_set.insert_directories(disks);
        let volume = Volume::open(&Pool::open(disk_set, Options { read_only, ..Options::default() }).unwrap()).unwrap();
        verify(&volume);
        volume
    };
    let volume = mount(&disks, true);
    let report = volume.report();
    assert_eq!(report.state, if state == "degraded" { Health::Degraded } else { Health::Healthy });
    assert_eq!(
        report.layouts.iter().filter(|layout| layout.bytes > 0).count(),
        if state == "half-reshaped" { 2 } else { 1 }
    );
    assert_eq!(volume.storage.buffers.list().len(), usize::from(state == "crashed"));
    volume.close().unwrap();
    let volume = mount(&disks, false);
    volume.maintenance.repair.round().unwrap();
    assert_eq!(volume.report().layouts.len(), 1);
    volume.close().unwrap();
    mount(&disks[1..], true).close().unwrap();
}

#[test]
fn the_pools_of_version_1_open_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
    STATES.iter().for_each(|state| exercise(&fixtures.join(state), state));
}

#[test]
fn the_same_pools_written_today_open_whole() {
    let scratch = tempfile::tempdir().unwrap();
    let root = std::env::var_os("BATCHFS_KEEP_FIXTURES").map_or(scratch.path().to_owned(), PathBuf::from);
    for state in STATES {
        let machine = build(state);
        verify(&open(&machine, true).unwrap());
        export(&machine, &root.join(state));
        exercise(&root.join(state), state);
    }
}
