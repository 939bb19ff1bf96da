//! Threads, other programs, the time of day, and identifiers.

use std::fmt::Display;
use std::time::SystemTime;
use std::{io, thread};

use anyhow::{Context, Result};
use uuid::Uuid;

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = thread::Builder::new().name(name.into()).spawn(body);
    spawned.map(drop).with_context(|| format!("cannot start the {name} thread"))
}

/// `remedy` is how to get the program on Debian.
pub fn cannot_run(program: impl Display, remedy: &str, error: io::Error) -> api::Error {
    if error.kind() != io::ErrorKind::NotFound {
        return api::Error::from(error).context(format!("cannot run {program}"));
    }
    api::err!(FailedPrecondition, "there is no {program}: install it, on Debian with {remedy}")
}

/// With the fraction of the second.
pub fn unix_time() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as f64 / 1e3
}

pub fn unix_seconds() -> u64 {
    unix_time() as u64
}

pub fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}
