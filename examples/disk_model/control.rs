//! The control socket: one line of JSON in, one line of JSON out.

use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::disk::{Disk, Fault};
use crate::mechanics::Geometry;

/// New settings for a disk. Whatever is left out stays as it is.
#[derive(clap::Args, Serialize, Deserialize)]
pub struct Change {
    /// Multiply every delay by this; 0 takes the delays away
    #[arg(long, value_parser = clap::value_parser!(u32).range(..=10_000))]
    pub slowdown: Option<u32>,
    /// The transfer rate, in MB/s
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub bandwidth: Option<u32>,
    #[arg(long)]
    pub geometry: Option<Geometry>,
    #[arg(long)]
    pub fault: Option<Fault>,
}

impl Change {
    /// Lets everything that waits go at once.
    pub const RELEASE: Self = Self { slowdown: Some(0), bandwidth: None, geometry: None, fault: Some(Fault::None) };
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    Set { disk: Option<usize>, change: Change },
    Counters,
}

type Answer = Result<Value, String>;

pub fn send(socket: &Path, order: &Order) -> Result<Value, Box<dyn Error>> {
    let mut stream = UnixStream::connect(socket).map_err(|error| format!("{}: {error}", socket.display()))?;
    writeln!(stream, "{}", json!(order))?;
    Ok(serde_json::from_reader::<_, Answer>(BufReader::new(stream))??)
}

pub fn listen(listener: &UnixListener, disks: &[Arc<Disk>]) {
    for stream in listener.incoming() {
        if let Err(error) = stream.and_then(|stream| converse(stream, disks)) {
            eprintln!("disk_model: control connection: {error}");
        }
    }
}

fn converse(mut stream: UnixStream, disks: &[Arc<Disk>]) -> io::Result<()> {
    let mut line = String::new();
    BufReader::new(&stream).read_line(&mut line)?;
    writeln!(stream, "{}", json!(obey(serde_json::from_str(&line)?, disks)))
}

fn obey(order: Order, disks: &[Arc<Disk>]) -> Answer {
    match order {
        Order::Counters => return Ok(disks.iter().map(|disk| json!(disk.counters())).collect()),
        Order::Set { disk: None, change } => disks.iter().for_each(|disk| disk.change(&change)),
        Order::Set { disk: Some(number), change } => {
            let disk = disks.get(number).ok_or(format!("there is no disk {number}"))?;
            disk.change(&change);
        }
    }
    Ok(Value::Null)
}
