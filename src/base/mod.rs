//! Small tools that every layer may use, and that know nothing of any layer.

pub(crate) mod error;
pub(crate) mod expand;
pub(crate) mod mounts;
pub(crate) mod sys;
pub(crate) mod text;
pub(crate) mod trace;
pub(crate) mod waiting;
pub(crate) mod workers;
