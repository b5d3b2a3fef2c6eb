//! Checksummed units: how shards and metadata runs are laid out in their files.
//!
//! Each 4 KiB of payload is followed by its checksum, so one read fetches a range with its proof.
//! The checksum is tied to where the unit belongs, so misplaced and stale bytes fail it.

use super::{Disk, reconnect};
use siphasher::sip::SipHasher13;
use std::io::{self, ErrorKind};
use std::ops::{Deref, Range};

pub(crate) const UNIT: usize = 4096;
pub(crate) const STORED_UNIT: usize = UNIT + 8;

/// The identity of one stream of units: its pool, its file and its role in that file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Salt(u64);

impl Salt {
    pub(crate) fn new(pool: &[u8; 16], file: u64, role: u64) -> Self {
        let words = [file.to_le_bytes(), role.to_le_bytes()];
        Self(SipHasher13::new_with_key(pool).hash(words.as_flattened()))
    }

    pub(crate) fn checksum(self, position: u64, payload: &[u8]) -> [u8; 8] {
        let place = self.0.wrapping_add(position).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (crc_fast::crc64_nvme(payload) ^ place).to_le_bytes()
    }

    /// Fills in the checksum of a stored unit whose payload is in place.
    pub(crate) fn seal(self, index: u64, stored: &mut [u8]) {
        let (payload, sum) = stored.split_at_mut(UNIT);
        sum.copy_from_slice(&self.checksum(index, payload));
    }

    /// The stored form of `payload`, padded with zeros to whole units, from unit `first` on.
    pub(crate) fn frame(self, first: u64, payload: &[u8]) -> Vec<u8> {
        let mut stored = vec![0; payload.len().div_ceil(UNIT) * STORED_UNIT];
        for ((unit, bytes), index) in stored.chunks_mut(STORED_UNIT).zip(payload.chunks(UNIT)).zip(first..) {
            unit[..bytes.len()].copy_from_slice(bytes);
            self.seal(index, unit);
        }
        stored
    }

    fn holds(self, index: u64, stored: &[u8]) -> bool {
        stored[UNIT..] == self.checksum(index, &stored[..UNIT])
    }
}

/// Payload whose checksums held. Only this module makes one.
#[derive(Debug)]
pub(crate) struct Verified(Vec<u8>);

impl Deref for Verified {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Verified> for Vec<u8> {
    fn from(verified: Verified) -> Self {
        verified.0
    }
}

/// A range of units in one file.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub name: String,
    pub salt: Salt,
    /// How many units of other streams come before this stream in the file.
    pub base: u64,
    pub units: Range<u64>,
}

impl Span {
    pub(crate) fn stored_len(&self) -> usize {
        (self.units.end - self.units.start) as usize * STORED_UNIT
    }

    fn offset(&self) -> u64 {
        (self.base + self.units.start) * STORED_UNIT as u64
    }

    pub(crate) fn read(&self, disk: &dyn Disk) -> io::Result<Verified> {
        reconnect::reread(disk, &self.name, || self.read_once(disk))
    }

    fn read_once(&self, disk: &dyn Disk) -> io::Result<Verified> {
        let mut stored = vec![0; self.stored_len()];
        if disk.read(&self.name, self.offset(), &mut stored)? < stored.len() {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{} is cut short", self.name)));
        }
        self.verify(stored)
            .ok_or_else(|| io::Error::new(ErrorKind::InvalidData, format!("{} fails its checksum", self.name)))
    }

    /// Nothing if the read might block or anything is wrong; the queued path then finds out what.
    pub(crate) fn read_at_once(&self, disk: &dyn Disk) -> Option<Verified> {
        let mut stored = vec![0; self.stored_len()];
        if !disk.read_at_once(&self.name, self.offset(), &mut stored) {
            return None;
        }
        self.verify(stored)
    }

    pub(crate) fn verify(&self, mut stored: Vec<u8>) -> Option<Verified> {
        for (count, index) in self.units.clone().enumerate() {
            let start = count * STORED_UNIT;
            if !self.salt.holds(index, stored.get(start..start + STORED_UNIT)?) {
                return None;
            }
            stored.copy_within(start..start + UNIT, count * UNIT);
        }
        stored.truncate(self.stored_len() / STORED_UNIT * UNIT);
        Some(Verified(stored))
    }
}

/// The units that cover a range of payload bytes.
pub(crate) fn units_covering(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / UNIT as u64..bytes.end.div_ceil(UNIT as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_verify_only_whole_and_in_their_own_place() {
        let salt = Salt::new(&[1; 16], 2, 3);
        let payload: Vec<u8> = (0..2 * UNIT).map(|at| (at % 251) as u8).collect();
        let stored = salt.frame(5, &payload);
        let verify = |salt, first: u64, stored: &[u8]| {
            Span { name: String::new(), salt, base: 0, units: first..first + 2 }.verify(stored.to_vec()).map(Vec::from)
        };
        assert_eq!(verify(salt, 5, &stored), Some(payload));
        assert_eq!(verify(salt, 6, &stored), None);
        for other in [Salt::new(&[9; 16], 2, 3), Salt::new(&[1; 16], 9, 3), Salt::new(&[1; 16], 2, 9)] {
            assert_eq!(verify(other, 5, &stored), None);
        }
        assert_eq!(verify(salt, 5, &vec![0; stored.len()]), None);
        assert_eq!(verify(salt, 5, &stored[1..]), None);
        for at in (0..stored.len()).step_by(97) {
            let mut flipped = stored.clone();
            flipped[at] ^= 1;
            assert_eq!(verify(salt, 5, &flipped), None);
        }
    }
}
