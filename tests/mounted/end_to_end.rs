//! The whole product on real input.

use crate::harness::*;
use std::fs;
use std::path::Path;

/// The C library's headers, which are wherever Rust can link.
const REAL_TREE: &str = "/usr/include";

fn rsync(source: &Path, pool: &Pool) {
    let mut rsync = program("rsync");
    rsync.arg("-aH");
    if !is_root() {
        rsync.args(["--no-owner", "--no-group"]);
    }
    rsync.arg(source).arg(&pool.mountpoint).succeeds();
}

#[test]
fn a_real_tree_and_a_gibibyte_survive_three_emptied_disks() {
    sandbox(|| {
        let (tree, large) = (Path::new(REAL_TREE), scratch("large"));
        assert!(tree.join("stdio.h").exists(), "no C headers: apt-get install libc6-dev");
        fs::create_dir(&large).unwrap();
        for mebibytes in [512, 311, 200, 1] {
            Sample::write_unsynced(large.join(mebibytes.to_string()), mebibytes * MIB);
        }

        let mut pool = Pool::mounted(16, &[]);
        rsync(&large, &pool);
        pool.unmount();
        let overhead = disk_use(&pool.disks) as f64 / (1024 * MIB) as f64;
        println!("large files take {overhead:.3} times their size");
        assert!(overhead <= 1.85);
        pool.mount();
        rsync(tree, &pool);
        pool.unmount();

        fastrand::shuffle(&mut pool.disks);
        let emptied = pool.disks[..3].to_vec();
        println!("emptying {emptied:?}");
        emptied.iter().for_each(|disk| empty(disk));
        fastrand::shuffle(&mut pool.disks);
        pool.mount().mentions("degraded");
        for source in [tree, &large] {
            let copy = pool.path(source.file_name().unwrap());
            program("diff").args(["-r", "--no-dereference"]).args([source, &copy]).succeeds();
        }
        pool.unmount();
        for disk in emptied {
            assert_eq!(fs::read_dir(&disk).unwrap().count(), 0, "{disk:?} was written to");
        }
    });
}

#[test]
fn the_demo_tells_its_story_and_cleans_up() {
    sandbox(|| {
        let temporary = &directories("tmp", 1)[0];
        let demo = batchfs("demo").current_dir(temporary).env("TMPDIR", temporary).succeeds();
        demo.mentions("repair group").mentions("rebuil");
        assert!(mounts_under(temporary).is_empty());
        assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
    });
}

#[test]
fn without_fuse_the_demo_and_mount_say_what_to_install() {
    sandbox(|| {
        let pool = Pool::created(4, &[]);
        own_dev(&["null", "urandom"]);
        batchfs("demo").is_refused().mentions("fuse3");
        pool.mount_command("").is_refused().mentions("fuse3");
    });
}

#[test]
fn locate_names_disjoint_repair_groups_and_placement_decides_the_disks() {
    sandbox(|| {
        for (placement, disks_with_data) in [("spread", 16), ("fixed", 9)] {
            let pool = Pool::of(directories(placement, 16));
            pool.create(&["--placement", placement]);
            pool.mount();
            let sample = Sample::write(pool.path("file"), 200 * MIB);
            let blocks = pool.locate(&sample.path);
            let covered: usize = blocks.iter().map(|block| number(&block["length"])).sum();
            assert_eq!(covered, 200 * MIB);

            let mut homes = std::collections::HashSet::new();
            for block in &blocks {
                homes.insert(&block["disk"]);
                let groups = block["repair_groups"].as_array().unwrap();
                let members = groups.iter().flat_map(|group| group.as_array().unwrap());
                let disks: std::collections::HashSet<_> = members.chain([&block["disk"]]).collect();
                assert_eq!((groups.len(), disks.len()), (2, 7), "{block}");
            }
            assert_eq!(homes.len(), disks_with_data, "{placement}");
            pool.unmount();
        }
    });
}
