//! One device under several names: its space is counted once, and its directories are warned of.

use crate::harness::*;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

struct Made {
    available: usize,
    warned: bool,
}

/// Makes a pool of the directories, looks at it, and empties them again.
fn try_pool(disks: &[PathBuf]) -> Made {
    let pool = Pool::of(disks.to_vec());
    let warned = pool.create(&["--code", "groups:1x1", "--mds", "0"]).stderr.contains("same device");
    pool.mount();
    let available = pool.available();
    pool.unmount();
    disks.iter().for_each(|disk| empty(disk));
    Made { available, warned }
}

#[track_caller]
fn assert_alike(found: &Made, expected: &Made) {
    let (bytes, reference) = (found.available, expected.available);
    assert!(bytes.abs_diff(reference) < reference / 10, "{bytes} bytes against {reference}");
    assert_eq!(found.warned, expected.warned);
}

fn folders(parent: &Path, prefix: &str) -> Vec<PathBuf> {
    let paths: Vec<_> = (0..3).map(|index| parent.join(format!("{prefix}{index}"))).collect();
    paths.iter().for_each(|path| fs::create_dir(path).unwrap());
    paths
}

fn image(name: &str, mebibytes: usize) -> PathBuf {
    File::create(scratch(name)).unwrap().set_len((mebibytes * MIB) as u64).unwrap();
    scratch(name)
}

#[test]
fn bind_mounts_and_overlays_share_the_space_beneath_as_root() {
    sandbox(|| {
        require_root();
        let one = scratch("one");
        tmpfs(&one, 200);
        let plain = try_pool(&folders(&one, "plain"));
        assert!(plain.warned);

        let bound = directories("bound", 3);
        for (source, point) in folders(&one, "source").iter().zip(&bound) {
            program("mount").arg("--bind").args([source, point]).succeeds();
        }
        assert_alike(&try_pool(&bound), &plain);

        let overlays = directories("overlay", 3);
        for prefix in ["lower", "upper", "work"] {
            folders(&one, prefix);
        }
        for (index, point) in overlays.iter().enumerate() {
            // The kernel's table keeps a relative path as it was typed.
            let base = if index == 0 { one.to_str().unwrap() } else { "one" };
            let options =
                format!("lowerdir={base}/lower{index},upperdir={base}/upper{index},workdir={base}/work{index}");
            let mut mount = program("mount");
            mount.current_dir(scratch("")).args(["-t", "overlay", "-o", &options, "overlay"]).arg(point).succeeds();
        }
        assert_alike(&try_pool(&overlays), &plain);
    });
}

#[test]
fn btrfs_subvolumes_share_their_space_as_root() {
    sandbox(|| {
        require_root();
        let (file, one) = (image("one.img", 400), directories("one", 1).remove(0));
        program("mkfs.btrfs").arg(&file).succeeds();
        program("mount").args(["-o", "loop"]).args([&file, &one]).succeeds();
        let plain = try_pool(&folders(&one, "plain"));
        let subvolumes = ["a", "b", "c"].map(|name| one.join(name));
        for subvolume in &subvolumes {
            program("btrfs").args(["subvolume", "create"]).arg(subvolume).succeeds();
        }
        assert_alike(&try_pool(&subvolumes), &plain);
    });
}

#[test]
fn loop_devices_fail_together_only_if_they_share_a_file_as_root() {
    sandbox(|| {
        require_root();
        let (first, second) = (image("first.img", 128), image("second.img", 64));
        let points = directories("loop", 3);
        let parts = [(&first, 0), (&first, 64 * MIB), (&second, 0)];
        for (file, offset) in parts {
            let options = format!("nodiscard,offset={offset}");
            program("mkfs.ext4").args(["-qF", "-E", &options]).arg(file).arg("64M").succeeds();
        }
        let mut disks = Vec::new();
        for ((file, offset), point) in parts.into_iter().zip(&points) {
            let options = format!("loop,offset={offset},sizelimit={}", 64 * MIB);
            program("mount").args(["-o", &options]).args([file, point]).succeeds();
            fs::create_dir(point.join("pool")).unwrap();
            disks.push(point.join("pool"));
        }
        let apart = try_pool(&disks[1..]);
        assert!(!apart.warned);
        assert_alike(&try_pool(&disks[..2]), &Made { warned: true, ..apart });
    });
}

#[test]
fn sshfs_mounts_share_space_just_if_their_filesystem_is_one_as_root() {
    sandbox(|| {
        require_root();
        // Equal in size and in free space, so that no figure tells them apart.
        let drives = directories("server-drive", 3);
        drives.iter().for_each(|drive| tmpfs(drive, 100));
        let over_sshfs = |served: &[PathBuf], prefix: &str| {
            let points = directories(prefix, served.len());
            served.iter().zip(&points).for_each(|(served, point)| _ = Remote::new(served, point));
            points
        };
        let apart = try_pool(&drives);
        assert!(!apart.warned);
        assert_alike(&try_pool(&over_sshfs(&drives, "apart")), &apart);

        let whole_server = over_sshfs(&[scratch("")], "whole").remove(0);
        let through_one_mount: Vec<_> =
            drives.iter().map(|drive| whole_server.join(drive.file_name().unwrap())).collect();
        assert_alike(&try_pool(&through_one_mount), &apart);

        let together = folders(&drives[0], "folder");
        let plain = try_pool(&together);
        assert_alike(&try_pool(&over_sshfs(&together, "together")), &plain);

        let twice = over_sshfs(&[drives[1].clone(), drives[1].clone()], "twice");
        batchfs("create").args(&twice).is_refused().mentions("twice (also as");
        assert_eq!(fs::read_dir(&drives[1]).unwrap().count(), 0);
    });
}
