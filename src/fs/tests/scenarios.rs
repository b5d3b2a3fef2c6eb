//! Particular situations, each with the outcome that it must have.

use super::{Setup, faults, get, new_disk, open, pattern, put, read, refusal, set_absent};
use crate::disk::sim::{Fault, Machine};
use crate::fs::maintenance::Pressure;
use crate::fs::report::Health;
use crate::fs::schema::Table;
use crate::fs::{Fs, Ino, NewFile, Update};
use crate::meta::Merging;
use crate::pool::{DiskId, label};
use std::collections::BTreeSet;

const GRID: Setup = Setup::new("grid:3x3", 1, 16);

fn names_on(machine: &Machine, disk: usize, prefix: &str) -> Vec<String> {
    machine.world().media[disk]
        .contents()
        .map(|(name, _)| name.to_owned())
        .filter(|name| name.starts_with(prefix))
        .collect()
}

fn filled(setup: Setup, len: usize) -> (Machine, std::sync::Arc<Fs>, Vec<u8>) {
    let (machine, fs) = setup.create(1);
    let bytes = pattern(1, len);
    put(&fs, Ino::ROOT, b"file", &bytes).unwrap();
    fs.flush_all().and_then(|()| fs.commit()).unwrap();
    (machine, fs, bytes)
}

#[test]
fn a_newer_format_or_an_unknown_feature_is_refused_untouched() {
    for (at, value) in [(8, 2), (12, 1)] {
        let (machine, fs) = GRID.create(1);
        fs.close().unwrap();
        machine.world().media[5].tamper(label::CONFIRMED, |bytes| {
            bytes.truncate(bytes.len() - 8);
            bytes[at] = value;
            bytes.extend(crc_fast::crc64_nvme(bytes).to_le_bytes());
        });
        let error = refusal(&machine, false);
        assert!(error.contains("disk5 has a newer format") && error.contains("upgrade"), "{error}");
    }
}

#[test]
fn a_commit_damaged_on_every_mirror_is_not_passed_over_in_silence() {
    let (machine, fs) = GRID.create(1);
    for name in [b"one", b"two", b"end"] {
        put(&fs, Ino::ROOT, name, name).and_then(|_| fs.commit()).unwrap();
    }
    machine.world().restart(Fault::PowerCut);
    for disk in 0..16 {
        for journal in names_on(&machine, disk, "meta/journal") {
            machine.world().media[disk].tamper(&journal, |bytes| bytes[2 * 4096 + 9] ^= 1);
        }
    }
    assert!(refusal(&machine, false).contains("-o ro"));
    let fs = open(&machine, true).unwrap();
    assert_eq!((get(&fs, b"one").unwrap(), fs.report().state), (b"one".to_vec(), Health::Failed));
}

#[test]
fn damage_on_every_disk_is_read_around_while_no_unit_has_too_much() {
    let (machine, fs, bytes) = filled(GRID, 576 << 10);
    fs.close().unwrap();
    for disk in 0..16 {
        let shard = names_on(&machine, disk, "data/").remove(0);
        machine.world().media[disk].tamper(&shard, |bytes| bytes[disk * 4104] ^= 1);
    }
    let fs = open(&machine, false).unwrap();
    assert!(get(&fs, b"file").unwrap() == bytes);
    fs.repair_round().unwrap();
    assert_eq!(fs.check(|_, _| ()).bad_shards, 0, "what a read meets is repaired");
}

#[test]
fn a_disk_restored_from_an_old_image_gets_only_what_it_lacks() {
    let (machine, fs, bytes) = filled(GRID, 4 * (576 << 10));
    put(&fs, Ino::ROOT, b"doomed", &bytes[..576 << 10]).and_then(|_| fs.close()).unwrap();
    let image = machine.world().media[3].clone();
    let fs = open(&machine, false).unwrap();
    fs.remove(Ino::ROOT, b"doomed", false).unwrap();
    put(&fs, Ino::ROOT, b"new", &bytes[..576 << 10]).and_then(|_| fs.close()).unwrap();
    let current = names_on(&machine, 3, "data/");
    machine.world().media[3] = image;

    let fs = open(&machine, false).unwrap();
    let written = || fs.report().disks[3].written_bytes;
    let before = written();
    fs.repair_round().unwrap();
    assert_eq!(names_on(&machine, 3, "data/"), current);
    assert!((64 << 10..128 << 10).contains(&(written() - before)), "{}", written() - before);
    assert_eq!((fs.report().state, get(&fs, b"doomed").unwrap_err().kind().errno()), (Health::Healthy, libc::ENOENT));
}

