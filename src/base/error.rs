//! The one error type below the command line: a kind for code to act on, and a cause for people.

use std::borrow::Cow;
use std::{fmt, io};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The ordinary answer of a POSIX call, such as "no such file". It is no fault of the pool.
    Posix(i32),
    /// Stored bytes could not be read or written, or make no sense.
    Io,
    NoSpace,
    /// The pool takes no changes at present.
    ReadOnly,
    /// The user asked for something that cannot be done.
    Refused,
    /// Another process has the pool or the mountpoint.
    Busy,
    PermissionDenied,
    /// A path that was given leads nowhere.
    NotFound,
    /// The directories that were given hold no pool, or not yet.
    NoPool,
    /// A mount's daemon is dead.
    DaemonGone,
    /// This thread may not wait for a disk. See [`super::waiting`].
    WouldWait,
}

impl Kind {
    pub(crate) fn of_io(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            io::ErrorKind::PermissionDenied => Self::PermissionDenied,
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Self::NotFound,
            io::ErrorKind::ResourceBusy => Self::Busy,
            _ => Self::Io,
        }
    }

    /// What a program that uses the mount is told.
    pub(crate) fn errno(self) -> i32 {
        match self {
            Self::Posix(errno) => errno,
            Self::NoSpace => libc::ENOSPC,
            Self::ReadOnly => libc::EROFS,
            Self::Refused => libc::EINVAL,
            // The rest are about the disks or the daemon, and would mislead if passed on as they are.
            _ => libc::EIO,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Error {
    kind: Kind,
    /// Empty where the kind says it all, as for a name that does not exist.
    cause: Cow<'static, str>,
}

impl Error {
    pub(crate) fn new(kind: Kind, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, cause: cause.into() }
    }

    pub(crate) fn posix(errno: i32) -> Self {
        Kind::Posix(errno).into()
    }

    pub(crate) fn io(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Io, cause)
    }

    pub(crate) fn refused(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Kind::Refused, cause)
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// Puts what was being done in front of the cause.
    pub(crate) fn during(self, what: impl fmt::Display) -> Self {
        Self::new(self.kind, format!("{what}: {self}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            _ if !self.cause.is_empty() => out.write_str(&self.cause),
            Kind::NotFound => io::Error::from_raw_os_error(libc::ENOENT).fmt(out),
            Kind::WouldWait => out.write_str("it would have to wait for a disk"),
            kind => io::Error::from_raw_os_error(kind.errno()).fmt(out),
        }
    }
}

impl std::error::Error for Error {}

impl From<Kind> for Error {
    fn from(kind: Kind) -> Self {
        Self::new(kind, "")
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(Kind::of_io(&error), error.to_string())
    }
}

impl From<postcard::Error> for Error {
    fn from(error: postcard::Error) -> Self {
        Self::io(format!("a stored record is malformed: {error}"))
    }
}

/// For a step that may fail without consequence. Its cause goes to the log all the same.
pub(crate) trait Tolerate<T> {
    fn tolerate(self, what: impl fmt::Display) -> Option<T>;
}

impl<T, E: fmt::Display> Tolerate<T> for Result<T, E> {
    fn tolerate(self, what: impl fmt::Display) -> Option<T> {
        self.inspect_err(|error| log::debug!("{what}: {error}")).ok()
    }
}

/// The stored form of a record.
pub(crate) fn encode<T: serde::Serialize + ?Sized>(record: &T) -> Vec<u8> {
    postcard::to_stdvec(record).expect("records hold only types that postcard can encode")
}

/// The ordinary refusal of a POSIX call.
pub(crate) fn fail<T>(errno: i32) -> Result<T> {
    Err(Error::posix(errno))
}
