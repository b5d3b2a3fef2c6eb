//! Trying again over a connection that has broken and come back.
//!
//! When sshfs reconnects, the calls in flight fail and every open file is stale, though the server
//! is sound. A read that was part done ends early instead, and may leave zeros in the page cache.

use super::Disk;
use std::io::{self, ErrorKind};
use std::time::Duration;

/// The pause before each further attempt.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(400)];

fn may_pass(error: &io::Error) -> bool {
    use libc::{ECONNABORTED, ECONNRESET, EIO, ENOTCONN, EPIPE, ESTALE};
    matches!(error.raw_os_error(), Some(EIO | ESTALE | ENOTCONN | ECONNABORTED | ECONNRESET | EPIPE))
}

/// Makes a call again while it fails as it would over a connection that has just broken.
pub(super) fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for pause in PAUSES {
        match call() {
            Err(error) if may_pass(&error) => {
                log::debug!("a remote call is made again in {pause:?}: {error}");
                std::thread::sleep(pause);
            }
            outcome => return outcome,
        }
    }
    call()
}

/// Reads a file again, past every cache, while its bytes are bad and the connection may be to blame.
pub(super) fn reread<T>(disk: &dyn Disk, name: &str, read: impl Fn() -> io::Result<T>) -> io::Result<T> {
    if disk.is_remote() {
        for pause in PAUSES {
            match read() {
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    log::debug!("a remote file is read again in {pause:?}: {error}");
                    std::thread::sleep(pause);
                    disk.forget(name);
                }
                outcome => return outcome,
            }
        }
    }
    read()
}
