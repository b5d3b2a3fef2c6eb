//! POSIX ACLs. The kernel enforces them; what is left is to keep them in step with the mode, and to
//! hand defaults down. They are stored as the kernel's xattr: a version, then 8 bytes an entry.

use crate::base::error::{Result, fail};
use crate::catalog::{Ino, Inode, Transaction};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

pub(crate) struct Acl {
    pub(super) bytes: Vec<u8>,
    /// Where the permissions that mirror the mode's owner, group and other bits are.
    classes: [usize; 3],
}

impl Acl {
    pub(crate) fn parse(bytes: Vec<u8>) -> Result<Self> {
        let classes = || {
            let entries = bytes.strip_prefix(&2u32.to_le_bytes()).filter(|entries| entries.len().is_multiple_of(8))?;
            let find = |tag| entries.chunks(8).position(|entry| entry[..2] == [tag, 0]).map(|index| 4 + index * 8 + 2);
            Some([find(OWNER)?, find(MASK).or_else(|| find(GROUP))?, find(OTHERS)?])
        };
        classes().map_or_else(|| fail(libc::EINVAL), |classes| Ok(Self { bytes, classes }))
    }

    pub(super) fn mode(&self) -> u32 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// The bytes to store, unless the mode says it all.
    pub(super) fn beyond_mode(&self) -> Option<&[u8]> {
        (self.bytes.len() > 4 + 3 * 8).then_some(&self.bytes)
    }
}

/// Gives a new inode what follows from its directory's default ACL, whose bytes are `default`.
pub(super) fn inherit(transaction: &mut Transaction<'_>, default: Vec<u8>, ino: Ino, inode: &mut Inode) -> Result<()> {
    if inode.is_directory() {
        transaction.store_xattr(ino, inode, DEFAULT, Some(&default))?;
    }
    let mut acl = Acl::parse(default)?;
    inode.mode &= !0o777 | acl.mode();
    acl.set_mode(inode.mode);
    transaction.store_xattr(ino, inode, ACCESS, acl.beyond_mode())
}

/// Brings an inode's ACL, if it has one, in step with its mode.
pub(super) fn follow_mode(transaction: &mut Transaction<'_>, ino: Ino, inode: &mut Inode) -> Result<()> {
    let Some(stored) = transaction.xattr(ino, inode, ACCESS)? else { return Ok(()) };
    let mut acl = Acl::parse(stored)?;
    acl.set_mode(inode.mode);
    transaction.store_xattr(ino, inode, ACCESS, acl.beyond_mode())
}