#[test]
fn a_rebuild_reads_the_cheapest_group_of_every_role() {
    let (machine, fs, _) = filled(GRID, 16 * (576 << 10));
    set_absent(&machine, &[9]);
    fs.pool.examine(std::time::Duration::ZERO);
    let rebuilt = fs.report().disks[9].bytes;
    fs.replace_disk(DiskId(9), new_disk(&machine, &fs)).unwrap();
    let before = machine.world().read_bytes;
    fs.repair_round().unwrap();
    let ratio = (machine.world().read_bytes - before) as f64 / rebuilt as f64;
    assert!((3.375..3.45).contains(&ratio), "{ratio}");
    assert_eq!((fs.report().state, fs.report().disks.len()), (Health::Healthy, 16));
}

#[test]
fn the_most_endangered_segments_are_rebuilt_first() {
    let (machine, fs) = GRID.create(1);
    fs.close().unwrap();
    for (name, absent) in [(b"mild", &[0][..]), (b"dire", &[0, 1, 2])] {
        set_absent(&machine, absent);
        let fs = open(&machine, false).unwrap();
        put(&fs, Ino::ROOT, name, &pattern(1, 576 << 10)).and_then(|_| fs.close()).unwrap();
    }
    // Both segments lack disk 0, and in order of age the dire one would come second.
    set_absent(&machine, &[]);
    let fs = open(&machine, false).unwrap();
    fs.repair_round().unwrap();
    let segments = fs.state.read().segments(0).unwrap();
    let written = |index: usize| machine.world().media[0].birth(&segments[index].record.shard_set.name());
    assert!(written(1) < written(0));
}

#[test]
fn a_degraded_sequential_read_takes_no_more_traffic_than_a_healthy_one() {
    let (machine, fs, bytes) = filled(GRID, 24 << 20);
    let ino = fs.lookup(Ino::ROOT, b"file").unwrap().0;
    let traffic = || {
        let (before, handle) = (machine.world().read_bytes, fs.open_file(ino, false));
        for (index, expected) in bytes.chunks(128 << 10).enumerate() {
            assert!(read(&fs, ino, (index as u64) << 17, 128 << 10, Some(handle)).unwrap() == expected);
        }
        fs.close_file(ino, handle);
        (machine.world().read_bytes - before) as f64 / bytes.len() as f64
    };
    assert!(traffic() < 1.1);
    set_absent(&machine, &[2, 7, 11]);
    fs.pool.examine(std::time::Duration::ZERO);
    let degraded = traffic();
    assert!(degraded < 1.2, "{degraded}");
}

#[test]
fn past_the_tolerance_each_file_reads_right_or_not_at_all() {
    let (machine, fs) = Setup::new("groups:1x4", 1, 6).create(1);
    let names: Vec<_> = (0..60).map(|number| format!("file{number}")).collect();
    names
        .iter()
        .zip(0..)
        .for_each(|(name, seed)| _ = put(&fs, Ino::ROOT, name.as_bytes(), &pattern(seed, 5000)).unwrap());
    fs.close().unwrap();
    set_absent(&machine, &[0, 2, 5]);
    assert!(refusal(&machine, false).contains("disk0 (disk 0), disk2 (disk 2), disk5 (disk 5)"));
    let fs = open(&machine, true).unwrap();
    let mut lost = BTreeSet::new();
    for (name, seed) in names.iter().zip(0..) {
        match get(&fs, name.as_bytes()) {
            Ok(bytes) => assert!(bytes == pattern(seed, 5000)),
            Err(error) => assert!(error.kind().errno() == libc::EIO && lost.insert(format!("/{name}"))),
        }
    }
    assert!((1..60).contains(&lost.len()));
    assert_eq!(faults(&fs), Vec::from_iter(lost));
}

