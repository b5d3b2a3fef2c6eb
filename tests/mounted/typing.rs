//! Commands take what people type, and never misread it in silence.

use crate::harness::*;
use std::fs;
use std::path::Path;

/// Makes `a/1` to `d/4` in the scratch directory, and goes there.
fn four_hosts() -> Pool {
    std::env::set_current_dir(scratch("")).unwrap();
    let names = ["a", "b", "c", "d"].into_iter().flat_map(|host| (1..=4).map(move |disk| format!("{host}/{disk}")));
    let disks: Vec<_> = names.map(scratch).collect();
    disks.iter().for_each(|disk| fs::create_dir_all(disk).unwrap());
    Pool::of(disks)
}

/// Each disk must be in the domain that its parent directory is named after.
#[track_caller]
fn assert_domains_follow_hosts(pool: &Pool) {
    let status = pool.status();
    assert_eq!(status["disks"].as_array().unwrap().len(), pool.disks.len(), "{status}");
    for disk in status["disks"].as_array().unwrap() {
        let host = Path::new(disk["path"].as_str().unwrap()).parent().unwrap().file_name().unwrap();
        assert_eq!(disk["domain"].as_str(), host.to_str(), "{status}");
    }
}

#[test]
fn a_domain_holds_its_disks_however_the_list_is_written() {
    sandbox(|| {
        let pool = four_hosts();
        let forms: [&[&str]; 11] = [
            &["--domain", "H=H/1", "H/2", "H/3", "H/4"],
            &["--domain=H=H/1,H/2", "H/3", "H/4"],
            &["--domain", "H=H/1,", "H/2,", "H/3,", "H/4"],
            &["--domain", "H=", "H/1", "H/2", "H/3", "H/4"],
            &["--domain", "H=H/1", "H=H/2", "H=H/3", "H=H/4"],
            &["--domain", "H=H/1, H/2 , H/3/, H/4"],
            &["--domain", "H=H/1 H/2 H/3 H/4"],
            &["--domain", "H=H/*"],
            &["--domain", "H=~/H/[12],~/H/3,~/H/4/"],
            &["--domain", "H=H/?", "H/1"],
            &["--domain", "H=H/1,H/2", "--domain", "H=H/3,H/4"],
        ];
        for form in forms {
            let words = ["a", "b", "c", "d"].map(|host| form.iter().map(move |word| word.replace('H', host)));
            let mut create = batchfs("create");
            let words = words.into_iter().flatten();
            create.env("HOME", scratch("")).args(words).succeeds().mentions("any 1 whole domain");
            pool.mount();
            assert_domains_follow_hosts(&pool);
            pool.unmount();
            pool.disks.iter().for_each(|disk| empty(disk));
        }
    });
}

#[test]
fn add_takes_a_domain_and_warns_of_a_disk_without_a_domain() {
    sandbox(|| {
        let pool = four_hosts();
        batchfs("create").args(["--domain=a=a/*", "--domain=b=b/*", "--domain=c=c/*"]).succeeds();
        batchfs("mount").args(&pool.disks[..12]).arg(&pool.mountpoint).succeeds();
        pool.command("add").args(["--domain", "d=d/1,", "d/2,", "d/3,", "d/4"]).succeeds();
        assert_domains_follow_hosts(&pool);

        let loose = directories("loose", 1);
        pool.command("add").args(&loose).succeeds().mentions("taken to fail alone").mentions(&loose[0]);
        pool.command("status").run().mentions("if every disk with no domain (1) fails alone");
    });
}

#[test]
fn nothing_is_promised_of_domains_while_some_disks_have_none() {
    sandbox(|| {
        let pool = four_hosts();
        let created = batchfs("create").args(["--domain", "a=a/1,a/2"]).args(&pool.disks[2..]).succeeds();
        created.mentions("warning: some disks have a failure domain, but 14 disks");
        assert!(!created.stdout.contains("domain"), "{created}");
        pool.mount();
        assert!(pool.disk_status(&pool.disks[2])["domain"].is_null());
    });
}

