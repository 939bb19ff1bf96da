//! The reservation commands. `rtype` is a reservation type as NVMe numbers them.

use super::command::NAMESPACE_ID;
use super::error::require;
use super::pdu::{field, le16, le64};
use super::{Command, Error, Volume};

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

impl Volume {
    pub fn register(&mut self, key: u64) -> Result<(), Error> {
        self.change_reservation("Reservation Register", 0x0d, [0, 0], &[0, key])
    }

    pub fn reserve(&mut self, key: u64, rtype: u8) -> Result<(), Error> {
        self.change_reservation("Reservation Acquire", 0x11, [0, rtype], &[key, 0])
    }

    pub fn preempt(&mut self, key: u64, victim_key: u64, rtype: u8) -> Result<(), Error> {
        self.change_reservation("Reservation Acquire", 0x11, [1, rtype], &[key, victim_key])
    }

    pub fn release(&mut self, key: u64, rtype: u8) -> Result<(), Error> {
        self.change_reservation("Reservation Release", 0x15, [0, rtype], &[key])
    }

    pub fn reservation_report(&mut self) -> Result<ReservationReport, Error> {
        let extended = Command::new("Reservation Report", 0x0e, NAMESPACE_ID)
            .with_dword(10, REPORT_BYTES as u32 / 4 - 1)
            .with_dword(11, 1)
            .with_reply(REPORT_BYTES);
        let data = self.query(&extended)?;
        let count = usize::from(le16(data, 5));
        require!(count < REPORT_BYTES / ENTRY_BYTES, "it reports {count} registrations");
        let entries = data.chunks(ENTRY_BYTES).skip(1).take(count).map(|entry| Registration {
            key: le64(entry, 8),
            host_id: field(entry, 16),
            holds_reservation: entry[2] & 1 != 0,
        });
        Ok(ReservationReport { rtype: data[4], registrations: entries.collect() })
    }

    fn change_reservation(
        &mut self,
        name: &'static str,
        opcode: u8,
        [action, rtype]: [u8; 2],
        keys: &[u64],
    ) -> Result<(), Error> {
        let command = Command::new(name, opcode, NAMESPACE_ID)
            .with_dword(10, u32::from_le_bytes([action, rtype, 0, 0]));
        self.execute(&command, &keys.iter().flat_map(|key| key.to_le_bytes()).collect::<Vec<_>>())
    }
}
