//! What ext4 and XFS beneath a pool can do to it.

use crate::harness::*;
use std::fs::{self, File};

fn pool_on(volumes: &[Volume]) -> Pool {
    let pool = Pool::of(volumes.iter().map(Volume::folder).collect());
    pool.create(&[]);
    pool.mount();
    pool
}

fn volumes(count: usize, mkfs: &[&str], mebibytes: usize) -> Vec<Volume> {
    (0..count).map(|index| Volume::new(&format!("volume{index}"), mkfs, mebibytes)).collect()
}

fn a_dead_disk_is_let_go_and_taken_back(kind: &str) {
    let volumes = volumes(4, &[kind], 320);
    let pool = pool_on(&volumes);
    let mut samples = vec![Sample::write(pool.path("before"), 20 * MIB)];
    // First while the pool is idle, and then while it is written.
    for (round, volume) in volumes.iter().take(2).enumerate() {
        samples.iter().for_each(Sample::verify);
        volume.shut_down();
        if round > 0 {
            samples.push(Sample::write(pool.path("during"), 5 * MIB));
        }
        volume.unmount();
        samples.push(Sample::write(pool.path(format!("after-{round}")), 5 * MIB));
        within(30, || holds(pool.disk_status(&pool.disks[round])["state"] == "failed", pool.status()));
        let errors = pool.errors();
        volume.mount();
        pool.wait_until_healthy();
        pool.command("scrub").succeeds();
        assert_eq!(pool.errors(), errors, "its return was held against it");
    }
    samples.iter().for_each(Sample::verify);
    pool.unmount_and_check();
}

#[test]
fn as_root_a_dead_ext4_disk_is_let_go_and_taken_back() {
    sandbox(|| a_dead_disk_is_let_go_and_taken_back("ext4"));
}

#[test]
fn as_root_a_dead_xfs_disk_is_let_go_and_taken_back() {
    sandbox(|| a_dead_disk_is_let_go_and_taken_back("xfs"));
}

#[test]
fn as_root_a_disk_that_turns_read_only_is_still_read_and_can_be_unmounted() {
    sandbox(|| {
        let volumes = volumes(5, &["ext4"], 64);
        let pool = Pool::of(volumes.iter().map(Volume::folder).collect());
        pool.create(&["--code", "groups:1x4", "--mds", "0"]);
        pool.mount();
        let sample = Sample::write(pool.path("file"), 20 * MIB);
        pool.remount();
        sample.verify();
        // A mirror has its journal open, so the kernel would refuse.
        let index = (0..5).find(|&index| pool.disk_status(&pool.disks[index])["metadata"] == false).unwrap();
        let disk = || pool.disk_status(&pool.disks[index]);
        program("mount").args(["-o", "remount,ro"]).arg(&volumes[index].point).succeeds();
        within(30, || holds(disk()["state"] == "read-only", disk()));
        let reads = number(&disk()["reads"]);
        sample.verify();
        assert!(number(&disk()["reads"]) > reads);
        volumes[index].unmount();
        sample.verify();
    });
}

#[test]
fn as_root_disks_with_few_inodes_hold_what_df_promised_and_can_be_emptied() {
    sandbox(|| {
        let pool = pool_on(&volumes(3, &["ext4", "-T", "largefile4", "-m", "0"], 200));
        let promised = pool.available();
        let big = Sample::write(pool.path("big"), promised - MIB);
        pool.fill();
        fs::remove_file(&big.path).unwrap();
        File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        pool.remount();
        // Each of these few inodes stands for 5% of the pool, and the new mount takes some.
        assert!(pool.available() > promised / 4 * 3);
        Sample::write(pool.path("again"), pool.available() - MIB).verify();
        assert_eq!((pool.status()["state"].as_str(), pool.errors()), (Some("healthy"), 0));
    });
}

#[test]
fn as_root_a_pool_mounts_and_deletes_after_others_take_every_inode() {
    sandbox(|| {
        let volumes = volumes(3, &["ext4", "-N", "400"], 64);
        let pool = pool_on(&volumes);
        let (kept, doomed) = (Sample::write(pool.path("kept"), MIB), Sample::write(pool.path("doomed"), 50 * MIB));
        pool.unmount();
        for volume in &volumes {
            let refusal = (0..).find_map(|number| File::create(volume.point.join(number.to_string())).err());
            assert_errno(Err::<(), _>(refusal.unwrap()), libc::ENOSPC);
        }
        pool.mount();
        assert_eq!(pool.available(), 0);
        fs::remove_file(&doomed.path).unwrap();
        File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
        Sample::write(pool.path("new"), 10 * MIB).verify();
        kept.verify();
        pool.wait_until_healthy();
        pool.unmount_and_check();
    });
}

#[test]
fn the_halves_of_a_pool_split_only_when_both_are_changed_and_status_says_so() {
    sandbox(|| {
        let pool = Pool::created(2, &[]);
        let away = scratch("away");
        let without = |index: usize, action: &dyn Fn()| {
            fs::rename(&pool.disks[index], &away).unwrap();
            pool.mount();
            action();
            fs::rename(&away, &pool.disks[index]).unwrap();
        };
        let says = |phrase: &str| {
            within(30, || {
                let status = pool.command("status").run();
                holds(status.text().contains(phrase), status)
            })
        };
        without(1, &|| {
            Sample::write(pool.path("first"), MIB);
            pool.unmount();
        });
        without(0, &|| assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 0));
        says("newer changes");
        assert_errno(fs::write(pool.path("second"), "x"), libc::EROFS);
        pool.unmount();

        without(0, &|| drop(Sample::write(pool.path("second"), MIB)));
        says("written apart");
        assert!(!pool.command("status").run().text().contains("batchfs replace"));
    });
}

#[test]
fn as_root_a_dead_ext4_disk_under_an_idle_read_only_pool_is_let_go() {
    sandbox(|| {
        let volumes = volumes(3, &["ext4"], 64);
        let pool = pool_on(&volumes);
        let sample = Sample::write(pool.path("file"), 4 * MIB);
        pool.unmount();
        pool.mount_with("ro");
        sample.verify();
        volumes[1].shut_down();
        within(30, || holds(pool.disk_status(&pool.disks[1])["state"] == "failed", pool.status()));
        volumes[1].unmount();
        sample.verify();
    });
}
