//! Talking to a mounted pool: one line of JSON each way, over an abstract Unix socket.
//!
//! The socket is named by the mount's source, which holds a random part and is bound before the
//! mount appears, so nobody can pose as it. Each side checks who the other is with the kernel.
//! A daemon outlives an upgrade, so the commands must understand the answers of earlier releases.
//! A daemon hangs up on a request that it does not know.

mod advice;
mod changes;
pub(crate) mod client;
pub(crate) mod find;
pub(crate) mod message;
pub(crate) mod order;
pub(crate) mod server;
mod wire;
