//! Reads a secret from a file or standard input, so that it is never among the arguments.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::Path;

use anyhow::{Context, Result};
use vdisk::Secret;

/// `-` is standard input. At a terminal, `whose` secret is asked for and not echoed.
pub fn read(path: &Path, whose: &str) -> Result<Secret> {
    let is_stdin = path == Path::new("-");
    let read = || -> Result<Secret> {
        Ok(match is_stdin {
            true if io::stdin().is_terminal() => {
                let typed = rpassword::prompt_password(format!("The {whose}'s secret: "))?;
                Secret::read(typed.as_bytes())?
            }
            true => Secret::read(io::stdin())?,
            false => Secret::read(File::open(path)?)?,
        })
    };
    // The path stays out of the message, since it may be the secret, given by mistake.
    let source = if is_stdin { "standard input" } else { "its file" };
    read().with_context(|| format!("cannot read the {whose}'s secret from {source}"))
}
