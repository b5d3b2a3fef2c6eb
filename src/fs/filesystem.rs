//! The parts of this layer, put together, and the few calls that belong to none of them.

use super::allocate::Allocator;
use super::attributes::Attributes;
use super::listing::Lister;
use super::namespace::Names;
use super::operations::Operations;
use super::read::FileReader;
use super::readahead::ReadAhead;
use super::write::FileWriter;
use super::writeback::WritebackLog;
use super::xattr::Xattrs;
use crate::base::error::Result;
use crate::catalog::{Catalog, Ino};
use crate::pool::Pool;
use crate::reclaim::{Admission, Reclaim, Remover};
use crate::storage::{Accounts, OpenInodes, Storage, Usage};
use std::sync::Arc;

pub(crate) struct Fs {
    pub names: Names,
    pub lister: Lister,
    pub attributes: Arc<Attributes>,
    pub xattrs: Xattrs,
    pub reader: FileReader,
    pub writer: FileWriter,
    pub allocator: Allocator,
    catalog: Arc<Catalog>,
    accounts: Arc<Accounts>,
    open_inodes: Arc<OpenInodes>,
    remover: Arc<Remover>,
    admission: Arc<Admission>,
    read_ahead: Arc<ReadAhead>,
}

/// Whether the kernel may change a file through a mapping, as it may if it is open to read and write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mapping {
    Possible,
    Impossible,
}

impl Fs {
    pub(crate) fn new(
        pool: &Pool,
        storage: &Storage,
        reclaim: &Reclaim,
        read_ahead: &Arc<ReadAhead>,
        failed_writebacks: &Arc<WritebackLog>,
    ) -> Self {
        let operations = Arc::new(Operations::new(storage, reclaim));
        let attributes = Arc::new(Attributes::new(storage, &operations));
        Self {
            names: Names::new(storage, &operations),
            lister: Lister::new(storage),
            xattrs: Xattrs::new(storage, &operations),
            reader: FileReader::new(pool, storage, read_ahead, &attributes),
            writer: FileWriter::new(storage, reclaim, failed_writebacks),
            allocator: Allocator::new(storage, reclaim, &operations),
            attributes,
            catalog: Arc::clone(&storage.catalog),
            accounts: Arc::clone(&storage.accounts),
            open_inodes: Arc::clone(&storage.open_inodes),
            remover: Arc::clone(&reclaim.remover),
            admission: Arc::clone(&reclaim.admission),
            read_ahead: Arc::clone(read_ahead),
        }
    }

    /// When this returns, all that was done before it survives a power cut.
    pub(crate) fn sync(&self) -> Result<()> {
        self.admission.sync()
    }

    pub(crate) fn usage(&self) -> Result<Usage> {
        self.accounts.usage(&*self.catalog.view()?)
    }

    /// Takes back some of the lookups that were counted for an inode.
    pub(crate) fn forget(&self, ino: Ino, count: u64) {
        self.remover.forget(ino, count);
    }

    /// Returns the handle that reads pass, so that a sequential reader can be recognised. Its lowest
    /// bit says whether the file may be mapped.
    pub(crate) fn open_file(&self, ino: Ino, mapping: Mapping) -> u64 {
        if mapping == Mapping::Possible {
            self.open_inodes.open_mappable(ino);
        }
        self.read_ahead.new_handle() << 1 | u64::from(mapping == Mapping::Possible)
    }

    pub(crate) fn close_file(&self, ino: Ino, handle: u64) {
        self.read_ahead.end(handle);
        if handle & 1 == 1 {
            self.open_inodes.close_mappable(ino);
        }
    }

    /// Whether the kernel may hold changes to the file that it has not sent yet.
    pub(crate) fn may_be_mapped(&self, ino: Ino) -> bool {
        self.open_inodes.may_be_mapped(ino)
    }
}
