//! What an administrator should do next.

use crate::base::text::quoted;
use crate::fs::report::{DiskReport, Health, Report};

const DISKS_ADVISED_MAX: usize = 8;

pub(super) fn for_report(report: &Report, mountpoint: &str) -> Vec<String> {
    let point = quoted(mountpoint);
    let mut advice = Vec::new();
    if report.state == Health::Failed {
        advice.push(format!("The pool is read-only. Bring the lost disks back, or copy off what still reads. To name the damaged files, run: batchfs scrub {point}"));
        return advice;
    }
    if report.read_only && report.state != Health::Healthy {
        advice.push("Mount without -o ro to repair the pool.".into());
        return advice;
    }
    advice.extend(
        report.commit_failure.as_ref().map(|cause| format!("Changes, deletions too, are not being stored: {cause}")),
    );
    let is_gone = |disk: &DiskReport| ["missing", "failed", "hung"].contains(&disk.state.as_str());
    let overlapping =
        report.disks.iter().filter(|disk| is_gone(disk) || disk.missing_shards > 0).count() > report.full_tolerance;
    if overlapping && report.tolerance == 0 && report.domain_tolerance.is_none() && report.disks.iter().any(is_gone) {
        advice.push("Some disks had not caught up when others were lost, so recent data may be unreadable. Bring the lost ones back if you can: a replacement cannot restore that data.".into());
    }
    for disk in report.disks.iter().filter(|disk| !disk.leaving) {
        let path = quoted(&disk.path);
        match disk.state.as_str() {
            "missing" | "failed" | "hung" | "read-only" => {
                advice.push(format!("Bring disk {} back, or run: batchfs replace {point} {path} NEW_DIR", disk.id))
            }
            "full" => advice.push(format!("Free some space on {path}, or run: batchfs replace {point} {path} NEW_DIR")),
            "slow" => advice.push(format!(
                "Disk {} is slow, and reads go around it. If it stays so, run: batchfs replace {point} {path} NEW_DIR",
                disk.id
            )),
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
