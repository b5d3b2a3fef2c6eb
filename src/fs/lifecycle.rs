//! Making a filesystem on a new pool, opening one, and closing it.

use super::schema::{Ino, Setting};
use super::{Fs, NewFile, State};
use crate::base::error::{Error, Result};
use crate::base::sys;
use crate::code::Layout;
use crate::meta::{self, Log, Merging, Tree};
use crate::pool::{Placement, Pool, Settings};
use std::sync::Arc;
use std::time::Instant;

/// Large enough that a sequential reader pays few seeks, and a file of modest size wakes one disk.
pub(crate) const BLOCK_DEFAULT: u32 = 1 << 20;

/// Skipped after a crash, so that a handle to a file that it undid never finds another. The limit on
/// changes in memory keeps their number well below this.
const UNCOMMITTED_INODES_MAX: u64 = 1 << 20;

pub(crate) struct Blueprint {
    pub layout: Layout,
    pub placement: Placement,
    pub block: u32,
}

impl State {
    pub(super) fn new(pool: &Arc<Pool>, tree: Tree) -> Self {
        Self {
            tree,
            pool: Arc::clone(pool),
            shapes: Default::default(),
            buffers: Default::default(),
            budget: Default::default(),
            high_water: 0,
            may_have_reservations: false,
            may_have_trims: false,
            fault: None,
            pin: Arc::default(),
            emptied: Default::default(),
            garbage_events: 1,
            last_activity: Instant::now(),
            closing: false,
        }
    }
}

impl Fs {
    fn assemble(mut state: State, log: Log, has_gap: bool) -> Result<Arc<Self>> {
        state.refresh();
        if !state.pool.options.read_only {
            state.note_high_water()?;
        }
        let fs = Arc::new(Self {
            pool: Arc::clone(&state.pool),
            past_errors: state.tree.get(Setting::DiskErrors.key())?.unwrap_or_default(),
            state: state.into(),
            compacting: Default::default(),
            log: log.into(),
            gate: Default::default(),
            flushing: Default::default(),
            holds: Default::default(),
            streams: Default::default(),
            maintenance: Default::default(),
            failed_writebacks: Default::default(),
            checkpoint_failure: Default::default(),
            last_commit: Default::default(),
            has_gap,
        });
        fs.forget_all();
        fs.last_commit.note_success(Instant::now());
        // The new epoch is what gives this mount ids of its own, so it comes before any change.
        if !fs.is_dormant() {
            fs.commit()?;
        }
        Ok(fs)
    }

    /// Writes an empty filesystem, owned by the caller. On failure the directories are left empty.
    pub(crate) fn create(pool: &Arc<Pool>, blueprint: Blueprint) -> Result<Arc<Self>> {
        let build = || {
            let (log, tree) = Log::create(pool);
            let mut state = State::new(pool, tree);
            state.adopt_settings(Settings {
                shape: state.shape_for(blueprint.layout),
                placement: blueprint.placement,
                block: blueprint.block,
            });
            let (uid, gid) = (sys::user(), sys::group());
            let (ino, mut root) =
                state.new_inode(&NewFile { mode: libc::S_IFDIR | 0o755, uid, gid, ..NewFile::default() })?;
            (root.links, root.parent) = (2, Ino::ROOT.0);
            state.tree.put(ino.key(), &root);
            Self::assemble(state, log, false)
        };
        build().inspect_err(|_| pool.abandon())
    }

    /// Opens the filesystem of a pool. Nothing is written until it is known to be fit for that,
    /// and on failure the pool is released.
    pub(crate) fn open(pool: &Arc<Pool>) -> Result<Arc<Self>> {
        let open = || {
            let writable = !pool.options.read_only;
            let recovered = meta::recover(pool).map_err(|error| match pool.require_tolerable() {
                Err(too_many) if writable => too_many,
                _ => error,
            })?;
            let mut state = State::new(pool, recovered.tree);
            state.load_settings()?;
            state.load_staged()?;
            let gap = "a commit is damaged in every copy of the journal, so the changes from then on are lost";
            if writable {
                pool.require_tolerable()?;
                if recovered.has_gap {
                    return Err(Error::io(format!("{gap}; -o ro salvages what came before")));
                }
                if pool.claim()? {
                    state.count(|counters| counters.last_inode += UNCOMMITTED_INODES_MAX)?;
                    state.tree.keep();
                }
            } else if recovered.has_gap {
                log::warn!("{gap}");
            }
            Self::assemble(state, recovered.log, recovered.has_gap)
        };
        open().inspect_err(|_| pool.release())
    }

    /// Stops the background work, makes everything durable, and lets go of the disks.
    pub(crate) fn close(&self) -> Result<()> {
        self.state.write().closing = true;
        // Before waiting for the jobs, which may take longer than a shutdown allows. `settle` tries again.
        let _ = self.sync();
        self.stop_maintenance();
        let closed = if self.pool.options.read_only || self.is_dormant() { Ok(()) } else { self.settle() };
        self.pool.release();
        closed
    }

    fn settle(&self) -> Result<()> {
        if self.state.read().fault.is_some() && !self.has_unstored_changes() {
            return Ok(());
        }
        // What users did comes first. The rest only tidies, and the next mount can do it too.
        self.sync()?;
        self.forget_all();
        self.save_errors();
        let tidied = self
            .remove_orphans()
            .and_then(|()| self.flush_all())
            .and_then(|()| self.reap())
            .and_then(|()| self.checkpoint());
        if let Err(error) = tidied.and_then(|()| self.compact(Merging::Idle)) {
            log::warn!("everything is durable, but tidying up failed: {error}");
        }
        Ok(())
    }
}
