//! Standard output, whose reader may leave early.

use std::io::{self, ErrorKind, Write};

use anyhow::Result;
use api::printable_lines;

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct OutputClosed;

/// For people.
pub fn print(text: &str) -> Result<()> {
    print_data(&printable_lines(text))
}

/// For a format that has its own way to quote.
pub fn print_data(text: &str) -> Result<()> {
    match writeln!(io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(OutputClosed.into()),
        written => Ok(written?),
    }
}
