//! Advice can be followed, and a change that does no good is warned of.

use crate::harness::*;
use std::fs::{self, File};
use std::path::PathBuf;

/// The `--code SPEC --mds P` that some output advises.
#[track_caller]
fn advised_flags(outcome: &Outcome) -> Vec<String> {
    let text = outcome.mentions("reshape").text();
    let words = text.split_whitespace().skip_while(|&word| word != "--code").take(4);
    let flags: Vec<_> = words.map(|word| word.trim_end_matches(',').to_owned()).collect();
    assert_eq!(flags.len(), 4, "{outcome}");
    flags
}

#[track_caller]
fn assert_silent_on(outcome: &Outcome, phrase: &str) {
    assert!(!outcome.text().contains(phrase), "{phrase:?} in {outcome}");
}

#[test]
fn a_reshape_that_does_no_good_is_warned_of() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[64; 8]);
        pool.create(&[]);
        pool.mount();
        let sample = Sample::write(pool.path("file"), 2 * MIB);
        let reshape = |flags: &[&str]| pool.command("reshape").args(flags).succeeds();
        reshape(&[]).mentions("already has this layout");
        reshape(&["--mds", "2"]).mentions("gains nothing").mentions("Before: groups:1x6 with 1 MDS").mentions("folded");
        assert_silent_on(&reshape(&[]), "warning");
        reshape(&["--code", "groups:1x7", "--mds", "0"]).mentions("lowers the tolerance from 2 lost disks to 1");
        let safer = reshape(&["--code", "groups:1x5", "--mds", "2"]);
        assert_silent_on(safer.mentions("lowers the usable space from"), "gains nothing");
        sample.verify();
    });
}

#[test]
fn on_a_terminal_a_doubtful_change_waits_for_a_yes() {
    sandbox(|| {
        let pool = Pool::mounted(4, &[]);
        let on_terminal = |flags: &str, answer: &str| {
            let line = format!("'{BATCHFS}' reshape '{}' {flags}", pool.mountpoint.display());
            fs::write(scratch("answer"), answer).unwrap();
            let mut script = program("script");
            script.args(["-qec", &line, "/dev/null"]).stdin(File::open(scratch("answer")).unwrap());
            String::from_utf8(script.output().unwrap().stdout).unwrap()
        };
        assert!(on_terminal("--mds 0", "n\n").contains("nothing was changed"));
        assert_eq!(pool.status()["mds"], 1);
        assert!(on_terminal("--mds 0", "y\n").contains("Go on?"));
        assert_eq!(pool.status()["mds"], 0);
        assert!(!on_terminal("--code groups:1x1 --mds 0 --yes", "").contains("Go on?"));
        assert_eq!(pool.status()["code"], "groups:1x1");
    });
}

#[test]
fn create_warns_of_mds_parities_that_gain_nothing() {
    sandbox(|| {
        let pool = Pool::of(directories("disk", 8));
        pool.create(&["--code", "groups:1x6", "--mds", "2"]).mentions("--mds 2 gains nothing").mentions("--mds 1");
        pool.disks.iter().for_each(|disk| empty(disk));
        assert_silent_on(&pool.create(&["--mds", "2"]), "gains nothing");
    });
}

#[test]
fn the_reshapes_that_create_advises_are_accepted() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32, 256, 256, 256, 256, 256]);
        let flags = advised_flags(&pool.create(&[]));
        pool.mount();
        let before = pool.available();
        pool.command("reshape").args(flags).succeeds();
        assert!(pool.available() > 2 * before);
        pool.unmount();
        pool.disks.iter().for_each(|disk| empty(disk));

        let domains = ["a=disk00[1-3]", "b=disk00[045]"].map(|domain| format!("--domain={domain}"));
        let created = batchfs("create").current_dir(scratch("")).args(domains).arg("--code=groups:1x4").succeeds();
        pool.mount();
        let for_domains = created.stderr.lines().find(|line| line.contains("whole domain")).unwrap();
        pool.command("reshape").args(for_domains.split(' ').skip_while(|&word| word != "--code")).succeeds();
        assert_eq!(pool.status()["domain_tolerance"], 1);
    });
}

#[test]
fn remove_advises_a_reshape_only_if_one_would_do() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32; 3]);
        pool.create(&[]);
        pool.mount();
        let filler = Sample::write(pool.path("filler"), pool.available() / 10 * 8);
        assert_silent_on(&pool.command("remove").arg(&pool.disks[0]).is_refused(), "reshape");
        filler.verify();
        fs::remove_file(pool.path("filler")).unwrap();

        let flags = within(60, || {
            let refusal = pool.command("remove").arg(&pool.disks[0]).is_refused();
            holds(refusal.text().contains("reshape"), &refusal).map(|()| advised_flags(&refusal))
        });
        pool.command("reshape").args(flags).succeeds();
        pool.command("remove").arg(&pool.disks[0]).succeeds();
        assert_silent_on(&pool.command("remove").arg(&pool.disks[1]).is_refused(), "reshape");
    });
}

