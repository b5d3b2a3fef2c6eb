//! Pools that have run out of something, and must be able to get out again.

use super::{Setup, examine, faults, fill, get, open, pattern, put, read};
use crate::disk::sim::{Fault, Machine};
use crate::fs::{Allocation, Ino, NewFile, Place, Removal, Renaming, Update, Writing, XattrMode};
use crate::meta::MergeGoal;
use crate::report::Health;
use crate::volume::Volume;
use std::sync::Arc;

const SMALL: Setup = Setup::new("groups:1x2", 0, 3);
const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
enum Lack {
    Bytes,
    Inodes,
    Quota,
}

const LACKS: [Lack; 3] = [Lack::Bytes, Lack::Inodes, Lack::Quota];

/// As if others had taken all that is left.
fn exhaust(machine: &Machine, lack: Lack) {
    for medium in &mut machine.world().media {
        match lack {
            Lack::Bytes => medium.capacity = medium.used(),
            Lack::Inodes => medium.inodes = Some(medium.file_count()),
            Lack::Quota => medium.quota = Some(medium.used()),
        }
    }
}

fn in_root(name: &[u8]) -> Place<'_> {
    Place { parent: Ino::ROOT, name }
}

fn remove(volume: &Volume, name: &[u8]) {
    volume.fs.names.remove(Ino::ROOT, name, Removal::Unlink).unwrap();
}

/// A pool whose commits fail, since the data of `waiting` came just before the disks were filled.
fn stuck(lack: Lack) -> (Machine, Arc<Volume>) {
    let (machine, volume) = SMALL.create(1);
    for name in [&b"kept"[..], b"old"] {
        put(&volume, Ino::ROOT, name, &pattern(1, 4 * MIB)).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
    }
    volume.fs.sync().unwrap();
    put(&volume, Ino::ROOT, b"waiting", &pattern(2, 500 << 10)).unwrap();
    exhaust(&machine, lack);
    assert_eq!(volume.fs.sync().unwrap_err().kind().errno(), libc::ENOSPC);
    (machine, volume)
}

#[test]
fn deleting_or_truncating_commits_though_unstored_data_is_in_the_way() {
    for lack in LACKS {
        for truncates in [false, true] {
            let (machine, volume) = stuck(lack);
            if truncates {
                let old = volume.fs.names.lookup(Ino::ROOT, b"old").unwrap().ino;
                volume.fs.attributes.update(old, Update { size: Some(1000), ..Update::default() }).unwrap();
            } else {
                remove(&volume, b"old");
            }
            volume.fs.sync().unwrap_or_else(|error| panic!("{lack:?}: {error}"));
            machine.world().restart(Fault::PowerCut);
            let volume = open(&machine, false).unwrap();
            assert!(get(&volume, b"waiting").unwrap() == pattern(2, 500 << 10));
            assert_eq!(get(&volume, b"old").ok(), truncates.then(|| pattern(1, 1000)));
            assert_eq!(faults(&volume), [""; 0]);
        }
    }
}

#[test]
fn a_cut_while_removals_go_ahead_of_other_changes_loses_nothing_else() {
    let (mut ahead, mut cut_after) = (0, 0);
    loop {
        cut_after += 1 + cut_after / 16;
        let (machine, volume) = stuck(Lack::Bytes);
        remove(&volume, b"old");
        // A file that is replaced by one that is not yet durable must not go ahead.
        volume.fs.names.rename(in_root(b"waiting"), in_root(b"kept"), Renaming::Replace, None).unwrap();
        machine.world().armed.push((cut_after, Fault::PowerCut));
        if volume.fs.sync().is_ok() && machine.world().stopped.is_none() {
            break;
        }
        assert!(machine.world().stopped.is_some(), "the commit failed by itself");
        machine.world().restart(Fault::PowerCut);
        let volume = open(&machine, true).unwrap();
        let verdict = volume.check(|_, _| ());
        assert_eq!((verdict.bad_shards, verdict.inconsistencies), (0, Vec::new()), "cut after {cut_after}");
        let (kept, old) = (get(&volume, b"kept").unwrap(), get(&volume, b"old"));
        assert!(kept == pattern(1, 4 * MIB) || (kept == pattern(2, 500 << 10) && old.is_err()));
        match old {
            Ok(bytes) => assert!(bytes == pattern(1, 4 * MIB)),
            Err(error) => {
                assert_eq!(error.kind().errno(), libc::ENOENT);
                ahead += u32::from(kept.len() == 4 * MIB);
            }
        }
    }
    assert!(ahead > 0, "no cut fell between the two commits");
}

