//! A vDisk as hosts see it: namespace 1 of a subsystem of its own.

use block::{BlockError, SECTOR_BYTES};
use getset::{CopyGetters, Getters, MutGetters};
use uuid::Uuid;
use vdisk::Error;
use vdisk::frontend::ExportConfig;
use vdisk::reservation::Reservations;

use crate::ana::Ana;
use crate::command::Status;
use crate::error_log::ErrorLog;
use crate::fields::PutFields;
use crate::nvm::{Action, Plan};

const NQN_PREFIX: &str = "nqn.2026-12.dev.sidestep:";

/// The NQN of the subsystem that serves a vDisk. A name must leave it within 223 bytes.
pub fn subsystem_nqn(vdisk_name: &str) -> String {
    format!("{NQN_PREFIX}{vdisk_name}")
}

/// The vDisk that an NQN would name, if it has the form of [`subsystem_nqn`].
pub fn vdisk_name(subsystem_nqn: &str) -> Option<&str> {
    subsystem_nqn.strip_prefix(NQN_PREFIX)
}

#[derive(Default, CopyGetters, Getters, MutGetters)]
pub(crate) struct Namespace {
    #[getset(get = "pub")]
    subsystem_nqn: String,
    #[getset(get_copy = "pub")]
    uuid: Uuid,
    #[getset(get_copy = "pub")]
    sectors: u64,
    #[getset(get_copy = "pub")]
    is_read_only: bool,
    /// `None` outside a cluster.
    #[getset(get = "pub", get_mut = "pub")]
    ana: Option<Ana>,
    /// `None` until the store has said. Till then hosts are told that all are in use.
    used_sectors: Option<u64>,
    #[getset(get = "pub")]
    reservations: Reservations,
    reads: Traffic,
    writes: Traffic,
    /// Requests that failed for want of a good copy.
    media_errors: u64,
}

/// Successful commands, and their sectors.
#[derive(Default)]
struct Traffic {
    commands: u64,
    sectors: u64,
}

fn sectors_in(bytes: u64) -> u64 {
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

    /// Returns whether that is a change.
    pub fn set_size_bytes(&mut self, size_bytes: u64) -> bool {
        std::mem::replace(&mut self.sectors, sectors_in(size_bytes)) != self.sectors
    }

    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        self.used_sectors = Some(sectors_in(used_bytes));
    }

    pub fn used_sectors(&self) -> u64 {
        self.used_sectors.map_or(self.sectors, |used| used.min(self.sectors))
    }

    /// Counts a request that has ended, for the health log.
    pub fn record(&mut self, plan: Plan, error: Option<Error>) {
        self.media_errors += u64::from(error == Some(Error::Block(BlockError::Unreadable)));
        let traffic = match (error, plan.action) {
            (None, Action::Write) => &mut self.writes,
            (None, Action::Read | Action::Compare) => &mut self.reads,
            _ => return,
        };
        traffic.commands += 1;
        traffic.sectors += sectors_in(plan.len as u64);
    }

    pub fn health_log(&self, errors: &ErrorLog) -> Vec<u8> {
        const SECTORS_PER_DATA_UNIT: u64 = 1000;
        let mut page = vec![0; 512];
        page[3] = 100; // available spare, in percent
        page.put_u64(32, self.reads.sectors.div_ceil(SECTORS_PER_DATA_UNIT));
        page.put_u64(48, self.writes.sectors.div_ceil(SECTORS_PER_DATA_UNIT));
        page.put_u64(64, self.reads.commands);
        page.put_u64(80, self.writes.commands);
        page.put_u64(160, self.media_errors);
        page.put_u64(176, errors.count());
        page
    }

    /// The offset and length in bytes of a run of sectors, if it lies inside the namespace.
    pub fn locate(&self, first: u64, count: u64) -> Result<(u64, u64), Status> {
        if first.checked_add(count).is_none_or(|end| end > self.sectors) {
            return Err(Status::LBA_OUT_OF_RANGE);
        }
        Ok((first * SECTOR_BYTES as u64, count * SECTOR_BYTES as u64))
    }
}
