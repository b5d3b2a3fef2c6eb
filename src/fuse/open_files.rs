//! What the kernel is doing with each file that it has open.

use crate::fs::Ino;
use parking_lot::Mutex;
use std::collections::HashMap;
use std::ops::Range;

/// The largest page that a kernel may have. A write of one byte caches the page around it.
const PAGE_MAX: u64 = 64 << 10;

#[derive(Default)]
pub(super) struct OpenFiles(Mutex<HashMap<Ino, OpenFile>>);

#[derive(Default)]
struct OpenFile {
    handles: u32,
    writers: u32,
    /// Spans all that has entered the page cache since the file was opened.
    cached: Option<Range<u64>>,
}

fn is_for_writing(open_flags: i32) -> bool {
    open_flags & libc::O_ACCMODE != libc::O_RDONLY
}

impl OpenFiles {
    pub(super) fn open(&self, ino: Ino, open_flags: i32) {
        let mut files = self.0.lock();
        let file = files.entry(ino).or_default();
        file.handles += 1;
        file.writers += u32::from(is_for_writing(open_flags));
    }

    pub(super) fn close(&self, ino: Ino, open_flags: i32) {
        let mut files = self.0.lock();
        let Some(file) = files.get_mut(&ino) else { return };
        file.handles -= 1;
        file.writers = file.writers.saturating_sub(is_for_writing(open_flags).into());
        if file.handles == 0 {
            files.remove(&ino);
        }
    }

    pub(super) fn has_writer(&self, ino: Ino) -> bool {
        self.0.lock().get(&ino).is_some_and(|file| file.writers > 0)
    }

    /// Call it before the range is read or written, so that no direct write can slip in between.
    pub(super) fn note_cached(&self, ino: Ino, range: Range<u64>) {
        let mut files = self.0.lock();
        let Some(file) = files.get_mut(&ino) else { return };
        let (start, end) = (range.start - range.start % PAGE_MAX, range.end.next_multiple_of(PAGE_MAX));
        file.cached = Some(match &file.cached {
            Some(cached) => cached.start.min(start)..cached.end.max(end),
            None => start..end,
        });
    }

    pub(super) fn may_be_cached(&self, ino: Ino, range: &Range<u64>) -> bool {
        let files = self.0.lock();
        let cached = files.get(&ino).and_then(|file| file.cached.as_ref());
        cached.is_some_and(|cached| cached.start < range.end && range.start < cached.end)
    }
}
