//! Requests that concern the daemon and its mount, where the others concern the pool.

use crate::base::error::{Error, Kind, Result};
use crate::base::text::printable;
use rustix::mount::MountFlags;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Order {
    /// Commit. Refused only if changes that users made are left unstored.
    Store,
    /// End, even if changes are lost by it.
    Discard,
    /// Refused, with the reason, while an unmounted daemon keeps changes that it cannot store.
    ReportHolding,
    /// Refused if these lists of options ask for a change that takes a new daemon.
    CheckRemount(Vec<OsString>),
    /// The kernel's flags for the mount are now these.
    Remounted { flags: libc::c_ulong },
}

/// One line, for the log.
impl fmt::Display for Order {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Store => write!(out, "store the latest changes"),
            Self::Discard => write!(out, "stop, and discard what cannot be stored"),
            Self::ReportHolding => write!(out, "report changes that cannot be stored"),
            Self::CheckRemount(lists) => {
                let lists: Vec<_> = lists.iter().map(|list| printable(list.as_bytes())).collect();
                write!(out, "check a remount with {}", lists.join(","))
            }
            Self::Remounted { flags } => {
                let is_read_only = MountFlags::from_bits_retain(*flags).contains(MountFlags::RDONLY);
                write!(out, "finish a remount, {}", if is_read_only { "read-only" } else { "writable" })
            }
        }
    }
}

type Handler = Box<dyn Fn(Order) -> Result<()> + Send + Sync>;

/// Hands orders from the control socket to the daemon.
#[derive(Default)]
pub(super) struct Orders(OnceLock<Handler>);

impl Orders {
    pub(super) fn direct_to(&self, handler: impl Fn(Order) -> Result<()> + Send + Sync + 'static) {
        let set = self.0.set(Box::new(handler));
        assert!(set.is_ok(), "orders have one handler");
    }

    pub(super) fn carry_out(&self, order: Order) -> Result<()> {
        match self.0.get() {
            Some(handler) => handler(order),
            None => Err(Error::new(Kind::Busy, "the daemon is still starting; try again")),
        }
    }
}
