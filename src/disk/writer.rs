//! A file that is being written, on a local filesystem or over a connection that may break.

use super::{reconnect, remote};
use crate::base::error::Tolerate;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// A remote file is synced when this much is unsynced, which bounds the copy that is kept.
const UNSYNCED_MAX: usize = 8 << 20;

pub(super) struct Writer {
    /// An error in writing back is reported to this descriptor, so it lasts until the sync.
    file: File,
    path: PathBuf,
    replay: Option<Replay>,
}

/// After any failure, no unsynced byte is known to have reached a server. The file is then opened
/// afresh, and all of them are written again.
struct Replay {
    root: PathBuf,
    synced: u64,
    unsynced: Vec<u8>,
    /// How much of `unsynced` the descriptor has taken; nothing once it has failed.
    sent: Option<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    Sent,
    Synced,
}

impl Writer {
    pub(super) fn local(file: File, path: PathBuf) -> Self {
        Self { file, path, replay: None }
    }

    pub(super) fn remote(file: File, path: PathBuf, root: &Path) -> Self {
        let replay = Replay { root: root.to_owned(), synced: 0, unsynced: Vec::new(), sent: Some(0) };
        Self { file, path, replay: Some(replay) }
    }

    pub(super) fn renamed_to(&mut self, path: PathBuf) {
        self.path = path;
    }

    /// A write that fails gives back the space that it took.
    pub(super) fn append(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Some(replay) = &mut self.replay else {
            let written = self.file.write_all_at(bytes, offset);
            if written.is_err() {
                self.file.set_len(offset).tolerate(format_args!("cutting back {:?}", self.path));
            }
            return written;
        };
        let kept = offset.checked_sub(replay.synced).filter(|&kept| kept <= replay.unsynced.len() as u64);
        let kept = kept.ok_or_else(|| io::Error::other("the write is not at the end of the file"))? as usize;
        replay.unsynced.truncate(kept);
        replay.unsynced.extend_from_slice(bytes);
        replay.sent = replay.sent.map(|sent| sent.min(kept));
        let goal = if replay.unsynced.len() >= UNSYNCED_MAX { Goal::Synced } else { Goal::Sent };
        replay.reach(goal, &mut self.file, &self.path)
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        let written_len;
        let named_len;
        if let Some(replay) = &mut self.replay {
            replay.reach(Goal::Synced, &mut self.file, &self.path)?;
            written_len = replay.synced;
            named_len = reconnect::retry(|| self.path.metadata())?.len();
        } else {
            self.file.sync_data()?;
            written_len = self.file.metadata()?.len();
            named_len = self.path.metadata()?.len();
        }
        // Bytes in a file that someone has deleted are not durable, whatever the sync says.
        if named_len == 0 && written_len > 0 {
            return Err(io::Error::other("the file was replaced while it was being written"));
        }
        Ok(())
    }
}

impl Replay {
    fn reach(&mut self, goal: Goal, file: &mut File, path: &Path) -> io::Result<()> {
        let outcome = reconnect::retry(|| {
            self.attempt(goal, file, path).map_err(|error| remote::full_if_reported(&self.root, error))
        });
        let Err(error) = outcome else { return Ok(()) };
        let cut_back = File::options().write(true).open(path).and_then(|file| file.set_len(self.synced));
        match cut_back.tolerate(format_args!("cutting back {path:?}")) {
            Some(()) => Err(remote::full_if_shown(&self.root, error)),
            None => Err(error),
        }
    }

    fn attempt(&mut self, goal: Goal, file: &mut File, path: &Path) -> io::Result<()> {
        let sent = match self.sent.take() {
            Some(sent) => sent,
            None => {
                // Never created here: if the file is gone, so are its synced bytes.
                *file = File::options().write(true).open(path)?;
                if file.metadata()?.len() < self.synced {
                    return Err(io::Error::other("the file was cut short while it was being written"));
                }
                0
            }
        };
        file.write_all_at(&self.unsynced[sent..], self.synced + sent as u64)?;
        if goal == Goal::Synced {
            // Not `sync_data`, since here this is also what makes the name durable.
            file.sync_all()?;
            self.synced += self.unsynced.len() as u64;
            self.unsynced = Vec::new();
        }
        self.sent = Some(self.unsynced.len());
        Ok(())
    }
}
