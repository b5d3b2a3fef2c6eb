//! Times, extended attributes and special files.

use crate::harness::*;
use rustix::fs::{CWD, FileType, Mode, XattrFlags, getxattr, listxattr, makedev, mknodat};
use rustix::fs::{removexattr, setxattr};
use std::fs::{self, File, FileTimes};
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, UNIX_EPOCH};

#[test]
fn times_keep_nanoseconds_and_reach_before_1970() {
    sandbox(|| {
        let pool = Pool::small();
        let times = [
            UNIX_EPOCH + Duration::new(1_234_567_890, 123_456_789),
            UNIX_EPOCH - Duration::new(1_000_000_000, 987_654_321),
            UNIX_EPOCH - Duration::from_nanos(1),
            UNIX_EPOCH,
            UNIX_EPOCH + Duration::new(10_000_000_000, 1),
        ];
        let accessed = |modified| modified - Duration::new(5, 5);
        for (index, time) in times.into_iter().enumerate() {
            let mut file = File::create(pool.path(index.to_string())).unwrap();
            // The data is flushed after the time is set, and must not bring the clock's time back.
            file.write_all(&noise(1, 100 * KIB + 1)).unwrap();
            file.set_times(FileTimes::new().set_modified(time).set_accessed(accessed(time))).unwrap();
        }
        for _ in 0..2 {
            for (index, time) in times.into_iter().enumerate() {
                let metadata = fs::metadata(pool.path(index.to_string())).unwrap();
                assert_eq!(metadata.modified().unwrap(), time);
                assert_eq!(metadata.accessed().unwrap(), accessed(time));
            }
            pool.remount();
        }
    });
}

#[test]
fn a_second_rsync_copies_nothing() {
    sandbox(|| {
        let (pool, source) = (Pool::small(), scratch("source"));
        for sample in Sample::assortment(source.clone(), 20) {
            let past = UNIX_EPOCH + Duration::new(1_500_000_000, 999_999_999);
            File::open(sample.path).unwrap().set_modified(past).unwrap();
        }
        let changes = || {
            // A window of -1 compares nanoseconds too.
            let options = ["-a", "--itemize-changes", "--modify-window=-1"];
            program("rsync").args(options).args([&source, &pool.mountpoint]).succeeds().stdout
        };
        assert!(changes().contains("sample-4097"));
        assert_eq!(changes(), "");
        pool.remount();
        assert_eq!(changes(), "");
    });
}

#[test]
fn extended_attributes_are_set_listed_replaced_and_removed() {
    sandbox(|| {
        let pool = Pool::small();
        let paths = [pool.path("file"), pool.path("directory")];
        File::create(&paths[0]).unwrap();
        fs::create_dir(&paths[1]).unwrap();
        for path in &paths {
            let set = |name, value: &[u8], flags| setxattr(path, name, value, flags);
            assert_errno(set("user.kept", b"", XattrFlags::REPLACE), libc::ENODATA);
            set("user.kept", b"first", XattrFlags::CREATE).unwrap();
            assert_errno(set("user.kept", b"", XattrFlags::CREATE), libc::EEXIST);
            set("user.kept", b"\0\xffsecond", XattrFlags::REPLACE).unwrap();
            set("user.empty", b"", XattrFlags::empty()).unwrap();
            set("user.removed", b"x", XattrFlags::empty()).unwrap();
            removexattr(path, "user.removed").unwrap();
            assert_errno(removexattr(path, "user.removed"), libc::ENODATA);
        }
        pool.remount();
        for path in &paths {
            let mut buffer = [0; 256];
            let length = listxattr(path, &mut buffer).unwrap();
            let names = str::from_utf8(&buffer[..length]).unwrap().split('\0');
            let mut names: Vec<_> = names.filter(|name| name.starts_with("user.")).collect();
            names.sort_unstable();
            assert_eq!(names, ["user.empty", "user.kept"]);

            assert_errno(getxattr(path, "user.kept", &mut buffer[..7]), libc::ERANGE);
            assert_eq!(getxattr(path, "user.kept", &mut buffer), Ok(8));
            assert_eq!(&buffer[..8], b"\0\xffsecond");
            assert_eq!(getxattr(path, "user.empty", &mut buffer), Ok(0));
            assert_errno(getxattr(path, "user.removed", &mut buffer), libc::ENODATA);
        }
    });
}

#[test]
fn pipes_and_sockets_work_and_last() {
    sandbox(|| {
        let pool = Pool::small();
        let (pipe, socket) = (pool.path("pipe"), pool.path("socket"));
        mknodat(CWD, &pipe, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
        let listener = UnixListener::bind(&socket).unwrap();
        UnixStream::connect(&socket).unwrap().write_all(b"hello").unwrap();
        assert_eq!(std::io::read_to_string(listener.accept().unwrap().0).unwrap(), "hello");
        drop(listener);

        pool.remount();
        assert!(fs::metadata(&socket).unwrap().file_type().is_socket());
        assert!(fs::metadata(&pipe).unwrap().file_type().is_fifo());
        std::thread::scope(|scope| {
            scope.spawn(|| fs::write(&pipe, "through").unwrap());
            assert_eq!(fs::read_to_string(&pipe).unwrap(), "through");
        });
    });
}

#[test]
fn as_root_device_nodes_keep_their_numbers_and_open_only_with_dev() {
    sandbox(|| {
        require_root();
        let pool = Pool::small();
        let (null, block) = (pool.path("null"), pool.path("block"));
        let wide = makedev(4000, 1_000_000);
        mknodat(CWD, &null, FileType::CharacterDevice, Mode::RUSR, makedev(1, 3)).unwrap();
        mknodat(CWD, &block, FileType::BlockDevice, Mode::RUSR, wide).unwrap();
        assert_errno(File::open(&null), libc::EACCES);

        pool.unmount();
        pool.mount_with("dev");
        assert_eq!(fs::read(&null).unwrap(), b"");
        let metadata = fs::metadata(&block).unwrap();
        assert!(metadata.file_type().is_block_device());
        assert_eq!(metadata.rdev(), wide);
    });
}
