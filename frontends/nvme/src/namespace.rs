//! A vDisk as hosts see it: namespace 1 of a subsystem of its own.

use block::SECTOR_BYTES;
use uuid::Uuid;
use vdisk::frontend::ExportConfig;
use vdisk::reservation::Reservations;

use crate::ana::Ana;
use crate::command::Status;

const NQN_PREFIX: &str = "nqn.2026-12.dev.sidestep:";

/// The NQN of the subsystem that serves a vDisk. A name must leave it within 223 bytes.
pub fn subsystem_nqn(vdisk_name: &str) -> String {
    format!("{NQN_PREFIX}{vdisk_name}")
}

/// The vDisk that an NQN would name, if it has the form of [`subsystem_nqn`].
pub fn vdisk_name(subsystem_nqn: &str) -> Option<&str> {
    subsystem_nqn.strip_prefix(NQN_PREFIX)
}

#[derive(Default)]
pub(crate) struct Namespace {
    pub subsystem_nqn: String,
    pub uuid: Uuid,
    pub sectors: u64,
    pub is_read_only: bool,
    /// `None` outside a cluster.
    pub ana: Option<Ana>,
    /// `None` until the store has said. Till then hosts are told that all are in use.
    pub used_sectors: Option<u64>,
    pub reservations: Reservations,
    pub reads: Traffic,
    pub writes: Traffic,
    /// Requests that failed for want of a good copy.
    pub media_errors: u64,
}

/// Successful commands, for the health log.
#[derive(Default)]
pub(crate) struct Traffic {
    pub commands: u64,
    pub sectors: u64,
}

impl Traffic {
    pub fn record(&mut self, bytes: usize) {
        self.commands += 1;
        self.sectors += (bytes / SECTOR_BYTES) as u64;
    }
}

pub(crate) fn sectors_in(bytes: u64) -> u64 {
    bytes / SECTOR_BYTES as u64
}

impl Namespace {
    pub fn new(config: &ExportConfig) -> Self {
        Self {
            subsystem_nqn: subsystem_nqn(&config.name),
            uuid: config.uuid,
            sectors: sectors_in(config.size_bytes),
            is_read_only: config.is_read_only,
            ana: config.node.map(Ana::new),
            reservations: config.reservations.clone(),
            ..Self::default()
        }
    }

    /// The offset and length in bytes of a run of sectors, if it lies inside the namespace.
    pub fn locate(&self, first: u64, count: u64) -> Result<(u64, u64), Status> {
        match first.checked_add(count) {
            Some(end) if end <= self.sectors => {
                Ok((first * SECTOR_BYTES as u64, count * SECTOR_BYTES as u64))
            }
            _ => Err(Status::LBA_OUT_OF_RANGE),
        }
    }
}
