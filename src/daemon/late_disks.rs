//! Finding disks that appear under a glob after the pool was mounted.

use super::source::{Patience, Source};
use crate::base::error::Result;
use crate::pool::Pool;
use parking_lot::Mutex;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(2);
const PATIENCE: Patience = Patience { listing: Duration::from_secs(5), marker: Duration::from_secs(5) };

/// Directories that were there at the mount need none of this, since the monitor watches them.
pub(super) fn watch(source: Source, pool: &Arc<Pool>, mountpoint: &Path) -> Result<()> {
    if !source.has_globs() {
        return Ok(());
    }
    let (watched, mountpoint, alone) = (Arc::downgrade(pool), mountpoint.to_owned(), Mutex::new(()));
    let look = Arc::new(move || {
        // A whole pool does not look, and so wakes no disk.
        if let Some(pool) = watched.upgrade().filter(|pool| !pool.members.absentees().is_empty()) {
            let _alone = alone.lock();
            offer_arrivals(&source, &pool, &mountpoint);
        }
    });
    let (scout, tenancy) = (Arc::clone(&look), Arc::clone(&pool.tenancy));
    pool.monitor.set_scout(move || scout());
    std::thread::Builder::new().name("late-disks".into()).spawn(move || {
        while !tenancy.is_fenced() {
            look();
            std::thread::sleep(INTERVAL);
        }
    })?;
    Ok(())
}

/// Hands the monitor each new match that is marked as an absent member. The monitor reads its
/// labels, and decides whether it may come back.
fn offer_arrivals(source: &Source, pool: &Pool, mountpoint: &Path) {
    let watched = || pool.disk_set.queues().iter().map(|queue| queue.path.clone()).collect::<Vec<PathBuf>>();
    let mut avoided = watched();
    avoided.push(mountpoint.to_owned());
    let candidates = source.list(PATIENCE, &avoided).candidates;
    for member in pool.members.absentees() {
        let arrival = candidates.iter().find(|candidate| {
            matches!(candidate.marker, Ok(Some(marker)) if marker.pool == pool.id && marker.disk == member.id)
        });
        if let Some(arrival) = arrival
            && !watched().contains(&arrival.path)
        {
            pool.disk_set.insert_directories(std::slice::from_ref(&arrival.path));
        }
    }
}
