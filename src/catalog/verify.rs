//! Checking that the records agree with each other.

use super::extents::Extent;
use super::keys::{EntryKey, ExtentKey, InodeKey, ReservationKey, TableKey, UsageKey};
use super::records::{Counters, Ino, Inode, Link};
use super::store::{Flow, View};
use crate::base::error::Result;
use crate::base::text::printable;
use crate::pool::SegmentId;

impl View {
    /// Tells `complain` of each contradiction, and returns the number of inodes. `buffered_len`
    /// gives the length of a segment that is still in memory.
    pub(crate) fn verify(
        &self,
        buffered_len: impl Fn(SegmentId) -> Option<u64>,
        complain: &mut impl FnMut(String),
    ) -> Result<u64> {
        let inodes = self.verify_names(complain)?;
        let live_bytes = self.verify_extents(buffered_len, complain)?;
        self.verify_reservations(complain)?;
        let counters = self.counters()?;
        if counters != (Counters { inodes, live_bytes, ..counters }) {
            complain("the totals of inodes and bytes are out of step".into());
        }
        Ok(inodes)
    }

    fn each<K: TableKey>(&self, mut visit: impl FnMut(K, K::Value) -> Result<()>) -> Result<()> {
        self.scan(K::all(), |key, value| visit(key, value).map(Flow::Continue))
    }

    /// Every name leads to an inode of its type, and every inode has as many names as it says.
    fn verify_names(&self, complain: &mut impl FnMut(String)) -> Result<u64> {
        // A name adds its inode's fingerprint and a link takes it away, so no table of counts is needed.
        let fingerprint = |ino: Ino| siphasher::sip::SipHasher13::new().hash(&ino.0.to_le_bytes());
        let mut balance = fingerprint(Ino::ROOT);
        self.each(|EntryKey { directory, position }, entry| {
            let link = entry.value;
            balance = balance.wrapping_add(fingerprint(link.ino));
            let agrees = |inode: Inode| {
                Link::to(link.ino, &inode) == link && (!inode.is_directory() || inode.parent == directory.0)
            };
            if !self.find_inode(link.ino)?.is_some_and(agrees)
                || self.entry(directory, &entry.name)?.position() != position
                || self.directory(directory).is_err()
            {
                let name = printable(&entry.name);
                complain(format!("the entry {name} of directory {} does not match its inode", directory.0));
            }
            Ok(())
        })?;
        let mut inodes = 0;
        self.each(|InodeKey { ino }, inode| {
            inodes += 1;
            let names = if inode.is_directory() { inode.links.min(1) } else { inode.links };
            balance = balance.wrapping_sub(fingerprint(ino).wrapping_mul(names.into()));
            if (inode.links == 0) != self.is_orphan(ino)? {
                complain(format!("inode {} and the list of orphans disagree", ino.0));
            }
            let agrees =
                if inode.is_directory() { self.entries_agree(ino, &inode)? } else { self.extents_agree(ino, &inode)? };
            if !agrees {
                complain(format!("the size or link count of inode {} does not match its contents", ino.0));
            }
            Ok(())
        })?;
        if balance != 0 {
            complain("the link counts do not match the names".into());
        }
        Ok(inodes)
    }

    fn entries_agree(&self, ino: Ino, inode: &Inode) -> Result<bool> {
        let (mut entries, mut links) = (0, 2);
        self.scan_entries(ino, 0, |entry| {
            entries += 1;
            links += u32::from(entry.link.is_directory());
            Ok(Flow::Continue(()))
        })?;
        Ok(entries == inode.size && (inode.links == links || (inode.links, entries) == (0, 0)))
    }

    fn extents_agree(&self, ino: Ino, inode: &Inode) -> Result<bool> {
        let trimmed = self.trim_of(ino)?.unwrap_or(0..0);
        let (mut stored, mut end, mut sound) = (0, 0, true);
        self.scan_extents(ino, &(0..u64::MAX), |extent| {
            let is_being_cut = trimmed.end == u64::MAX && extent.start.max(inode.size) >= trimmed.start;
            sound &= extent.start >= end && (extent.end() <= inode.size || is_being_cut);
            (stored, end) = (stored + extent.len, extent.end());
            Flow::Continue(())
        })?;
        Ok(sound && stored == inode.stored)
    }

    /// Every extent lies in a segment that lists it. Returns the live bytes.
    fn verify_extents(
        &self,
        buffered_len: impl Fn(SegmentId) -> Option<u64>,
        complain: &mut impl FnMut(String),
    ) -> Result<u64> {
        let mut mapped = 0;
        self.each(|key: ExtentKey, record| {
            let extent = Extent::parse(key, record)?;
            mapped += extent.len;
            let len = self.segment(extent.segment)?.map(|segment| segment.record.len).or(buffered_len(extent.segment));
            if len < Some(extent.in_segment().end)
                || self.get(extent.owner_key())?.is_none()
                || self.inode(extent.ino).is_err()
            {
                complain(format!("an extent of inode {} does not match segment {:x}", key.ino.0, extent.segment.0));
            }
            Ok(())
        })?;
        let mut used = 0;
        self.each(|UsageKey { segment }, bytes| {
            used += bytes;
            if self.owners(segment)?.iter().map(|extent| extent.len).sum::<u64>() != bytes {
                complain(format!("the usage of segment {:x} does not match its extents", segment.0));
            }
            Ok(())
        })?;
        if used != mapped {
            complain(format!("extents map {mapped} bytes and segments count {used}"));
        }
        Ok(used)
    }

    /// Reservations are holes of files that exist, and add up to their sums.
    fn verify_reservations(&self, complain: &mut impl FnMut(String)) -> Result<()> {
        let (mut said, mut total) = (0, 0);
        self.each(|ReservationKey { ino, end }, number| {
            let sound = if end == 0 {
                said += number;
                let ranges = self.reservations(ino, &(0..u64::MAX), usize::MAX)?;
                self.inode(ino).is_ok() && ranges.iter().map(|range| range.end - range.start).sum::<u64>() == number
            } else {
                total += end.saturating_sub(number);
                number < end && self.extents(ino, &(number..end), 1)?.is_empty()
            };
            if !sound {
                complain(format!("the reservations of inode {} do not match its contents", ino.0));
            }
            Ok(())
        })?;
        if said != total || total != self.reserved_bytes()? {
            complain("the total of reservations is out of step".into());
        }
        Ok(())
    }
}