#[test]
fn check_notices_records_that_contradict_each_other() {
    for table in [Table::Inode, Table::Entry, Table::Extent, Table::Owner, Table::Usage, Table::Segment, Table::File] {
        let (_machine, fs, _) = filled(GRID, 700 << 10);
        assert_eq!(faults(&fs), [""; 0]);
        let (last, ()) = fs.state.read().tree.list(table.starting(0), usize::MAX).unwrap().pop().unwrap();
        fs.record(|state| state.tree.delete(last));
        assert_ne!(faults(&fs), [""; 0], "a record of {table:?} is gone");
    }
}

#[test]
fn many_names_survive_checkpoints_and_compactions() {
    let (machine, fs) = Setup::new("groups:1x1", 0, 2).create_on(1, 128 << 20);
    let name = |number: u32| format!("{number:0>60}").into_bytes();
    let file = NewFile { mode: libc::S_IFREG, ..NewFile::default() };
    for number in 0..60_000 {
        fs.forget(fs.make(Ino::ROOT, Some(&name(number)), &file).unwrap().0, 1);
        if number % 3 == 2 {
            fs.remove(Ino::ROOT, &name(number / 3), false).unwrap();
        }
        if number % 1000 == 0 {
            fs.remove_orphans().and_then(|()| fs.compact(Merging::Routine)).unwrap();
        }
    }
    fs.close().unwrap();
    assert!(names_on(&machine, 0, "meta/run").len() < 8);
    let fs = open(&machine, true).unwrap();
    let mut listed = BTreeSet::new();
    fs.list(Ino::ROOT, 2, false, |entry| listed.insert(entry.name.to_vec())).unwrap();
    assert!(listed.into_iter().eq((20_000..60_000).map(name)));
    assert_eq!(faults(&fs), [""; 0]);
}

#[test]
fn a_host_that_was_taken_over_while_suspended_harms_nothing() {
    let (machine, sleeper, _) = filled(GRID, 700 << 10);
    let successor = open(&machine, false).unwrap();
    put(&successor, Ino::ROOT, b"later", &pattern(2, 700 << 10)).and_then(|_| successor.close()).unwrap();
    put(&sleeper, Ino::ROOT, b"stale", b"bytes").unwrap();
    assert!(sleeper.commit().is_err() && sleeper.repair_round().is_err() && sleeper.close().is_err());
    let fs = open(&machine, false).unwrap();
    assert!(get(&fs, b"later").unwrap() == pattern(2, 700 << 10) && get(&fs, b"stale").is_err());
    assert_eq!(faults(&fs), [""; 0]);
}

#[test]
fn a_crash_never_gives_an_inode_number_to_a_second_file() {
    let (machine, fs) = GRID.create(1);
    let undone = put(&fs, Ino::ROOT, b"undone", b"").unwrap();
    machine.world().restart(Fault::PowerCut);
    assert!(put(&open(&machine, false).unwrap(), Ino::ROOT, b"other", b"").unwrap() > undone);
}

#[test]
fn a_full_pool_that_loses_metadata_mirrors_can_still_be_emptied() {
    let (machine, fs) = GRID.create(1);
    let name = |number: u64| format!("{number:0>250}").into_bytes();
    let files =
        (0..).take_while(|&number| put(&fs, Ino::ROOT, &name(number), &pattern(number, 20_000)).is_ok()).count() as u64;
    fs.close().unwrap();
    let mirrors: Vec<_> = fs.pool.membership().mirrors.iter().map(|disk| disk.0 as usize).collect();
    set_absent(&machine, &mirrors[..3]);
    let fs = open(&machine, false).unwrap();
    assert_eq!(put(&fs, Ino::ROOT, b"more", &pattern(0, 4 << 20)).unwrap_err().kind().errno(), libc::ENOSPC);
    (0..files / 2).for_each(|number| fs.remove(Ino::ROOT, &name(number), false).unwrap());
    put(&fs, Ino::ROOT, b"again", &pattern(0, 4 << 20)).and_then(|_| fs.close()).unwrap();
}

