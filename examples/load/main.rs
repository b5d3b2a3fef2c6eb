//! The workloads of the benchmarks. They run on any filesystem, and check every byte that they read.
//!
//! Figures are printed as lines of `name<TAB>value`.

mod files;
mod pattern;
mod random;
mod stream;

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

/// Workloads that time a filesystem and verify what it returns.
#[derive(Parser)]
enum Command {
    /// Write a file from start to end, and fsync it
    Write {
        file: PathBuf,
        #[arg(long)]
        mib: u64,
    },
    /// Read a file made by `write` or `append` from the start
    Read {
        file: PathBuf,
        /// The size that the file must have
        #[arg(long)]
        bytes: u64,
        /// Stop after this long, if the end has not come
        #[arg(long)]
        seconds: Option<f64>,
    },
    /// Append 4 KiB to a new file and fsync it, again and again
    Append {
        file: PathBuf,
        #[arg(long)]
        count: u64,
    },
    /// Read random blocks of a file made by `write`, from separate processes
    Random(random::Options),
    /// One of the processes of `random`
    #[command(hide = true)]
    Reader(random::Options),
    /// Print, as `OFFSET LENGTH`, the parts of a file made by `write` that a disk image holds
    Find { image: PathBuf },
    /// Make a tree of small files
    Create(files::Tree),
    /// List a tree made by `create`, with a stat of each file
    List(files::Tree),
    /// Read every file of a tree made by `create`
    Verify(files::Tree),
    /// Time stat, read, create, rename and unlink at random places in a tree made by `create`
    Operations(files::Tree),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Write { file, mib } => stream::write(&file, mib),
        Command::Read { file, bytes, seconds } => stream::read(&file, bytes, seconds),
        Command::Append { file, count } => stream::append(&file, count),
        Command::Random(options) => random::lead(&options),
        Command::Reader(options) => random::read(&options),
        Command::Find { image } => pattern::find(&image),
        Command::Create(tree) => tree.create(),
        Command::List(tree) => tree.list(),
        Command::Verify(tree) => tree.verify(),
        Command::Operations(tree) => tree.operations(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("load: {error}");
            ExitCode::FAILURE
        }
    }
}

fn report(name: &str, value: f64) {
    println!("{name}\t{value:.3}");
}

fn failure(path: &Path, cause: impl Display) -> io::Error {
    io::Error::other(format!("{}: {cause}", path.display()))
}
