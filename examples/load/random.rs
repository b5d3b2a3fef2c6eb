//! Random reads. Readers are processes, not threads, because btrfs picks a mirror by process id.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use memmap2::MmapMut;

use crate::pattern::{PAGE_BYTES, Pattern};
use crate::{failure, report};

#[derive(clap::Args)]
pub struct Options {
    file: PathBuf,
    #[arg(long, default_value_t = 1)]
    readers: usize,
    /// The size of a read, in 4 KiB pages
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..))]
    pages: u16,
    /// How long to measure
    #[arg(long)]
    seconds: f64,
    /// How long to read before measuring
    #[arg(long, default_value_t = 0.0)]
    warm_up_seconds: f64,
    /// Stop early once this file exists
    #[arg(long)]
    until: Option<PathBuf>,
    /// Rest between reads
    #[arg(long, default_value_t = 0)]
    pause_ms: u64,
    /// Read only within the ranges that this file lists, one `OFFSET LENGTH` a line
    #[arg(long)]
    ranges: Option<PathBuf>,
    /// Use the page cache in place of O_DIRECT, and read no block twice
    #[arg(long)]
    buffered: bool,
}

impl Options {
    fn block_bytes(&self) -> usize {
        usize::from(self.pages) * PAGE_BYTES
    }

    /// The offsets of the aligned blocks that may be read.
    fn offsets(&self, file_bytes: u64) -> io::Result<Vec<u64>> {
        let ranges = match &self.ranges {
            None => vec![(0, file_bytes)],
            Some(path) => {
                let ranges: Option<_> = fs::read_to_string(path)?.lines().map(parse_range).collect();
                ranges.ok_or_else(|| failure(path, "each line must be OFFSET LENGTH"))?
            }
        };
        let block = self.block_bytes() as u64;
        let blocks = |(offset, length): (u64, u64)| offset.div_ceil(block)..(offset + length) / block;
        let offsets: Vec<u64> = ranges.into_iter().flat_map(blocks).map(|index| index * block).collect();
        if offsets.is_empty() {
            return Err(failure(&self.file, "there is no whole block to read"));
        }
        Ok(offsets)
    }
}

fn parse_range(line: &str) -> Option<(u64, u64)> {
    let (offset, length) = line.split_once(' ')?;
    Some((offset.parse().ok()?, length.parse().ok()?))
}

/// What one reader sends back.
#[derive(serde::Serialize, serde::Deserialize)]
struct Totals {
    /// Reads that ended within the measured time.
    completed: u64,
    seconds: f64,
    /// Also holds the read that was under way at the end, which is likely to be a slow one.
    latencies_ms: Vec<f32>,
}

/// Starts the readers together and sums up what they saw.
pub fn lead(options: &Options) -> io::Result<()> {
    // A mistake in the ranges is reported once here, not by every reader.
    options.offsets(fs::metadata(&options.file)?.len())?;
    let mut command = Command::new(env::current_exe()?);
    command.arg("reader").args(env::args_os().skip(2));
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut readers = (0..options.readers).map(|_| command.spawn()).collect::<io::Result<Vec<_>>>()?;
    let mut outputs: Vec<_> =
        readers.iter_mut().filter_map(|reader| reader.stdout.take()).map(BufReader::new).collect();
    // Each prints an empty line when it is ready, and begins when its input closes.
    for output in &mut outputs {
        output.skip_until(b'\n')?;
    }
    readers.iter_mut().for_each(|reader| reader.stdin = None);

    let reports: Vec<_> = outputs.into_iter().map(serde_json::from_reader::<_, Totals>).collect();
    let (mut rate, mut latencies_ms) = (0.0, Vec::new());
    for (mut reader, totals) in readers.into_iter().zip(reports) {
        if !reader.wait()?.success() {
            return Err(failure(&options.file, "a reader failed"));
        }
        let totals = totals?;
        rate += totals.completed as f64 / totals.seconds;
        latencies_ms.extend(totals.latencies_ms);
    }
    if latencies_ms.is_empty() {
        return Err(failure(&options.file, "no read was measured"));
    }
    latencies_ms.sort_by(f32::total_cmp);
    let percentile = |percent: usize| latencies_ms[(latencies_ms.len() * percent).div_ceil(100) - 1];
    report("reads", latencies_ms.len() as f64);
    report("reads_per_s", rate);
    report("p50_ms", percentile(50).into());
    report("p99_ms", percentile(99).into());
    Ok(())
}

pub fn read(options: &Options) -> io::Result<()> {
    let flags = if options.buffered { 0 } else { libc::O_DIRECT };
    let file = File::options().read(true).custom_flags(flags).open(&options.file)?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random)?;
    let mut offsets = options.offsets(file.metadata()?.len())?;
    let mut buffer = MmapMut::map_anon(options.block_bytes())?;
    // The default seed comes from the clock, which readers that start together could share.
    let mut random = fastrand::Rng::with_seed(fastrand::u64(..) ^ u64::from(std::process::id()));
    println!();
    io::stdin().read_to_end(&mut Vec::new())?;

    let begin = Instant::now() + Duration::from_secs_f64(options.warm_up_seconds);
    let end = begin + Duration::from_secs_f64(options.seconds);
    let (mut completed, mut latencies_ms) = (0, Vec::new());
    let told_to_stop = || options.until.as_ref().is_some_and(|path| path.exists());
    while Instant::now() < end && !offsets.is_empty() && !told_to_stop() {
        let index = random.usize(..offsets.len());
        let offset = if options.buffered { offsets.swap_remove(index) } else { offsets[index] };
        let asked = Instant::now();
        file.read_exact_at(&mut buffer, offset)
            .map_err(|error| failure(&options.file, format!("at offset {offset}: {error}")))?;
        let answered = Instant::now();
        Pattern::LARGE_FILE.check(&options.file, offset, &buffer)?;
        if answered >= begin {
            completed += u64::from(answered <= end);
            latencies_ms.push((answered - asked).as_secs_f32() * 1e3);
        }
        thread::sleep(Duration::from_millis(options.pause_ms));
    }

    let seconds = (Instant::now().min(end) - begin).as_secs_f64();
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut out, &Totals { completed, seconds, latencies_ms })?;
    out.flush()
}
