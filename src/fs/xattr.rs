//! Extended attributes.

use super::acl::{self, Acl};
use super::schema::{Ino, Inode, NAME_MAX, Named, Table, Time};
use super::space::Need;
use super::{Fs, State, fail};
use crate::base::error::Result;
use serde_bytes::{ByteBuf, Bytes};

/// The kernel's own limits on one value, and on the list of a file's names.
const VALUE_MAX: usize = 64 << 10;
const NAMES_MAX: u32 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Any,
    Create,
    Replace,
}

impl State {
    pub(super) fn xattr(&self, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
        if inode.xattr_names == 0 {
            return Ok(None);
        }
        Ok(self.find::<ByteBuf>(Table::Xattr, ino, name)?.value.map(ByteBuf::into_vec))
    }

    /// Sets or removes one. The caller stores the inode.
    pub(super) fn store_xattr(&mut self, ino: Ino, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let spot = self.find::<ByteBuf>(Table::Xattr, ino, name)?;
        let listed = |present: bool| if present { name.len() as u32 + 1 } else { 0 };
        inode.xattr_names = (inode.xattr_names + listed(value.is_some())).saturating_sub(listed(spot.value.is_some()));
        self.tree.note_garbage(spot.value.as_ref().map_or(0, |old| name.len() + old.len()));
        match value {
            _ if inode.xattr_names > NAMES_MAX => return fail(libc::ENOSPC),
            Some(value) => self.tree.put(spot.key, &Named { name: name.to_vec(), value: Bytes::new(value) }),
            None if spot.value.is_some() => self.tree.delete(spot.key),
            None => {}
        }
        Ok(())
    }
}

fn check_name(name: &[u8]) -> Result<()> {
    let suffix = ["user.", "trusted.", "security."].iter().find_map(|space| name.strip_prefix(space.as_bytes()));
    match suffix {
        _ if name.len() > NAME_MAX => fail(libc::ERANGE),
        Some([]) => fail(libc::EINVAL),
        None if name != acl::ACCESS && name != acl::DEFAULT => fail(libc::EOPNOTSUPP),
        _ => Ok(()),
    }
}

impl Fs {
    pub(crate) fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let state = self.view()?;
        state.xattr(ino, &state.inode(ino)?, name)?.map_or_else(|| fail(libc::ENODATA), Ok)
    }

    pub(crate) fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let records = self.view()?.tree.list::<Named<()>>(Table::Xattr.under(ino.0), usize::MAX)?;
        Ok(records.into_iter().map(|(_, record)| record.name).collect())
    }

    /// Sets an attribute, or removes it. Setting an ACL clears set-group-id unless the caller
    /// `keeps_set_gid` on the file.
    pub(crate) fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        keeps_set_gid: impl Fn(&Inode) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        if value.is_some_and(|value| value.len() > VALUE_MAX) {
            return fail(libc::E2BIG);
        }
        let is_acl = name.starts_with(b"system.");
        let acl = value.filter(|_| is_acl).map(|value| Acl::parse(value.to_vec())).transpose()?;
        let need = value.map_or(Need::Nothing, |value| Need::Records((name.len() + value.len()) as u64));
        self.operate(need, |state| {
            let mut inode = state.inode(ino)?;
            match (state.xattr(ino, &inode, name)?.is_some(), mode) {
                (true, XattrMode::Create) => return fail(libc::EEXIST),
                (false, XattrMode::Replace) if !is_acl => return fail(libc::ENODATA),
                _ => {}
            }
            let mut value = value;
            if let Some(acl) = acl.as_ref().filter(|_| name == acl::ACCESS) {
                inode.mode = inode.mode & !0o777 | acl.mode();
                if inode.mode & libc::S_ISGID != 0 && !keeps_set_gid(&inode) {
                    inode.mode &= !libc::S_ISGID;
                }
                value = acl.beyond_mode();
            }
            state.store_xattr(ino, &mut inode, name, value)?;
            inode.ctime = Time::now();
            state.tree.put(ino.key(), &inode);
            Ok(())
        })
    }
}