/// Runs `change` on a stuck pool that holds `d/f`, and cuts the power at many points of the commit
/// that follows. Returns the contents of `d/f` and `d/g` each time.
fn outcomes_of_cuts(change: impl Fn(&Volume, Ino, Ino)) -> Vec<Vec<Vec<u8>>> {
    let (mut outcomes, mut cut_after) = (Vec::new(), 0);
    loop {
        cut_after += 1 + cut_after / 8;
        let (machine, volume) = SMALL.create(1);
        let folder = NewFile { mode: libc::S_IFDIR | 0o755, ..NewFile::default() };
        let [old, new] = [b"d", b"n"].map(|name| volume.fs.names.make(Ino::ROOT, Some(name), &folder).unwrap().ino);
        put(&volume, old, b"f", &pattern(1, 4 * MIB)).and_then(|_| volume.storage.flusher.flush_all()).unwrap();
        volume.fs.sync().unwrap();
        put(&volume, new, b"f", &pattern(2, 500 << 10)).unwrap();
        change(&volume, old, new);
        exhaust(&machine, Lack::Bytes);
        machine.world().armed.push((cut_after, Fault::PowerCut));
        _ = volume.fs.sync();
        let is_last = machine.world().stopped.is_none();
        machine.world().restart(Fault::PowerCut);
        let volume = open(&machine, true).unwrap();
        let folder = volume.fs.names.lookup(Ino::ROOT, b"d").unwrap().ino;
        let files = [b"f", b"g"].into_iter().filter_map(|name| volume.fs.names.lookup(folder, name).ok());
        outcomes.push(files.map(|file| read(&volume, file.ino, 0, file.inode.size, None).unwrap()).collect());
        if is_last {
            return outcomes;
        }
    }
}

#[test]
fn a_file_whose_successor_is_not_durable_never_goes_ahead() {
    fn rename(volume: &Volume, (from, name): (Ino, &[u8]), (to, new_name): (Ino, &[u8])) {
        let (from, to) = (Place { parent: from, name }, Place { parent: to, name: new_name });
        volume.fs.names.rename(from, to, Renaming::Replace, None).unwrap();
    }
    let replaced_and_moved = outcomes_of_cuts(|volume, old, new| {
        rename(volume, (new, b"f"), (old, b"f"));
        rename(volume, (old, b"f"), (old, b"g"));
    });
    let directory_replaced = outcomes_of_cuts(|volume, old, _| {
        rename(volume, (Ino::ROOT, b"d"), (Ino::ROOT, b"o"));
        rename(volume, (Ino::ROOT, b"n"), (Ino::ROOT, b"d"));
        volume.fs.names.remove(old, b"f", Removal::Unlink).unwrap();
    });
    for files in replaced_and_moved.into_iter().chain(directory_replaced) {
        assert!(files == [pattern(1, 4 * MIB)] || files == [pattern(2, 500 << 10)]);
    }
}

#[test]
fn a_rewritten_file_goes_ahead_as_it_was_cut_and_not_as_old_bytes_of_the_new_length() {
    let outcomes = outcomes_of_cuts(|volume, old, _| {
        let ino = volume.fs.names.lookup(old, b"f").unwrap().ino;
        volume.fs.attributes.update(ino, Update { size: Some(0), ..Update::default() }).unwrap();
        volume.fs.writer.write(ino, 0, &pattern(3, 100_000), Writing::default()).unwrap();
    });
    let states = [pattern(1, 4 * MIB), Vec::new(), pattern(3, 100_000)];
    let seen: Vec<_> = outcomes.iter().map(|files| states.iter().position(|state| *state == files[0])).collect();
    assert!(!seen.contains(&None) && seen.contains(&Some(1)) && seen.ends_with(&[Some(2)]), "{seen:?}");
}

