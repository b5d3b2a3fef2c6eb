//! Pools that grow, shrink and change their code; mixed sizes; failure domains.

use crate::harness::*;
use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;

const NARROW: [&str; 4] = ["--code", "groups:1x4", "--mds", "1"];
const GRID: [&str; 4] = ["--code", "grid:3x3", "--mds", "1"];

fn add(pool: &mut Pool, count: usize) {
    let new = directories("new", count);
    pool.command("add").args(&new).succeeds();
    pool.disks.extend(new);
}

/// Each layout that holds data, as its code and its bytes.
fn layouts(status: &serde_json::Value) -> Vec<(&str, usize)> {
    let layouts = status["layouts"].as_array().unwrap().iter();
    let pairs = layouts.map(|layout| (layout["code"].as_str().unwrap(), number(&layout["bytes"])));
    pairs.filter(|&(_, bytes)| bytes > 0).collect()
}

#[test]
fn added_disks_take_their_share_of_old_data() {
    sandbox(|| {
        let mut pool = Pool::small();
        let samples = Sample::assortment(pool.path("samples"), 160);
        add(&mut pool, 2);
        within(120, || {
            let held = |disk: &PathBuf| disk_use(&[disk.join("data")]);
            let held: Vec<_> = pool.disks.iter().map(held).collect();
            let fair = held.iter().sum::<usize>() / held.len();
            holds(held.iter().all(|bytes| bytes.abs_diff(fair) < fair / 4), format!("{held:?}"))
        });
        pool.wait_until_healthy();
        pool.unmount_and_check();
        pool.mount();
        pool.lose(&[0, 1]);
        samples.iter().for_each(Sample::verify);
    });
}

#[test]
fn add_refuses_a_directory_that_is_in_use() {
    sandbox(|| {
        let (pool, new) = (Pool::small(), directories("new", 2));
        fs::write(new[1].join("precious"), "keep me").unwrap();
        let inside = pool.path("inside");
        fs::create_dir(&inside).unwrap();
        let before = snapshot(&new);
        for bad in [&new[1], &pool.disks[0], &inside] {
            pool.command("add").args([&new[0], bad]).is_refused().mentions(bad);
        }
        assert_eq!(snapshot(&new), before);
        assert_eq!(pool.status()["disks"].as_array().unwrap().len(), 6);
    });
}

#[test]
fn a_live_disk_and_a_dead_one_are_removed_without_a_spare() {
    sandbox(|| {
        let mut pool = Pool::mounted(8, &NARROW);
        let samples = Sample::assortment(pool.path("samples"), 60);
        pool.lose(&[0]);
        for _ in 0..2 {
            let disk = pool.disks.remove(0);
            pool.command("remove").arg(&disk).succeeds();
            fs::remove_dir_all(disk).unwrap();
        }
        let status = pool.command("status").arg("--json").succeeds().json();
        assert_eq!(status["disks"].as_array().unwrap().len(), 6);
        assert_eq!(status["tolerance"], 2);
        pool.unmount_and_check();
        pool.mount();
        pool.lose(&[0, 5]);
        samples.iter().for_each(Sample::verify);
    });
}

#[track_caller]
fn assert_unchanged(pool: &Pool, before: &serde_json::Value) {
    let after = pool.status();
    let states = |status: &serde_json::Value| -> Vec<_> {
        let disks = status["disks"].as_array().unwrap().iter();
        disks.map(|disk| (disk["id"].clone(), disk["state"].clone())).collect()
    };
    assert_eq!(states(&after), states(before));
    for field in ["code", "mds", "tolerance", "jobs"] {
        assert_eq!(after[field], before[field], "{field}");
    }
}

#[test]
fn remove_refuses_when_tolerance_would_not_hold() {
    sandbox(|| {
        let pool = Pool::small();
        Sample::write(pool.path("file"), 10 * MIB);
        let before = pool.status();
        pool.command("remove").arg(&pool.disks[0]).is_refused().mentions("6 disks");
        pool.command("remove").arg(scratch("stranger")).is_refused().mentions("stranger");
        assert_unchanged(&pool, &before);
    });
}

#[test]
fn remove_and_reshape_refuse_when_space_would_not_hold() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32; 7]);
        pool.create(&NARROW);
        pool.mount();
        let sample = Sample::write(pool.path("file"), pool.available() / 100 * 97);
        pool.remount();
        pool.wait_until_healthy();
        let before = pool.status();
        pool.command("remove").arg(&pool.disks[0]).is_refused().mentions("space");
        pool.command("reshape").args(["--code", "groups:1x2", "--mds", "2"]).is_refused().mentions("space");
        assert_unchanged(&pool, &before);
        sample.verify();
    });
}

fn assert_is_all_grid(pool: &Pool, samples: &[Sample]) {
    let status = pool.status();
    assert!(matches!(layouts(&status)[..], [("grid:3x3", _)]), "{status}");
    assert_eq!(status["tolerance"], 3);
    pool.unmount_and_check();
    pool.mount();
    pool.lose(&[0, 1, 2]);
    samples.iter().for_each(Sample::verify);
}

