//! `batchfs status`.

use super::exit::{EXIT_DEGRADED, EXIT_FAILED, Outcome};
use super::output::{json, print, table};
use crate::base::text::{count, duration, size};
use crate::control::client::Client;
use crate::control::message::Status;
use crate::maintenance::Progress;
use crate::report::{DiskReport, Health, LayoutReport};
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Where the pool is mounted, or any path inside it
    mountpoint: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Outcome {
    let status = Client::to(&args.mountpoint)?.status()?;
    if args.json { json(&status) } else { print(&render(&status)) }?;
    Ok(ExitCode::from(match status.report.state {
        Health::Healthy => 0,
        Health::Degraded => EXIT_DEGRADED,
        Health::Failed => EXIT_FAILED,
    }))
}

pub(super) fn describe_job(job: &Progress) -> String {
    let left = job.seconds_left.map_or("starting".into(), |seconds| format!("{} left", duration(seconds)));
    format!(
        "{}, {}% of {}, {left}",
        job.name,
        job.done_bytes.saturating_mul(100) / job.total_bytes.max(1),
        size(job.total_bytes)
    )
}

fn describe_layout(layout: &LayoutReport) -> String {
    let age = if layout.current { "" } else { " still to reshape" };
    format!("{} + {} MDS, tolerance {}, {}{age}", layout.code, layout.mds, layout.tolerance, size(layout.bytes))
}

fn disk_row(disk: &DiskReport) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some(domain) = &disk.domain {
        notes.push(format!("domain {domain}"));
    }
    if disk.metadata {
        notes.push("metadata".into());
    }
    if disk.leaving && disk.state != "leaving" {
        notes.push("leaving".into());
    }
    if disk.missing_shards > 0 {
        notes.push(format!("{} behind", count(disk.missing_shards as usize, "shard")));
    }
    let errors = [disk.errors.read, disk.errors.write, disk.errors.checksum, disk.errors.timeout]
        .map(|number| number.to_string());
    [disk.id.to_string(), disk.path.clone(), disk.state.clone(), size(disk.bytes)]
        .into_iter()
        .chain(errors)
        .chain([notes.join(", ")])
        .collect()
}

fn render(status: &Status) -> String {
    let report = &status.report;
    let (space, reads) = (report.space, report.reads);
    let mut survives =
        format!("{} (of {} when whole)", count(report.tolerance, "more lost disk"), report.full_tolerance);
    survives.extend(report.domain_tolerance.map(|domains| format!(", or {}", count(domains, "whole domain"))));
    let unnamed = report.disks.iter().filter(|disk| disk.domain.is_none()).count();
    if report.domain_tolerance.is_some_and(|domains| domains > 0) && unnamed > 0 {
        survives += &format!(" if every disk with no domain ({unnamed}) fails alone");
    }
    let mut lines = vec![
        ("pool", format!("{} on {}", report.pool, status.mountpoint)),
        ("state", format!("{}{}", report.state.name(), if report.read_only { ", read-only" } else { "" })),
        ("survives", survives),
        ("space", format!("{} used, {} free of {}", size(space.used), size(space.free), size(space.total))),
    ];
    lines.extend(report.layouts.iter().map(|layout| ("layout", describe_layout(layout))));
    lines.push((
        "reads",
        format!(
            "{} direct, {} by repair group, {} shared, {} decoded",
            reads.direct, reads.repair_group, reads.shared, reads.decoded
        ),
    ));
    lines.extend(report.jobs.iter().map(|job| ("job", describe_job(job))));
    lines.extend(status.advice.iter().map(|advice| ("next", advice.clone())));

    let mut rows = vec![
        ["ID", "DISK", "STATE", "HOLDS", "READ-ERR", "WRITE-ERR", "CKSUM-ERR", "TIMEOUTS"].map(String::from).to_vec(),
    ];
    rows.extend(report.disks.iter().map(disk_row));
    let head: String = lines.iter().map(|(name, text)| format!("{name:>9}: {text}\n")).collect();
    format!("{head}\n{}", table(&rows, &[0, 3, 4, 5, 6, 7]))
}
