//! The request that a thread is working for, so that its log lines can name it.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

/// The target of lines that belong in a daemon's log, and that a command does not show its user.
pub(crate) const HISTORY: &str = "batchfs::history";

thread_local! {
    static CURRENT: Cell<Option<Context>> = const { Cell::new(None) };
}

/// One request of the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Context {
    request: u64,
    operation: &'static str,
    inode: u64,
}

impl Context {
    pub(crate) fn new(request: u64, operation: &'static str, inode: u64) -> Self {
        Self { request, operation, inode }
    }
}

impl fmt::Display for Context {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "request {} {} inode {}", self.request, self.operation, self.inode)
    }
}

/// Puts the thread's earlier context back when it is dropped.
#[must_use = "the context ends when the guard is dropped"]
pub(crate) struct Guard {
    earlier: Option<Context>,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl Drop for Guard {
    fn drop(&mut self) {
        CURRENT.set(self.earlier);
    }
}

pub(crate) fn current() -> Option<Context> {
    CURRENT.get()
}

/// Takes a context, or what [`current`] returned on the thread that handed the work over.
pub(crate) fn enter(context: impl Into<Option<Context>>) -> Guard {
    Guard { earlier: CURRENT.replace(context.into()), stays_on_its_thread: PhantomData }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guard_puts_the_earlier_context_back() {
        let outer = enter(Context::new(812, "read", 5));
        let inner = enter(None);
        assert_eq!(current(), None);
        drop(inner);
        assert_eq!(current().unwrap().to_string(), "request 812 read inode 5");
        drop(outer);
        assert_eq!(current(), None);
    }
}
