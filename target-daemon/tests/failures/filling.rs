//! Fills a pool, and holds what fitted against what `status` had promised.

use anyhow::{Context, Result};
use serde_json::Value;
use testkit::host::{Status, Volume};
use testkit::targets::Daemon;

use crate::rig::{MIB, attach, await_status};

const PIECE_BYTES: u64 = 256 << 10;

pub struct Filler {
    volume: Volume,
    pub written_bytes: u64,
}

impl Filler {
    pub fn new(daemon: &Daemon, name: &str) -> Result<Self> {
        daemon.create_vdisk(name, 1024 * MIB)?;
        Ok(Self { volume: attach(daemon, name), written_bytes: 0 })
    }

    /// Writes on until the vDisk holds so much, or the pool refuses.
    pub fn write(&mut self, up_to_bytes: u64) -> Result<()> {
        while self.written_bytes < up_to_bytes {
            match self.volume.write(self.written_bytes, &[1; PIECE_BYTES as usize]) {
                Err(error) if error.status() == Some(Status::CAPACITY_EXCEEDED) => break,
                outcome => outcome?,
            }
            self.written_bytes += PIECE_BYTES;
        }
        Ok(())
    }
}

pub fn writable_bytes(daemon: &Daemon) -> Result<u64> {
    daemon.json(&["status"])?["capacity"]["writable_bytes"].as_u64().context("it is a number")
}

#[track_caller]
pub fn assert_kept(promised: u64, fitted: u64) {
    println!("{promised} bytes were promised, and {fitted} fitted");
    assert!((fitted / 10 * 9..=fitted).contains(&promised));
}

/// Overwrites the start of vDisk `v` with more than there is room for, and returns the size that
/// `status` asks for.
pub fn overwrite_while_the_rebuild_is_paused(daemon: &Daemon, advice: &str) -> Result<u64> {
    let is_paused = |status: &Value| status["capacity"]["rebuild_needs_bytes"].is_u64();
    await_status(daemon, is_paused);
    let mut host = attach(daemon, "v");
    (0..64).try_for_each(|piece| host.write(piece % 12 * MIB, &vec![2; MIB as usize]))?;
    let status = await_status(daemon, is_paused);
    let said = status["problems"].to_string();
    assert!(said.matches("rebuild is paused").count() == 1 && said.contains(advice), "{said}");
    assert_eq!(status["health"], "degraded");
    status["capacity"]["rebuild_needs_bytes"].as_u64().context("it was a moment ago")
}

pub fn is_rebuilt(status: &Value) -> bool {
    let vdisk = &status["vdisks"][0];
    vdisk["degraded_groups"] == 0 && status["capacity"]["rebuild_needs_bytes"].is_null()
}
