//! `batchfs create`.

use super::consent::Consent;
use super::disks::{Disks, Listed};
use super::output::say;
use crate::base::error::{Error, Result};
use crate::base::text::{count, parse_size, size};
use crate::code::{Layout, Spec};
use crate::control::message::Joining;
use crate::daemon::options::DISK_TIMEOUT;
use crate::disk::DiskSet;
use crate::pool::Settings;
use crate::pool::outlook::{domain_tolerance, flags};
use crate::pool::paths::{self, Sites};
use crate::pool::{self, Newcomer, Placement, Pool};
use crate::volume::{BLOCK_DEFAULT, Volume};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The batch code, such as grid:3x3; `batchfs plan` helps to choose [default: by the number of disks]
    #[arg(long, value_name = "SPEC")]
    code: Option<Spec>,
    /// The number of MDS parities
    #[arg(long, value_name = "P")]
    mds: Option<usize>,
    /// spread lets every disk play every role; fixed keeps one map for the whole pool
    #[arg(long, value_parser = ["spread", "fixed"], ignore_case = true, default_value = "spread")]
    placement: String,
    /// How much of a file goes to one disk before the next, such as 256K or 0.5M [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = block_size)]
    block_size: Option<u32>,
    #[command(flatten)]
    disks: Disks,
    #[command(flatten)]
    consent: Consent,
}

fn block_size(text: &str) -> Result<u32, String> {
    match parse_size(text)? {
        bytes if bytes.is_multiple_of(4096) && (4096..=16 << 20).contains(&bytes) => Ok(bytes as u32),
        _ => Err("the block size must be a multiple of 4K, from 4K to 16M".into()),
    }
}

/// A disk with no domain counts as a domain of one.
fn domain_sizes(joining: &[Joining]) -> Vec<usize> {
    let mut sizes = BTreeMap::new();
    for disk in joining {
        *sizes.entry(disk.domain.as_ref().ok_or(&disk.path)).or_insert(0) += 1;
    }
    sizes.into_values().collect()
}

pub(super) fn run(args: &Args) -> Result<()> {
    let Listed { joining, mut warnings } = args.disks.list()?;
    let disk_set = DiskSet::new(DISK_TIMEOUT)?;
    let queues = disk_set.insert_directories(&joining.iter().map(|disk| disk.path.clone().into()).collect::<Vec<_>>());
    let places = paths::resolve(&queues).into_iter().collect::<Result<Vec<_>>>()?;
    paths::check_apart(&places, None)?;

    let domain_sizes = domain_sizes(&joining);
    let layout = pool::choose_layout(args.code.as_ref(), args.mds, &domain_sizes)
        .map_err(|error| Error::refused(error.to_string()))?;
    let placement = if args.placement.eq_ignore_ascii_case("fixed") { Placement::Fixed } else { Placement::Spread };

    let unnamed: Vec<_> =
        joining.iter().filter(|disk| disk.domain.is_none()).map(|disk| Path::new(&disk.path)).collect();
    if !unnamed.is_empty() && unnamed.len() < joining.len() {
        warnings.push(paths::unnamed_domain_warning(&unnamed));
    }
    warnings.extend(Sites::of(&queues, &[]).bare_mountpoint_warnings());
    warnings.extend(needless_mds_warning(args, &layout, &domain_sizes));
    args.consent.obtain(&warnings)?;

    let newcomers: Vec<_> = queues
        .iter()
        .cloned()
        .zip(&joining)
        .map(|(queue, disk)| Newcomer { queue, domain: disk.domain.clone() })
        .collect();
    let pool = Pool::create(disk_set, &newcomers)?;
    let volume =
        Volume::create(&pool, Settings::first(layout.clone(), placement, args.block_size.unwrap_or(BLOCK_DEFAULT)))?;
    let report = volume.report();
    let narrower = roomier_layout(&pool, &layout, placement, &domain_sizes);
    // Only now is it known which remote directories share a filesystem.
    let shared_devices = Sites::of(&queues, &[]).shared_device_warnings();
    volume.close()?;

    for warning in shared_devices {
        log::warn!("{warning}");
    }
    if placement == Placement::Fixed && layout.width < joining.len() {
        log::warn!(
            "fixed placement keeps data on {} of the {} disks; the others are spares",
            layout.width,
            joining.len()
        );
    }
    say(format_args!("Created pool {} on {}: {}.", report.pool, count(joining.len(), "disk"), describe(&layout)))?;
    say(format_args!(
        "It survives the loss of any {}, and serves {} at once.",
        count(layout.tolerance, "disk"),
        count(layout.parallel_reads, "read")
    ))?;
    match report.domain_tolerance {
        Some(0) => log::warn!("the pool does not survive the loss of a whole domain; {}", domain_remedy(&domain_sizes)),
        // Nothing is promised while it is unknown what some disks fail with.
        Some(domains) if unnamed.is_empty() => {
            say(format_args!("It survives the loss of any {}.", count(domains, "whole domain")))?
        }
        _ => {}
    }
    say(format_args!("Usable space: {} ({} bytes).", size(report.space.free), report.space.free))?;
    if let Some((layout, bytes)) = narrower {
        say(format_args!(
            "With these disk sizes a narrower code gives more: {}, surviving {}. To take it, mount the pool and run: batchfs reshape MOUNTPOINT {}",
            size(bytes),
            count(layout.tolerance, "lost disk"),
            flags(&layout)
        ))?;
    }
    Ok(())
}

