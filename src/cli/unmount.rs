//! `batchfs unmount`.

use crate::base::error::Result;
use crate::control::Request;
use crate::control::client::{Client, find_mount, is_dead};
use crate::fuse::{self, table};
use std::path::Path;

pub(super) fn run(mountpoint: &Path) -> Result<()> {
    let mount = find_mount(mountpoint)?;
    let listening = Client::connect(&mount).and_then(|mut client| client.ask(&Request::AwaitExit).map(|_| client));
    match listening {
        Ok(mut client) => {
            fuse::unmount(&mount.point, false)?;
            if table::all().iter().any(|other| other.source == mount.source) {
                log::warn!("the pool is still mounted elsewhere, by a bind mount, so its daemon goes on");
                return Ok(());
            }
            client.next_response().map(drop)
        }
        Err(error) if is_dead(&error) => {
            log::warn!("the daemon had died; the pool recovers at its next mount");
            fuse::unmount(&mount.point, true)
        }
        Err(error) => Err(error),
    }
}
