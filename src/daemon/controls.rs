//! How signals, the end of the session and orders from the control socket reach the daemon.

use super::options::Options;
use crate::base::error::{Error, Result, Tolerate};
use crate::control::order::Order;
use crate::fuse;
use crate::volume::Volume;
use crossbeam::channel::Sender;
use parking_lot::Mutex;
use rustix::mount::MountFlags;
use std::sync::Arc;

pub(super) enum Event {
    Unmounted(Result<()>),
    /// A signal, or `unmount --force`.
    Stop,
}

/// What the control socket's threads need of the daemon.
pub(super) struct Controls {
    volume: Arc<Volume>,
    events: Sender<Event>,
    /// Why the daemon stays though it is unmounted.
    holding: Mutex<Option<String>>,
    options: Options,
    flags: Arc<fuse::Flags>,
}

impl Controls {
    pub(super) fn new(
        volume: &Arc<Volume>,
        events: Sender<Event>,
        options: &Options,
        flags: &Arc<fuse::Flags>,
    ) -> Self {
        Self {
            volume: Arc::clone(volume),
            events,
            holding: Mutex::default(),
            options: options.clone(),
            flags: Arc::clone(flags),
        }
    }

    pub(super) fn set_holding(&self, cause: Option<String>) {
        *self.holding.lock() = cause;
    }

    pub(super) fn obey(&self, order: Order) -> Result<()> {
        match order {
            Order::Store => self.volume.store_users_changes(),
            Order::Discard => {
                self.events.send(Event::Stop).tolerate("passing on the order to stop");
                Ok(())
            }
            Order::CheckRemount(lists) => self.options.check_remount(&lists),
            Order::Remounted { flags } => {
                self.flags.set(MountFlags::from_bits_retain(flags));
                Ok(())
            }
            Order::ReportHolding => match self.holding.lock().clone() {
                Some(cause) => Err(Error::io(cause)),
                None => Ok(()),
            },
        }
    }
}
