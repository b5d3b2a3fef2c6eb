//! Pools of which only half is mounted.

use super::{Setup, examine, get, open, put, refusal, set_absent};
use crate::disk::sim::{Fault, Machine};
use crate::fs::{Allocation, Ino, Removal, Size};
use crate::pool::label;
use crate::report::Health;

const FIRST: [usize; 2] = [0, 1];
const SECOND: [usize; 2] = [2, 3];

fn pool() -> Machine {
    let (machine, volume) = Setup::new("groups:1x2", 1, 4).create(1);
    put(&volume, Ino::ROOT, b"old", b"old").and_then(|_| volume.close()).unwrap();
    machine
}

fn write_without(machine: &Machine, absent: [usize; 2], name: &str) {
    set_absent(machine, &absent);
    let volume = open(machine, false).unwrap();
    put(&volume, Ino::ROOT, name.as_bytes(), b"new").and_then(|_| volume.close()).unwrap();
    set_absent(machine, &[]);
}

#[test]
fn halves_that_were_written_apart_are_never_merged() {
    let machine = pool();
    write_without(&machine, FIRST, "a");
    assert!(open(&machine, true).is_ok());
    // First one half is ahead by an epoch, and then they are level.
    write_without(&machine, SECOND, "b");
    write_without(&machine, SECOND, "c");
    assert!(refusal(&machine, false).contains("written apart"));
    write_without(&machine, FIRST, "d");
    assert!(refusal(&machine, true).contains("written apart"));
    // Their proposals still tell of it when they have lost their confirmed labels.
    for disk in FIRST {
        machine.world().media[disk].delete(label::CONFIRMED);
    }
    assert!(refusal(&machine, true).contains("written apart"));
}

#[test]
fn a_half_that_is_only_read_synced_and_scrubbed_joins_the_other_again() {
    for crash in [None, Some(Fault::PowerCut), Some(Fault::Kill)] {
        let machine = pool();
        write_without(&machine, SECOND, "newer");
        set_absent(&machine, &FIRST);
        let volume = open(&machine, false).unwrap();
        assert!(!volume.report().read_only && volume.storage.committer.is_halted());
        volume.fs.attributes.note_access(volume.fs.names.lookup(Ino::ROOT, b"old").unwrap().ino);
        assert!(volume.fs.sync().is_ok() && volume.maintenance.checker.scrub_without_writing().is_some());
        match crash {
            Some(fault) => machine.world().restart(fault),
            None => volume.close().unwrap(),
        }
        set_absent(&machine, &[]);
        assert_eq!(get(&open(&machine, false).unwrap(), b"newer").unwrap(), b"new");
    }
}

#[test]
fn calls_that_fail_do_not_split_a_pool() {
    let machine = pool();
    write_without(&machine, SECOND, "newer");
    set_absent(&machine, &FIRST);
    let volume = open(&machine, false).unwrap();
    let old = volume.fs.names.lookup(Ino::ROOT, b"old").unwrap().ino;
    assert!(volume.fs.names.remove(Ino::ROOT, b"old", Removal::Rmdir).is_err());
    assert!(volume.fs.allocator.allocate(old, 0, 1 << 50, Allocation::Reserve(Size::Extend)).is_err());
    assert!(put(&volume, Ino::ROOT, b"old", b"").is_err());
    volume.close().unwrap();
    set_absent(&machine, &[]);
    assert_eq!(get(&open(&machine, false).unwrap(), b"newer").unwrap(), b"new");
}

#[test]
fn a_stale_half_looks_for_the_other_before_its_first_change() {
    let machine = pool();
    write_without(&machine, SECOND, "newer");
    set_absent(&machine, &FIRST);
    let volume = open(&machine, false).unwrap();
    set_absent(&machine, &[]);
    assert_eq!(put(&volume, Ino::ROOT, b"late", b"").unwrap_err().kind().errno(), libc::EROFS);
}

#[test]
fn losing_half_of_an_idle_pool_does_not_split_it() {
    let machine = pool();
    let volume = open(&machine, false).unwrap();
    set_absent(&machine, &FIRST);
    examine(&volume);
    assert!(volume.storage.committer.is_halted());
    volume.close().unwrap();
    write_without(&machine, SECOND, "newer");
    assert_eq!(get(&open(&machine, false).unwrap(), b"newer").unwrap(), b"new");
}

#[test]
fn a_stale_half_stops_taking_changes_when_the_newer_one_appears() {
    let machine = pool();
    write_without(&machine, SECOND, "newer");
    set_absent(&machine, &FIRST);
    let volume = open(&machine, false).unwrap();
    set_absent(&machine, &[]);
    examine(&volume);
    let report = volume.report();
    assert!(report.read_only && report.disks[0].newer && !report.disks[0].written_apart);
    assert_eq!(put(&volume, Ino::ROOT, b"late", b"").unwrap_err().kind().errno(), libc::EROFS);
    volume.close().unwrap();
    assert_eq!(get(&open(&machine, false).unwrap(), b"newer").unwrap(), b"new");
}

#[test]
fn a_real_split_is_reported_and_the_other_half_left_untouched() {
    let machine = pool();
    write_without(&machine, SECOND, "one");
    set_absent(&machine, &FIRST);
    let volume = open(&machine, false).unwrap();
    put(&volume, Ino::ROOT, b"other", b"").and_then(|_| volume.fs.sync()).unwrap();
    set_absent(&machine, &[]);
    examine(&volume);
    let report = volume.report();
    assert_eq!(report.state, Health::Degraded);
    assert_eq!(report.disks.iter().map(|disk| disk.written_apart).collect::<Vec<_>>(), [true, true, false, false]);
    volume.close().unwrap();
    set_absent(&machine, &SECOND);
    assert_eq!(get(&open(&machine, true).unwrap(), b"one").unwrap(), b"new");
}

#[test]
fn a_half_that_is_idle_takes_the_other_back_if_that_is_no_newer() {
    let machine = pool();
    set_absent(&machine, &FIRST);
    let volume = open(&machine, false).unwrap();
    set_absent(&machine, &[]);
    examine(&volume);
    volume.fs.sync().unwrap();
    assert!(!volume.storage.committer.is_halted());
    assert_eq!(volume.report().state, Health::Healthy);
}

#[test]
fn an_idle_half_does_not_hide_a_crash_from_the_next_mount() {
    let machine = pool();
    let undone = put(&open(&machine, false).unwrap(), Ino::ROOT, b"undone", b"").unwrap();
    machine.world().restart(Fault::Kill);
    set_absent(&machine, &FIRST);
    open(&machine, false).unwrap().close().unwrap();
    assert!(put(&open(&machine, false).unwrap(), Ino::ROOT, b"other", b"").unwrap() > undone);
}
