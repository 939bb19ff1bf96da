//! From a chain of errors to the code and message that the user gets.

use std::io;

use api::Code;

/// The code is that of the outermost [`api::Error`], or else follows from the system's error.
pub fn typed(error: anyhow::Error) -> api::Error {
    let own = error.downcast_ref::<api::Error>().map(|it| it.code);
    let system = || error.chain().find_map(|it| it.downcast_ref::<io::Error>()).map(Code::from);
    api::Error::new(own.or_else(system).unwrap_or(Code::Internal), &error)
}
