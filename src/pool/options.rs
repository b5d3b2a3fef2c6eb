//! How a pool is to be used by one mount.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub read_only: bool,
    /// Disregard the lease of a host that the user knows to be down.
    pub takeover: bool,
    pub share: bool,
    pub hedge: bool,
    /// False to use repair groups only when a block's own disk cannot answer.
    pub batch: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { read_only: false, takeover: false, share: true, hedge: true, batch: true }
    }
}
