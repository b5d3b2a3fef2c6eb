//! What the tests share. Each test body runs in [`sandbox`], which is also what cleans up.

mod backing;
mod command;
mod files;
mod pool;
mod sandbox;
mod system;

pub use backing::{Remote, Volume};
pub use command::{BATCHFS, Outcome, Run, batchfs, program};
pub use files::{Sample, assert_same, disk_use, empty, files_under, noise, snapshot};
pub use pool::{Pool, directories, number};
pub use sandbox::{require_mounts, require_root, sandbox, scratch};
pub use system::{User, assert_errno, drop_cached_pages, is_root, mounts_at, signal, tmpfs};
pub use system::{mounts_under, own_dev, wait_for_exit};

use std::time::{Duration, Instant};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Polls until `attempt` succeeds, and fails with its last complaint if `seconds` pass first.
#[track_caller]
pub fn within<T>(seconds: u64, mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(seconds);
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(complaint) if Instant::now() > deadline => panic!("after {seconds} s: {complaint}"),
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    }
}

/// A condition in the form that [`within`] takes.
pub fn holds(condition: bool, complaint: impl ToString) -> Result<(), String> {
    condition.then_some(()).ok_or_else(|| complaint.to_string())
}