#[test]
fn status_advises_replace_only_where_it_works_and_for_the_right_disk() {
    sandbox(|| {
        let pool = Pool::created(4, &[]);
        pool.mount();
        let sample = Sample::write(pool.path("file"), MIB);
        pool.unmount();
        // Disk 0 dies, and disk 1 comes up in its place.
        fs::remove_dir_all(&pool.disks[0]).unwrap();
        fs::rename(&pool.disks[1], &pool.disks[0]).unwrap();
        fs::create_dir(&pool.disks[1]).unwrap();

        pool.mount_with("ro");
        assert_silent_on(pool.command("status").exits_with(3).mentions("without -o ro"), "replace");
        pool.command("replace").arg("0").arg(&pool.disks[1]).is_refused().mentions("-o ro");
        pool.remount();
        let advised = format!("batchfs replace {} 0 NEW_DIR", pool.mountpoint.display());
        pool.command("status").exits_with(3).mentions(advised);
        pool.command("replace").arg("0").arg(&pool.disks[1]).succeeds();
        pool.wait_until_healthy();
        sample.verify();
    });
}

#[test]
fn a_bare_mountpoint_among_mounted_disks_is_warned_of() {
    sandbox(|| {
        for folder in ["", "pool"] {
            let points = directories(&format!("drive{folder}"), 7);
            let bare = [3, 4, 5];
            (0..7).filter(|index| !bare.contains(index)).for_each(|index| tmpfs(&points[index], 32));
            let disks: Vec<PathBuf> = points.iter().map(|point| point.join(folder).components().collect()).collect();
            let pool = Pool::of(disks[..4].to_vec());
            disks.iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
            let assert_warns_of = |outcome: Outcome, index: usize| {
                outcome.mentions(format!("warning: {} may be a bare mountpoint", disks[index].display()));
                assert_eq!(outcome.stderr.matches("bare mountpoint").count(), 1, "{outcome}");
            };
            assert_warns_of(pool.create(&[]), 3);
            pool.mount();
            assert_warns_of(pool.command("replace").args([&disks[3], &disks[4]]).succeeds(), 4);
            assert_warns_of(pool.command("add").arg(&disks[5]).succeeds(), 5);
            assert_silent_on(&pool.command("add").arg(&disks[6]).succeeds(), "warning");
            pool.unmount();
        }
    });
}

#[test]
fn under_fixed_placement_remove_advises_only_a_reshape_that_can_finish() {
    sandbox(|| {
        let pool = Pool::mounted(4, &["--placement", "fixed"]);
        let sample = Sample::write(pool.path("file"), MIB);
        pool.unmount();
        fs::rename(&pool.disks[0], scratch("away")).unwrap();
        pool.mount();
        let remove = || pool.command("remove").arg(&pool.disks[0]).run();
        assert_silent_on(remove().mentions("`replace`"), "reshape");
        pool.command("reshape").args(["--code", "groups:1x2", "--mds", "0"]).exits_with(3);
        assert_silent_on(remove().mentions("`replace`"), "wait until");
        pool.command("replace").args([&pool.disks[0], &directories("new", 1)[0]]).succeeds();
        sample.verify();
    });
}

#[test]
fn the_advice_for_a_split_pool_can_be_followed() {
    sandbox(|| {
        let pool = Pool::created(2, &[]);
        let side =
            |index: usize| Pool { disks: vec![pool.disks[index].clone()], mountpoint: scratch(format!("side{index}")) };
        let (kept, other) = (side(0), side(1));
        for (side, name) in [(&kept, "ours"), (&other, "theirs")] {
            fs::create_dir(&side.mountpoint).unwrap();
            side.mount();
            fs::write(side.path(name), name).unwrap();
            side.unmount();
        }
        pool.mount_command("").is_refused().mentions("to keep writable");
        fs::rename(&pool.disks[1], scratch("away")).unwrap();
        pool.mount_with("ro");
        fs::rename(scratch("away"), &pool.disks[1]).unwrap();
        within(60, || holds(pool.disk_status(&pool.disks[1])["written_apart"] == true, pool.status()));
        assert_silent_on(pool.command("status").run().mentions("to keep writable"), "without -o ro");
        pool.unmount();

        kept.mount();
        other.mount_with("ro");
        fs::copy(other.path("theirs"), kept.path("theirs")).unwrap();
        other.unmount();
        empty(&pool.disks[1]);
        kept.command("replace").args([&pool.disks[1], &pool.disks[1]]).succeeds();
        kept.unmount();
        pool.mount();
        assert_eq!(fs::read(pool.path("theirs")).unwrap(), b"theirs");
    });
}

#[test]
fn a_pool_on_read_only_disks_is_advised_to_mount_read_only() {
    sandbox(|| {
        let pool = Pool::of_tmpfs(&[32; 3]);
        pool.create(&[]);
        for disk in &pool.disks {
            program("mount").args(["-n", "-o", "remount,bind,ro"]).arg(disk).succeeds();
        }
        pool.mount_command("").is_refused().mentions("-o ro");
        pool.mount_with("ro");
    });
}