fn domain_remedy(domain_sizes: &[usize]) -> String {
    match pool::choose_layout(None, None, domain_sizes) {
        Ok(layout) if domain_tolerance(&layout, domain_sizes) > 0 => {
            format!("for a code that does, mount the pool and run: batchfs reshape MOUNTPOINT {}", flags(&layout))
        }
        _ => "that takes disks in at least two domains".into(),
    }
}

/// A warning if fewer MDS parities than were asked for would do as well in every way.
fn needless_mds_warning(args: &Args, chosen: &Layout, domain_sizes: &[usize]) -> Option<String> {
    let asked = args.mds?;
    let is_as_good = |leaner: &Layout| {
        leaner.tolerance >= chosen.tolerance
            && domain_tolerance(leaner, domain_sizes) >= domain_tolerance(chosen, domain_sizes)
            && leaner.parallel_reads >= chosen.parallel_reads
            && leaner.code.rate() > chosen.code.rate()
    };
    let fewer = (0..asked).rev().map(|mds| pool::choose_layout(args.code.as_ref(), Some(mds), domain_sizes));
    let leanest = fewer.map_while(Result::ok).take_while(is_as_good).last()?;
    Some(format!(
        "--mds {asked} gains nothing on these disks: it survives {} and leaves {:.0}% of the space usable, while --mds {} survives {} and leaves {:.0}%",
        count(chosen.tolerance, "lost disk"),
        100.0 * chosen.code.rate(),
        leanest.code.mds_parities(),
        leanest.tolerance,
        100.0 * leanest.code.rate()
    ))
}

fn describe(layout: &Layout) -> String {
    format!("{} with {} MDS, stripes {} disks wide", layout.spec, layout.code.mds_parities(), layout.width)
}

/// The narrower default that holds the most, if that is clearly more. One that survives as many
/// losses is preferred to a larger one that does not.
fn roomier_layout(pool: &Pool, chosen: &Layout, placement: Placement, domain_sizes: &[usize]) -> Option<(Layout, u64)> {
    let membership = pool.members.membership();
    let present = pool.capacity.capacity_for(&membership, chosen, placement);
    let per_byte = |layout: &Layout| layout.code.blocks() as f64 / layout.code.data_blocks() as f64;
    let candidates = (2..chosen.width.min(50)).filter_map(|width| Layout::choose(None, None, width).ok());
    let must_survive_a_domain = domain_tolerance(chosen, domain_sizes) > 0;
    let sized = candidates
        .filter(|layout| !must_survive_a_domain || domain_tolerance(layout, domain_sizes) > 0)
        .map(|layout| (pool.capacity.capacity_for(&membership, &layout, placement), layout));
    // A code with a better rate holds more on any disks. That is not what is meant here.
    let gains = |(bytes, layout): &(u64, Layout)| {
        *bytes > present + present / 10 && *bytes as f64 * per_byte(layout) > 1.1 * present as f64 * per_byte(chosen)
    };
    sized
        .filter(gains)
        .max_by_key(|(bytes, layout)| (layout.tolerance.min(chosen.tolerance), *bytes))
        .map(|(bytes, layout)| (layout, bytes))
}
