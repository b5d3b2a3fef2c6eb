//! Particular situations, each with the outcome that it must have.

use super::{Setup, faults, get, new_disk, open, pattern, put, read, refusal, set_absent};
use crate::catalog::Flow;
use crate::disk::sim::{Fault, Machine};
use crate::fs::{Detail, Found, Ino, Mapping, NewFile, Removal, Update, Writing};
use crate::meta::{Key, MergeGoal};
use crate::pool::{DiskId, SegmentId, Settings, label};
use crate::reclaim::Pressure;
use crate::report::Health;
use crate::storage::Step;
use crate::volume::Volume;
use std::collections::BTreeSet;

const GRID: Setup = Setup::new("grid:3x3", 1, 16);

fn names_on(machine: &Machine, disk: usize, prefix: &str) -> Vec<String> {
    machine.world().media[disk]
        .contents()
        .map(|(name, _)| name.to_owned())
        .filter(|name| name.starts_with(prefix))
        .collect()
}

fn filled(setup: Setup, len: usize) -> (Machine, std::sync::Arc<Volume>, Vec<u8>) {
    let (machine, volume) = setup.create(1);
    let bytes = pattern(1, len);
    put(&volume, Ino::ROOT, b"file", &bytes).unwrap();
    volume.storage.flusher.flush_all().and_then(|()| volume.storage.committer.commit()).unwrap();
    (machine, volume, bytes)
}