#[test]
fn a_path_inside_the_mount_names_the_pool() {
    sandbox(|| {
        let pool = Pool::mounted(4, &[]);
        let new = directories("new", 2);
        fs::create_dir(pool.path("films")).unwrap();
        let sample = Sample::write(pool.path("films/film"), MIB);
        let inside = |words: &[&str]| {
            let mut command = batchfs(words[0]);
            command.args(&words[1..]).current_dir(pool.path("films"));
            command
        };
        for words in [
            &["status", "."][..],
            &["status", "film"],
            &["metrics", "../films/"],
            &["scrub", "."],
            &["add", ".", "../../new000/"],
            &["replace", ".", "../../disk000/", "../../new001"],
            &["reshape", ".", "--code", "groups:1×2", "--mds", "0"],
            &["remove", ".", "../../disk001"],
        ] {
            inside(words).succeeds();
        }
        // A path that led through the pool would have the daemon wait for itself.
        assert_eq!(pool.disk_status(&new[1])["state"], "online");
        inside(&["status", "absent"]).is_refused().mentions("no such file").mentions(&pool.mountpoint);
        inside(&["status", "../.."]).is_refused().mentions(&pool.mountpoint);

        let refusal = batchfs("unmount").arg(pool.path("films")).is_refused();
        refusal.mentions(format!("the pool at {};", pool.mountpoint.display()));
        assert_eq!(mounts_at(&pool.mountpoint), ["fuse.batchfs"]);
        sample.verify();
    });
}

#[test]
fn litter_counts_as_nothing_and_is_left_alone() {
    sandbox(|| {
        let mut pool = Pool::of(directories("disk", 4));
        let new = directories("new", 2);
        let mut litter = Vec::new();
        for disk in pool.disks.iter().chain(&new) {
            for folder in [".Trash-1000", ".Trash", "$RECYCLE.BIN", "System Volume Information", ".snapshots"] {
                fs::create_dir(disk.join(folder)).unwrap();
                litter.push(disk.join(folder).join("data"));
            }
            litter.extend(["aquota.user", ".DS_Store"].map(|name| disk.join(name)));
        }
        litter.iter().for_each(|file| fs::write(file, "kept").unwrap());
        pool.create(&["--block-size", "0.5M"]);
        pool.mount();
        assert_eq!(pool.status()["block_size"], 512 * KIB);
        let sample = Sample::write(pool.path("file"), 3 * MIB);
        pool.command("add").arg(&new[0]).succeeds();
        pool.command("replace").args([&pool.disks[0], &new[1]]).succeeds();
        pool.command("remove").arg(&pool.disks[1]).succeeds();
        pool.command("scrub").succeeds();
        for emptied in &pool.disks[..2] {
            assert_eq!(fs::read_dir(emptied).unwrap().count(), 7);
        }
        pool.disks.splice(..2, new);
        pool.remount();
        sample.verify();
        litter.iter().for_each(|file| assert_eq!(fs::read(file).unwrap(), b"kept"));

        let own = directories("own", 2);
        fs::create_dir(own[0].join(".Trash-old")).unwrap();
        batchfs("create").args(&own).is_refused().mentions("not empty");
    });
}

#[test]
fn directories_after_the_last_domain_are_ordinary_disks() {
    sandbox(|| {
        let pool = Pool::of(directories("disk", 4));
        let mut create = batchfs("create");
        create.current_dir(scratch("")).args(["--domain", "a=disk000", "--domain", "b=disk001", "disk002", "disk003"]);
        let created = create.succeeds();
        created.mentions("taken to fail alone").mentions("commas");
        assert!(!created.stdout.contains("domain"), "{created}");
        pool.mount();
        let new = directories("new", 2);
        let domain = format!("c={}", new[0].display());
        pool.command("add").args(["--domain", &domain]).arg(&new[1]).succeeds().mentions("taken to fail alone");
        assert_eq!(pool.disk_status(&pool.disks[1])["domain"], "b");
        for disk in [&pool.disks[2], &pool.disks[3], &new[1]] {
            assert!(pool.disk_status(disk)["domain"].is_null());
        }
    });
}

#[test]
fn mount_and_check_take_quoted_globs_and_tildes() {
    sandbox(|| {
        let pool = Pool::created(3, &[]);
        let point = Path::new("~").join(pool.mountpoint.file_name().unwrap());
        batchfs("mount").env("HOME", scratch("")).args(["~/disk000", "~/disk00[12]"]).arg(point).succeeds();
        pool.command("status").succeeds();
        pool.unmount();
        batchfs("check").current_dir(scratch("")).arg("./disk*").succeeds().mentions("sound");
    });
}
