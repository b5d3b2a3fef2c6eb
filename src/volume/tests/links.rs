//! Disks behind links that break, so that reads go wrong without an error.

use super::{Setup, get, open, pattern, put};
use crate::disk::sim::{Fault, Machine, Mishap};
use crate::fs::Ino;

const MISHAPS: [&[Mishap]; 3] = [&[Mishap::Nothing], &[Mishap::Zeros], &[Mishap::Nothing, Mishap::Zeros]];

fn arm(machine: &Machine, mishaps: &[Mishap]) {
    for medium in &mut machine.world().media {
        medium.mishaps = Some(mishaps.to_vec());
    }
}

/// A pool that was killed with twenty files in its journal.
fn killed() -> Machine {
    let (machine, volume) = Setup::new("groups:1x2", 0, 3).create_on(1, 128 << 20);
    for number in 0..20u8 {
        put(&volume, Ino::ROOT, &[b'a' + number], &pattern(number.into(), 1000)).unwrap();
        volume.fs.sync().unwrap();
    }
    machine.world().restart(Fault::Kill);
    machine
}

#[test]
fn a_journal_that_every_link_cuts_short_is_read_again() {
    for mishaps in MISHAPS {
        let machine = killed();
        arm(&machine, mishaps);
        let volume = open(&machine, false).unwrap();
        assert!(get(&volume, b"t").unwrap() == pattern(19, 1000), "{mishaps:?}");
    }
}

#[test]
fn a_journal_that_cannot_be_read_whole_fails_the_mount_and_loses_nothing() {
    let machine = killed();
    arm(&machine, &[Mishap::Nothing; 100]);
    assert!(open(&machine, false).err().unwrap().to_string().contains("cannot be read from any disk"));
    arm(&machine, &[]);
    assert!(get(&open(&machine, false).unwrap(), b"t").unwrap() == pattern(19, 1000));
}

#[test]
fn a_shard_that_a_link_spoils_is_read_again_and_its_disk_not_blamed() {
    for mishaps in MISHAPS {
        let (machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
        put(&volume, Ino::ROOT, b"file", &pattern(1, 1 << 20)).and_then(|_| volume.close()).unwrap();
        let volume = open(&machine, false).unwrap();
        arm(&machine, mishaps);
        assert!(get(&volume, b"file").unwrap() == pattern(1, 1 << 20));
        assert!(machine.world().media.iter().any(|medium| medium.mishaps.as_ref().unwrap().is_empty()));
        for disk in volume.report().disks {
            assert_eq!(disk.errors, Default::default(), "{mishaps:?}");
        }
    }
}