#[test]
fn small_commits_on_full_disks_leave_the_room_that_deleting_and_mounting_need() {
    for lack in LACKS {
        let (machine, volume) = SMALL.create_on(1, 64 << 20);
        let ino = put(&volume, Ino::ROOT, b"old", &pattern(1, 8 * MIB)).unwrap();
        volume.close().unwrap();
        let volume = open(&machine, false).unwrap();
        for mode in 0..200 {
            exhaust(&machine, lack);
            volume.fs.attributes.update(ino, Update { mode: Some(mode), ..Update::default() }).unwrap();
            _ = volume.fs.sync();
        }
        machine.world().restart(Fault::Kill);
        let volume = open(&machine, false).unwrap_or_else(|error| panic!("{lack:?}: {error}"));
        remove(&volume, b"old");
        volume.fs.sync().unwrap_or_else(|error| panic!("{lack:?}: {error}"));
    }
}

#[test]
fn disks_that_others_keep_full_mount_again_and_again() {
    for lack in LACKS {
        let (machine, volume) = SMALL.create(1);
        put(&volume, Ino::ROOT, b"old", &pattern(1, 4 * MIB)).and_then(|_| volume.close()).unwrap();
        for round in 0..40 {
            exhaust(&machine, lack);
            let volume = open(&machine, false).unwrap_or_else(|error| panic!("{lack:?}, mount {round}: {error}"));
            exhaust(&machine, lack);
            if round == 39 {
                remove(&volume, b"old");
            }
            volume.close().unwrap();
        }
        assert!(get(&open(&machine, true).unwrap(), b"old").is_err());
    }
}

#[test]
fn a_pool_that_crashed_with_a_long_journal_mounts_for_writing_on_full_disks() {
    for lack in LACKS {
        let (machine, volume) = SMALL.create_on(1, 128 << 20);
        put(&volume, Ino::ROOT, b"old", &pattern(1, 40 * MIB))
            .and_then(|_| volume.storage.flusher.flush_all())
            .unwrap();
        volume.storage.committer.checkpoint().unwrap();
        for number in 0..6u64 {
            put(&volume, Ino::ROOT, &[b'0' + number as u8], &pattern(number, 100_000))
                .and_then(|_| volume.fs.sync())
                .unwrap();
        }
        assert!(volume.storage.committer.lock_log().journal_len() > 500_000);
        machine.world().restart(Fault::Kill);
        exhaust(&machine, lack);
        let volume = open(&machine, false).unwrap_or_else(|error| panic!("{lack:?}: {error}"));
        remove(&volume, b"old");
        volume.fs.sync().unwrap();
        put(&volume, Ino::ROOT, b"new", &pattern(2, 4 * MIB)).and_then(|_| volume.close()).unwrap();
        assert!(get(&open(&machine, true).unwrap(), b"5").unwrap() == pattern(5, 100_000));
    }
}

#[test]
fn a_quota_is_learnt_when_it_is_met_and_what_is_deleted_can_be_written_again() {
    let (machine, volume) = stuck(Lack::Quota);
    examine(&volume);
    examine(&volume);
    assert_eq!(volume.fs.usage().unwrap().free, 0);
    remove(&volume, b"old");
    volume.fs.sync().unwrap();
    examine(&volume);
    let free = volume.fs.usage().unwrap().free as usize;
    assert!((2 * MIB..4 * MIB).contains(&free), "{free}");
    put(&volume, Ino::ROOT, b"new", &pattern(3, free - 20_000))
        .and_then(|_| volume.storage.flusher.flush_all())
        .unwrap();
    assert!(volume.report().disks.iter().all(|disk| disk.missing_shards == 0));

    machine.world().media.iter_mut().for_each(|medium| medium.quota = None);
    (0..10).for_each(|_| examine(&volume));
    assert!(volume.fs.usage().unwrap().free > 4 * MIB as u64, "the quota is gone");
}

