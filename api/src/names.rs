//! What vDisks, snapshots and the parts of a pool are called.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{Error, Result, ensure, err};

const MAX_NAME_BYTES: usize = 64;

/// `NAME`, or `NAME@SNAP`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ImageName {
    pub vdisk: String,
    pub snapshot: Option<String>,
}

impl ImageName {
    pub fn parse_snapshot(text: &str) -> Result<Self, String> {
        let name = text.parse::<Self>().ok().filter(|name| name.snapshot.is_some());
        name.ok_or_else(|| "name a snapshot as NAME@SNAP: see `sidestep vdisk snapshots`".into())
    }

    pub fn absence(&self) -> Error {
        err!(NotFound, "there is no snapshot {self}: see `sidestep vdisk snapshots {}`", self.vdisk)
    }

    /// `vDisk NAME`, or `snapshot NAME@SNAP`.
    pub fn in_words(&self) -> String {
        format!("{} {self}", if self.snapshot.is_some() { "snapshot" } else { "vDisk" })
    }
}

impl FromStr for ImageName {
    type Err = &'static str;

    /// A script's empty variable must not turn `NAME@$SNAP` into the whole vDisk.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('@') {
            None => Ok(Self { vdisk: text.into(), snapshot: None }),
            Some(("", _) | (_, "")) => Err("NAME@SNAP needs both names"),
            Some((vdisk, it)) => Ok(Self { vdisk: vdisk.into(), snapshot: Some(it.into()) }),
        }
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.vdisk)?;
        self.snapshot.iter().try_for_each(|snapshot| write!(f, "@{snapshot}"))
    }
}

/// What ends an NQN and an IQN: `[PREFIX:]NAME[:SNAP]`. An IQN has no '@', and no name has a ':'.
pub fn export_name(prefix: &str, vdisk: &str, snapshot: Option<&str>) -> String {
    let prefix = Some(prefix).filter(|prefix| !prefix.is_empty());
    Vec::from_iter([prefix, Some(vdisk), snapshot].into_iter().flatten()).join(":")
}

/// A name is part of both an NQN and an IQN, and an IQN has neither upper case nor '_' (RFC 3722).
pub fn check_name(name: &str, what: &str) -> Result<()> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    ensure!(
        name.len() <= MAX_NAME_BYTES
            && name.starts_with(is_plain)
            && name.chars().all(|c| is_plain(c) || c == '-' || c == '.'),
        InvalidArgument,
        "{name:?} cannot name a {what}, since it goes into an NQN and an IQN: use up to \
         {MAX_NAME_BYTES} lower-case letters, digits, '-' and '.', starting with a letter or a digit"
    );
    Ok(())
}

/// Of a node, a rack or a tier.
pub fn parse_plain_name(name: &str, what: &str, max_bytes: usize) -> Result<String, String> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    let name = (is_plain && (1..=max_bytes).contains(&name.len())).then(|| name.into());
    name.ok_or_else(|| format!("{what} is 1 to {max_bytes} letters, digits, '-', '_' or '.'"))
}
