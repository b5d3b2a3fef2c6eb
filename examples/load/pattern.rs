//! File contents that can be checked at any offset, far faster than a filesystem can supply them.
//!
//! Each page starts with its own identity, and the rest follows from that. So a page from the wrong
//! place or the wrong file fails, and a page can be recognised in a raw disk image.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::Path;

pub const PAGE_BYTES: usize = 4096;
/// The low bits of an identity count pages, and the rest tell files apart.
const PAGE_BITS: u32 = 32;
const ODD: u64 = 0x9E37_79B9_7F4A_7C15;

/// The contents of one file.
#[derive(Clone, Copy)]
pub struct Pattern(u64);

impl Pattern {
    /// Not zero, so that a hole never passes for data.
    pub const LARGE_FILE: Self = Self(1);

    pub fn small_file(number: u64) -> Self {
        Self(Self::LARGE_FILE.0 + 1 + number)
    }

    /// `offset` is a multiple of the page size, and the length a multiple of 8.
    pub fn fill(self, offset: u64, bytes: &mut [u8]) {
        for (identity, page) in (self.identity(offset)..).zip(bytes.chunks_mut(PAGE_BYTES)) {
            for (slot, word) in page.as_chunks_mut().0.iter_mut().zip(words(identity)) {
                *slot = word.to_le_bytes();
            }
        }
    }

    pub fn check(self, path: &Path, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut pages = (self.identity(offset)..).zip(bytes.chunks(PAGE_BYTES));
        match pages.position(|(identity, page)| !matches(identity, page)) {
            None => Ok(()),
            Some(page) => {
                let start = offset + (page * PAGE_BYTES) as u64;
                Err(crate::failure(path, format!("wrong bytes in the page at offset {start}")))
            }
        }
    }

    fn identity(self, offset: u64) -> u64 {
        (self.0 << PAGE_BITS) + offset / PAGE_BYTES as u64
    }
}

fn words(identity: u64) -> impl Iterator<Item = u64> {
    let mixed = identity.wrapping_mul(ODD);
    let step = (mixed ^ (mixed >> 29)).wrapping_mul(ODD) | 1;
    (0..).map(move |index| identity.wrapping_add(step.wrapping_mul(index)))
}

fn matches(identity: u64, page: &[u8]) -> bool {
    // Without an early exit the compiler can use vector instructions.
    let pairs = page.as_chunks().0.iter().zip(words(identity));
    pairs.fold(0, |wrong, (found, word)| wrong | (u64::from_le_bytes(*found) ^ word)) == 0
}

/// Prints the ranges of the large file that `image` holds verbatim.
pub fn find(image: &Path) -> io::Result<()> {
    let mut image = BufReader::with_capacity(1 << 20, File::open(image)?);
    let mut page = [0; PAGE_BYTES];
    let mut numbers = Vec::new();
    loop {
        match image.read_exact(&mut page) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
            outcome => outcome?,
        }
        let identity = u64::from_le_bytes(page.as_chunks().0[0]);
        if identity >> PAGE_BITS == Pattern::LARGE_FILE.0 && matches(identity, &page) {
            numbers.push((identity - Pattern::LARGE_FILE.identity(0)) as usize);
        }
    }
    numbers.sort_unstable();
    numbers.dedup();
    let mut out = io::stdout().lock();
    numbers
        .chunk_by(|page, next| page + 1 == *next)
        .try_for_each(|run| writeln!(out, "{} {}", run[0] * PAGE_BYTES, run.len() * PAGE_BYTES))
}
