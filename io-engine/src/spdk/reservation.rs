//! Keeping other hosts, and our own dead connections, from writing to a namespace on a fabric.
//!
//! Half of a key stands for the machine. The holder of another key of this machine's must be dead,
//! since we have the machine's lock on the namespace; any other holder may be alive.

use std::hash::{BuildHasher, RandomState};
use std::{fs, io};

use block::crc32c;

use super::controller::Controller;
use super::pair::Pair;

// From the NVMe base specification: opcodes, and the fields of command dwords 10 and 11.
const REGISTER: u8 = 0x0d;
const REPORT: u8 = 0x0e;
const ACQUIRE: u8 = 0x11;
const ADD_KEY: u32 = 0;
const REMOVE_KEY: u32 = 1;
const TAKE: u32 = 0;
const PREEMPT: u32 = 1;
const PREEMPT_AND_ABORT: u32 = 2;
const WRITE_EXCLUSIVE: u32 = 1 << 8;
const EXTENDED_REPORT: u32 = 1;

const REPORT_BYTES: usize = 4096;
/// Of the report's header, and of each registrant after it.
const ENTRY_BYTES: usize = 64;

pub struct Reservation {
    /// A queue pair of its own, so that it never waits for a shard.
    pair: Pair,
    key: u64,
    is_held: bool,
}

impl Reservation {
    /// Fences this machine's earlier connections, and otherwise changes nothing: the namespace may
    /// yet turn out to be someone else's. Fails as busy if another host has reserved it.
    pub fn survey(controller: &Controller, pair: Pair) -> io::Result<Self> {
        let names = ["/etc/machine-id", "/proc/sys/kernel/hostname"];
        let name = names.iter().filter_map(|file| fs::read(file).ok()).find(|it| !it.is_empty());
        let machine = u64::from(crc32c(&name.unwrap_or_default()));
        let key = machine << 32 | RandomState::new().hash_one(()) >> 32 | 1;
        let mut reservation = Self { pair, key, is_held: false };

        let (is_reserved, keys) = reservation.report(controller)?;
        let (stale, foreign): (Vec<_>, Vec<_>) = keys.iter().partition(|&key| key >> 32 == machine);
        if is_reserved && !foreign.is_empty() {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        if !stale.is_empty() {
            reservation.take_from(controller, &stale)?;
        }
        Ok(reservation)
    }

    pub fn take(&mut self, controller: &Controller) -> io::Result<()> {
        if self.is_held { Ok(()) } else { self.take_from(controller, &[]) }
    }

    /// Best effort: this machine's next start clears what is left.
    pub fn release(mut self, controller: &Controller) {
        if self.is_held {
            let _ = self.send(controller, REGISTER, REMOVE_KEY, [self.key, 0]);
        }
    }

    fn take_from(&mut self, controller: &Controller, stale_keys: &[u64]) -> io::Result<()> {
        check(self.send(controller, REGISTER, ADD_KEY, [0, self.key])?)?;
        for &stale in stale_keys {
            let keys = [self.key, stale];
            // SPDK's target has no Preempt and Abort. Preempt still stops what it has not begun.
            if self.send(controller, ACQUIRE, PREEMPT_AND_ABORT | WRITE_EXCLUSIVE, keys)? != 0 {
                check(self.send(controller, ACQUIRE, PREEMPT | WRITE_EXCLUSIVE, keys)?)?;
            }
        }
        let status = self.send(controller, ACQUIRE, TAKE | WRITE_EXCLUSIVE, [self.key, 0])?;
        if status != 0 {
            self.send(controller, REGISTER, REMOVE_KEY, [self.key, 0])?;
        }
        self.is_held = status == 0;
        check(status)
    }

    /// Whether there is a reservation, and the keys of all registrants.
    fn report(&mut self, controller: &Controller) -> io::Result<(bool, Vec<u64>)> {
        let dwords = [REPORT_BYTES as u32 / 4 - 1, EXTENDED_REPORT];
        check(controller.execute(&mut self.pair, REPORT, dwords, REPORT_BYTES)?)?;
        let (header, entries) = self.data()?[..REPORT_BYTES].split_at(ENTRY_BYTES);
        let count = u16::from_le_bytes([header[5], header[6]]);
        let key = |entry: &[u8]| u64::from_le_bytes(entry[8..16].try_into().expect("eight bytes"));
        Ok((header[4] != 0, entries.chunks(ENTRY_BYTES).take(count.into()).map(key).collect()))
    }

    fn send(
        &mut self,
        controller: &Controller,
        opcode: u8,
        action: u32,
        keys: [u64; 2],
    ) -> io::Result<u16> {
        let keys = keys.map(u64::to_le_bytes).concat();
        self.data()?[..keys.len()].copy_from_slice(&keys);
        controller.execute(&mut self.pair, opcode, [action, 0], keys.len())
    }

    fn data(&mut self) -> io::Result<&mut [u8]> {
        self.pair.bounce().ok_or_else(|| io::Error::other("it does not answer"))
    }
}

fn check(status: u16) -> io::Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(io::Error::other(format!("it refuses a reservation, with status {status:#05x}"))),
    }
}
