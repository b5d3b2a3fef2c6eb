//! What is in a file: mappings, holes, appends, locks, and files without a name.

use crate::harness::*;
use memmap2::MmapMut;
use rustix::fs::{AtFlags, CWD, FallocateFlags, SeekFrom, fallocate, linkat, seek};
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::thread;

fn open(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

fn read_at(file: &File, offset: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset as u64).unwrap();
    bytes
}

fn map(file: &File) -> MmapMut {
    // SAFETY: only this test has the file, and it does not shrink while mapped.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

#[test]
fn writes_at_any_offset_and_truncation_match_a_plain_buffer() {
    sandbox(|| {
        let pool = Pool::small();
        let (path, mut expected) = (pool.path("file"), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3 {
            let file = open(&path);
            for _ in 0..100 {
                let offset = random.usize(..6 * MIB);
                if random.u8(..10) == 0 {
                    file.set_len(offset as u64).unwrap();
                    expected.resize(offset, 0);
                    continue;
                }
                let bytes = noise(random.u64(..), random.usize(1..300 * KIB));
                file.write_all_at(&bytes, offset as u64).unwrap();
                expected.resize(expected.len().max(offset + bytes.len()), 0);
                expected[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            drop(file);
            pool.remount();
            assert_same(&fs::read(&path).unwrap(), &expected);
        }
    });
}

#[test]
fn a_shared_writable_mapping_agrees_with_reads_and_lasts() {
    sandbox(|| {
        let pool = Pool::small();
        let (path, mut expected) = (pool.path("file"), noise(1, 3 * MIB + 100));
        let file = open(&path);
        file.set_len(expected.len() as u64).unwrap();
        let (mut one, other) = (map(&file), map(&open(&path)));
        one.copy_from_slice(&expected);
        assert_same(&other, &expected);
        assert_same(&read_at(&file, 0, expected.len()), &expected);
        file.write_all_at(b"by write", 4090).unwrap();
        assert_eq!(&one[4090..4098], b"by write");
        expected[4090..4098].copy_from_slice(b"by write");
        one.flush().unwrap();
        drop((one, other, file));
        pool.crash();
        pool.mount();
        assert_same(&fs::read(&path).unwrap(), &expected);

        // These pages are written back with no descriptor open and no msync.
        let mut late = map(&open(&path));
        late[MIB..2 * MIB].fill(7);
        expected[MIB..2 * MIB].fill(7);
        drop(late);
        pool.remount();
        assert_same(&fs::read(&path).unwrap(), &expected);
    });
}

#[test]
fn holes_take_no_space_and_unflushed_data_counts_as_data() {
    sandbox(|| {
        const FAR: u64 = 5 << 30;
        const PIECE: u64 = 64 << 10;
        let pool = Pool::small();
        let path = pool.path("sparse");
        let file = open(&path);
        file.set_len(2 * FAR).unwrap();
        assert_errno(seek(&file, SeekFrom::Data(0)), libc::ENXIO);
        assert_eq!(file.metadata().unwrap().blocks(), 0);

        let bytes = noise(1, PIECE as usize);
        file.write_all_at(&bytes, 0).unwrap();
        file.write_all_at(&bytes, FAR).unwrap();
        let check = |file: &File| {
            assert_eq!(seek(file, SeekFrom::Data(0)), Ok(0));
            assert_eq!(seek(file, SeekFrom::Hole(0)), Ok(PIECE));
            assert_eq!(seek(file, SeekFrom::Data(PIECE)), Ok(FAR));
            assert_eq!(seek(file, SeekFrom::Hole(FAR)), Ok(FAR + PIECE));
            assert_errno(seek(file, SeekFrom::Data(FAR + PIECE)), libc::ENXIO);
            assert_errno(seek(file, SeekFrom::Hole(2 * FAR)), libc::ENXIO);
            assert_eq!(file.metadata().unwrap().blocks() * 512, 2 * PIECE);
            assert_same(&read_at(file, FAR as usize, bytes.len()), &bytes);
            assert_same(&read_at(file, 3 << 30, MIB), &vec![0; MIB]);
        };
        check(&file);
        drop(file);
        pool.remount();
        let file = open(&path);
        check(&file);
        assert!(disk_use(&pool.disks) < 64 * MIB);

        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&file, punch, 0, PIECE).unwrap();
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(FAR));
        assert_eq!(file.metadata().unwrap().blocks() * 512, PIECE);
        map(&file)[1 << 30] = 1;
        assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 30));
    });
}

