//! Disks that are sound, and must not be taken for anything else.

use super::{Setup, examine, get, open, pattern, put, set_absent};
use crate::fs::report::Health;
use crate::fs::{Ino, XattrMode};

#[test]
fn files_that_cannot_be_read_are_repaired_and_their_disk_stays() {
    let (machine, fs) = Setup::new("groups:1x4", 1, 6).create(1);
    let bytes = pattern(1, 6 << 20);
    put(&fs, Ino::ROOT, b"file", &bytes).and_then(|_| fs.close()).unwrap();
    let names: Vec<_> = machine.world().media[0].contents().map(|(name, _)| name.to_owned()).collect();
    let shards: Vec<_> = names.iter().filter(|name| name.starts_with("data/")).collect();
    assert!(shards.len() > 20);
    for name in names.iter().filter(|name| *name != "label.1") {
        machine.world().media[0].make_unreadable(name);
    }

    let fs = open(&machine, false).unwrap();
    assert!(get(&fs, b"file").unwrap() == bytes);
    examine(&fs);
    assert_eq!(fs.report().disks[0].state, "online");
    let scrub = || {
        let ticket = fs.start_scrub().unwrap();
        fs.repair_round().unwrap();
        assert_eq!(fs.outcome(ticket).unwrap().unfinished, [""; 0]);
        fs.report().disks[0].errors
    };
    assert_eq!(scrub(), scrub(), "the second scrub met errors");
    assert_eq!((fs.report().state, fs.check(|_, _| ()).bad_shards), (Health::Healthy, 0));
}

#[test]
fn a_disk_that_cannot_read_its_labels_either_has_failed() {
    let (machine, fs) = Setup::new("groups:1x4", 1, 6).create(1);
    put(&fs, Ino::ROOT, b"file", &pattern(1, 6 << 20)).and_then(|_| fs.flush_all()).unwrap();
    let names: Vec<_> = machine.world().media[0].contents().map(|(name, _)| name.to_owned()).collect();
    names.iter().for_each(|name| machine.world().media[0].make_unreadable(name));
    get(&fs, b"file").unwrap();
    examine(&fs);
    assert_eq!(fs.report().disks[0].state, "failed");
}

#[test]
fn a_disk_that_returns_gains_no_error_for_what_happened_while_it_was_away() {
    for (away, remounts) in (0..6).flat_map(|away| [(away, false), (away, true)]) {
        let (machine, mut fs) = Setup::new("groups:1x4", 1, 6).create(1);
        put(&fs, Ino::ROOT, b"old", &pattern(1, 1 << 20)).and_then(|_| fs.flush_all()).unwrap();
        fs.checkpoint().unwrap();
        set_absent(&machine, &[away]);
        examine(&fs);
        fs.remove(Ino::ROOT, b"old", false).and_then(|()| fs.remove_orphans()).and_then(|()| fs.reap()).unwrap();
        put(&fs, Ino::ROOT, b"new", &pattern(2, 1 << 20)).and_then(|_| fs.flush_all()).unwrap();
        fs.checkpoint().and_then(|()| fs.compact(crate::meta::Merging::Idle)).unwrap();
        let errors = fs.report().disks[away].errors;
        if remounts {
            fs.close().unwrap();
        }
        set_absent(&machine, &[]);
        if remounts {
            fs = open(&machine, false).unwrap();
        }
        examine(&fs);
        assert!(get(&fs, b"new").unwrap() == pattern(2, 1 << 20));
        fs.start_scrub().and_then(|_| fs.repair_round()).unwrap();
        let report = fs.report();
        assert_eq!((report.state, report.disks[away].errors), (Health::Healthy, errors));
        assert_eq!(report.disks.iter().map(|disk| disk.errors.total()).sum::<u64>(), errors.total());
    }
}

#[test]
fn copying_the_metadata_to_a_new_mirror_makes_no_long_sync() {
    let (machine, fs) = Setup::new("groups:1x4", 0, 5).create_on(1, 256 << 20);
    for number in 0..250 {
        let ino = put(&fs, Ino::ROOT, format!("{number}").as_bytes(), b"").unwrap();
        fs.set_xattr(ino, b"user.a", Some(&pattern(number, 65_000)), XattrMode::Any, |_| true).unwrap();
    }
    fs.checkpoint().and_then(|()| fs.compact(crate::meta::Merging::ForSpace)).unwrap();
    let before = fs.pool.membership().mirrors;
    set_absent(&machine, &[before[0].0 as usize]);
    examine(&fs);
    fs.sync().unwrap();
    let new = fs.pool.membership().mirrors.into_iter().find(|mirror| !before.contains(mirror)).unwrap();
    let medium = machine.world().media[new.0 as usize].clone();
    assert!(medium.used() > 15 << 20 && medium.largest_sync < 6 << 20, "{}", medium.largest_sync);
}
