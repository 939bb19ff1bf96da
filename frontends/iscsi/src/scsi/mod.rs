//! The SCSI disk (SPC-4, SBC-3): commands in, the gate's operations and reports out.

mod alua;
mod command;
mod copy;
mod inquiry;
mod mode;
mod nexus;
mod plan;
mod reservations;
mod sbc;
mod script;
mod status;
mod table;

use block::{BLOCK_BYTES, SECTOR_BYTES};
use uuid::Uuid;
use vdisk::reservation::Reservations;

pub(crate) use self::alua::Alua;
pub(crate) use self::command::{Command, Expected, Start};
pub(crate) use self::nexus::{Attention, Nexus};
pub(crate) use self::script::Script;
pub(crate) use self::status::{Sense, Status};

/// A command descriptor block, with whatever follows it in the header.
pub(crate) type Cdb = [u8; 16];

const SECTOR: u64 = SECTOR_BYTES as u64;
const SECTORS_PER_BLOCK: u64 = (BLOCK_BYTES / SECTOR_BYTES) as u64;

pub(crate) struct Disk {
    pub iqn: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub is_read_only: bool,
    pub reservations: Reservations,
    /// `None` outside a cluster.
    pub alua: Option<Alua>,
}

/// In bytes.
#[derive(Clone, Copy)]
struct Extent {
    offset: u64,
    len: u64,
}

impl Disk {
    pub fn is_stranded(&self) -> bool {
        self.alua.as_ref().is_some_and(Alua::is_stranded)
    }

    fn sectors(&self) -> u64 {
        self.size_bytes / SECTOR
    }

    fn locate(&self, lba: u64, count: u64) -> Result<Extent, Sense> {
        if lba.checked_add(count).is_none_or(|end| end > self.sectors()) {
            return Err(Sense::LBA_OUT_OF_RANGE);
        }
        Ok(Extent { offset: lba * SECTOR, len: count * SECTOR })
    }
}

/// Fails with INVALID FIELD IN CDB, which points at `byte`, unless the field there `is_valid`.
fn check_field(byte: u8, is_valid: bool) -> Result<(), Sense> {
    if is_valid { Ok(()) } else { Err(Sense::invalid_field(byte)) }
}

/// Puts the length of `body` before it, in four bytes.
fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

/// Ends a text with a null, and pads it to whole words.
fn null_terminated(text: &str) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    bytes.resize((text.len() + 1).next_multiple_of(4), 0);
    bytes
}
