//! Extended attributes.

use super::acl::{self, Acl};
use super::operations::Operations;
use crate::base::error::{Result, fail};
use crate::catalog::{Catalog, Ino, Inode, NAME_MAX, Time};
use crate::storage::{Need, Storage};
use std::sync::Arc;

/// The kernel's own limit on one value.
const VALUE_MAX: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Any,
    Create,
    Replace,
}

pub(crate) struct Xattrs {
    catalog: Arc<Catalog>,
    operations: Arc<Operations>,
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

impl Xattrs {
    pub(super) fn new(storage: &Storage, operations: &Arc<Operations>) -> Self {
        Self { catalog: Arc::clone(&storage.catalog), operations: Arc::clone(operations) }
    }

    pub(crate) fn get(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let view = self.catalog.view()?;
        view.xattr(ino, &view.inode(ino)?, name)?.map_or_else(|| fail(libc::ENODATA), Ok)
    }

    pub(crate) fn names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.catalog.view()?.xattr_names(ino)
    }

    /// Sets an attribute, or removes it. Setting an ACL clears set-group-id unless the caller
    /// `keeps_set_gid` on the file.
    pub(crate) fn set(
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
        self.operations.run(need, |transaction| {
            let mut inode = transaction.inode(ino)?;
            match (transaction.xattr(ino, &inode, name)?.is_some(), mode) {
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
            transaction.store_xattr(ino, &mut inode, name, value)?;
            inode.ctime = Time::now();
            transaction.put_inode(ino, &inode);
            Ok(())
        })
    }
}