#[test]
fn the_cleaner_does_not_trade_safety_for_space() {
    let (machine, fs, _) = filled(GRID, 576 << 10);
    let (ino, _) = fs.lookup(Ino::ROOT, b"file").unwrap();
    fs.update(ino, Update { size: Some(200 << 10), ..Update::default() }).and_then(|_| fs.commit()).unwrap();
    (13..16).for_each(|disk| machine.world().media[disk].capacity = 0);
    assert!(!fs.clean(Pressure::Idle).unwrap());
    assert!(fs.report().disks.iter().all(|disk| disk.missing_shards == 0));
}

#[test]
fn a_pool_filled_with_names_gives_all_its_space_back() {
    let (_machine, fs) = Setup::new("groups:1x2", 1, 4).create_on(1, 24 << 20);
    put(&fs, Ino::ROOT, b"data", &pattern(1, 20 << 20)).unwrap();
    let free = fs.usage().unwrap().free;
    let name = |number: u64| format!("{number:0>200}").into_bytes();
    // As the background threads would, and no more often.
    let maintenance = |number: u64| {
        if number.is_multiple_of(500) {
            fs.remove_orphans().and_then(|()| fs.compact(Merging::Routine)).unwrap();
        }
    };
    let files = (0..)
        .inspect(|&number| maintenance(number))
        .take_while(|&number| put(&fs, Ino::ROOT, &name(number), b"").is_ok())
        .count() as u64;
    assert!(files > 5000);
    for number in 0..files {
        maintenance(number);
        fs.remove(Ino::ROOT, &name(number), false).unwrap();
    }
    put(&fs, Ino::ROOT, b"more", &pattern(2, free as usize / 100 * 95)).and_then(|_| fs.close()).unwrap();
}

#[test]
fn outages_that_overlap_blame_no_disk_and_leave_no_mark() {
    let (machine, fs) = Setup::new("groups:1x2", 0, 3).create(1);
    let turn = |absent: &[usize]| {
        set_absent(&machine, absent);
        fs.pool.examine(std::time::Duration::ZERO);
    };
    turn(&[2]);
    let bytes = pattern(1, 3 * (128 << 10));
    put(&fs, Ino::ROOT, b"file", &bytes).and_then(|_| fs.flush_all()).and_then(|()| fs.commit()).unwrap();
    turn(&[1]);
    assert_eq!(get(&fs, b"file").unwrap_err().kind().errno(), libc::EIO);
    fs.repair_round().unwrap();
    turn(&[]);
    fs.repair_round().unwrap();
    assert!(get(&fs, b"file").unwrap() == bytes);
    assert_eq!((fs.report().state, fs.report().disks[2].errors.checksum), (Health::Healthy, 0));
}

#[test]
fn data_that_finds_no_room_is_named_and_removing_it_lets_commits_go_on() {
    let (machine, fs, bytes) = filled(GRID, 100 << 10);
    put(&fs, Ino::ROOT, b"waiting", &pattern(2, 500 << 10)).unwrap();
    // Room for labels and a journal, but not for a shard.
    machine.world().media.iter_mut().for_each(|medium| medium.capacity = medium.used() + (32 << 10));
    let error = fs.commit().unwrap_err();
    assert_eq!(error.kind().errno(), libc::ENOSPC);
    fs.explain_commit_failure(&error);
    assert!(fs.report().commit_failure.unwrap().ends_with("waiting: /waiting"));
    fs.remove(Ino::ROOT, b"waiting", false).and_then(|()| fs.remove_orphans()).and_then(|()| fs.commit()).unwrap();
    assert!(fs.report().commit_failure.is_none() && get(&fs, b"file").unwrap() == bytes);
}

#[test]
fn a_rebalance_of_tiny_shards_moves_each_about_once() {
    let (machine, fs) = Setup::new("groups:1x1", 0, 2).create(1);
    for number in 0..41 {
        put(&fs, Ino::ROOT, &[b'0' + number], b"x").and_then(|_| fs.flush_all()).unwrap();
    }
    let ticket = fs.add_disks(&[new_disk(&machine, &fs), new_disk(&machine, &fs), new_disk(&machine, &fs)]).unwrap();
    fs.repair_round().unwrap();
    let moved = fs.outcome(ticket).unwrap().shards;
    assert!((41..2 * 41 + 20).contains(&moved), "{moved}");
}
