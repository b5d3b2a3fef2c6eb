//! `batchfs unmount`.

use crate::base::error::{Error, Result, Tolerate};
use crate::base::sys;
use crate::base::text::{quoted, shown};
use crate::control::client::{Client, is_dead};
use crate::control::find::find_mount;
use crate::control::message::{Request, Response};
use crate::control::order::Order;
use crate::fuse::{self, IfBusy, table};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A daemon that has not noticed the unmount by then has another mount to serve.
const NOTICE_WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Unmount even if recent changes cannot be stored, and discard them
    #[arg(short, long)]
    force: bool,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

/// What is to become of changes that cannot be stored.
#[derive(Clone, Copy, PartialEq)]
enum Unstored {
    Keep,
    Discard,
}

pub(super) fn run(args: &Args) -> Result<()> {
    unmount(&args.mountpoint, if args.force { Unstored::Discard } else { Unstored::Keep })
}

/// As `unmount --force` does.
pub(super) fn discarding(mountpoint: &Path) -> Result<()> {
    unmount(mountpoint, Unstored::Discard)
}

fn unmount(mountpoint: &Path, unstored: Unstored) -> Result<()> {
    let mount = find_mount(mountpoint)?;
    mount.require_uncovered()?;
    let mut client = match listen_for_exit(&mount) {
        Ok(client) => client,
        Err(error) if is_dead(&error) => {
            log::warn!("the daemon had died; the pool recovers at its next mount");
            return fuse::unmount(&mount, IfBusy::Detach);
        }
        Err(error) => return Err(error),
    };
    write_back(&mount.point);
    if unstored == Unstored::Keep {
        store(&mount).map_err(|cause| stays_mounted(&mount.point, &cause))?;
    }
    fuse::unmount(&mount, IfBusy::Fail)?;
    let bound_here = table::all().iter().any(|other| other.source == mount.source);
    if bound_here || !client.speaks_within(NOTICE_WAIT) {
        log::warn!("the pool is still mounted by a bind mount or in another namespace, so its daemon goes on");
        return match (store(&mount), unstored) {
            (Err(cause), Unstored::Discard) => warn_of_kept_changes(&mount, &cause),
            (stored, _) => stored,
        };
    }
    await_exit(&mut client, &mount, unstored)
}

/// The changes may be those of whoever uses the other mount, so `--force` does not reach them.
fn warn_of_kept_changes(mount: &table::Mount, cause: &Error) -> Result<()> {
    let pid = Client::connect(mount)?.status()?.pid;
    log::warn!(
        "nothing was discarded: the daemon keeps the disks, and the changes that it cannot store ({cause}). To discard them, unmount the other mount with --force too, or run: kill {pid}"
    );
    Ok(())
}

fn listen_for_exit(mount: &table::Mount) -> Result<Client> {
    let mut client = Client::connect(mount)?;
    client.ask(&Request::AwaitExit)?;
    Ok(client)
}

/// Uses a connection of its own, on which no news of the exit can be taken for the answer.
fn ask_apart(mount: &table::Mount, request: &Request) -> Result<()> {
    Client::connect(mount)?.ask(request)?;
    Ok(())
}

/// Has the kernel hand over what programs wrote through `mmap`.
fn write_back(mountpoint: &Path) {
    // Root may be shut out of a user's mount. The kernel then writes back as it unmounts.
    let Some(root) = File::open(mountpoint).tolerate("opening the mountpoint") else { return };
    if let Err(error) = sys::sync_filesystem(&root) {
        // The kernel does not offer such pages again, so staying mounted would not save them.
        log::warn!("some writes to mapped files were lost: {error}. The daemon's log has the details");
    }
}

fn store(mount: &table::Mount) -> Result<()> {
    match ask_apart(mount, &Request::Order(Order::Store)) {
        // A daemon that was started before an upgrade hangs up on a request that it does not know.
        Err(error) if is_dead(&error) => ask_apart(mount, &Request::Commit),
        stored => stored,
    }
}

fn stays_mounted(mountpoint: &Path, cause: &Error) -> Error {
    let point = shown(mountpoint);
    let word = quoted(&point);
    Error::io(format!(
        "{point} stays mounted, since its latest changes cannot be stored: {cause}. `batchfs status {word}` says what to do; `batchfs unmount --force {word}` discards them"
    ))
}

/// Changes may have come in between the commit and the unmount, so the daemon has the last word.
fn await_exit(client: &mut Client, mount: &table::Mount, unstored: Unstored) -> Result<()> {
    loop {
        match (client.next_response(), unstored) {
            (Ok(Response::Done), _) => return Ok(()),
            (Ok(Response::Holding(cause)), Unstored::Keep) => return Err(Error::io(cause)),
            (Ok(Response::Holding(_)), Unstored::Discard) => {
                // The daemon may end before it answers. The first connection tells how it ended.
                ask_apart(mount, &Request::Order(Order::Discard)).tolerate("ordering the daemon to stop");
            }
            (Ok(_), _) => {}
            (Err(error), Unstored::Discard) if !is_dead(&error) => {
                log::warn!("{error}");
                return Ok(());
            }
            (Err(error), _) => return Err(error),
        }
    }
}
