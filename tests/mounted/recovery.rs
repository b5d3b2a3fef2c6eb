//! Read-only mounts, scrub, check and replace.

use crate::harness::*;
use serde_json::Value;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

/// Overwrites a little of a block, as `locate` describes it, in its shard file.
fn rot(block: &Value) {
    let shard = File::options().write(true).open(block["shard"].as_str().unwrap()).unwrap();
    shard.write_all_at(&noise(9, 64), number(&block["shard_offset"]) as u64 + 100).unwrap();
}

#[test]
fn a_read_only_mount_writes_nothing_even_after_a_crash() {
    sandbox(|| {
        let pool = Pool::small();
        let mut samples = Sample::assortment(pool.path("samples"), 20);
        // Damage tempts the daemon to repair it, and a fresh fsync leaves it a journal to replay.
        rot(&pool.locate(&samples[6].path)[0]);
        samples.push(Sample::write(pool.path("journalled"), 10 * KIB));
        pool.crash();

        let before = snapshot(&pool.disks);
        pool.mount_with("ro");
        samples.iter().for_each(Sample::verify);
        assert_eq!(pool.status()["read_only"], true);
        assert_errno(File::create(pool.path("new")), libc::EROFS);
        assert_errno(fs::remove_file(&samples[0].path), libc::EROFS);
        pool.command("reshape").args(["--code", "groups:1x3"]).is_refused();
        pool.command("scrub").run();
        pool.unmount();
        batchfs("check").args(&pool.disks).exits_with(3);
        assert!(snapshot(&pool.disks) == before, "a disk was written to");
    });
}

#[test]
fn a_read_only_mount_marks_no_absent_disk_stale() {
    sandbox(|| {
        let pool = Pool::small();
        let samples = Sample::assortment(pool.path("samples"), 10);
        pool.unmount();
        let before = snapshot(&pool.disks);
        // Had these been mounted for writing, they would now be three pools written apart.
        for absent in [0..2, 2..4, 4..6] {
            let mut part = Pool::of(pool.disks.clone());
            part.disks.drain(absent);
            part.mount_with("ro");
            samples.iter().for_each(Sample::verify);
            part.unmount();
        }
        assert!(snapshot(&pool.disks) == before, "a disk was written to");
        pool.mount();
        let status = pool.command("status").arg("--json").succeeds().json();
        assert_eq!(status["tolerance"], 2);
    });
}

#[test]
fn files_written_degraded_regain_full_tolerance_after_replace() {
    sandbox(|| {
        let mut pool = Pool::mounted(16, &[]);
        pool.lose(&[0, 1, 2]);
        let samples = Sample::assortment(pool.path("samples"), 40);
        assert_eq!(pool.status()["tolerance"], 0);

        let new = directories("new", 2);
        let id = pool.disk_status(&pool.disks[1])["id"].to_string();
        pool.command("replace").args([&pool.disks[0], &new[0]]).succeeds();
        pool.command("replace").arg(id).arg(&new[1]).succeeds();
        pool.command("replace").args([&pool.disks[2], &pool.disks[2]]).succeeds();
        pool.disks[..2].clone_from_slice(&new);
        assert_eq!(pool.status()["tolerance"], 3);
        pool.unmount_and_check();
        pool.mount();
        pool.lose(&[3, 4, 5]);
        samples.iter().for_each(Sample::verify);
    });
}

#[test]
fn a_disk_emptied_while_mounted_is_rebuilt_in_place() {
    sandbox(|| {
        let pool = Pool::small();
        let samples = Sample::assortment(pool.path("samples"), 20);
        pool.locate(&samples[6].path);
        // At once, so the daemon may not have noticed. The first disk also mirrors the metadata.
        for disk in [&pool.disks[0], &pool.disks[5]] {
            empty(disk);
            pool.command("replace").args([disk, disk]).succeeds();
            let status = pool.command("status").arg("--json").succeeds().json();
            assert_eq!(status["tolerance"], 2);
            assert_eq!(status["disks"].as_array().unwrap().len(), 6);
        }
        pool.unmount_and_check();
        pool.mount();
        pool.lose(&[1, 2]);
        samples.iter().for_each(Sample::verify);
    });
}

#[test]
fn files_written_degraded_regain_full_tolerance_after_scrub() {
    sandbox(|| {
        let pool = Pool::created(6, &[]);
        let part = Pool::of(pool.disks[2..].to_vec());
        part.mount();
        let samples = Sample::assortment(pool.path("samples"), 20);
        part.unmount();

        pool.mount();
        pool.command("scrub").succeeds();
        assert_eq!(pool.status()["tolerance"], 2);
        pool.lose(&[2, 3]);
        samples.iter().for_each(Sample::verify);
    });
}

