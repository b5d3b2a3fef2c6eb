//! Modelled hard disks, for the failure scripts and the benchmarks.
//!
//! Each disk is a FUSE directory over a backing directory. It caches no data and serves one request
//! at a time, at 4 ms a seek plus 200 MB/s. While it runs it can be slowed, hung or made to fail.
//! With `--geometry platter`, one of its files serves as the device under a real filesystem.
//!
//! ```text
//! disk_model serve control.sock backing disks --disks 16 &
//! disk_model set control.sock --disk 3 --slowdown 25
//! disk_model counters control.sock
//! ```

mod control;
mod disk;
mod fuse;
mod mechanics;
mod tree;

use std::error::Error;
use std::fs;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::thread;

use clap::Parser;
use fuser::{Config, MountOption};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use control::{Change, Order};
use disk::Disk;

/// Modelled hard disks: FUSE directories that seek, slow down, hang and fail.
#[derive(Parser)]
enum Command {
    /// Mount BACKING/00, BACKING/01, ... on MOUNTS/00, MOUNTS/01, ... until SIGTERM or SIGINT
    Serve {
        /// The control socket, which appears once every disk is mounted
        socket: PathBuf,
        backing: PathBuf,
        mounts: PathBuf,
        #[arg(long, default_value_t = 16)]
        disks: usize,
    },
    /// Change how disks behave from now on
    Set {
        socket: PathBuf,
        /// One disk's number [default: all of them]
        #[arg(long)]
        disk: Option<usize>,
        #[command(flatten)]
        change: Change,
    },
    /// Print each disk's counts of requests and bytes, as a JSON array
    Counters { socket: PathBuf },
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve { socket, backing, mounts, disks } => serve(&socket, &backing, &mounts, disks),
        Command::Set { socket, disk, change } => control::send(&socket, &Order::Set { disk, change }).map(drop),
        Command::Counters { socket } => control::send(&socket, &Order::Counters).map(|counters| println!("{counters}")),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("disk_model: {error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(socket: &Path, backing: &Path, mounts: &Path, count: usize) -> Result<(), Box<dyn Error>> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM])?;
    let mut config = Config::default();
    config.mount_options = vec![MountOption::FSName("disk_model".into()), MountOption::NoAtime];

    let (mut disks, mut sessions) = (Vec::new(), Vec::new());
    for number in 0..count {
        let name = format!("{number:02}");
        let (root, mountpoint) = (backing.join(&name), mounts.join(&name));
        fs::create_dir_all(&root)?;
        fs::create_dir_all(&mountpoint)?;
        let disk = Disk::start(root);
        sessions.push(fuser::spawn_mount(fuse::Adapter(disk.clone()), &mountpoint, &config)?);
        disks.push(disk);
    }

    let listener = UnixListener::bind(socket)?;
    let controlled = disks.clone();
    thread::spawn(move || control::listen(&listener, &controlled));

    signals.forever().next();
    // A process that waits for a hung request cannot be killed, and would keep its disk busy.
    disks.iter().for_each(|disk| disk.change(&Change::RELEASE));
    drop(sessions);
    Ok(fs::remove_file(socket)?)
}
