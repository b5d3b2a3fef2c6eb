//! Sequential work on one file.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::Instant;

use crate::pattern::{PAGE_BYTES, Pattern};
use crate::{failure, report};

const MIB: usize = 1 << 20;

pub fn write(path: &Path, mib: u64) -> io::Result<()> {
    // Not truncated, so that space which the caller has laid out with fallocate stays where it is.
    let mut file = File::options().write(true).create(true).truncate(false).open(path)?;
    let mut buffer = vec![0; MIB];
    let start = Instant::now();
    for index in 0..mib {
        Pattern::LARGE_FILE.fill(index * MIB as u64, &mut buffer);
        file.write_all(&buffer)?;
    }
    file.sync_all()?;
    report("mib_per_s", mib as f64 / start.elapsed().as_secs_f64());
    Ok(())
}

pub fn read(path: &Path, bytes: u64, seconds: Option<f64>) -> io::Result<()> {
    let mut file = File::open(path)?;
    let size = file.metadata()?.len();
    if size != bytes {
        return Err(failure(path, format!("has {size} bytes, not {bytes}")));
    }
    let mut buffer = vec![0; MIB];
    let (start, mut offset) = (Instant::now(), 0);
    while offset < size && seconds.is_none_or(|limit| start.elapsed().as_secs_f64() < limit) {
        let piece = &mut buffer[..(size - offset).min(MIB as u64) as usize];
        file.read_exact(piece)?;
        Pattern::LARGE_FILE.check(path, offset, piece)?;
        offset += piece.len() as u64;
    }
    report("mib_per_s", offset as f64 / MIB as f64 / start.elapsed().as_secs_f64());
    Ok(())
}

pub fn append(path: &Path, count: u64) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.sync_all()?;
    let mut page = [0; PAGE_BYTES];
    let start = Instant::now();
    for index in 0..count {
        Pattern::LARGE_FILE.fill(index * PAGE_BYTES as u64, &mut page);
        file.write_all(&page)?;
        file.sync_all()?;
    }
    report("mean_ms", start.elapsed().as_secs_f64() * 1e3 / count as f64);
    Ok(())
}