#[test]
fn a_rebuild_reads_at_most_3_6_bytes_for_each_byte() {
    sandbox(|| {
        let pool = Pool::mounted(16, &[]);
        // One segment in 16 has its MDS parity on the lost disk, so the figure needs a full turn.
        let sample = Sample::write(pool.path("file"), 16 * 18 * MIB);
        pool.lose(&[7]);
        let (new, before) = (&directories("new", 1)[0], pool.total("read_bytes"));
        pool.command("replace").args([&pool.disks[7], new]).succeeds();
        let read = pool.total("read_bytes") - before;
        let rebuilt = disk_use(&[new.join("data")]);
        let ratio = read as f64 / rebuilt as f64;
        println!("read {ratio:.3} bytes for each of the {rebuilt} rebuilt");
        assert!(rebuilt >= 32 * MIB);
        // Below 3, the counters would be missing reads.
        assert!((2.9..=3.6).contains(&ratio));
        sample.verify();
    });
}

/// The share that is done of the running scrub.
fn scrub_progress(pool: &Pool) -> Option<f64> {
    let status = pool.status();
    let job = status["jobs"].as_array().unwrap().iter().find(|job| job["name"] == "scrub")?;
    Some(number(&job["done_bytes"]) as f64 / number(&job["total_bytes"]).max(1) as f64)
}

#[test]
fn a_scrub_resumes_after_a_restart() {
    sandbox(|| {
        let pool = Pool::small();
        let sample = Sample::write(pool.path("file"), 600 * MIB);
        rot(pool.locate(&sample.path).last().unwrap());
        pool.remount();
        let whole = pool.total("bytes");

        pool.command("scrub").arg("--background").succeeds();
        while scrub_progress(&pool).expect("the scrub ended before it was interrupted") < 0.25 {}
        pool.remount();
        pool.wait_until_healthy();
        let read = pool.total("read_bytes");
        println!("after the restart, the scrub read {read} of {whole} bytes");
        assert!(read > 0, "the scrub did not resume");
        assert!(read < whole * 9 / 10, "the scrub started again from the beginning");
        pool.unmount_and_check();
    });
}

#[test]
fn a_rebuild_shows_in_the_status_and_resumes_after_a_crash() {
    sandbox(|| {
        let mut pool = Pool::small();
        let sample = Sample::write(pool.path("file"), 600 * MIB);
        pool.lose(&[0]);
        let (pid, new) = (pool.pid(), directories("new", 1).remove(0));
        pool.command("replace").args([&pool.disks[0], &new]).arg("--background").succeeds();
        pool.disks[0] = new.clone();
        // The time left is known once the first segment is done.
        while !pool.command("status").exits_with(3).stdout.contains(" left") {}
        pool.kill(pid);
        let rebuilt = || disk_use(&[new.join("data")]);
        assert!(rebuilt() < 150 * MIB, "the rebuild ended before the crash");

        pool.mount();
        pool.wait_until_healthy();
        assert!(rebuilt() >= 150 * MIB);
        pool.lose(&[1, 2]);
        sample.verify();
    });
}

#[test]
fn damage_is_repaired_and_its_count_outlasts_a_restart() {
    sandbox(|| {
        let pool = Pool::small();
        let sample = Sample::write(pool.path("file"), 10 * MIB);
        let block = &pool.locate(&sample.path)[2];
        pool.unmount();
        rot(block);
        batchfs("check").args(&pool.disks).exits_with(3);

        pool.mount();
        pool.command("scrub").succeeds();
        let errors = |disk: &std::path::PathBuf| number(&pool.disk_status(disk)["errors"]["checksum"]);
        let counts: Vec<_> = pool.disks.iter().map(errors).collect();
        for (disk, &count) in pool.disks.iter().zip(&counts) {
            assert_eq!(count > 0, disk.to_str() == block["disk"].as_str(), "{counts:?}");
        }
        pool.unmount_and_check();
        pool.mount();
        sample.verify();
        assert_eq!(pool.disks.iter().map(errors).collect::<Vec<_>>(), counts);
    });
}

#[test]
fn scrub_and_check_name_the_files_that_are_lost() {
    sandbox(|| {
        let pool = Pool::small();
        fs::create_dir(pool.path("photos")).unwrap();
        let lost = Sample::write(pool.path("photos/ruined\n.raw"), 4 * MIB);
        let blocks = pool.locate(&lost.path);
        pool.remount();
        let spared = Sample::write(pool.path("photos/spared.raw"), 4 * MIB);
        pool.unmount();
        // Three blocks of one stripe, where the code survives two.
        blocks[..3].iter().for_each(rot);

        let checked = batchfs("check").args(&pool.disks).exits_with(4);
        pool.mount();
        let scrubbed = pool.command("scrub").is_refused();
        for report in [checked, scrubbed] {
            let text = report.mentions("photos/ruined").text();
            assert!(!text.contains("spared") && !text.contains("ruined\n"), "{report}");
        }
        assert!(!lost.is_readable());
        spared.verify();
    });
}
