//! Disks that are sound, and must not be taken for anything else.

use super::{Setup, examine, get, open, pattern, put, set_absent};
use crate::fs::{Ino, Removal, XattrMode};
use crate::meta::MergeGoal;
use crate::report::Health;

#[test]
fn files_that_cannot_be_read_are_repaired_and_their_disk_stays() {
    let (machine, volume) = Setup::new("groups:1x4", 1, 6).create(1);
    let bytes = pattern(1, 6 << 20);
    put(&volume, Ino::ROOT, b"file", &bytes).and_then(|_| volume.close()).unwrap();
    let names: Vec<_> = machine.world().media[0].contents().map(|(name, _)| name.to_owned()).collect();
    let shards: Vec<_> = names.iter().filter(|name| name.starts_with("data/")).collect();
    assert!(shards.len() > 20);
    for name in names.iter().filter(|name| *name != "label.1") {
        machine.world().media[0].make_unreadable(name);
    }

    let volume = open(&machine, false).unwrap();
    assert!(get(&volume, b"file").unwrap() == bytes);
    examine(&volume);
    assert_eq!(volume.report().disks[0].state, "online");
    let scrub = || {
        let ticket = volume.maintenance.admin.start_scrub().unwrap();
        volume.maintenance.repair.round().unwrap();
        assert_eq!(volume.maintenance.jobs.outcome(ticket).unwrap().unfinished, [""; 0]);
        volume.report().disks[0].errors
    };
    assert_eq!(scrub(), scrub(), "the second scrub met errors");
    assert_eq!((volume.report().state, volume.check(|_, _| ()).bad_shards), (Health::Healthy, 0));
}

#[test]
fn a_disk_that_cannot_read_its_labels_either_has_failed() {
    let (machine, volume) = Setup::new("groups:1x4", 1, 6).create(1);
    put(&volume, Ino::ROOT, b"file", &pattern(1, 6 << 20)).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
    let names: Vec<_> = machine.world().media[0].contents().map(|(name, _)| name.to_owned()).collect();
    names.iter().for_each(|name| machine.world().media[0].make_unreadable(name));
    get(&volume, b"file").unwrap();
    examine(&volume);
    assert_eq!(volume.report().disks[0].state, "failed");
}

#[test]
fn a_disk_that_returns_gains_no_error_for_what_happened_while_it_was_away() {
    for (away, remounts) in (0..6).flat_map(|away| [(away, false), (away, true)]) {
        let (machine, mut volume) = Setup::new("groups:1x4", 1, 6).create(1);
        put(&volume, Ino::ROOT, b"old", &pattern(1, 1 << 20)).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
        volume.storage.committer.checkpoint().unwrap();
        set_absent(&machine, &[away]);
        examine(&volume);
        volume
            .fs
            .names
            .remove(Ino::ROOT, b"old", Removal::Unlink)
            .and_then(|()| volume.reclaim.remover.remove_orphans())
            .and_then(|()| volume.reclaim.deleter.delete_dead())
            .unwrap();
        put(&volume, Ino::ROOT, b"new", &pattern(2, 1 << 20)).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
        volume.storage.committer.checkpoint().and_then(|()| volume.storage.committer.compact(MergeGoal::Idle)).unwrap();
        let errors = volume.report().disks[away].errors;
        if remounts {
            volume.close().unwrap();
        }
        set_absent(&machine, &[]);
        if remounts {
            volume = open(&machine, false).unwrap();
        }
        examine(&volume);
        assert!(get(&volume, b"new").unwrap() == pattern(2, 1 << 20));
        volume.maintenance.admin.start_scrub().and_then(|_| volume.maintenance.repair.round()).unwrap();
        let report = volume.report();
        assert_eq!((report.state, report.disks[away].errors), (Health::Healthy, errors));
        assert_eq!(report.disks.iter().map(|disk| disk.errors.total()).sum::<u64>(), errors.total());
    }
}

#[test]
fn copying_the_metadata_to_a_new_mirror_makes_no_long_sync() {
    let (machine, volume) = Setup::new("groups:1x4", 0, 5).create_on(1, 256 << 20);
    for number in 0..250 {
        let ino = put(&volume, Ino::ROOT, format!("{number}").as_bytes(), b"").unwrap();
        volume.fs.xattrs.set(ino, b"user.a", Some(&pattern(number, 65_000)), XattrMode::Any, |_| true).unwrap();
    }
    volume.storage.committer.checkpoint().and_then(|()| volume.storage.committer.compact(MergeGoal::ForSpace)).unwrap();
    let before = volume.pool.members.membership().mirrors;
    set_absent(&machine, &[before[0].0 as usize]);
    examine(&volume);
    volume.fs.sync().unwrap();
    let new = volume.pool.members.membership().mirrors.into_iter().find(|mirror| !before.contains(mirror)).unwrap();
    let medium = machine.world().media[new.0 as usize].clone();
    assert!(medium.used() > 15 << 20 && medium.largest_sync < 6 << 20, "{}", medium.largest_sync);
}
