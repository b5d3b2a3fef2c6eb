//! Finding out which remote directories draw on the same free space.
//!
//! Two mounts from one server may lead to one filesystem, and one mount may lead to several. sshfs
//! passes on no filesystem id, and equal drives that were filled alike report equal figures. So a
//! file is written in one directory, to see whose free space falls with it.

use super::attached::AttachedDisk;
use super::members::Members;
use super::paths;
use crate::base::error::Tolerate;
use crate::disk::{Condition, store};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

const PROBE: &str = "probe";
/// Unlike the size of a shard, which may be landing at the same moment.
const PROBE_BYTES: u64 = 700 << 10;
/// One filesystem does not change by this much between two questions that are asked together.
const PLAINLY_APART_BYTES: u64 = 256 << 20;
/// Others' writes can spoil a trial.
const TRIALS_MAX: usize = 4;
const TIME_MAX: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Shared,
    Apart,
    Unknown,
}

/// A directory's free bytes around the life of the file.
#[derive(Clone, Copy)]
struct Readings {
    before: u64,
    during: u64,
    after: u64,
}

struct Remote {
    attached: AttachedDisk,
    /// Its `Space::device` so far, which stands if the trials show nothing.
    presumed: u64,
    verdict: Verdict,
}

/// Gives one `Space::device` to the members on each filesystem of each server. It writes to them.
pub(super) fn find_shared(members: &Members) {
    let is_remote = |attached: &AttachedDisk| attached.queue.space().is_some_and(|(_, space)| !space.local);
    let attached_disks: Vec<_> = members
        .attached_disks()
        .into_iter()
        .filter(|attached| is_remote(attached) && attached.queue.condition().readable())
        .collect();
    let queues: Vec<_> = attached_disks.iter().map(|attached| Arc::clone(&attached.queue)).collect();
    let mut by_server = BTreeMap::<String, Vec<Remote>>::new();
    for (attached, site) in attached_disks.into_iter().zip(paths::sites(&queues)) {
        if let Some(site) = site
            && let Some(server) = site.server()
        {
            let remote = Remote { attached, presumed: site.space(), verdict: Verdict::Unknown };
            by_server.entry(server.to_owned()).or_default().push(remote);
        }
    }
    let deadline = Instant::now() + TIME_MAX;
    for mut others in by_server.into_values() {
        while others.len() > 1 && Instant::now() < deadline {
            let writer = others.remove(0);
            compare(&writer.attached, &mut others);
            let shares = |other: &mut Remote| match other.verdict {
                Verdict::Shared => true,
                Verdict::Apart => false,
                Verdict::Unknown => other.presumed == writer.presumed,
            };
            let mut group: Vec<_> = others.extract_if(.., shares).collect();
            group.push(writer);
            assign(&group, fastrand::u64(..));
        }
    }
}

fn assign(group: &[Remote], id: u64) {
    let start = |remote: &Remote| {
        let queue = Arc::clone(&remote.attached.queue);
        remote.attached.queue.probe(move |disk| {
            disk.assign_space_id(id);
            queue.measure_space(disk)
        })
    };
    let pending: Vec<_> = group.iter().map(start).collect();
    for measured in pending {
        // A disk that fails here is the monitor's to find.
        measured.wait().tolerate("measuring a remote disk");
    }
}

/// Sets the verdict of each of `others` on whether it shares the space of `writer`.
fn compare(writer: &AttachedDisk, others: &mut [Remote]) {
    for other in &mut *others {
        other.verdict = Verdict::Unknown;
    }
    for _ in 0..TRIALS_MAX {
        let mut open: Vec<_> = others.iter_mut().filter(|other| other.verdict == Verdict::Unknown).collect();
        if open.is_empty() {
            return;
        }
        let attached_disks: Vec<_> = [writer].into_iter().chain(open.iter().map(|other| &other.attached)).collect();
        let readings = trial(writer, &attached_disks);
        let Some(of_writer) = readings[0] else { return };
        for (other, readings) in open.iter_mut().zip(&readings[1..]) {
            other.verdict = readings.map_or(Verdict::Unknown, |readings| judge(of_writer, readings));
        }
    }
}

fn trial(writer: &AttachedDisk, attached_disks: &[&AttachedDisk]) -> Vec<Option<Readings>> {
    let before = free_bytes(attached_disks);
    let marker = writer.marker();
    // A write that fails moves no figure, and so decides nothing.
    if writer.queue.condition() == Condition::Online {
        let write = writer.queue.probe(move |disk| {
            // Random, so that no compressing filesystem can shrink it.
            let mut bytes = vec![0; PROBE_BYTES as usize];
            fastrand::fill(&mut bytes);
            disk.len(&marker)?;
            store::put(disk, PROBE, &bytes)
        });
        write.wait().tolerate("writing a probe");
    }
    let during = free_bytes(attached_disks);
    let marker = writer.marker();
    writer
        .queue
        .probe(move |disk| disk.len(&marker).and_then(|_| disk.remove(PROBE)))
        .wait()
        .tolerate("removing a probe");
    let after = free_bytes(attached_disks);
    let readings = |at: usize| Some(Readings { before: before[at]?, during: during[at]?, after: after[at]? });
    (0..attached_disks.len()).map(readings).collect()
}

fn free_bytes(attached_disks: &[&AttachedDisk]) -> Vec<Option<u64>> {
    let pending: Vec<_> = attached_disks.iter().map(|attached| attached.queue.probe(|disk| disk.space())).collect();
    pending.into_iter().map(|space| space.wait().ok().map(|space| space.free)).collect()
}

fn judge(writer: Readings, other: Readings) -> Verdict {
    let gaps = [
        writer.before.abs_diff(other.before),
        writer.during.abs_diff(other.during),
        writer.after.abs_diff(other.after),
    ];
    let file_shows = writer.before.saturating_sub(writer.during) >= PROBE_BYTES / 2;
    let other_stood_still = other.before == other.during && other.during == other.after;
    if gaps.iter().all(|&gap| gap > PLAINLY_APART_BYTES) || (file_shows && other_stood_still) {
        Verdict::Apart
    } else if file_shows && gaps.iter().all(|&gap| gap < PROBE_BYTES / 4) {
        Verdict::Shared
    } else {
        Verdict::Unknown
    }
}
