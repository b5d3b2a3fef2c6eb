//! `batchfs locate`.

use super::output::{json, say};
use crate::base::error::{Error, Result};
use crate::base::text::{shown, size};
use crate::control::client::{Client, unexpected};
use crate::control::message::{Request, Response};
use crate::fuse::table;
use crate::report::Location;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A file in a mounted pool
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Located {
    file: String,
    size: u64,
    blocks: Vec<Location>,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let file = shown(&args.file);
    let metadata = args.file.metadata().map_err(|error| Error::from(error).during(&file))?;
    let device = format!("{}:{}", libc::major(metadata.dev()), libc::minor(metadata.dev()));
    let mount = table::all()
        .into_iter()
        .find(|mount| mount.device == device)
        .ok_or_else(|| Error::refused(format!("{file} is not in a batchfs mount")))?;
    if !metadata.is_file() {
        return Err(Error::refused(format!("{file} is not a regular file, so it has no blocks")));
    }
    let Response::Locations(blocks) = Client::connect(&mount)?.ask(&Request::Locate { inode: metadata.ino() })? else {
        return Err(unexpected());
    };
    if args.json {
        return json(&Located { file, size: metadata.len(), blocks });
    }
    say(format_args!("{file}: {}", size(metadata.len())))?;
    for block in blocks {
        say(format_args!(
            "bytes {}..{}: {} (segment {}, stripe {}, block {})",
            block.offset,
            block.offset + block.length,
            block.disk,
            block.segment,
            block.stripe,
            block.role
        ))?;
        for group in &block.repair_groups {
            say(format_args!("  repair group: {}", group.join(" + ")))?;
        }
    }
    Ok(())
}
