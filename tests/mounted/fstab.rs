//! The documented lines of fstab, as systemd reads them.

use crate::harness::*;
use std::fs;
use std::path::Path;
use std::process::Command;

const GENERATORS: [&str; 2] = [
    "/usr/lib/systemd/system-generators/systemd-fstab-generator",
    "/lib/systemd/system-generators/systemd-fstab-generator",
];

/// What systemd makes of an fstab, with the dependencies that it adds by itself.
struct Units {
    dump: String,
}

impl Units {
    fn of(fstab: &str) -> Self {
        let generator = GENERATORS.iter().find(|path| Path::new(path).exists());
        let generator = generator.expect("this test needs systemd's fstab generator: apt-get install systemd");
        let directory = tempfile::tempdir().unwrap();
        let units = directory.path();
        fs::write(scratch("fstab"), fstab).unwrap();
        let mut generate = Command::new(generator);
        generate.env("SYSTEMD_FSTAB", scratch("fstab")).env("SYSTEMD_PROC_CMDLINE", "").args([units; 3]).succeeds();
        assert!(units.join("local-fs.target.wants/mnt-pool.mount").is_symlink());
        assert!(!units.join("local-fs.target.requires").exists(), "a dead disk would stop the boot");

        // At this level it prints each unit that it is given, as loaded.
        let mut verify = program("systemd-analyze");
        verify.env("SYSTEMD_LOG_LEVEL", "debug").args(["verify", "--man=no"]).arg(units.join("mnt-pool.mount"));
        Self { dump: verify.run().stdout }
    }

    /// The units that the pool's mount has this kind of dependency on.
    fn pool_has(&self, dependency: &str) -> Vec<&str> {
        let (_, unit) = self.dump.split_once("Unit mnt-pool.mount:").unwrap_or_else(|| panic!("{}", self.dump));
        let values = unit.lines().filter_map(|line| line.trim().strip_prefix(dependency)?.strip_prefix(": "));
        values.filter_map(|value| value.split(' ').next()).collect()
    }

    fn pool_needs_a_disk(&self) -> bool {
        let mut needed = ["Requires", "Requisite", "BindsTo"].into_iter().flat_map(|kind| self.pool_has(kind));
        needed.any(|unit| unit.contains("disk"))
    }
}

fn example_in(page: &str) -> String {
    let page = page.replace("\\-", "-").replace("\\:", "");
    let lines = page.lines().map(str::trim).filter(|line| line.starts_with("LABEL=") || line.starts_with("/srv/disk*"));
    lines.map(|line| format!("{line}\n")).collect()
}

#[test]
fn the_documented_lines_order_the_pool_after_every_disk_and_require_none() {
    sandbox(|| {
        for page in [include_str!("../../docs/operations.md"), include_str!("../../packaging/mount.batchfs.8")] {
            let fstab = example_in(page);
            let units = Units::of(&fstab);
            let disks = fstab.matches("LABEL=").count();
            assert!(disks >= 2 && !units.pool_needs_a_disk(), "{}", units.dump);
            // Units are stopped in the reverse of this order.
            for disk in 1..=disks {
                assert!(units.pool_has("After").contains(&&*format!("srv-disk{disk}.mount")), "{}", units.dump);
            }
            assert!(units.pool_has("Conflicts").contains(&"umount.target"), "{}", units.dump);
        }
    });
}

#[test]
fn a_leading_colon_keeps_a_list_from_requiring_its_first_disk() {
    sandbox(|| {
        let fstab = example_in(include_str!("../../docs/operations.md"));
        let with_source = |source| Units::of(&fstab.replace("/srv/disk*", source));
        assert!(with_source("/srv/disk1/pool:/srv/disk2/pool").pool_needs_a_disk());
        assert!(!with_source(":/srv/disk1/pool:/srv/disk2/pool").pool_needs_a_disk());
    });
}
