//! Requests that concern the daemon and its mount, where the others concern the pool.

use crate::base::error::{Error, Kind, Result};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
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