#[test]
fn all_that_df_promises_fits() {
    let setups = [SMALL, Setup::new("grid:3x3", 1, 16), Setup { unequal: true, ..Setup::new("groups:1x2", 1, 7) }];
    for setup in setups {
        for inodes in [None, Some(60)] {
            let (machine, volume) = setup.create(1);
            machine.world().media.iter_mut().for_each(|medium| medium.inodes = inodes);
            examine(&volume);
            let promised = volume.fs.usage().unwrap().free;
            let fitted = fill(&volume, b"file");
            let percent_max = if inodes.is_some() { 120 } else { 105 };
            assert!((promised..promised / 100 * percent_max).contains(&fitted), "{promised} promised, {fitted} fitted");
            volume.close().unwrap();
            assert_eq!(open(&machine, false).unwrap().report().state, Health::Healthy);
        }
        let (_machine, volume) = setup.create(1);
        for number in 0..volume.fs.usage().unwrap().free_inodes {
            put(&volume, Ino::ROOT, format!("{number:0>255}").as_bytes(), b"").unwrap();
        }
        volume.close().unwrap();
    }
}

#[test]
fn scattered_small_files_give_their_space_back() {
    let (_machine, volume) = Setup::new("grid:2x2", 1, 9).create_on(1, 16 << 20);
    let name = |number: u64| format!("{number}").into_bytes();
    let write = |number| put(&volume, Ino::ROOT, &name(number), &pattern(number, 20_000));
    (0..1000).for_each(|number| _ = write(number).unwrap());
    fill(&volume, b"rest");
    for round in 0..3 {
        let scattered = || (round..1000).step_by(25);
        scattered().for_each(|number| remove(&volume, &name(number)));
        scattered().skip(1).for_each(|number| _ = write(number).unwrap());
    }
    assert_eq!(faults(&volume), [""; 0]);
}

#[test]
fn deleted_metadata_gives_its_space_back() {
    let (_machine, volume) = SMALL.create_on(1, 64 << 20);
    let name = |number: u64| format!("{number}").into_bytes();
    let annotate = |number: u64| {
        let ino = put(&volume, Ino::ROOT, &name(number), b"")?;
        volume.fs.xattrs.set(ino, b"user.a", Some(&pattern(number, 60_000)), XattrMode::Any, |_| true)
    };
    let free = volume.fs.usage().unwrap().free;
    let files = (0..).take_while(|&number| annotate(number).is_ok()).count() as u64;
    assert!(files > 200);
    (0..20).for_each(|number| remove(&volume, &name(number)));
    (0..19).for_each(|number| annotate(number).unwrap());
    (0..files).for_each(|number| _ = volume.fs.names.remove(Ino::ROOT, &name(number), Removal::Unlink));
    // With no change waiting for it, as `df` must show it.
    volume.reclaim.remover.remove_orphans().and_then(|()| volume.storage.committer.checkpoint()).unwrap();
    volume.storage.committer.compact(MergeGoal::Routine).unwrap();
    assert!(volume.fs.usage().unwrap().free > free / 100 * 98);
}

#[test]
fn holes_and_tiny_overwrites_are_refused_before_they_take_the_room_that_deleting_needs() {
    for punches in [true, false] {
        let (_machine, volume) = SMALL.create(1);
        let len = fill(&volume, b"image");
        let ino = volume.fs.names.lookup(Ino::ROOT, b"image").unwrap().ino;
        let change = |at| match punches {
            true => volume.fs.allocator.allocate(ino, at, 8, Allocation::Punch),
            false => volume.fs.writer.write(ino, at, &[1; 8], Writing::default()).map(drop),
        };
        let refusal = (8..len).step_by(256).find_map(|at| change(at).err());
        assert_eq!(refusal.unwrap().kind().errno(), libc::ENOSPC);
        volume.fs.forget(ino, 1);
        remove(&volume, b"image");
        volume.fs.sync().unwrap();
        assert!(fill(&volume, b"again") > len / 100 * 98);
    }
}

#[test]
fn a_full_file_can_be_overwritten_whole() {
    let (_machine, volume) = SMALL.create(1);
    let len = fill(&volume, b"image") as usize;
    let (ino, bytes) = (volume.fs.names.lookup(Ino::ROOT, b"image").unwrap().ino, pattern(5, len));
    for (index, chunk) in bytes.chunks(MIB).enumerate() {
        assert_eq!(volume.fs.writer.write(ino, (index * MIB) as u64, chunk, Writing::default()), Ok(chunk.len()));
    }
    assert!(get(&volume, b"image").unwrap() == bytes);
}