#[test]
fn six_disks_become_a_grid_of_sixteen_while_in_use() {
    sandbox(|| {
        let mut pool = Pool::mounted(6, &NARROW);
        let mut samples = Sample::assortment(pool.path("samples"), 150);
        add(&mut pool, 10);
        let mut turns = 0;
        std::thread::scope(|scope| {
            let reshape = scope.spawn(|| pool.command("reshape").args(GRID).succeeds());
            while !reshape.is_finished() {
                assert!(number(&pool.status()["tolerance"]) >= 2);
                samples[turns % samples.len()].verify();
                samples.push(Sample::write(pool.path(format!("during-{turns}")), 300 * KIB));
                turns += 1;
            }
        });
        assert!(turns > 1, "no I/O overlapped the reshape");
        assert_is_all_grid(&pool, &samples);
    });
}

#[test]
fn a_reshape_resumes_after_a_crash() {
    sandbox(|| {
        let mut pool = Pool::mounted(6, &NARROW);
        let samples = Sample::assortment(pool.path("samples"), 300);
        add(&mut pool, 10);
        let pid = pool.pid();
        pool.command("reshape").args(GRID).arg("--background").succeeds();
        loop {
            let status = pool.status();
            match layouts(&status)[..] {
                [("groups:1x4", _)] => {}
                [_, _] => break,
                _ => panic!("the status never showed both layouts: {status}"),
            }
        }
        pool.kill(pid);

        pool.mount_with("ro");
        let status = pool.status();
        assert!(layouts(&status).iter().any(|layout| layout.0 == "groups:1x4"), "{status}");
        assert!(number(&status["tolerance"]) >= 2);
        samples.iter().for_each(Sample::verify);
        pool.remount();
        pool.wait_until_healthy();
        assert_is_all_grid(&pool, &samples);
    });
}

#[test]
fn disks_of_mixed_sizes_are_filled_to_nine_tenths_of_the_optimum() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[48, 48, 48, 96, 96, 144, 144, 400]);
        let created = pool.create(&["--code", "groups:1x3", "--mds", "0"]);
        created.mentions("usable");
        pool.mount();
        let written = pool.fill();
        // The largest disk can hold only one block of each stripe of 4. The other seven have
        // 624 MiB for the other three blocks, and a stripe has three blocks of data.
        let share = written as f64 / (624 * MIB) as f64;
        println!("stored {:.1}% of the optimum", 100.0 * share);
        assert!(share >= 0.9);
        pool.lose(&[7]);
        pool.verify_fill(written);
    });
}

#[test]
fn create_suggests_a_narrower_code_where_that_gives_more_space() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32, 256, 256, 256, 256, 256]);
        let text = pool.create(&[]).mentions("usable").mentions("--code").text();
        let words = text.split(|letter: char| letter.is_whitespace() || letter == '`');
        let mut suggestion: Vec<_> = words.skip_while(|&word| word != "--code").take(4).collect();
        if suggestion.get(2) != Some(&"--mds") {
            suggestion.truncate(2);
        }
        pool.mount();
        let before = pool.available();
        pool.unmount();
        pool.disks.iter().for_each(|disk| empty(disk));
        pool.create(&suggestion);
        pool.mount();
        assert!(pool.available() > 2 * before, "{text}");
    });
}

fn domain(name: &str, disks: &[PathBuf]) -> String {
    let paths: Vec<_> = disks.iter().map(|disk| disk.to_str().unwrap()).collect();
    format!("--domain={name}={}", paths.join(","))
}

#[test]
fn a_pool_survives_the_loss_of_any_whole_domain() {
    sandbox(|| {
        let mut pool = Pool::of(directories("disk", 16));
        let hosts = pool.disks.chunks(4).zip(["a", "b", "c", "d"]);
        batchfs("create").args(hosts.map(|(disks, name)| domain(name, disks))).succeeds();
        pool.mount();
        let mut samples = Sample::assortment(pool.path("before"), 60);
        let new = directories("new", 4);
        pool.command("add").arg(domain("e", &new)).succeeds();
        pool.disks.extend(new);
        samples.extend(Sample::assortment(pool.path("after"), 40));
        pool.wait_until_healthy();

        let status = pool.status();
        assert_eq!(status["domain_tolerance"], 1);
        let disks = status["disks"].as_array().unwrap().iter();
        assert_eq!(disks.filter_map(|disk| disk["domain"].as_str()).collect::<HashSet<_>>().len(), 5);
        pool.command("status").succeeds().mentions("domain");
        pool.unmount();

        for lost in 0..5 {
            let mut rest = Pool::of(pool.disks.clone());
            rest.disks.drain(4 * lost..4 * lost + 4);
            // Only the last may write, or the earlier absences would add up.
            rest.mount_with(if lost < 4 { "ro" } else { "rw" });
            assert_eq!(rest.status()["domain_tolerance"], 0);
            samples.iter().for_each(Sample::verify);
            rest.unmount();
        }
    });
}
