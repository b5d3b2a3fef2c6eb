//! Once a change has returned, the kernel's caches hold nothing older, whoever was reading meanwhile.

use crate::harness::*;
use io_uring::{IoUring, opcode, types};
use memmap2::{Mmap, MmapMut};
use rustix::fs::{AtFlags, FallocateFlags, StatxFlags, fallocate, statx};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const SIZE: usize = 640 * KIB;
const RACE_TIME: Duration = Duration::from_secs(4);

/// The kernel's older asynchronous interface, which libaio wraps and rustix lacks.
struct Aio(u64);

impl Aio {
    fn new() -> Self {
        let mut context = 0_u64;
        // SAFETY: `context` outlives the call.
        assert_eq!(unsafe { libc::syscall(libc::SYS_io_setup, 512_usize, &raw mut context) }, 0, "no kernel AIO");
        Self(context)
    }

    fn write(&self, file: &File, bytes: &[u8], piece_len: usize) {
        assert!(self.try_write(file, bytes, piece_len).iter().all(|&result| result == piece_len as i64));
    }

    /// Writes `bytes` at the start of the file, in pieces that are all in flight together.
    fn try_write(&self, file: &File, bytes: &[u8], piece_len: usize) -> Vec<i64> {
        const PWRITE: u64 = 1;
        // `struct iocb` as eight words: the opcode and descriptor, the buffer, its length, and the offset.
        let request = |(index, piece): (usize, &[u8])| {
            let target = PWRITE | (file.as_raw_fd() as u64) << 32;
            [0, 0, target, piece.as_ptr() as u64, piece.len() as u64, (index * piece_len) as u64, 0, 0]
        };
        let requests: Vec<_> = bytes.chunks(piece_len).enumerate().map(request).collect();
        let pointers: Vec<_> = requests.iter().map(|request| request.as_ptr()).collect();
        let count = requests.len();
        let mut events = vec![[0_i64; 4]; count];
        // SAFETY: each pointer is to `count` live values of the layout that the kernel expects, and
        // the writes have ended before any of them is dropped.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_io_submit, self.0, count, pointers.as_ptr()), count as i64);
            let ended = libc::syscall(libc::SYS_io_getevents, self.0, count, count, events.as_mut_ptr(), 0_usize);
            assert_eq!(ended, count as i64);
        }
        events.iter().map(|event| event[2]).collect()
    }
}

struct Target {
    pool: Pool,
    cached: File,
    direct: File,
}

impl Target {
    fn new() -> Self {
        let pool = Pool::small();
        fs::write(pool.path("file"), vec![0; SIZE]).unwrap();
        let open = |flags| File::options().read(true).write(true).custom_flags(flags).open(pool.path("file")).unwrap();
        Self { cached: open(0), direct: open(libc::O_DIRECT), pool }
    }

    fn read(&self) {
        let _ = self.cached.read_at(&mut vec![0; SIZE], 0).unwrap();
    }

    #[track_caller]
    fn assert_holds(&self, bytes: &[u8]) {
        assert_same(&fs::read(self.pool.path("file")).unwrap(), bytes);
    }
}

/// Runs `round` with new bytes again and again, while two threads keep running `disturb`.
fn race(disturb: impl Fn() + Sync, mut round: impl FnMut(&[u8])) {
    struct Finish<'a>(&'a AtomicBool);
    impl Drop for Finish<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let finished = AtomicBool::new(false);
    thread::scope(|scope| {
        let _even_after_a_panic = Finish(&finished);
        for _ in 0..2 {
            scope.spawn(|| {
                while !finished.load(Ordering::Relaxed) {
                    disturb();
                }
            });
        }
        let (started, mut bytes) = (Instant::now(), MmapMut::map_anon(SIZE).unwrap());
        for byte in (1..=u8::MAX).cycle().take_while(|_| started.elapsed() < RACE_TIME) {
            bytes.fill(byte);
            round(&bytes);
        }
    });
}

#[test]
fn a_read_sees_an_asynchronous_direct_write() {
    sandbox(|| {
        let (target, aio) = (Target::new(), Aio::new());
        race(
            || target.read(),
            |bytes| {
                aio.write(&target.direct, bytes, SIZE);
                target.assert_holds(bytes);
            },
        );
    });
}

#[test]
fn more_direct_writes_than_the_kernel_sends_at_once_do_not_deadlock_with_a_reader() {
    sandbox(|| {
        let (target, aio) = (Target::new(), Aio::new());
        race(
            || target.read(),
            |bytes| {
                aio.write(&target.direct, bytes, 4 * KIB);
                target.assert_holds(bytes);
            },
        );
    });
}

