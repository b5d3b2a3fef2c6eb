//! The one error type below the command line: an errno for programs and a cause for people.

use std::borrow::Cow;
use std::{fmt, io};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Error {
    errno: i32,
    /// Empty where the errno says it all, as for a name that does not exist.
    cause: Cow<'static, str>,
}

impl Error {
    pub(crate) fn new(errno: i32, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { errno, cause: cause.into() }
    }

    pub(crate) fn code(errno: i32) -> Self {
        Self::new(errno, "")
    }

    /// Stored bytes could not be read or written.
    pub(crate) fn io(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(libc::EIO, cause)
    }

    /// The user asked for something that cannot be done.
    pub(crate) fn refused(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(libc::EINVAL, cause)
    }

    pub(crate) fn errno(&self) -> i32 {
        self.errno
    }

    /// Puts what was being done in front of the cause.
    pub(crate) fn during(self, what: impl fmt::Display) -> Self {
        Self::new(self.errno, format!("{what}: {self}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.cause.is_empty() {
            io::Error::from_raw_os_error(self.errno).fmt(out)
        } else {
            out.write_str(&self.cause)
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{self} [errno {}]", self.errno)
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error.to_string())
    }
}

impl From<postcard::Error> for Error {
    fn from(error: postcard::Error) -> Self {
        Self::io(format!("a stored record is malformed: {error}"))
    }
}

/// The stored form of a record.
pub(crate) fn encode<T: serde::Serialize + ?Sized>(record: &T) -> Vec<u8> {
    postcard::to_stdvec(record).expect("records hold only types that postcard can encode")
}
