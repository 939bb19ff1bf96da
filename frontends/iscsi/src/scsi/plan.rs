//! What a valid CDB asks for.

use std::ops::Range;

use vdisk::reservation::Change;

use super::{Cdb, Disk, Extent, Nexus, SECTOR, Sense};
use crate::fields::Fields;

/// The parameter list of PERSISTENT RESERVE OUT.
pub(super) const PERSISTENT_LIST_BYTES: usize = 24;

/// Makes the whole of a command's parameter data, however little the host has room for.
pub(super) type Reporter = fn(&Cdb, &Disk, &mut Nexus) -> Result<Vec<u8>, Sense>;

#[derive(Clone, Copy)]
pub(super) enum AfterWrite {
    Nothing,
    ReadBack,
    Compare,
}

/// `Verify` reads, which checks the checksums, and sends nothing.
#[derive(Clone, Copy)]
pub(super) enum Plan {
    Nothing,
    Report { reporter: Reporter, allocation_bytes: usize },
    Read(Extent),
    Write(Extent, AfterWrite),
    Verify(Extent),
    Compare(Extent),
    CompareAndWrite { offset: u64 },
    WriteSame(Extent),
    Zero(Extent),
    Prefetch(Extent),
    LbaStatus { rest_of_disk: Extent, allocation_bytes: usize },
    Unmap { list_bytes: usize },
    Copy { list_bytes: usize },
    ModeSelect { list_bytes: usize },
    Change(Change),
    PersistentReserveOut,
}

impl Plan {
    /// `allocation` is where the CDB has its ALLOCATION LENGTH.
    pub fn report(cdb: &Cdb, allocation: Range<usize>, reporter: Reporter) -> Result<Self, Sense> {
        Ok(Self::Report { reporter, allocation_bytes: cdb.field(allocation) as usize })
    }

    /// A copy is left out, since its destination may be another disk.
    pub fn is_write(&self) -> bool {
        use Plan::{CompareAndWrite, Unmap, Write, WriteSame, Zero};
        matches!(self, Write(..) | CompareAndWrite { .. } | WriteSame(_) | Zero(_) | Unmap { .. })
    }

    /// The data that the CDB says the host will send.
    pub fn host_data_bytes(&self) -> usize {
        match *self {
            Self::Write(extent, _) | Self::Compare(extent) => extent.len as usize,
            Self::CompareAndWrite { .. } => 2 * SECTOR as usize,
            Self::WriteSame(_) => SECTOR as usize,
            Self::Unmap { list_bytes }
            | Self::Copy { list_bytes }
            | Self::ModeSelect { list_bytes } => list_bytes,
            Self::PersistentReserveOut => PERSISTENT_LIST_BYTES,
            _ => 0,
        }
    }
}
