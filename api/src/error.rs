//! Why a command failed: a code for programs, and a message for people.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
}

/// Each stands for what the caller can do next. Scripts depend on the spellings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    /// The request is wrong as it stands: correct it.
    InvalidArgument,
    /// Something that it names does not exist.
    NotFound,
    /// The name is taken, or the thing is already there.
    AlreadyExists,
    /// A host, a clone or another process has it: have that let go.
    InUse,
    /// Room has run out, or a limit is reached: free some, or add a disk.
    NoSpace,
    /// The pool's state forbids it until the operator does what the message says.
    FailedPrecondition,
    /// Something does not answer just now: try again. A change may have been made all the same.
    Unavailable,
    /// No daemon serves from the state folder: start it.
    NotRunning,
    /// Run it as another user.
    PermissionDenied,
    /// Some data has no good replica: restore it.
    DataLoss,
    /// Anything else, and any code that is newer than this crate: read the message and the log.
    #[serde(other)]
    Internal,
}

impl Error {
    /// The message has the causes too, if `message` prints them for `{:#}`.
    pub fn new(code: Code, message: impl Display) -> Self {
        Self { code, message: format!("{message:#}") }
    }

    /// Puts what was being done before the message.
    pub fn context(self, what: impl Display) -> Self {
        Self::new(self.code, format_args!("{what}: {self}"))
    }
}

impl From<&io::Error> for Code {
    fn from(error: &io::Error) -> Self {
        use ErrorKind::*;
        match error.kind() {
            NotFound => Self::NotFound,
            AlreadyExists => Self::AlreadyExists,
            PermissionDenied | ReadOnlyFilesystem => Self::PermissionDenied,
            AddrInUse | ResourceBusy | ExecutableFileBusy => Self::InUse,
            StorageFull | QuotaExceeded | FileTooLarge | OutOfMemory => Self::NoSpace,
            InvalidInput | InvalidData | InvalidFilename | IsADirectory | NotADirectory
            | NotSeekable | AddrNotAvailable => Self::InvalidArgument,
            TimedOut | WouldBlock | BrokenPipe | ConnectionRefused | ConnectionReset
            | ConnectionAborted | HostUnreachable | NetworkUnreachable => Self::Unavailable,
            _ => Self::Internal,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(Code::from(&error), error)
    }
}

/// An [`Error`] from the name of a [`Code`] and a format string.
#[macro_export]
macro_rules! err {
    ($code:ident, $($message:tt)+) => {
        $crate::Error { code: $crate::Code::$code, message: format!($($message)+) }
    };
}

/// Returns an [`err!`], as whatever type of error the function has.
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => { return Err($crate::err!($($error)+).into()) };
}

/// Does [`bail!`] unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        match $condition {
            true => (),
            false => $crate::bail!($($error)+),
        }
    };
}
