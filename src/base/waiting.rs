//! Threads that must never wait for a disk.
//!
//! Such a thread tries an operation with waiting forbidden. Every place that could wait asks
//! [`allow`] first, so the operation fails before it blocks, and is then done again on a worker.

use super::error::{Error, Kind, Result};
use std::cell::Cell;

thread_local! {
    static FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `operation` with waiting forbidden. Nothing if it would have had to wait.
pub(crate) fn attempt<T>(operation: impl FnOnce() -> Result<T>) -> Option<Result<T>> {
    let before = FORBIDDEN.replace(true);
    let outcome = operation();
    FORBIDDEN.set(before);
    match outcome {
        Err(error) if is_refusal(&error) => None,
        outcome => Some(outcome),
    }
}

pub(crate) fn is_forbidden() -> bool {
    FORBIDDEN.get()
}

pub(crate) fn allow() -> Result<()> {
    if is_forbidden() { Err(refusal()) } else { Ok(()) }
}

pub(crate) fn refusal() -> Error {
    Error::from(Kind::WouldWait)
}

pub(crate) fn is_refusal(error: &Error) -> bool {
    *error == refusal()
}
