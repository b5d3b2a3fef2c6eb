//! What an administrator should do next. No command is advised that the pool would refuse.

use crate::base::text::quoted;
use crate::report::{DiskReport, Health, Report};

const DISKS_ADVISED_MAX: usize = 8;

fn is_gone(disk: &DiskReport) -> bool {
    ["missing", "failed", "hung"].contains(&disk.state.as_str())
}

/// How to name a disk in a command. Another member may have been mounted where it last was.
fn name_of(disk: &DiskReport, report: &Report) -> String {
    let shares_its_path = report.disks.iter().any(|other| other.id != disk.id && other.path == disk.path);
    if shares_its_path { disk.id.to_string() } else { quoted(&disk.path) }
}

pub(super) fn after_takeover(mountpoint: &str) -> Vec<String> {
    vec![format!("Another host has taken the pool over, so {mountpoint} is read-only and out of date. Unmount it.")]
}

fn for_failed(report: &Report, point: &str) -> String {
    let refuses_writes = report.disks.iter().any(|disk| disk.state == "read-only");
    let remedy = match (report.disks.iter().any(is_gone), refuses_writes) {
        (true, true) => "Bring the lost disks back and make the read-only ones writable, or copy",
        (true, false) => "Bring the lost disks back, or copy",
        (false, true) => "Make the read-only disks writable, or copy",
        (false, false) => "Copy",
    };
    format!(
        "The pool is read-only. {remedy} off what still reads. To name the damaged files, run: batchfs scrub {point}"
    )
}

fn paths_of(report: &Report, pick: fn(&DiskReport) -> bool) -> Option<String> {
    let paths: Vec<_> = report.disks.iter().filter(|disk| pick(disk)).map(|disk| quoted(&disk.path)).collect();
    (!paths.is_empty()).then(|| paths.join(", "))
}

pub(super) fn for_report(report: &Report, mountpoint: &str) -> Vec<String> {
    let point = quoted(mountpoint);
    if let Some(newer) = paths_of(report, |disk| disk.newer) {
        return vec![format!(
            "There are newer changes on {newer} than this mount shows. It is now read-only, so that the pool is not split. Unmount it, and mount all its disks together."
        )];
    }
    let mut advice = Vec::new();
    if let Some(apart) = paths_of(report, |disk| disk.written_apart) {
        advice.push(format!(
            "The pool is split: the mounted disks and {apart} were written apart, and each side has changes that the other lacks. Mount the side to keep writable, and the other elsewhere with -o ro, naming only that side's disks each time. Copy across what you want. Only then unmount the other side, empty its directories and replace them."
        ));
    }
    if let Some(failed) = &report.failed_writebacks {
        let files = if failed.files.is_empty() { "some files".into() } else { failed.files.join(", ") };
        advice.push(format!(
            "Changes made through mappings of {files} were lost: {}. Write them again; a scrub clears this notice.",
            failed.cause
        ));
    }
    if report.state == Health::Failed {
        advice.push(for_failed(report, &point));
        return advice;
    }
    if report.read_only {
        let is_split = report.disks.iter().any(|disk| disk.written_apart);
        if report.state != Health::Healthy && !is_split {
            advice.push("Mount without -o ro to repair the pool; unmount it first.".into());
        }
        return advice;
    }
    if let Some(cause) = &report.commit_failure {
        // `replace` and `scrub` begin with a commit, so they would fail too.
        advice.push(format!("Changes are not being stored: {cause}"));
        for disk in report.disks.iter().filter(|disk| !disk.leaving) {
            match disk.state.as_str() {
                "full" => advice.push(format!("Free some space on {}", quoted(&disk.path))),
                "read-only" => advice.push(format!("Make disk {} writable.", disk.id)),
                _ if is_gone(disk) => advice.push(format!("Bring disk {} back.", disk.id)),
                _ => {}
            }
        }
        advice.truncate(DISKS_ADVISED_MAX);
        return advice;
    }
    let overlapping =
        report.disks.iter().filter(|disk| is_gone(disk) || disk.missing_shards > 0).count() > report.full_tolerance;
    if overlapping && report.tolerance == 0 && report.domain_tolerance.is_none() && report.disks.iter().any(is_gone) {
        advice.push("Some disks had not caught up when others were lost, so recent data may be unreadable. Bring the lost ones back if you can: a replacement cannot restore that data.".into());
    }
    for disk in report.disks.iter().filter(|disk| !disk.leaving && !disk.written_apart) {
        let replace = format!("run: batchfs replace {point} {} NEW_DIR", name_of(disk, report));
        match disk.state.as_str() {
            "missing" | "failed" | "hung" => advice.push(format!("Bring disk {} back, or {replace}", disk.id)),
            "read-only" => advice.push(format!("Make disk {} writable, or {replace}", disk.id)),
            "full" => {
                advice.push(format!("Delete some files, free some space on {}, or {replace}", quoted(&disk.path)))
            }
            "slow" => {
                advice.push(format!("Disk {} is slow, and reads go around it. If it stays so, {replace}", disk.id))
            }
            _ => {}
        }
    }
    advice.truncate(DISKS_ADVISED_MAX);
    if report.has_losses {
        advice.push(format!("Some files are damaged beyond repair. To name them, run: batchfs scrub {point}"));
    } else if !report.jobs.is_empty() {
        advice.push(format!("To watch the {}, run: batchfs top {point}", report.jobs[0].name));
    } else if advice.is_empty() && (report.state == Health::Degraded || report.disks.iter().any(|disk| disk.leaving)) {
        advice.push(format!("To finish the repair, run: batchfs scrub {point}"));
    }
    advice
}
