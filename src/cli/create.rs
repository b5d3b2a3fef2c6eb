//! `batchfs create`, and the lists of directories that `add` takes too.

use super::options::{DISK_TIMEOUT, split_paths};
use super::output::say;
use crate::base::error::{Error, Result};
use crate::base::text::{count, parse_size, printable, shown, size};
use crate::code::{Layout, Spec};
use crate::control::Joining;
use crate::disk::Rack;
use crate::fs::{BLOCK_DEFAULT, Blueprint, Fs};
use crate::pool::{self, Newcomer, Placement, Pool, paths};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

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
    /// How much of a file goes to one disk before the next [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = block_size)]
    block_size: Option<u32>,
    #[command(flatten)]
    disks: Disks,
}

#[derive(clap::Args)]
pub(super) struct Disks {
    /// Directories that fail together, such as those of one host. May be repeated; write \, for a comma in a path
    #[arg(long, value_name = "NAME=DIR,DIR,...")]
    domain: Vec<OsString>,
    /// Empty directories, one on each disk
    #[arg(value_name = "DIR", required_unless_present = "domain")]
    directories: Vec<PathBuf>,
}

fn block_size(text: &str) -> Result<u32, String> {
    match parse_size(text)? {
        bytes if bytes.is_multiple_of(4096) && (4096..=16 << 20).contains(&bytes) => Ok(bytes as u32),
        _ => Err("the block size must be a multiple of 4K, from 4K to 16M".into()),
    }
}

/// Makes a path absolute without looking at any disk.
pub(super) fn absolute(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).map_err(|error| Error::from(error).during(format!("'{}'", shown(path))))?;
    Ok(path.components().collect())
}

impl Disks {
    /// A directory may stand in the plain list, in a domain, or in both.
    pub(super) fn joining(&self) -> Result<Vec<Joining>> {
        let plain = |path: &PathBuf| Ok(Joining { path: absolute(path)?.into(), domain: None });
        let mut joining = self.directories.iter().map(plain).collect::<Result<Vec<_>>>()?;
        for domain in &self.domain {
            let mut halves = domain.as_bytes().splitn(2, |&byte| byte == b'=');
            let name = halves.next().and_then(|name| str::from_utf8(name).ok()).filter(|name| !name.is_empty());
            let paths = split_paths(halves.next().unwrap_or_default(), b',');
            let Some(name) = name.filter(|_| !paths.is_empty()) else {
                return Err(Error::refused(format!(
                    "--domain takes NAME=DIR,DIR,..., not '{}'",
                    printable(domain.as_bytes())
                )));
            };
            for path in paths {
                let path = OsString::from(absolute(&path)?);
                match joining.iter_mut().find(|disk| disk.path == path && disk.domain.is_none()) {
                    Some(listed) => listed.domain = Some(name.into()),
                    None => joining.push(Joining { path, domain: Some(name.into()) }),
                }
            }
        }
        Ok(joining)
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let joining = args.disks.joining()?;
    let rack = Rack::new(DISK_TIMEOUT)?;
    let drives = rack.insert_directories(&joining.iter().map(|disk| disk.path.clone().into()).collect::<Vec<_>>());
    let places = paths::resolve(&drives).into_iter().collect::<Result<Vec<_>>>()?;
    paths::check_apart(&places, None)?;

    let mut domains = BTreeMap::new();
    joining.iter().for_each(|disk| *domains.entry(disk.domain.as_ref().ok_or(&disk.path)).or_insert(0) += 1);
    let domain_sizes: Vec<usize> = domains.into_values().collect();
    let layout = pool::choose_layout(args.code.as_ref(), args.mds, &domain_sizes)
        .map_err(|error| Error::refused(error.to_string()))?;
    let placement = if args.placement.eq_ignore_ascii_case("fixed") { Placement::Fixed } else { Placement::Spread };

    let newcomers: Vec<_> =
        drives.into_iter().zip(&joining).map(|(drive, disk)| Newcomer { drive, domain: disk.domain.clone() }).collect();
    let pool = Pool::create(rack, &newcomers)?;
    let fs = Fs::create(
        &pool,
        Blueprint { layout: layout.clone(), placement, block: args.block_size.unwrap_or(BLOCK_DEFAULT) },
    )?;
    let report = fs.report();
    let narrower = roomier_layout(&pool, &layout, placement);
    fs.close()?;

    paths::shared_device_warning(&places).inspect(|warning| log::warn!("{warning}"));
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
        Some(0) => log::warn!(
            "the pool does not survive the loss of a whole domain; `batchfs plan --domains` finds a code that does"
        ),
        Some(domains) => say(format_args!("It survives the loss of any {}.", count(domains, "whole domain")))?,
        None => {}
    }
    say(format_args!("Usable space: {} ({} bytes).", size(report.space.free), report.space.free))?;
    narrower.map_or(Ok(()), |(layout, bytes)| {
        let (code, mds, losses) = (&layout.spec, layout.code.mds_parities(), count(layout.tolerance, "disk"));
        say(format_args!("With these disk sizes a narrower code gives more: --code {code} --mds {mds} would give {}, and survive {losses}.", size(bytes)))
    })
}

fn describe(layout: &Layout) -> String {
    format!("{} with {} MDS, stripes {} disks wide", layout.spec, layout.code.mds_parities(), layout.width)
}

/// The narrower default that holds the most, if that is clearly more. One that survives as many
/// losses is preferred to a larger one that does not.
fn roomier_layout(pool: &Pool, chosen: &Layout, placement: Placement) -> Option<(Layout, u64)> {
    let roster = pool.roster();
    let present = pool.capacity_for(&roster, chosen, placement);
    let per_byte = |layout: &Layout| layout.code.blocks() as f64 / layout.code.data_blocks() as f64;
    let candidates = (2..chosen.width.min(50)).filter_map(|width| Layout::choose(None, None, width).ok());
    let sized = candidates.map(|layout| (pool.capacity_for(&roster, &layout, Placement::Spread), layout));
    // A code with a better rate holds more on any disks. That is not what is meant here.
    let gains = |(bytes, layout): &(u64, Layout)| {
        *bytes > present + present / 10 && *bytes as f64 * per_byte(layout) > 1.1 * present as f64 * per_byte(chosen)
    };
    sized
        .filter(gains)
        .max_by_key(|(bytes, layout)| (layout.tolerance.min(chosen.tolerance), *bytes))
        .map(|(bytes, layout)| (layout, bytes))
}
