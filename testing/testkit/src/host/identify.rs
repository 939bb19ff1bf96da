//! What a target says of itself: Identify data and discovery log entries.

use super::command::NAMESPACE_ID;
use super::error::require;
use super::pdu::TRANSFER_BYTES_MAX;
use super::{Command, Error, Result};
use crate::wire::{field, le16, le32, le64};

/// The most logical blocks that the NLB field of one command can name.
const COMMAND_BLOCKS_MAX: u64 = 1 << 16;

/// From Identify Controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub transfer_bytes_max: usize,
    pub in_capsule_bytes_max: usize,
    pub can_deallocate: bool,
    pub can_write_zeroes: bool,
}

impl Identity {
    /// `page_shift` is the base-two logarithm of the smallest memory page, the unit of MDTS.
    pub(super) fn parse(data: &[u8], page_shift: u32) -> Self {
        let (mdts, oncs, ioccsz) = (u32::from(data[77]), le16(data, 520), le32(data, 1792));
        let host_shift = TRANSFER_BYTES_MAX.ilog2();
        let shift = if mdts == 0 { host_shift } else { host_shift.min(page_shift + mdts) };
        Self {
            transfer_bytes_max: 1 << shift,
            in_capsule_bytes_max: (ioccsz as usize * 16).saturating_sub(64),
            can_deallocate: oncs & 1 << 2 != 0,
            can_write_zeroes: oncs & 1 << 3 != 0,
        }
    }
}

/// From Identify Namespace. It also builds I/O commands, from offsets and lengths in bytes. They are
/// not checked against the namespace's size, which is the target's job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    pub size_bytes: u64,
    pub block_bytes: u64,
    pub nguid: [u8; 16],
    pub deallocated_reads_zero: bool,
}

impl Namespace {
    pub(super) fn parse(data: &[u8]) -> Result<Self> {
        let blocks = le64(data, 0);
        if blocks == 0 {
            return Err(Error::Unsupported("the subsystem has no namespace 1".into()));
        }
        let lbads = data[128 + 4 * usize::from(data[26] & 0xf) + 2];
        require!((9..=16).contains(&lbads), "the namespace has LBADS {lbads}");
        Ok(Self {
            size_bytes: blocks.saturating_mul(1 << lbads),
            block_bytes: 1 << lbads,
            nguid: field(data, 104),
            deallocated_reads_zero: data[33] & 7 == 1,
        })
    }

    pub fn read(&self, offset: u64, bytes: u64) -> Result<Command> {
        let read = Command::new("Read", 0x02, NAMESPACE_ID).with_reply(bytes as usize);
        self.aim(read, offset, bytes)
    }

    pub fn write(&self, offset: u64, bytes: u64) -> Result<Command> {
        self.aim(Command::new("Write", 0x01, NAMESPACE_ID), offset, bytes)
    }

    pub fn compare(&self, offset: u64, bytes: u64) -> Result<Command> {
        self.aim(Command::new("Compare", 0x05, NAMESPACE_ID), offset, bytes)
    }

    pub fn write_zeroes(&self, offset: u64, bytes: u64) -> Result<Command> {
        self.aim(Command::new("Write Zeroes", 0x08, NAMESPACE_ID), offset, bytes)
    }

    /// Dataset Management, and the data to submit with it.
    pub fn deallocate(&self, offset: u64, bytes: u64) -> Result<(Command, [u8; 16])> {
        let (lba, blocks) = self.blocks(offset, bytes, u32::MAX.into())?;
        let mut range = [0; 16];
        range[4..8].copy_from_slice(&blocks.to_le_bytes());
        range[8..].copy_from_slice(&lba.to_le_bytes());
        Ok((Command::new("Dataset Management", 0x09, NAMESPACE_ID).with_dword(11, 1 << 2), range))
    }

    fn aim(&self, command: Command, offset: u64, bytes: u64) -> Result<Command> {
        let (lba, blocks) = self.blocks(offset, bytes, COMMAND_BLOCKS_MAX)?;
        Ok(command.with_qword(10, lba).with_dword(12, blocks - 1))
    }

    fn blocks(&self, offset: u64, bytes: u64, blocks_max: u64) -> Result<(u64, u32)> {
        let shift = self.block_bytes.trailing_zeros();
        let blocks = bytes >> shift;
        if (offset | bytes).trailing_zeros() < shift || !(1..=blocks_max).contains(&blocks) {
            return Err(Error::Unsupported(format!(
                "{bytes} bytes at offset {offset} are not 1 to {blocks_max} whole blocks of {} bytes",
                self.block_bytes
            )));
        }
        Ok((offset >> shift, blocks as u32))
    }
}

/// One entry of the discovery log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiscoveryEntry {
    pub nqn: String,
    pub traddr: String,
    pub trsvcid: String,
    /// False for an entry that names a discovery service.
    pub is_storage: bool,
}

impl DiscoveryEntry {
    pub(super) fn parse(entry: &[u8]) -> Self {
        Self {
            nqn: text(&entry[256..512]),
            traddr: text(&entry[512..768]),
            trsvcid: text(&entry[32..64]),
            is_storage: entry[2] == 2,
        }
    }
}

fn text(padded: &[u8]) -> String {
    String::from_utf8_lossy(padded).trim_end_matches([' ', '\0']).to_owned()
}
