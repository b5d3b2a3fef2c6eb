//! What an administrator watches: status, metrics, the log, the hook and top.

use crate::harness::*;
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

/// Empties a disk under a mounted pool, and uses the pool until the daemon notices.
fn pull_out(pool: &Pool, index: usize) {
    empty(&pool.disks[index]);
    within(60, || {
        Sample::write(pool.path("activity"), 2 * MIB);
        let disk = pool.disk_status(&pool.disks[index]);
        holds(disk["state"] == "missing" || disk["state"] == "failed", disk)
    });
}

#[test]
fn status_tells_healthy_degraded_and_failed_apart() {
    sandbox(|| {
        let pool = Pool::small();
        Sample::write(pool.path("file"), 10 * MIB);
        let healthy = pool.command("status").succeeds();
        healthy.mentions("healthy").mentions("groups:1x4").mentions("free");
        for disk in &pool.disks {
            healthy.mentions(disk);
        }
        assert_eq!(pool.status()["tolerance"], 2);

        pool.lose(&[3]);
        let degraded = pool.command("status").exits_with(3);
        degraded.mentions("degraded").mentions("batchfs replace");
        let lost = pool.disks[3].to_str().unwrap();
        let mut lines = degraded.stdout.lines();
        assert!(lines.any(|line| line.contains(lost) && line.contains("missing")), "{degraded}");
        assert_eq!(pool.command("status").arg("--json").exits_with(3).json()["tolerance"], 1);

        pool.unmount();
        pool.disks[..2].iter().for_each(|disk| empty(disk));
        pool.mount_with("ro");
        pool.command("status").exits_with(4).mentions("failed");
        assert_eq!(pool.status()["state"], "failed");
    });
}