#[test]
fn a_read_sees_a_direct_write_through_io_uring() {
    sandbox(|| {
        let target = Target::new();
        let mut ring = IoUring::new(1).expect("this test needs io_uring");
        race(
            || target.read(),
            |bytes| {
                let write = opcode::Write::new(types::Fd(target.direct.as_raw_fd()), bytes.as_ptr(), SIZE as u32);
                // SAFETY: the write has ended before `bytes` changes.
                unsafe { ring.submission().push(&write.build()).unwrap() };
                ring.submit_and_wait(1).unwrap();
                assert_eq!(ring.completion().next().unwrap().result(), SIZE as i32);
                target.assert_holds(bytes);
            },
        );
    });
}

#[test]
fn a_mapping_sees_an_asynchronous_direct_write() {
    sandbox(|| {
        let (target, aio) = (Target::new(), Aio::new());
        // Its faults are reads that have `O_DIRECT` and fill the cache all the same.
        // SAFETY: the file keeps its size, and bytes that are changing are only looked at.
        let mapping = unsafe { Mmap::map(&target.direct).unwrap() };
        race(
            || drop(std::hint::black_box(mapping.to_vec())),
            |bytes| {
                aio.write(&target.direct, bytes, SIZE);
                assert_same(&mapping, bytes);
            },
        );
    });
}

#[test]
fn stat_sees_an_asynchronous_direct_write() {
    sandbox(|| {
        let (target, aio) = (Target::new(), Aio::new());
        let stat = |flags| {
            let found = statx(&target.direct, "", AtFlags::EMPTY_PATH | flags, StatxFlags::BASIC_STATS).unwrap();
            (found.stx_mtime.tv_sec, found.stx_mtime.tv_nsec, found.stx_blocks)
        };
        race(
            || _ = stat(AtFlags::empty()),
            |bytes| {
                aio.write(&target.direct, bytes, SIZE);
                assert_eq!(stat(AtFlags::empty()), stat(AtFlags::STATX_FORCE_SYNC));
            },
        );
    });
}

#[test]
fn a_read_sees_synchronous_writes_holes_and_truncation() {
    sandbox(|| {
        let target = Target::new();
        let disturb = || {
            drop_cached_pages(&target.cached);
            target.read();
        };
        race(disturb, |bytes| {
            // Each edge is inside a page.
            let (edge, mut expected) = (SIZE / 2 + 100, bytes.to_vec());
            expected[edge..].fill(0);
            for zeroing in [FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE] {
                target.direct.write_all_at(bytes, 0).unwrap();
                target.assert_holds(bytes);
                fallocate(&target.cached, zeroing, edge as u64, (SIZE - edge) as u64).unwrap();
                target.assert_holds(&expected);
            }
            target.cached.write_all_at(bytes, 0).unwrap();
            target.assert_holds(bytes);
            target.cached.set_len(edge as u64).unwrap();
            target.assert_holds(&expected[..edge]);
            target.cached.set_len(SIZE as u64).unwrap();
            target.assert_holds(&expected);
        });
    });
}

#[test]
fn as_root_a_daemon_that_is_killed_while_it_drops_pages_does_exit() {
    sandbox(|| {
        require_root();
        let (pool, aio) = (Pool::created(3, &[]), Aio::new());
        let bytes = MmapMut::map_anon(SIZE).unwrap();
        for _ in 0..25 {
            pool.mount();
            let (pid, path) = (pool.pid(), pool.path("file"));
            fs::write(&path, &bytes).unwrap();
            let direct = File::options().write(true).custom_flags(libc::O_DIRECT).open(&path).unwrap();
            let cached = File::open(&path).unwrap();
            let killed = AtomicBool::new(false);
            thread::scope(|scope| {
                scope.spawn(|| while aio.try_write(&direct, &bytes, 16 * KIB).iter().all(|&result| result > 0) {});
                scope.spawn(|| {
                    while !killed.load(Ordering::Relaxed) {
                        let _ = cached.read_at(&mut vec![0; SIZE], 0);
                    }
                });
                thread::sleep(Duration::from_millis(100));
                signal(pid, libc::SIGKILL);
                killed.store(true, Ordering::Relaxed);
                let has_one_thread = || fs::read_dir(format!("/proc/{pid}/task")).unwrap().count() == 1;
                let deadline = Instant::now() + Duration::from_secs(20);
                while !has_one_thread() && Instant::now() < deadline {
                    thread::sleep(Duration::from_millis(10));
                }
                let exited = has_one_thread();
                // Nothing else would free a stuck daemon, or the two threads.
                program("umount").args(["--force", "--lazy", "-ci"]).arg(&pool.mountpoint).succeeds();
                assert!(exited, "threads of the killed daemon are stuck");
            });
            wait_for_exit(pid);
        }
    });
}
