//! Finding the names of inodes. An inode does not record them, so this takes scans of all entries.

use super::keys::EntryKey;
use super::names::Entry;
use super::records::Ino;
use super::store::{Catalog, PAGE, until};
use crate::base::error::Result;
use crate::base::text::printable;
use std::collections::{BTreeMap, BTreeSet};

/// The entries that are looked at under one hold of the lock.
const ENTRIES_PER_PAGE: usize = 16 * PAGE;

impl Catalog {
    /// Every entry that leads to one of `inodes`.
    pub(crate) fn entries_of(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<Entry>> {
        let mut found = Vec::new();
        let mut next = EntryKey { directory: Ino(0), position: 0 };
        let mut seen = ENTRIES_PER_PAGE;
        while seen == ENTRIES_PER_PAGE && !inodes.is_empty() {
            seen = 0;
            self.read().scan_all_entries(next, |entry| {
                seen += 1;
                next = EntryKey { directory: entry.directory, position: entry.position + 1 };
                if inodes.contains(&entry.link.ino) {
                    found.push(entry);
                }
                Ok(until(seen == ENTRIES_PER_PAGE))
            })?;
        }
        Ok(found)
    }

    /// Every path of each inode, as printable text. Each level up costs a scan.
    pub(crate) fn paths_of(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
        let mut names = BTreeMap::<Ino, Vec<Entry>>::new();
        let mut wanted = inodes.clone();
        while !wanted.is_empty() {
            let mut parents = BTreeSet::new();
            for entry in self.entries_of(&wanted)? {
                parents.insert(entry.directory);
                names.entry(entry.link.ino).or_default().push(entry);
            }
            wanted = parents.into_iter().filter(|parent| *parent != Ino::ROOT && !names.contains_key(parent)).collect();
        }
        let path = |entry: &Entry| {
            let chain = std::iter::successors(Some(entry), |entry| names.get(&entry.directory)?.first());
            chain.take(names.len()).fold(String::new(), |below, entry| format!("/{}{below}", printable(&entry.name)))
        };
        let mut paths: Vec<_> = inodes.iter().filter_map(|ino| names.get(ino)).flatten().map(path).collect();
        paths.sort();
        Ok(paths)
    }
}