#[test]
fn a_page_that_is_dirty_only_in_a_live_mapping_counts_as_data() {
    sandbox(|| {
        let pool = Pool::small();
        let file = open(&pool.path("sparse"));
        file.set_len(8 << 20).unwrap();
        let mut mapping = map(&file);
        mapping[4 * MIB] = 1;
        // A copier that skips holes would lose this byte. Calling more of the file data is safe.
        let data = seek(&file, SeekFrom::Data(0));
        assert!(data.is_ok_and(|offset| offset <= 4 << 20), "{data:?}");
        assert!(seek(&file, SeekFrom::Hole(4 << 20)).unwrap() > 4 << 20);
    });
}

/// A file of 40 MiB that is open but has no name, and the pool's size without it.
fn unlinked_file(pool: &Pool) -> (File, usize) {
    let without = disk_use(&pool.disks);
    let sample = Sample::write(pool.path("doomed"), 40 * MIB);
    let (file, expected) = (open(&sample.path), fs::read(&sample.path).unwrap());
    fs::remove_file(&sample.path).unwrap();
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 0);
    assert_eq!(file.metadata().unwrap().nlink(), 0);

    file.write_all_at(b"more", 40 << 20).unwrap();
    file.sync_all().unwrap();
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
    drop_cached_pages(&file);
    assert_same(&read_at(&file, 0, 40 * MIB + 4), &[&expected[..], b"more"].concat());
    assert!(disk_use(&pool.disks) > without + 40 * MIB);
    (file, without)
}

fn space_returns(pool: &Pool, without: usize) {
    within(30, || {
        let used = disk_use(&pool.disks);
        holds(used < without + 10 * MIB, format!("{used} bytes used, up from {without}"))
    });
}

#[test]
fn an_unlinked_file_works_until_it_is_closed() {
    sandbox(|| {
        let pool = Pool::small();
        let (file, without) = unlinked_file(&pool);
        drop(file);
        space_returns(&pool, without);
    });
}

#[test]
fn an_unlinked_files_space_returns_after_a_crash() {
    sandbox(|| {
        let pool = Pool::small();
        let (_file, without) = unlinked_file(&pool);
        pool.crash();
        pool.mount();
        space_returns(&pool, without);
        pool.unmount_and_check();
    });
}

#[test]
fn a_temporary_file_is_unseen_until_it_is_linked() {
    sandbox(|| {
        let pool = Pool::small();
        let mut options = File::options();
        options.write(true).custom_flags(libc::O_TMPFILE).mode(0o600);
        let mut file = options.open(&pool.mountpoint).unwrap();
        let bytes = noise(1, 100 * KIB);
        file.write_all(&bytes).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 0);

        let handle = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(CWD, handle, CWD, pool.path("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
        drop(file);
        pool.remount();
        assert_same(&fs::read(pool.path("named")).unwrap(), &bytes);
        assert_eq!(fs::metadata(pool.path("named")).unwrap().nlink(), 1);
    });
}

#[test]
fn appends_from_several_writers_stay_whole_and_in_order() {
    sandbox(|| {
        let record = |writer: usize, turn: usize| format!("{writer} {turn} {}", "x".repeat(turn * 7));
        let pool = Pool::small();
        let path = &pool.path("log");
        thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || {
                    let mut file = File::options().append(true).create(true).open(path).unwrap();
                    for turn in 0..800 {
                        file.write_all((record(writer, turn) + "\n").as_bytes()).unwrap();
                    }
                });
            }
        });
        pool.remount();
        let mut turns = [0; 4];
        for line in fs::read_to_string(path).unwrap().lines() {
            let writer: usize = line[..1].parse().unwrap();
            assert_eq!(line, record(writer, turns[writer]));
            turns[writer] += 1;
        }
        assert_eq!(turns, [800; 4]);
    });
}

/// Locks of this kind belong to the open file, so two of them conflict within one process.
/// rustix has only the kind that belongs to the process.
fn lock_range(file: &File, start: i64, length: i64) -> io::Result<()> {
    let lock = libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: start,
        l_len: length,
        l_pid: 0,
    };
    // SAFETY: `lock` outlives the call.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn locks_exclude_across_hard_links_and_end_on_close() {
    sandbox(|| {
        let pool = Pool::small();
        let one = open(&pool.path("file"));
        fs::hard_link(pool.path("file"), pool.path("link")).unwrap();
        let other = open(&pool.path("link"));

        one.lock().unwrap();
        assert!(matches!(other.try_lock_shared(), Err(TryLockError::WouldBlock)));
        lock_range(&one, 0, 100).unwrap();
        assert_errno(lock_range(&other, 99, 10), libc::EAGAIN);
        lock_range(&other, 100, 10).unwrap();

        drop(one);
        other.try_lock().unwrap();
        lock_range(&other, 0, 100).unwrap();
    });
}
