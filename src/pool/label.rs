//! The bytes and names of a disk's label.

use super::membership::{DiskId, Membership, PoolId};
use crate::base::error::{Tolerate, encode};
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT_VERSION: u32 = 1;
/// The copy that is written first, before an epoch's metadata.
pub(crate) const PROPOSED: &str = "label.0";
/// The copy that is written last, and puts the epoch in force.
pub(crate) const CONFIRMED: &str = "label.1";
pub(crate) const BYTES_MAX: u64 = 32 << 20;
const MARKER_PREFIX: &str = "label.id-";
const MAGIC: &[u8; 8] = b"BATCHFS\0";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    pub membership: Membership,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Damaged,
    /// Sound, but written by a later release.
    Newer {
        version: u32,
        features: u64,
    },
}

/// Follows `bytes` with their checksum.
pub(super) fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc_fast::crc64_nvme(&bytes).to_le_bytes());
    bytes
}

pub(super) fn unsealed(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (crc_fast::crc64_nvme(body).to_le_bytes() == *sum).then_some(body)
}

impl Label {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        sealed([&MAGIC[..], &FORMAT_VERSION.to_le_bytes(), &0u64.to_le_bytes(), &encode(self)].concat())
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        Self::from_body(unsealed(bytes).ok_or(Unreadable::Damaged)?)
    }

    pub(crate) fn from_body(body: &[u8]) -> Result<Self, Unreadable> {
        let header = || {
            let (version, rest) = body.strip_prefix(MAGIC)?.split_first_chunk()?;
            let (features, rest) = rest.split_first_chunk()?;
            Some((u32::from_le_bytes(*version), u64::from_le_bytes(*features), rest))
        };
        match header().ok_or(Unreadable::Damaged)? {
            (FORMAT_VERSION, 0, rest) => {
                postcard::from_bytes(rest).tolerate("decoding a label").ok_or(Unreadable::Damaged)
            }
            (0, ..) => Err(Unreadable::Damaged),
            (version, features, _) => Err(Unreadable::Newer { version, features }),
        }
    }
}

/// The name of an empty file that says whose directory this is. One `stat` checks it before each
/// write, and it survives damage to the contents of every file.
pub(crate) fn marker(pool: PoolId, disk: DiskId) -> String {
    format!("{MARKER_PREFIX}{pool}-{disk}")
}

pub(crate) fn parse_marker(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix(MARKER_PREFIX)?.split_once('-')?;
    let identity = (PoolId(u128::from_str_radix(pool, 16).ok()?.to_be_bytes()), DiskId(disk.parse().ok()?));
    (marker(identity.0, identity.1) == name).then_some(identity)
}
