//! The blocking face of the host.

use super::command::NAMESPACE_ID;
use super::error::require;
use super::{Command, Controller, Endpoint, Error, Namespace, Options, Queue, Result, Status};
use crate::wire::{field, le16, le64};

const REPORT_BYTES: usize = 8192;
/// The length of an extended report's header, and of each entry.
const ENTRY_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReservationReport {
    /// Zero if there is no reservation.
    pub rtype: u8,
    pub registrations: Vec<Registration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Registration {
    pub key: u64,
    pub host_id: [u8; 16],
    pub holds_reservation: bool,
}

/// A namespace, one command at a time. Offsets and lengths are in bytes, and multiples of its block
/// size. Reads and writes beyond the controller's transfer limit become several commands.
#[derive(getset::Getters)]
pub struct Volume {
    queue: Queue,
    /// As it was when the host connected.
    #[getset(get = "pub")]
    namespace: Namespace,
    #[getset(get = "pub")]
    controller: Controller,
}

impl Volume {
    pub fn connect(endpoint: &Endpoint, options: &Options) -> Result<Self> {
        let mut controller = Controller::connect(endpoint, options)?;
        let namespace = controller.namespace()?;
        // A fused pair takes two entries.
        Ok(Self { queue: controller.open_queue(2)?, namespace, controller })
    }

    pub fn read(&mut self, offset: u64, bytes: usize) -> Result<Vec<u8>> {
        let mut data = Vec::with_capacity(bytes);
        while data.len() < bytes {
            let piece = (bytes - data.len()).min(self.controller.identity().transfer_bytes_max);
            let command = self.namespace.read(offset + data.len() as u64, piece as u64)?;
            data.extend_from_slice(self.queue.execute(&command, &[])?.data);
        }
        Ok(data)
    }

    pub fn write(&mut self, mut offset: u64, data: &[u8]) -> Result<()> {
        for piece in data.chunks(self.controller.identity().transfer_bytes_max) {
            self.execute(&self.namespace.write(offset, piece.len() as u64)?, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    /// Writes `data` if the namespace holds `expected`, by a fused pair, and says whether it did.
    pub fn compare_and_write(&mut self, offset: u64, expected: &[u8], data: &[u8]) -> Result<bool> {
        let compare = self.namespace.compare(offset, expected.len() as u64)?;
        let write = self.namespace.write(offset, data.len() as u64)?;
        match self.queue.execute_fused([compare, write], [expected, data])? {
            [Status::SUCCESS, Status::SUCCESS] => Ok(true),
            [Status::COMPARE_FAILURE, Status::FAILED_FUSED_COMMAND] => Ok(false),
            [Status::SUCCESS, status] => Err(Error::Failed { command: "Fused Write", status }),
            [status, _] => Err(Error::Failed { command: "Fused Compare", status }),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.execute(&Command::flush(), &[])
    }

    pub fn write_zeroes(&mut self, offset: u64, bytes: u64) -> Result<()> {
        self.execute(&self.namespace.write_zeroes(offset, bytes)?, &[])
    }

    pub fn deallocate(&mut self, offset: u64, bytes: u64) -> Result<()> {
        let (command, range) = self.namespace.deallocate(offset, bytes)?;
        self.execute(&command, &range)
    }

    /// Runs any I/O command, with `data` for the controller.
    pub fn execute(&mut self, command: &Command, data: &[u8]) -> Result<()> {
        self.queue.execute(command, data).map(drop)
    }

    pub fn register(&mut self, key: u64) -> Result<()> {
        self.send_keys(reservation("Reservation Register", 0x0d, 0, 0), &[0, key])
    }

    /// `rtype` is a reservation type as NVMe numbers them.
    pub fn reserve(&mut self, key: u64, rtype: u8) -> Result<()> {
        self.send_keys(reservation("Reservation Acquire", 0x11, 0, rtype), &[key, 0])
    }

    pub fn preempt(&mut self, key: u64, victim_key: u64, rtype: u8) -> Result<()> {
        self.send_keys(reservation("Reservation Acquire", 0x11, 1, rtype), &[key, victim_key])
    }

    pub fn release(&mut self, key: u64, rtype: u8) -> Result<()> {
        self.send_keys(reservation("Reservation Release", 0x15, 0, rtype), &[key])
    }

    pub fn reservation_report(&mut self) -> Result<ReservationReport> {
        let extended = Command::new("Reservation Report", 0x0e, NAMESPACE_ID)
            .with_dword(10, REPORT_BYTES as u32 / 4 - 1)
            .with_dword(11, 1)
            .with_reply(REPORT_BYTES);
        let data = self.queue.execute(&extended, &[])?.data;
        let count = usize::from(le16(data, 5));
        require!(count < REPORT_BYTES / ENTRY_BYTES, "it reports {count} registrations");
        let entries = data.chunks(ENTRY_BYTES).skip(1).take(count).map(|entry| Registration {
            key: le64(entry, 8),
            host_id: field(entry, 16),
            holds_reservation: entry[2] & 1 != 0,
        });
        Ok(ReservationReport { rtype: data[4], registrations: entries.collect() })
    }

    fn send_keys(&mut self, command: Command, keys: &[u64]) -> Result<()> {
        self.execute(&command, &keys.iter().flat_map(|key| key.to_le_bytes()).collect::<Vec<_>>())
    }
}

fn reservation(name: &'static str, opcode: u8, action: u8, rtype: u8) -> Command {
    Command::new(name, opcode, NAMESPACE_ID)
        .with_dword(10, u32::from_le_bytes([action, rtype, 0, 0]))
}
