//! Large buffers for segments and their shards.

use crate::base::error::{Result, Tolerate};
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

const SPARE_BYTES_MAX: usize = 160 << 20;
const HUGE_PAGE: usize = 2 << 20;

/// Buffers kept for reuse, since faulting in fresh pages costs more than encoding into them.
#[derive(Default)]
pub(crate) struct Spares(Mutex<Vec<MmapMut>>);

/// Anonymous, page-aligned memory, whose first contents are arbitrary.
pub(crate) struct Buffer {
    map: Option<MmapMut>,
    len: usize,
    home: Arc<Spares>,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.map.as_ref().map_or(&[], |map| &map[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.map.as_mut().map_or(&mut [], |map| &mut map[..self.len])
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = self.home.0.lock();
        if spares.iter().map(|map| map.len()).sum::<usize>() + self.len <= SPARE_BYTES_MAX {
            spares.extend(self.map.take());
        }
    }
}

impl Spares {
    pub(crate) fn buffer(self: &Arc<Self>, len: usize) -> Result<Buffer> {
        let mut spares = self.0.lock();
        let fitting = spares.iter().rposition(|map| (len..=len * 2).contains(&map.len()));
        let spare = fitting.map(|index| spares.remove(index));
        drop(spares);
        let map = match spare {
            Some(map) => map,
            None if len < HUGE_PAGE => MmapMut::map_anon(len.max(1))?,
            None => {
                let map = MmapMut::map_anon(len.next_multiple_of(HUGE_PAGE))?;
                map.advise(Advice::HugePage).tolerate("asking for huge pages");
                map
            }
        };
        Ok(Buffer { map: Some(map), len, home: Arc::clone(self) })
    }

    pub(crate) fn free(&self) {
        self.0.lock().clear();
    }
}
