//! The cleaner, `df`, and full pools.

use crate::harness::*;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

/// The default on 16 disks stores 9 data blocks in 16.
const RATE: f64 = 9.0 / 16.0;

/// Nothing asks the cleaner to run.
#[track_caller]
fn settles(pool: &Pool, live: usize) {
    let ratio = || disk_use(&pool.disks) as f64 * RATE / live as f64;
    within(30, || {
        let ratio = ratio();
        holds(ratio <= 1.3, format!("disk use is {ratio:.2} times live data over the rate"))
    });
    // Data that is still in memory would flatter the figure.
    pool.remount();
    let ratio = ratio();
    println!("disk use settled at {ratio:.2} times live data over the rate");
    assert!(ratio <= 1.3);
}

#[test]
fn random_overwrites_are_cleaned_up() {
    sandbox(|| {
        const PIECE: usize = 64 * KIB;
        let pool = Pool::mounted(16, &[]);
        let (path, mut expected) = (pool.path("file"), noise(0, 200 * MIB));
        let mut file = File::create(&path).unwrap();
        file.write_all(&expected).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for turn in 0..3 * expected.len() / PIECE {
            // Without syncs, the page cache could absorb the overwrites.
            if turn % 256 == 0 {
                file.sync_all().unwrap();
            }
            let offset = random.usize(..(expected.len() - PIECE) / 4096) * 4096;
            let piece = &mut expected[offset..][..PIECE];
            random.fill(piece);
            file.write_all_at(piece, offset as u64).unwrap();
        }
        file.sync_all().unwrap();
        drop(file);
        settles(&pool, expected.len());
        assert_same(&fs::read(path).unwrap(), &expected);
    });
}

#[test]
fn deleting_every_other_small_file_frees_its_space() {
    sandbox(|| {
        const LENGTH: usize = 50_000;
        let pool = Pool::mounted(16, &[]);
        let write = |index: usize| Sample::write_unsynced(pool.path(index.to_string()), LENGTH);
        let samples: Vec<_> = (0..6000).map(write).collect();
        pool.remount();
        for pair in samples.chunks(2) {
            fs::remove_file(&pair[1].path).unwrap();
        }
        settles(&pool, samples.len() / 2 * LENGTH);
        samples.iter().step_by(2).for_each(Sample::verify);
    });
}

#[test]
fn small_fsynced_appends_end_up_compact() {
    sandbox(|| {
        // On tmpfs, so that thousands of syncs do not depend on the machine's disk.
        let pool = Pool::of_tmpfs(&[1024; 16]);
        pool.create(&[]);
        pool.mount();
        let (path, expected) = (pool.path("log"), noise(1, 100 * MIB));
        let mut file = File::options().append(true).create(true).open(&path).unwrap();
        for record in expected.chunks(10_000) {
            file.write_all(record).unwrap();
            file.sync_data().unwrap();
        }
        drop(file);
        settles(&pool, expected.len());
        assert_same(&fs::read(path).unwrap(), &expected);
    });
}

fn df_forecasts(pool: Pool) {
    pool.create(&[]);
    pool.mount();
    let when_empty = pool.available();
    Sample::write(pool.path("first"), 100 * MIB);
    let later = pool.available();
    let written = pool.fill();
    for (forecast, real) in [(when_empty, written + 100 * MIB), (later, written)] {
        println!("df forecast {} MiB, and {} MiB fitted", forecast / MIB, real / MIB);
        assert!(forecast.abs_diff(real) <= real / 20);
    }
}

#[test]
fn df_forecasts_what_fits_on_separate_devices() {
    sandbox(|| df_forecasts(Pool::of_tmpfs(&[48; 16])));
}

#[test]
fn df_forecasts_what_fits_when_directories_share_a_device() {
    sandbox(|| {
        // Two devices, of which the smaller holds more directories and so sets the limit.
        tmpfs(&scratch("small"), 400);
        tmpfs(&scratch("large"), 500);
        df_forecasts(Pool::of([directories("small/disk", 4), directories("large/disk", 2)].concat()));
    });
}

#[test]
fn a_full_pool_gives_enospc_and_can_be_emptied_again() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32; 6]);
        pool.create(&[]);
        pool.mount();
        let write = |index| Sample::write_unsynced(pool.path(format!("small-{index}")), 64 * KIB);
        let small: Vec<_> = (0..480).map(write).collect();
        let large = Sample::write(pool.path("large"), 10 * MIB);
        let written = pool.fill();
        assert!(written > 40 * MIB, "full after {written} bytes");
        pool.unmount_and_check();

        pool.mount();
        pool.verify_fill(written);
        large.verify();
        File::options().write(true).open(&large.path).unwrap().set_len(0).unwrap();
        // These share their segments with files that stay, so only the cleaner can free them.
        for pair in small.chunks(2) {
            fs::remove_file(&pair[1].path).unwrap();
        }
        within(30, || holds(pool.available() >= 20 * MIB, format!("{} bytes free", pool.available())));
        let again = Sample::write(pool.path("again"), 18 * MIB);

        pool.remount();
        pool.verify_fill(written);
        small.iter().step_by(2).chain([&again]).for_each(Sample::verify);
        pool.unmount_and_check();
    });
}

#[test]
fn one_disk_filled_from_outside_gives_enospc_and_damages_nothing() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32; 6]);
        pool.create(&[]);
        pool.mount();
        let samples = Sample::assortment(pool.path("samples"), 10);
        let doomed = Sample::write(pool.path("doomed"), 10 * MIB);
        pool.remount();
        let intruder = pool.disks[0].join("intruder");
        assert_errno(fs::write(&intruder, vec![1; 32 * MIB]), libc::ENOSPC);

        let written = pool.fill();
        assert!(written < 32 * MIB, "{written} bytes were stored without the full disk");
        pool.remount();
        fs::remove_file(&doomed.path).unwrap();
        samples.iter().for_each(Sample::verify);

        fs::remove_file(intruder).unwrap();
        within(30, || holds(pool.available() > 20 * MIB, "the freed space is not seen"));
        let later = Sample::write(pool.path("later"), 10 * MIB);
        pool.command("scrub").succeeds();
        pool.lose(&[1, 2]);
        pool.verify_fill(written);
        samples.iter().chain([&later]).for_each(Sample::verify);
    });
}
