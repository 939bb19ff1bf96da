//! The modelled disks of the suite `guest`.

use std::path::PathBuf;

use anyhow::Result;
use testkit::modelled::{ModelledDisk, Options};

pub const DESCRIPTION: &str = "modelled disks (1 ms, 8 at once, write-through)";

/// Two blank disks like those of `slow-disk`. They are write-through, so whatever any target
/// acknowledges is durable on both. Their threads stay on the cores of the thread that makes them.
pub struct ModelledPair([ModelledDisk; 2]);

impl ModelledPair {
    pub fn new(size_bytes: u64) -> Result<Self> {
        let create = || ModelledDisk::create(Options::new(size_bytes).with_is_resident(true));
        Ok(Self([create()?, create()?]))
    }

    pub fn paths(&self) -> [PathBuf; 2] {
        self.0.each_ref().map(|disk| disk.path().to_owned())
    }
}
