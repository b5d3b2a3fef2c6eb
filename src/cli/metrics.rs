//! `batchfs metrics`: the status in Prometheus's text format.

use super::output::print;
use crate::base::error::Result;
use crate::control::client::Client;
use crate::control::message::Status;
use crate::report::{DiskReport, Health};
use std::path::Path;

type Labels = Vec<(&'static str, String)>;

struct Exposition<'a> {
    text: String,
    pool: &'a str,
}

impl Exposition<'_> {
    /// By Prometheus's convention, a name that ends in `_total` is a counter.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.text += &format!("# HELP batchfs_{name} {help}\n# TYPE batchfs_{name} {kind}\n");
        for (labels, value) in samples {
            let labels: String = labels
                .iter()
                .map(|(key, value)| format!(",{key}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")))
                .collect();
            self.text += &format!("batchfs_{name}{{pool=\"{}\"{labels}}} {value}\n", self.pool);
        }
    }
}

pub(super) fn run(mountpoint: &Path) -> Result<()> {
    print(&render(&Client::to(mountpoint)?.status()?))
}

fn render(status: &Status) -> String {
    let report = &status.report;
    let mut out = Exposition { text: String::new(), pool: &report.pool };
    let one = |key, value: &str| vec![(key, value.to_owned())];
    let bare = |value: f64| (Vec::new(), value);
    out.family("info", "Where the pool is mounted.", [(one("mountpoint", &status.mountpoint), 1.0)]);
    let states = [Health::Healthy, Health::Degraded, Health::Failed];
    out.family(
        "state",
        "1 for the state that the pool is in.",
        states.map(|state| (one("state", state.name()), f64::from(state == report.state))),
    );
    out.family("tolerance", "Further disks that may be lost.", [bare(report.tolerance as f64)]);
    out.family(
        "domain_tolerance",
        "Further whole domains that may be lost.",
        report.domain_tolerance.map(|domains| bare(domains as f64)),
    );
    out.family("used_bytes", "Bytes in files.", [bare(report.space.used as f64)]);
    out.family("free_bytes", "Bytes that can still be written.", [bare(report.space.free as f64)]);
    out.family("inodes", "Files, directories and other inodes.", [bare(report.space.inodes as f64)]);
    let reads = report.reads;
    let ways = [
        ("direct", reads.direct),
        ("repair_group", reads.repair_group),
        ("shared", reads.shared),
        ("decoded", reads.decoded),
    ];
    out.family(
        "reads_total",
        "Blocks read, by the way that served them.",
        ways.map(|(way, reads)| (one("way", way), reads as f64)),
    );
    out.family("hedged_reads_total", "Second attempts at overdue reads.", [bare(reads.hedged as f64)]);
    let layouts = report
        .layouts
        .iter()
        .map(|layout| (vec![("code", layout.code.clone()), ("mds", layout.mds.to_string())], layout.bytes as f64));
    out.family("layout_bytes", "Bytes stored in each layout, before coding.", layouts);
    let jobs =
        report.jobs.iter().map(|job| (one("name", &job.name), job.total_bytes.saturating_sub(job.done_bytes) as f64));
    out.family("job_remaining_bytes", "What each job has yet to do.", jobs);

    let labels = |disk: &DiskReport, more: Labels| {
        [vec![("disk", disk.id.to_string()), ("path", disk.path.clone())], more].concat()
    };
    let each =
        |value: fn(&DiskReport) -> f64| report.disks.iter().map(move |disk| (labels(disk, Vec::new()), value(disk)));
    out.family(
        "disk_state",
        "1 for the state that a disk is in.",
        report.disks.iter().map(|disk| (labels(disk, one("state", &disk.state)), 1.0)),
    );
    out.family("disk_stored_bytes", "Bytes in a disk's shards.", each(|disk| disk.bytes as f64));
    out.family(
        "disk_missing_shards",
        "Shards that a disk has yet to catch up on.",
        each(|disk| disk.missing_shards as f64),
    );
    out.family("disk_queue", "Reads and writes queued or running.", each(|disk| disk.queue as f64));
    out.family("disk_latency_seconds", "Smoothed time of a small read.", each(|disk| disk.latency_ms / 1000.0));
    out.family("disk_reads_total", "Reads of a disk.", each(|disk| disk.reads as f64));
    out.family("disk_read_bytes_total", "Bytes read from a disk.", each(|disk| disk.read_bytes as f64));
    out.family("disk_written_bytes_total", "Bytes written to a disk.", each(|disk| disk.written_bytes as f64));
    let errors = report.disks.iter().flat_map(|disk| {
        let kinds = [
            ("read", disk.errors.read),
            ("write", disk.errors.write),
            ("checksum", disk.errors.checksum),
            ("timeout", disk.errors.timeout),
        ];
        kinds.map(|(kind, errors)| (labels(disk, one("kind", kind)), errors as f64))
    });
    out.family("disk_errors_total", "A disk's errors since it joined the pool.", errors);
    out.text
}