#[test]
fn a_newer_format_or_an_unknown_feature_is_refused_untouched() {
    for (at, value) in [(8, 2), (12, 1)] {
        let (machine, volume) = GRID.create(1);
        volume.close().unwrap();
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
    let (machine, volume) = GRID.create(1);
    for name in [b"one", b"two", b"end"] {
        put(&volume, Ino::ROOT, name, name).and_then(|_| volume.storage.committer.commit()).unwrap();
    }
    machine.world().restart(Fault::PowerCut);
    for disk in 0..16 {
        for journal in names_on(&machine, disk, "meta/journal") {
            machine.world().media[disk].tamper(&journal, |bytes| bytes[2 * 4096 + 9] ^= 1);
        }
    }
    assert!(refusal(&machine, false).contains("-o ro"));
    let volume = open(&machine, true).unwrap();
    assert_eq!((get(&volume, b"one").unwrap(), volume.report().state), (b"one".to_vec(), Health::Failed));
}

#[test]
fn damage_on_every_disk_is_read_around_while_no_unit_has_too_much() {
    let (machine, volume, bytes) = filled(GRID, 576 << 10);
    volume.close().unwrap();
    for disk in 0..16 {
        let shard = names_on(&machine, disk, "data/").remove(0);
        machine.world().media[disk].tamper(&shard, |bytes| bytes[disk * 4104] ^= 1);
    }
    let volume = open(&machine, false).unwrap();
    assert!(get(&volume, b"file").unwrap() == bytes);
    volume.maintenance.repair.round().unwrap();
    assert_eq!(volume.check(|_, _| ()).bad_shards, 0, "what a read meets is repaired");
}

#[test]
fn a_disk_restored_from_an_old_image_gets_only_what_it_lacks() {
    let (machine, volume, bytes) = filled(GRID, 4 * (576 << 10));
    put(&volume, Ino::ROOT, b"doomed", &bytes[..576 << 10]).and_then(|_| volume.close()).unwrap();
    let image = machine.world().media[3].clone();
    let volume = open(&machine, false).unwrap();
    volume.fs.names.remove(Ino::ROOT, b"doomed", Removal::Unlink).unwrap();
    put(&volume, Ino::ROOT, b"new", &bytes[..576 << 10]).and_then(|_| volume.close()).unwrap();
    let current = names_on(&machine, 3, "data/");
    machine.world().media[3] = image;

    let volume = open(&machine, false).unwrap();
    let written = || volume.report().disks[3].written_bytes;
    let before = written();
    volume.maintenance.repair.round().unwrap();
    assert_eq!(names_on(&machine, 3, "data/"), current);
    assert!((64 << 10..128 << 10).contains(&(written() - before)), "{}", written() - before);
    assert_eq!(
        (volume.report().state, get(&volume, b"doomed").unwrap_err().kind().errno()),
        (Health::Healthy, libc::ENOENT)
    );
}

#[test]
fn a_rebuild_reads_the_cheapest_group_of_every_role() {
    let (machine, volume, _) = filled(GRID, 16 * (576 << 10));
    set_absent(&machine, &[9]);
    volume.pool.monitor.examine(std::time::Duration::ZERO);
    let rebuilt = volume.report().disks[9].bytes;
    volume.maintenance.admin.replace_disk(DiskId(9), new_disk(&machine, &volume)).unwrap();
    let before = machine.world().read_bytes;
    volume.maintenance.repair.round().unwrap();
    let ratio = (machine.world().read_bytes - before) as f64 / rebuilt as f64;
    assert!((3.375..3.45).contains(&ratio), "{ratio}");
    assert_eq!((volume.report().state, volume.report().disks.len()), (Health::Healthy, 16));
}

#[test]
fn the_most_endangered_segments_are_rebuilt_first() {
    let (machine, volume) = GRID.create(1);
    volume.close().unwrap();
    for (name, absent) in [(b"mild", &[0][..]), (b"dire", &[0, 1, 2])] {
        set_absent(&machine, absent);
        let volume = open(&machine, false).unwrap();
        put(&volume, Ino::ROOT, name, &pattern(1, 576 << 10)).and_then(|_| volume.close()).unwrap();
    }
    // Both segments lack disk 0, and in order of age the dire one would come second.
    set_absent(&machine, &[]);
    let volume = open(&machine, false).unwrap();
    volume.maintenance.repair.round().unwrap();
    let segments = volume.storage.catalog.read().segments(SegmentId(0)).unwrap();
    let written = |index: usize| machine.world().media[0].birth(&segments[index].record.shard_set.name());
    assert!(written(1) < written(0));
}

#[test]
fn a_degraded_sequential_read_takes_no_more_traffic_than_a_healthy_one() {
    let (machine, volume, bytes) = filled(GRID, 24 << 20);
    let ino = volume.fs.names.lookup(Ino::ROOT, b"file").unwrap().ino;
    let traffic = || {
        let (before, handle) = (machine.world().read_bytes, volume.fs.open_file(ino, Mapping::Impossible));
        for (index, expected) in bytes.chunks(128 << 10).enumerate() {
            assert!(read(&volume, ino, (index as u64) << 17, 128 << 10, Some(handle)).unwrap() == expected);
        }
        volume.fs.close_file(ino, handle);
        (machine.world().read_bytes - before) as f64 / bytes.len() as f64
    };
    assert!(traffic() < 1.1);
    set_absent(&machine, &[2, 7, 11]);
    volume.pool.monitor.examine(std::time::Duration::ZERO);
    let degraded = traffic();
    assert!(degraded < 1.2, "{degraded}");
}

#[test]
fn past_the_tolerance_each_file_reads_right_or_not_at_all() {
    let (machine, volume) = Setup::new("groups:1x4", 1, 6).create(1);
    let names: Vec<_> = (0..60).map(|number| format!("file{number}")).collect();
    names
        .iter()
        .zip(0..)
        .for_each(|(name, seed)| _ = put(&volume, Ino::ROOT, name.as_bytes(), &pattern(seed, 5000)).unwrap());
    volume.close().unwrap();
    set_absent(&machine, &[0, 2, 5]);
    assert!(refusal(&machine, false).contains("disk0 (disk 0), disk2 (disk 2), disk5 (disk 5)"));
    let volume = open(&machine, true).unwrap();
    let mut lost = BTreeSet::new();
    for (name, seed) in names.iter().zip(0..) {
        match get(&volume, name.as_bytes()) {
            Ok(bytes) => assert!(bytes == pattern(seed, 5000)),
            Err(error) => assert!(error.kind().errno() == libc::EIO && lost.insert(format!("/{name}"))),
        }
    }
    assert!((1..60).contains(&lost.len()));
    assert_eq!(faults(&volume), Vec::from_iter(lost));
}

#[test]
fn check_notices_records_that_contradict_each_other() {
    // Segments, shard sets, usage, owners, inodes, entries and extents, by their numbers in the format.
    for table in [3, 4, 5, 6, 8, 9, 10] {
        let (_machine, volume, _) = filled(GRID, 700 << 10);
        assert_eq!(faults(&volume), [""; 0]);
        volume.storage.catalog.restructure(|tree| {
            let keys = Key(table, 0, 0, 0)..=Key(table, u64::MAX, u64::MAX, u64::MAX);
            let mut last = None;
            tree.scan(keys, |key, _| {
                last = Some(key);
                Ok(Flow::Continue(()))
            })
            .unwrap();
            tree.delete(last.unwrap());
            tree.keep();
        });
        assert_ne!(faults(&volume), [""; 0], "a record of table {table} is gone");
    }
}

#[test]
fn a_transaction_that_fails_leaves_no_trace_in_the_tree_or_in_the_pool() {
    let (_machine, volume, bytes) = filled(GRID, 700 << 10);
    let (catalog, contents) = (&volume.storage.catalog, &volume.pool.contents);
    catalog.take_emptied(usize::MAX);
    let observe = || (contents.totals(), contents.settings().block, catalog.read().garbage_events());
    let before = observe();
    let outcome = catalog.transact(|transaction| {
        transaction.set_settings(Settings { block: 4096, ..contents.settings() });
        for segment in transaction.segments(SegmentId(0))? {
            for extent in transaction.owners(segment.id)? {
                transaction.unmap(&extent, &(0..u64::MAX))?;
            }
            assert!(transaction.drop_if_dead(segment.id)?.is_some());
        }
        transaction.inode(Ino(99))
    });
    assert!(outcome.is_err() && observe() == before && catalog.read().emptied_count() == 0);
    assert!(get(&volume, b"file").unwrap() == bytes && faults(&volume).is_empty());
}

#[test]
fn many_names_survive_checkpoints_and_compactions() {
    let (machine, volume) = Setup::new("groups:1x1", 0, 2).create_on(1, 128 << 20);
    let name = |number: u32| format!("{number:0>60}").into_bytes();
    let file = NewFile { mode: libc::S_IFREG, ..NewFile::default() };
    for number in 0..60_000 {
        volume.fs.forget(volume.fs.names.make(Ino::ROOT, Some(&name(number)), &file).unwrap().ino, 1);
        if number % 3 == 2 {
            volume.fs.names.remove(Ino::ROOT, &name(number / 3), Removal::Unlink).unwrap();
        }
        if number % 1000 == 0 {
            volume
                .reclaim
                .remover
                .remove_orphans()
                .and_then(|()| volume.storage.committer.compact(MergeGoal::Routine))
                .unwrap();
        }
    }
    volume.close().unwrap();
    assert!(names_on(&machine, 0, "meta/run").len() < 8);
    let volume = open(&machine, true).unwrap();
    let mut listed = BTreeSet::new();
    volume.fs.lister.list(Ino::ROOT, 2, Detail::Names, |entry| listed.insert(entry.name.to_vec())).unwrap();
    assert!(listed.into_iter().eq((20_000..60_000).map(name)));
    assert_eq!(faults(&volume), [""; 0]);
}

#[test]
fn a_host_that_was_taken_over_while_suspended_harms_nothing() {
    let (machine, sleeper, _) = filled(GRID, 700 << 10);
    let successor = open(&machine, false).unwrap();
    put(&successor, Ino::ROOT, b"later", &pattern(2, 700 << 10)).and_then(|_| successor.close()).unwrap();
    put(&sleeper, Ino::ROOT, b"stale", b"bytes").unwrap();
    assert!(
        sleeper.storage.committer.commit().is_err()
            && sleeper.maintenance.repair.round().is_err()
            && sleeper.close().is_err()
    );
    let volume = open(&machine, false).unwrap();
    assert!(get(&volume, b"later").unwrap() == pattern(2, 700 << 10) && get(&volume, b"stale").is_err());
    assert_eq!(faults(&volume), [""; 0]);
}

#[test]
fn a_crash_never_gives_an_inode_number_to_a_second_file() {
    let (machine, volume) = GRID.create(1);
    let undone = put(&volume, Ino::ROOT, b"undone", b"").unwrap();
    machine.world().restart(Fault::PowerCut);
    assert!(put(&open(&machine, false).unwrap(), Ino::ROOT, b"other", b"").unwrap() > undone);
}

#[test]
fn a_full_pool_that_loses_metadata_mirrors_can_still_be_emptied() {
    let (machine, volume) = GRID.create(1);
    let name = |number: u64| format!("{number:0>250}").into_bytes();
    let files = (0..)
        .take_while(|&number| put(&volume, Ino::ROOT, &name(number), &pattern(number, 20_000)).is_ok())
        .count() as u64;
    volume.close().unwrap();
    let mirrors: Vec<_> = volume.pool.members.membership().mirrors.iter().map(|disk| disk.0 as usize).collect();
    set_absent(&machine, &mirrors[..3]);
    let volume = open(&machine, false).unwrap();
    let write_more = |ino| volume.fs.writer.write(ino, 0, &pattern(0, 4 << 20), Writing::default());
    match put(&volume, Ino::ROOT, b"more", b"").and_then(write_more) {
        Ok(written) => assert!(written < 1 << 20),
        Err(error) => assert_eq!(error.kind().errno(), libc::ENOSPC),
    }
    (0..files / 2).for_each(|number| volume.fs.names.remove(Ino::ROOT, &name(number), Removal::Unlink).unwrap());
    put(&volume, Ino::ROOT, b"again", &pattern(0, 4 << 20)).and_then(|_| volume.close()).unwrap();
}

#[test]
fn a_proposal_that_reached_only_a_disk_with_a_lost_label_is_not_taken_for_an_epoch() {
    for disk in 0..4 {
        for cut_after in 1..50 {
            let (machine, volume) = Setup::new("groups:1x2", 1, 4).create(1);
            put(&volume, Ino::ROOT, b"file", b"bytes").and_then(|_| volume.close()).unwrap();
            // In its first epoch a disk counts as new, and its proposals are not trusted anyway.
            open(&machine, false).unwrap().close().unwrap();
            machine.world().media[disk].delete(label::CONFIRMED);
            machine.world().armed.push((cut_after, Fault::PowerCut));
            drop(open(&machine, false));
            machine.world().restart(Fault::PowerCut);
            let volume = open(&machine, false).unwrap_or_else(|error| panic!("disk {disk}, cut {cut_after}: {error}"));
            assert_eq!(get(&volume, b"file").unwrap(), b"bytes");
        }
    }
}

#[test]
fn a_proposal_that_reached_only_a_disk_that_then_left_is_not_taken_for_a_split() {
    for disk in 0..4 {
        for cut_after in 1..50 {
            let (machine, volume) = Setup::new("groups:1x2", 1, 4).create(1);
            volume.close().unwrap();
            open(&machine, false).unwrap().close().unwrap();
            machine.world().armed.push((cut_after, Fault::PowerCut));
            drop(open(&machine, false));
            machine.world().restart(Fault::PowerCut);
            set_absent(&machine, &[disk]);
            let volume = open(&machine, false).unwrap();
            put(&volume, Ino::ROOT, b"file", b"bytes").and_then(|_| volume.close()).unwrap();
            open(&machine, false).unwrap().close().unwrap();
            set_absent(&machine, &[]);
            machine.world().media[disk].delete(label::CONFIRMED);
            let volume = open(&machine, false).unwrap_or_else(|error| panic!("disk {disk}, cut {cut_after}: {error}"));
            assert_eq!(get(&volume, b"file").unwrap(), b"bytes");
        }
    }
}

#[test]
fn the_cleaner_does_not_trade_safety_for_space() {
    let (machine, volume, _) = filled(GRID, 576 << 10);
    let Found { ino, .. } = volume.fs.names.lookup(Ino::ROOT, b"file").unwrap();
    volume
        .fs
        .attributes
        .update(ino, Update { size: Some(200 << 10), ..Update::default() })
        .and_then(|_| volume.storage.committer.commit())
        .unwrap();
    (13..16).for_each(|disk| machine.world().media[disk].capacity = 0);
    assert_eq!(volume.reclaim.cleaner.clean(Pressure::Idle), Ok(Step::Idle));
    assert!(volume.report().disks.iter().all(|disk| disk.missing_shards == 0));
}

#[test]
fn a_pool_filled_with_names_gives_all_its_space_back() {
    let (_machine, volume) = Setup::new("groups:1x2", 1, 4).create_on(1, 24 << 20);
    put(&volume, Ino::ROOT, b"data", &pattern(1, 20 << 20)).unwrap();
    let free = volume.fs.usage().unwrap().free;
    let name = |number: u64| format!("{number:0>200}").into_bytes();
    // As the background threads would, and no more often.
    let maintenance = |number: u64| {
        if number.is_multiple_of(500) {
            volume
                .reclaim
                .remover
                .remove_orphans()
                .and_then(|()| volume.storage.committer.compact(MergeGoal::Routine))
                .unwrap();
        }
    };
    let files = (0..)
        .inspect(|&number| maintenance(number))
        .take_while(|&number| put(&volume, Ino::ROOT, &name(number), b"").is_ok())
        .count() as u64;
    assert!(files > 5000);
    for number in 0..files {
        maintenance(number);
        volume.fs.names.remove(Ino::ROOT, &name(number), Removal::Unlink).unwrap();
    }
    put(&volume, Ino::ROOT, b"more", &pattern(2, free as usize / 100 * 95)).and_then(|_| volume.close()).unwrap();
}

#[test]
fn outages_that_overlap_blame_no_disk_and_leave_no_mark() {
    let (machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
    let turn = |absent: &[usize]| {
        set_absent(&machine, absent);
        volume.pool.monitor.examine(std::time::Duration::ZERO);
    };
    turn(&[2]);
    let bytes = pattern(1, 3 * (128 << 10));
    put(&volume, Ino::ROOT, b"file", &bytes)
        .and_then(|_| volume.storage.flusher.flush_all())
        .and_then(|()| volume.storage.committer.commit())
        .unwrap();
    turn(&[1]);
    assert_eq!(get(&volume, b"file").unwrap_err().kind().errno(), libc::EIO);
    volume.maintenance.repair.round().unwrap();
    turn(&[]);
    volume.maintenance.repair.round().unwrap();
    assert!(get(&volume, b"file").unwrap() == bytes);
    assert_eq!((volume.report().state, volume.report().disks[2].errors.checksum), (Health::Healthy, 0));
}

#[test]
fn data_that_finds_no_room_is_named_and_removing_it_lets_commits_go_on() {
    let (machine, volume, bytes) = filled(GRID, 100 << 10);
    put(&volume, Ino::ROOT, b"waiting", &pattern(2, 500 << 10)).unwrap();
    // Room for labels and a journal, but not for a shard.
    machine.world().media.iter_mut().for_each(|medium| medium.capacity = medium.used() + (32 << 10));
    let error = volume.storage.committer.commit().unwrap_err();
    assert_eq!(error.kind().errno(), libc::ENOSPC);
    volume.maintenance.timer.explain_failure(&error);
    assert!(volume.report().commit_failure.unwrap().ends_with("waiting: /waiting"));
    volume
        .fs
        .names
        .remove(Ino::ROOT, b"waiting", Removal::Unlink)
        .and_then(|()| volume.reclaim.remover.remove_orphans())
        .and_then(|()| volume.storage.committer.commit())
        .unwrap();
    assert!(volume.report().commit_failure.is_none() && get(&volume, b"file").unwrap() == bytes);
}

#[test]
fn a_rebalance_of_tiny_shards_ends() {
    let (machine, volume) = Setup::new("groups:1x1", 0, 2).create(1);
    for number in 0..41 {
        put(&volume, Ino::ROOT, &[b'0' + number], b"x").and_then(|_| volume.storage.flusher.flush_all()).unwrap();
    }
    let ticket = volume
        .maintenance
        .admin
        .add_disks(&[new_disk(&machine, &volume), new_disk(&machine, &volume), new_disk(&machine, &volume)])
        .unwrap();
    volume.maintenance.repair.round().unwrap();
    let moved = volume.maintenance.jobs.outcome(ticket).unwrap().shards;
    assert!((41..2 * 82).contains(&moved), "{moved}");
}
