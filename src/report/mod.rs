//! What a mounted filesystem tells about itself. Nothing here changes the pool, but that `locate`
//! stores what is still in memory.

mod locate;
mod reporter;
mod status;

pub(crate) use locate::{Location, Locator};
pub(crate) use reporter::Reporter;
pub(crate) use status::{DiskReport, Health, LayoutReport, Report};
