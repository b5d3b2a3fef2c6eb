//! What the log tells an operator afterwards.

use crate::harness::*;
use std::fs;
use std::os::unix::fs::MetadataExt;

fn has_line(log: &str, words: &[&str]) -> bool {
    log.lines().any(|line| words.iter().all(|word| line.contains(word)))
}

#[test]
fn the_log_has_epochs_jobs_disks_and_failed_requests() {
    sandbox(|| {
        let (pool, path) = (Pool::created(3, &[]), scratch("daemon.log"));
        let mount = || pool.mount_with(&format!("log={}", path.display()));
        assert!(!mount().text().contains("epoch"));
        let sample = Sample::write(pool.path("file"), 8 * MIB);
        let inode = format!("read inode {}]", sample.path.metadata().unwrap().ino());
        pool.command("scrub").succeeds();
        pool.unmount();
        pool.disks.iter().for_each(|disk| empty(&disk.join("data")));
        mount();
        assert!(!sample.is_readable());

        let log = fs::read_to_string(&path).unwrap();
        assert!(has_line(&log, &["note: epoch 2 began"]), "{log}");
        assert!(has_line(&log, &["note: the scrub starts"]) && has_line(&log, &["note: the scrub is done"]), "{log}");
        assert!(has_line(&log, &["error: [request", &inode]), "{log}");
        assert!(pool.disks.iter().any(|disk| has_line(&log, &["warning:", disk.to_str().unwrap(), "data/"])), "{log}");
    });
}

#[test]
fn the_log_names_the_disks_and_tells_of_a_crash() {
    sandbox(|| {
        let (pool, path) = (Pool::mounted(3, &[]), scratch("daemon.log"));
        let mount_and_read_log = || {
            fs::write(&path, "").unwrap();
            pool.mount_with(&format!("log={}", path.display()));
            fs::read_to_string(&path).unwrap()
        };
        Sample::write(pool.path("file"), 100);
        let process = format!("warning: process {} ", pool.pid());
        pool.crash();
        let log = mount_and_read_log();
        assert!(has_line(&log, &[&process, "did not unmount"]) && has_line(&log, &["note: replayed"]), "{log}");
        assert!(has_line(&log, &[&format!("2 is {}", pool.disks[2].display())]), "{log}");
        pool.unmount();
        assert!(!mount_and_read_log().contains("warning"));
    });
}

#[test]
fn debug_follows_one_read_from_the_kernel_to_a_disk() {
    sandbox(|| {
        let (pool, path) = (Pool::mounted(3, &[]), scratch("daemon.log"));
        let sample = Sample::write(pool.path("file"), 2 * MIB);
        pool.unmount();
        pool.mount_with(&format!("log={},log_level=debug", path.display()));
        sample.verify();

        let log = fs::read_to_string(&path).unwrap();
        let first = log.lines().find(|line| line.contains(" read inode ")).unwrap();
        let request = &first[first.find('[').unwrap()..=first.find(']').unwrap()];
        for step in ["from process", "pieces on the disks", "segment ", "disk "] {
            assert!(has_line(&log, &[request, step]), "{request} {step}: {log}");
        }
    });
}
