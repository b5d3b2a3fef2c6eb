//! What `fallocate` promises, and what becomes of a write-back that is refused.

use super::{Setup, faults, fill, open, pattern, put, read};
use crate::base::error::Kind;
use crate::disk::sim::Fault;
use crate::fs::{Allocation, Ino, Removal, Size, Update, Writing};
use crate::pool::DiskId;
use crate::report::Health;

const MIB: u64 = 1 << 20;
const MAPPED: Writing = Writing { from_mapping: true, set_id_loss: None };

#[test]
fn reserved_pages_can_be_written_in_any_order_and_again_once_the_pool_is_full() {
    for (setup, how) in [
        (Setup::new("groups:1x2", 0, 3), Allocation::Reserve(Size::Extend)),
        (Setup::new("grid:2x2", 1, 9), Allocation::Reserve(Size::Keep)),
        (Setup::new("groups:1x4", 1, 6), Allocation::Zero(Size::Extend)),
    ] {
        let (machine, volume) = setup.create(1);
        let ino = put(&volume, Ino::ROOT, b"file", b"").unwrap();
        let len = volume.fs.usage().unwrap().free / 2 / 4096 * 4096;
        volume.fs.allocator.allocate(ino, 0, len, how).and_then(|()| volume.fs.sync()).unwrap();
        machine.world().restart(Fault::PowerCut);
        let volume = open(&machine, false).unwrap();
        assert!(fill(&volume, b"other") > len / 2);

        let mut bytes = pattern(1, len as usize);
        let mut pages: Vec<_> = (0..len as usize).step_by(4096).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut pages);
        for &at in &pages {
            assert_eq!(volume.fs.writer.write(ino, at as u64, &bytes[at..at + 4096], MAPPED), Ok(4096));
        }
        for &at in &pages[..pages.len() / 4] {
            bytes[at..at + 4096].reverse();
            assert_eq!(volume.fs.writer.write(ino, at as u64, &bytes[at..at + 4096], MAPPED), Ok(4096));
        }
        volume.close().unwrap();
        let volume = open(&machine, true).unwrap();
        assert!(read(&volume, ino, 0, len, None).unwrap() == bytes);
        assert_eq!((volume.fs.usage().unwrap().reserved, faults(&volume)), (0, Vec::new()));
    }
}

#[test]
fn a_pool_is_not_made_too_small_for_its_reservations() {
    let (_machine, volume) = Setup::new("groups:1x3", 0, 6).create(1);
    let ino = put(&volume, Ino::ROOT, b"file", b"").unwrap();
    let len = volume.fs.usage().unwrap().free / 100 * 88;
    volume.fs.allocator.allocate(ino, 0, len, Allocation::Reserve(Size::Extend)).unwrap();
    let admin = &volume.maintenance.admin;
    let (remove, reshape) =
        (|| admin.remove_disk(DiskId(5)), || admin.reshape(Some(&"groups:1x2".parse().unwrap()), Some(1)));
    assert_eq!(
        [remove().err(), reshape().err()].map(|error| error.map(|error| error.kind())),
        [Some(Kind::NoSpace); 2]
    );
    volume.fs.allocator.allocate(ino, 0, len, Allocation::Punch).unwrap();
    assert!(remove().is_ok() && reshape().is_ok());
}

#[test]
fn a_reservation_counts_once_and_goes_with_its_range() {
    let (_machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
    let ino = put(&volume, Ino::ROOT, b"file", &pattern(1, MIB as usize)).unwrap();
    let reserved = || {
        assert_eq!(faults(&volume), [""; 0]);
        assert_eq!(volume.fs.attributes.get(ino).unwrap().reserved, volume.fs.usage().unwrap().reserved);
        volume.fs.usage().unwrap().reserved
    };
    let resize = |size| volume.fs.attributes.update(ino, Update { size: Some(size), ..Update::default() }).unwrap();
    let free = volume.fs.usage().unwrap().free;
    for _ in 0..2 {
        volume.fs.allocator.allocate(ino, 0, 6 * MIB, Allocation::Reserve(Size::Keep)).unwrap();
        assert_eq!((reserved(), volume.fs.attributes.get(ino).unwrap().size), (5 * MIB, MIB));
    }
    assert!(volume.fs.usage().unwrap().free <= free - 5 * MIB);
    let too_much = volume.fs.allocator.allocate(ino, 0, 100 * MIB, Allocation::Zero(Size::Extend));
    assert_eq!((too_much.unwrap_err().kind().errno(), reserved()), (libc::ENOSPC, 5 * MIB));
    assert!(read(&volume, ino, 0, 2 * MIB, None).unwrap() == pattern(1, MIB as usize));

    volume.fs.allocator.allocate(ino, 2 * MIB, MIB, Allocation::Punch).unwrap();
    assert_eq!(reserved(), 4 * MIB);
    resize(5 * MIB);
    assert_eq!(reserved(), 4 * MIB);
    resize(4 * MIB);
    assert_eq!(reserved(), 2 * MIB);
    volume
        .fs
        .names
        .remove(Ino::ROOT, b"file", Removal::Unlink)
        .and_then(|()| volume.reclaim.remover.remove_orphans())
        .unwrap();
    assert_eq!((volume.fs.usage().unwrap().used, faults(&volume)), (0, Vec::new()));
}

#[test]
fn a_write_back_that_is_refused_is_reported_until_a_scrub() {
    let (_machine, volume) = Setup::new("groups:1x2", 0, 3).create(1);
    let ino = put(&volume, Ino::ROOT, b"sparse", b"").unwrap();
    let len = fill(&volume, b"other");
    let other = volume.fs.names.lookup(Ino::ROOT, b"other").unwrap().ino;
    volume.fs.attributes.update(other, Update { size: Some(len - 40_000), ..Update::default() }).unwrap();
    // Some of it fits, which the kernel must not be told is a success.
    assert_eq!(
        volume.fs.writer.write(ino, 0, &pattern(1, MIB as usize), MAPPED).unwrap_err().kind().errno(),
        libc::ENOSPC
    );
    volume.failed_writebacks.name_files(&volume.storage.catalog).unwrap();
    let report = volume.report();
    assert_eq!((report.state, report.failed_writebacks.unwrap().files), (Health::Degraded, vec!["/sparse".into()]));
    volume.maintenance.admin.start_scrub().and_then(|_| volume.maintenance.repair.round()).unwrap();
    assert_eq!(volume.report().state, Health::Healthy);
}
