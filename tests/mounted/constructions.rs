//! Every family of codes mounts, and survives the losses that it claims to.

use crate::harness::*;
use rustix::process::{Resource, Rlimit, setrlimit};
use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Loses the disks of a block and of its repair groups, which is as hard as losses get.
fn lose_around_a_block(pool: &Pool, sample: &Sample, count: usize) {
    let block = &pool.locate(&sample.path)[0];
    let groups = block["repair_groups"].as_array().unwrap();
    let near = [&block["disk"]].into_iter().chain(groups.iter().map(|group| &group[0]));
    let index = |path: &serde_json::Value| pool.disks.iter().position(|disk| disk.to_str() == path.as_str()).unwrap();
    let mut lost = Vec::new();
    for disk in near.map(index).chain(0..) {
        if lost.len() == count {
            break;
        } else if !lost.contains(&disk) {
            lost.push(disk);
        }
    }
    println!("losing disks {lost:?}");
    pool.lose(&lost);
}

fn survives_its_tolerance(disks: usize, options: &[&str], at_least: usize) {
    let pool = Pool::mounted(disks, &[options, &["--block-size", "64K"]].concat());
    let samples = Sample::assortment(pool.path("samples"), 12);
    let tolerance = number(&pool.status()["tolerance"]);
    assert!(tolerance >= at_least, "tolerance {tolerance}");
    lose_around_a_block(&pool, samples.last().unwrap(), tolerance);
    samples.iter().for_each(Sample::verify);
    let status = pool.status();
    assert_eq!((&status["state"], number(&status["tolerance"])), (&"degraded".into(), 0));
    let later = Sample::write(pool.path("written-degraded"), 3 * MIB);
    pool.remount();
    later.verify();
}

macro_rules! mounts {
    ($($name:ident: $disks:literal disks, $options:expr, survives $losses:literal;)*) => {$(
        #[test]
        fn $name() {
            sandbox(|| survives_its_tolerance($disks, &$options, $losses));
        }
    )*};
}

mounts! {
    default_mirror: 2 disks, [], survives 1;
    default_shortened_grid: 24 disks, [], survives 3;
    groups: 10 disks, ["--code", "groups:2x3", "--mds", "2"], survives 3;
    grid_with_fixed_placement: 12 disks, ["--placement", "fixed"], survives 3;
    grid_of_three_axes: 20 disks, ["--code", "grid:2x2x2", "--mds", "0"], survives 3;
    zigzag: 41 disks, ["--code", "zigzag:2,3", "--mds", "1"], survives 3;
    lazebnik: 135 disks, ["--code", "lazebnik:3,2,3", "--mds", "0"], survives 2;
    balbuena: 48 disks, ["--code", "balbuena:3", "--mds", "0"], survives 3;
    quadrangle: 30 disks, ["--code", "quadrangle:2,2", "--mds", "0"], survives 3;
    split_for_rate: 120 disks, ["--code", "quadrangle:3,3/2", "--mds", "0"], survives 2;
    folded_on_24_disks: 24 disks, ["--code", "quadrangle:2,4", "--mds", "0"], survives 3;
}

#[test]
fn the_command_that_plan_prints_makes_a_pool_that_keeps_its_promise() {
    sandbox(|| {
        let wishes = ["--disks", "20", "--reads", "3", "--tolerate", "4"];
        let plan = batchfs("plan").args(wishes).succeeds();
        let (_, command) = plan.stdout.rsplit_once("batchfs create").unwrap();
        let options = command.split_whitespace().take_while(|&word| word != "DIR...");
        survives_its_tolerance(20, &options.collect::<Vec<_>>(), 4);
    });
}

#[test]
fn a_pool_of_464_disks_keeps_to_1024_descriptors_and_survives_5_losses() {
    sandbox(|| {
        // The limit binds this test's own process and its children.
        setrlimit(Resource::Nofile, Rlimit { current: Some(1024), maximum: Some(1024) }).unwrap();

        let pool = Pool::mounted(464, &["--code", "quadrangle:4,8", "--mds", "2"]);
        let (pid, done) = (pool.pid(), AtomicBool::new(false));
        let (samples, threads) = std::thread::scope(|scope| {
            let watcher = scope.spawn(|| {
                let mut most = 0;
                while !done.load(Ordering::Relaxed) {
                    most = most.max(fs::read_dir(format!("/proc/{pid}/task")).unwrap().count());
                    std::thread::sleep(Duration::from_millis(20));
                }
                most
            });
            let worker = scope.spawn(|| {
                let samples = Sample::assortment(pool.path("samples"), 64);
                pool.locate(&samples.last().unwrap().path);
                samples.iter().for_each(Sample::verify);
                samples
            });
            let samples = worker.join();
            done.store(true, Ordering::Relaxed);
            (samples.unwrap(), watcher.join().unwrap())
        });
        println!("at most {threads} threads");
        assert!(threads < pool.disks.len() / 2, "threads grow with the disks");
        // Running out of descriptors would show as disk errors, which parity could hide.
        pool.command("status").succeeds();

        lose_around_a_block(&pool, samples.last().unwrap(), 5);
        samples.iter().for_each(Sample::verify);
        pool.unmount();
    });
}
