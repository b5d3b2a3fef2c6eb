//! Pools on sshfs, whose links break, whose errors are vague, and which syncs no directory.

use crate::harness::*;
use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

fn connect(served: &[PathBuf]) -> (Pool, Vec<Remote>) {
    require_root();
    let connect = |(index, served): (usize, &PathBuf)| Remote::new(served, &scratch(format!("remote{index}")));
    let remotes: Vec<_> = served.iter().enumerate().map(connect).collect();
    (Pool::of(remotes.iter().map(|remote| remote.point.clone()).collect()), remotes)
}

fn sync(pool: &Pool) {
    File::open(&pool.mountpoint).unwrap().sync_all().unwrap();
}

#[test]
fn as_root_links_that_break_and_come_back_cost_no_error() {
    sandbox(|| {
        let (pool, remotes) = connect(&directories("served", 4));
        pool.create(&[]);
        pool.mount();
        let old = Sample::write(pool.path("old"), 20 * MIB);
        pool.remount();
        let is_done = AtomicBool::new(false);
        let written = thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let lengths = [100, 3 * MIB].into_iter().cycle().enumerate();
                let write = |(index, length)| Sample::write(pool.path(format!("new-{index}")), length);
                lengths.take_while(|_| !is_done.load(Ordering::Relaxed)).map(write).collect::<Vec<_>>()
            });
            for _ in 0..5 {
                old.verify();
                remotes.iter().for_each(|remote| remote.signal_server("KILL"));
                old.verify();
                thread::sleep(Duration::from_secs(1));
            }
            is_done.store(true, Ordering::Relaxed);
            writer.join().unwrap()
        });
        assert_eq!((pool.status()["state"].as_str(), pool.errors()), (Some("healthy"), 0), "{}", pool.status());
        pool.remount();
        written.iter().for_each(Sample::verify);
        pool.unmount_and_check();
    });
}

#[test]
fn as_root_a_daemon_that_is_paused_with_its_servers_blames_no_disk() {
    sandbox(|| {
        let (pool, remotes) = connect(&directories("served", 3));
        pool.create(&[]);
        pool.mount_with("disk_timeout=3");
        let daemon = pool.pid();
        remotes.iter().for_each(|remote| remote.signal_server("STOP"));
        thread::scope(|scope| {
            let writer = scope.spawn(|| Sample::write(pool.path("file"), 100));
            thread::sleep(Duration::from_millis(300));
            signal(daemon, libc::SIGSTOP);
            thread::sleep(Duration::from_secs(6));
            signal(daemon, libc::SIGCONT);
            thread::sleep(Duration::from_millis(300));
            remotes.iter().for_each(|remote| remote.signal_server("CONT"));
            writer.join().unwrap().verify();
        });
        assert_eq!((pool.status()["state"].as_str(), pool.errors()), (Some("healthy"), 0), "{}", pool.status());
    });
}

#[test]
fn as_root_servers_that_others_fill_are_full_and_not_failed() {
    sandbox(|| {
        let devices = directories("device", 4);
        devices.iter().for_each(|device| tmpfs(device, 48));
        let served: Vec<_> = devices.iter().map(|device| device.join("pool")).collect();
        served.iter().for_each(|folder| fs::create_dir(folder).unwrap());
        let (pool, _remotes) = connect(&served);
        pool.create(&[]);
        pool.mount();
        let doomed = Sample::write(pool.path("doomed"), 30 * MIB);
        pool.remount();
        let daemon = pool.pid();
        let waiting = Sample::write_unsynced(pool.path("waiting"), 500 * KIB);
        signal(daemon, libc::SIGSTOP);
        for device in &devices {
            assert_errno(fs::write(device.join("intruder"), vec![1; 48 * MIB]), libc::ENOSPC);
        }
        signal(daemon, libc::SIGCONT);
        // The timed commit may have come first.
        if let Err(error) = File::open(&waiting.path).unwrap().sync_all() {
            assert_eq!(error.raw_os_error(), Some(libc::ENOSPC));
        }
        assert_ne!(pool.status()["state"], "failed");

        fs::remove_file(&doomed.path).unwrap();
        within(30, || File::open(&pool.mountpoint).unwrap().sync_all().map_err(|error| error.to_string()));
        let new = Sample::write(pool.path("new"), 8 * MIB);
        pool.remount();
        [waiting, new].iter().for_each(Sample::verify);
    });
}

#[test]
fn as_root_an_epoch_outlasts_a_power_cut_of_the_servers() {
    sandbox(|| {
        let volumes: Vec<_> = (0..3).map(|index| Volume::new(&format!("volume{index}"), &["xfs"], 320)).collect();
        let served: Vec<_> = volumes.iter().map(Volume::folder).collect();
        let (pool, _remotes) = connect(&served);
        pool.create(&[]);
        pool.mount();
        let daemon = pool.pid();
        let sample = Sample::write_unsynced(pool.path("file"), 100);
        // The commit is then an epoch, whose last step is a rename.
        volumes[0].shut_down();
        sync(&pool);
        pool.kill(daemon);
        volumes[1..].iter().for_each(Volume::shut_down);
        for (volume, point) in volumes.iter().zip(&pool.disks) {
            program("umount").arg("-cl").arg(point).succeeds();
            volume.unmount();
            volume.mount();
        }
        let (pool, _remotes) = connect(&served);
        pool.mount();
        sample.verify();
    });
}