/// Reads Prometheus text strictly, into a value for each name with its labels.
fn parse_metrics(text: &str) -> BTreeMap<&str, f64> {
    let (mut declared, mut samples) = (HashSet::new(), BTreeMap::new());
    for line in text.lines().filter(|line| !line.starts_with("# HELP ")) {
        if let Some(declaration) = line.strip_prefix("# TYPE ") {
            let (name, kind) = declaration.split_once(' ').unwrap();
            assert!(kind == "gauge" || kind == "counter" && name.ends_with("_total"), "{line}");
            assert!(declared.insert(name), "declared twice: {line}");
            continue;
        }
        let (series, value) = line.rsplit_once(' ').unwrap();
        let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
        assert!(name.starts_with("batchfs_") && declared.contains(name), "{line}");
        let bare = labels.replace(r"\\", "").replace(r#"\""#, "").replace(r"\n", "");
        assert!(!bare.contains('\\'), "a bad escape in {line}");
        let between_values: Vec<_> = bare.split('"').step_by(2).collect();
        let (end, keys) = between_values.split_last().unwrap();
        assert!(*end == "}" && keys.iter().all(|key| key.ends_with('=')), "{line}");
        assert!(samples.insert(series, value.parse().unwrap()).is_none(), "twice: {line}");
    }
    samples
}

#[test]
fn metrics_are_prometheus_text_and_agree_with_status() {
    sandbox(|| {
        let pool = Pool::of(directories("a \"quoted\" \\ disk\n", 6));
        pool.create(&[]);
        pool.mount();
        let sample = Sample::write(pool.path("file"), 10 * MIB);
        pool.lose(&[0]);
        sample.verify();

        let text = pool.command("metrics").succeeds().stdout;
        let (metrics, status) = (parse_metrics(&text), pool.status());
        let sum = |prefix: &str| -> f64 {
            let matching = metrics.iter().filter(|(series, _)| series.starts_with(prefix));
            matching.map(|(_, value)| value).sum()
        };
        // A hedge is a second attempt at a read, not a way that serves one, so it has a metric of its own.
        let mut ways = status["reads"].as_object().unwrap().clone();
        let hedged = number(&ways.remove("hedged").unwrap());
        assert_eq!(sum("batchfs_hedged_reads_total"), hedged as f64, "{text}");
        for (way, reads) in &ways {
            let series = format!("batchfs_reads_total{{pool={},way=\"{way}\"}}", status["pool"]);
            assert_eq!(metrics.get(series.as_str()), Some(&(number(reads) as f64)), "{series} in {text}");
        }
        let (reads, direct): (usize, _) = (ways.values().map(number).sum(), number(&ways["direct"]));
        assert!(direct > 0 && reads > direct);
        assert_eq!(sum("batchfs_reads_total"), reads as f64, "{text}");
        assert_eq!(sum("batchfs_tolerance"), 1.0, "{text}");
    });
}

#[test]
fn a_background_daemon_logs_a_lost_disk_without_flooding() {
    sandbox(|| {
        let (pool, log) = (Pool::created(6, &[]), scratch("daemon.log"));
        fs::write(&log, "an earlier line\n").unwrap();
        pool.mount_with(&format!("log={}", log.display()));
        let sample = Sample::write(pool.path("file"), 40 * MIB);
        pull_out(&pool, 2);
        sample.verify();
        pool.unmount();

        let text = fs::read_to_string(log).unwrap();
        assert!(text.starts_with("an earlier line\n"), "{text}");
        let warns = |line: &str| line.contains(" warning: ") && line.contains(pool.disks[2].to_str().unwrap());
        assert!(text.lines().any(warns), "{text}");
        assert!(text.lines().count() < 30, "{text}");
    });
}

#[test]
fn commands_and_their_refusals_are_logged_but_polls_are_not() {
    sandbox(|| {
        let (pool, log) = (Pool::created(6, &[]), scratch("daemon.log"));
        pool.mount_with(&format!("log={}", log.display()));
        pool.status();
        pool.command("scrub").succeeds();
        pool.command("remove").arg("/no\ndisk").is_refused();

        let text = fs::read_to_string(log).unwrap();
        let commands: Vec<_> = text.lines().filter_map(|line| Some(line.split_once(" note: command")?.1)).collect();
        assert_eq!(commands.len(), 3, "{text}");
        assert_eq!(commands[..2], [": scrub", r": remove /no\x0adisk"], "{text}");
        assert!(commands[2].starts_with(r" refused: remove /no\x0adisk: /no\x0adisk is not a disk"), "{text}");
    });
}

#[test]
fn log_level_chooses_the_lines_unless_the_environment_does() {
    sandbox(|| {
        let pool = Pool::created(6, &[]);
        let log_with = |level: &str, filter: Option<&str>| {
            let log = scratch("daemon.log");
            fs::write(&log, "").unwrap();
            let mut mount = batchfs("mount");
            mount.args(["-o", &format!("log={},log_level={level}", log.display())]);
            match filter {
                Some(filter) => mount.env("BATCHFS_LOG", filter),
                None => mount.env_remove("BATCHFS_LOG"),
            };
            mount.args(&pool.disks).arg(&pool.mountpoint).succeeds();
            pool.unmount();
            fs::read_to_string(log).unwrap()
        };
        assert_eq!(log_with("error", None), "");
        for text in [log_with("info", None), log_with("error", Some("batchfs=info"))] {
            assert!(text.contains(" note: ") && !text.contains(" debug: "), "{text}");
        }
    });
}

#[test]
fn without_a_log_file_a_background_daemon_logs_to_syslog() {
    sandbox(|| {
        own_dev(&["null", "urandom", "fuse"]);
        let syslog = UnixDatagram::bind(scratch("dev/log")).unwrap();
        syslog.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let pool = Pool::small();
        pull_out(&pool, 2);
        loop {
            let mut message = [0; 4096];
            let length = syslog.recv(&mut message).expect("the lost disk was not logged");
            let message = str::from_utf8(&message[..length]).unwrap();
            assert!(message.starts_with('<') && message.contains("batchfs"), "{message}");
            let priority: i32 = message[1..message.find('>').unwrap()].parse().unwrap();
            if priority % 8 == libc::LOG_WARNING && message.contains(pool.disks[2].to_str().unwrap()) {
                break;
            }
        }
    });
}

#[test]
fn the_hook_learns_of_a_change_through_its_environment_alone() {
    sandbox(|| {
        // A shell line would split these names or expand them.
        let (hook, mountpoint) = (scratch("the hook; $HOME"), scratch("pool $(echo expanded) 'x"));
        let script = r#"#!/bin/sh
[ "$BATCHFS_STATE" = degraded ] && [ "$BATCHFS_PREVIOUS_STATE" = healthy ] || exit 0
cd "$(dirname "$0")" || exit 1
printf '%s\0' "$#" "$BATCHFS_MOUNTPOINT" "$BATCHFS_POOL" "$BATCHFS_TOLERANCE" \
    "$BATCHFS_STATUS_JSON" >partial
mv partial report
"#;
        fs::write(&hook, script).unwrap();
        fs::set_permissions(&hook, fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(&mountpoint).unwrap();
        let pool = Pool { mountpoint, ..Pool::created(6, &[]) };
        pool.mount_with(&format!("hook={}", hook.display()));
        pull_out(&pool, 1);

        let report = within(30, || fs::read_to_string(scratch("report")).map_err(|_| "no hook ran".into()));
        let fields: Vec<_> = report.split('\0').collect();
        let status = pool.status();
        let expected = ["0", pool.mountpoint.to_str().unwrap(), status["pool"].as_str().unwrap(), "1"];
        assert_eq!(fields[..4], expected);
        let passed: serde_json::Value = serde_json::from_str(fields[4]).unwrap();
        assert_eq!((&passed["state"], &passed["pid"]), (&"degraded".into(), &status["pid"]));
    });
}

fn tmux(arguments: &[&str]) -> String {
    let mut tmux = program("tmux");
    tmux.env_remove("TMUX").env("SHELL", "/bin/sh").env("LC_ALL", "C.UTF-8");
    tmux.args(["-f", "/dev/null", "-S"]).arg(scratch("tmux.socket"));
    tmux.args(arguments).succeeds().stdout
}

#[track_caller]
fn screen_shows(words: &[&str]) -> String {
    within(30, || {
        let screen = tmux(&["capture-pane", "-p"]).to_lowercase();
        let complete = words.iter().all(|word| screen.contains(word));
        holds(complete, format!("not all of {words:?} in\n{screen}")).map(|()| screen)
    })
}

#[test]
fn top_follows_the_pool_and_gives_the_terminal_back() {
    sandbox(|| {
        let pool = Pool::small();
        let script = r#"before=$(stty -g); "$0" top "$1"; code=$?
            [ "$(stty -g)" = "$before" ] && echo "terminal restored, exit $code"; read -r _"#;
        let session = ["new-session", "-d", "-x", "120", "-y", "30", "sh", "-c", script, BATCHFS];
        tmux(&[&session[..], &[pool.mountpoint.to_str().unwrap()]].concat());
        screen_shows(&["healthy", "disk000", "disk005", "queue", "latency", "direct", "repair", "shared"]);

        tmux(&["resize-window", "-x", "10", "-y", "2"]);
        pull_out(&pool, 0);
        tmux(&["resize-window", "-x", "120", "-y", "30"]);
        println!("{}", screen_shows(&["degraded", "disk005"]));

        tmux(&["send-keys", "q"]);
        assert!(!screen_shows(&["terminal restored, exit 0"]).contains("disk005"));
    });
}
