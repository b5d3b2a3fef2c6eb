//! Names, inode numbers, listings, renames and file handles.

use crate::harness::*;
use rustix::fs::{CWD, RenameFlags, renameat_with};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CString, OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, MetadataExt, symlink};
use std::path::Path;

fn inode(path: impl AsRef<Path>) -> u64 {
    fs::symlink_metadata(path).unwrap().ino()
}

fn listing(directory: &Path) -> BTreeMap<OsString, u64> {
    let entries = fs::read_dir(directory).unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), entry.ino())).collect()
}

#[test]
fn inode_numbers_never_change_and_are_shared_by_hard_links() {
    sandbox(|| {
        let mut pool = Pool::small();
        fs::write(pool.path("file"), "shared").unwrap();
        fs::create_dir(pool.path("directory")).unwrap();
        symlink("file", pool.path("symlink")).unwrap();
        let numbers = listing(&pool.mountpoint);
        assert_eq!(numbers.values().collect::<BTreeSet<_>>().len(), 3);
        let number = inode(pool.path("file"));
        fs::hard_link(pool.path("file"), pool.path("directory/link")).unwrap();
        fs::rename(pool.path("directory/link"), pool.path("directory/moved")).unwrap();

        pool.disks.reverse();
        pool.lose(&[0, 5]);
        assert_eq!(listing(&pool.mountpoint), numbers);
        for (name, number) in numbers {
            assert_eq!(inode(pool.path(name)), number);
        }
        let link = fs::metadata(pool.path("directory/moved")).unwrap();
        assert_eq!((link.ino(), link.nlink()), (number, 2));
        fs::remove_file(pool.path("file")).unwrap();
        assert_eq!(fs::read(pool.path("directory/moved")).unwrap(), b"shared");
    });
}

#[test]
fn a_listing_of_a_changing_directory_has_each_lasting_entry_once() {
    sandbox(|| {
        const COUNT: usize = 2000;
        let pool = Pool::small();
        // Names that sort among one another, and are long so that the listing takes many requests.
        let name = |index: usize, kind: &str| format!("{index:04}-{kind}-{}", "n".repeat(60));
        for index in 0..COUNT {
            File::create(pool.path(name(index, "lasting"))).unwrap();
            File::create(pool.path(name(index, "doomed"))).unwrap();
        }
        let mut order: Vec<_> = (0..COUNT).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut order);

        let mut seen = Vec::new();
        for entry in fs::read_dir(&pool.mountpoint).unwrap() {
            seen.push(entry.unwrap().file_name().into_string().unwrap());
            if let Some(index) = order.pop() {
                fs::remove_file(pool.path(name(index, "doomed"))).unwrap();
                if index % 3 == 0 {
                    File::create(pool.path(name(index, "new"))).unwrap();
                }
            }
        }
        seen.retain(|name| name.contains("lasting"));
        seen.sort();
        let lasting: Vec<_> = (0..COUNT).map(|index| name(index, "lasting")).collect();
        assert!(seen == lasting, "{} of {COUNT} lasting entries", seen.len());
    });
}

#[test]
fn names_are_bytes_and_stay_text_in_our_output() {
    sandbox(|| {
        let pool = Pool::small();
        let names: [&[u8]; 7] =
            [b"\xff\xfe", b"two\nlines", b"\x1b[2Jescape", b"\"\\", b"caf\xc3\xa9", b"cafe\xcc\x81", &[0xe9; 255]];
        let names = names.map(OsStr::from_bytes);
        let samples = names.map(|name| Sample::write(pool.path(name), 10 * KIB));
        symlink(names[0], pool.path("symlink")).unwrap();
        pool.remount();

        assert_eq!(fs::read_link(pool.path("symlink")).unwrap(), names[0]);
        fs::remove_file(pool.path("symlink")).unwrap();
        let listed: BTreeSet<_> = listing(&pool.mountpoint).into_keys().collect();
        assert_eq!(listed, names.map(OsStr::to_owned).into());
        for sample in samples {
            sample.verify();
            assert!(!pool.locate(&sample.path).is_empty());
            let text = batchfs("locate").arg(&sample.path).succeeds().text();
            assert!(!text.contains('\x1b') && !text.contains("two\nlines"), "{text:?}");
        }
    });
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    sandbox(|| {
        let pool = Pool::small();
        let rename = |from, to, flags| renameat_with(CWD, pool.path(from), CWD, pool.path(to), flags);
        fs::create_dir_all(pool.path("parent/directory")).unwrap();
        fs::write(pool.path("parent/directory/inner"), "inner").unwrap();
        fs::write(pool.path("one"), "1").unwrap();
        fs::write(pool.path("two"), "2").unwrap();

        assert_errno(rename("one", "two", RenameFlags::NOREPLACE), libc::EEXIST);
        rename("one", "three", RenameFlags::NOREPLACE).unwrap();
        assert_errno(rename("two", "one", RenameFlags::EXCHANGE), libc::ENOENT);
        rename("two", "three", RenameFlags::EXCHANGE).unwrap();
        rename("three", "parent/directory", RenameFlags::EXCHANGE).unwrap();

        pool.remount();
        let read = |name| fs::read_to_string(pool.path(name)).unwrap();
        assert_eq!(["two", "parent/directory", "three/inner"].map(read), ["1", "2", "inner"]);
        let links = |name| fs::metadata(pool.path(name)).unwrap().nlink();
        assert_eq!(["", "parent"].map(links), [4, 2]);
        pool.unmount_and_check();
    });
}

/// The kernel's `struct file_handle`, which is what an NFS client holds.
#[repr(C)]
struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

// rustix lacks both of these system calls.
impl Handle {
    fn of(path: &Path) -> Self {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (Self { length: 128, kind: 0, bytes: [0; 128] }, 0_i32);
        // SAFETY: all three pointers outlive the call, and `length` is the room in `bytes`.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, pool: &Pool) -> io::Result<File> {
        let root = File::open(&pool.mountpoint)?;
        // SAFETY: `self` outlives the call, and nothing else owns the descriptor that it returns.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, root.as_raw_fd(), &raw const *self, libc::O_RDONLY) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
fn as_root_a_file_handle_outlives_the_kernels_cache() {
    sandbox(|| {
        require_root();
        let pool = Pool::small();
        fs::create_dir_all(pool.path("outer/inner")).unwrap();
        fs::write(pool.path("outer/inner/file"), "by handle").unwrap();
        fs::write(pool.path("doomed"), "gone").unwrap();
        let [file, directory, doomed] =
            ["outer/inner/file", "outer/inner", "doomed"].map(|name| Handle::of(&pool.path(name)));
        fs::remove_file(pool.path("doomed")).unwrap();
        fs::rename(pool.path("outer"), pool.path("renamed")).unwrap();

        pool.remount();
        // If a number were used again, the old handle would reach this file.
        fs::write(pool.path("successor"), "another").unwrap();
        assert_errno(doomed.open(&pool), libc::ESTALE);
        assert_eq!(io::read_to_string(file.open(&pool).unwrap()).unwrap(), "by handle");
        let directory = directory.open(&pool).unwrap();
        let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).unwrap();
        assert_eq!(path, pool.path("renamed/inner"));
    });
}
