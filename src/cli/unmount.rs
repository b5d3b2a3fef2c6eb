//! `batchfs unmount`.

use crate::base::error::Result;
use crate::control::Request;
use crate::control::client::{Client, find_mount, is_dead};
use crate::fuse::{self, table};
use std::path::Path;
use std::time::Duration;

pub(super) fn run(mountpoint: &Path) -> Result<()> {
    let mount = find_mount(mountpoint)?;
    let listening = Client::connect(&mount).and_then(|mut client| client.ask(&Request::AwaitExit).map(|_| client));
    match listening {
        Ok(mut client) => {
            fuse::unmount(&mount.point, false)?;
            let bound_here = table::all().iter().any(|other| other.source == mount.source);
            if bound_here || !client.speaks_within(Duration::from_secs(10)) {
                log::warn!("the pool is still mounted by a bind mount or in another namespace, so its daemon goes on");
                return client.ask(&Request::Commit).map(drop);
            }
            client.next_response().and_then(|_| client.next_response()).map(drop)
        }
        Err(error) if is_dead(&error) => {
            log::warn!("the daemon had died; the pool recovers at its next mount");
            fuse::unmount(&mount.point, true)
        }
        Err(error) => Err(error),
    }
}
