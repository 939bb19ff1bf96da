//! The block commands (SBC-3).
//!
//! DPO and FUA are accepted and change nothing: there is no cache, and every write is durable.

use block::Buf;

use super::plan::{AfterWrite, Plan};
use super::{Cdb, Disk, Extent, SECTOR, SECTORS_PER_BLOCK, Sense, check_field};
use crate::fields::Fields;
use crate::limits::*;

const COMPARE_AND_WRITE: u8 = 0x89;
const WRITE_SAME_10: u8 = 0x41;
const WRITE_SAME_16: u8 = 0x93;
const UNMAP_HEADER_BYTES: usize = 8;
pub(super) const UNMAP_DESCRIPTOR_BYTES: usize = 16;

/// The LBA and the count of sectors, and the byte at which the count begins.
fn range_of(cdb: &Cdb) -> (u64, u64, u8) {
    match cdb[0] >> 5 {
        0 => (cdb.field(1..4) & 0x1f_ffff, if cdb[4] == 0 { 256 } else { cdb[4].into() }, 4),
        1 | 2 => (cdb.field(2..6), cdb.field(7..9), 7),
        5 => (cdb.field(2..6), cdb.field(6..10), 6),
        _ => (cdb.field(2..10), cdb.field(10..14), 10),
    }
}

/// The range of a command that has a PROTECT field, which must be zero.
fn extent_of(cdb: &Cdb, disk: &Disk, max_bytes: u64) -> Result<Extent, Sense> {
    let is_six_bytes = cdb[0] >> 5 == 0;
    check_field(1, is_six_bytes || cdb[1] >> 5 == 0)?;
    let (lba, count, count_byte) = range_of(cdb);
    let extent = disk.locate(lba, count)?;
    check_field(count_byte, extent.len <= max_bytes)?;
    Ok(extent)
}

fn transfer_of(cdb: &Cdb, disk: &Disk) -> Result<Extent, Sense> {
    extent_of(cdb, disk, MAX_TRANSFER_BYTES as u64)
}

/// Whether BYTCHK asks for a comparison with the host's data.
fn compares(cdb: &Cdb) -> Result<bool, Sense> {
    check_field(1, cdb[1] & 0x04 == 0)?;
    Ok(cdb[1] & 0x02 != 0)
}

/// For a command whose data would mean something else at any other length, the field to blame.
pub(super) fn field_of_exact_length(cdb: &Cdb) -> Option<u8> {
    match cdb[0] {
        COMPARE_AND_WRITE => Some(13),
        WRITE_SAME_10 | WRITE_SAME_16 => Some(1),
        _ => None,
    }
}

pub(super) fn read(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    transfer_of(cdb, disk).map(Plan::Read)
}

pub(super) fn write(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    Ok(Plan::Write(transfer_of(cdb, disk)?, AfterWrite::Nothing))
}

pub(super) fn write_and_verify(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    let after = if compares(cdb)? { AfterWrite::Compare } else { AfterWrite::ReadBack };
    Ok(Plan::Write(transfer_of(cdb, disk)?, after))
}

/// With no data to transfer, any length will do. Windows verifies long runs when it formats.
pub(super) fn verify(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    match compares(cdb)? {
        true => transfer_of(cdb, disk).map(Plan::Compare),
        false => extent_of(cdb, disk, u64::MAX).map(Plan::Verify),
    }
}

pub(super) fn compare_and_write(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    check_field(1, cdb[1] >> 5 == 0)?;
    check_field(13, cdb[13] <= 1)?;
    let Extent { offset, len } = disk.locate(cdb.field(2..10), cdb[13].into())?;
    Ok(if len == 0 { Plan::Nothing } else { Plan::CompareAndWrite { offset } })
}

/// The UNMAP bit changes nothing: zeros always give their space back, and other data never can.
pub(super) fn write_same(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    const ANCHOR_PBDATA_LBDATA: u8 = 0x16;
    const NDOB: u8 = 0x01;
    let has_data = cdb[1] & NDOB == 0;
    check_field(1, cdb[1] & ANCHOR_PBDATA_LBDATA == 0 && (has_data || cdb[0] == WRITE_SAME_16))?;
    let extent = extent_of(cdb, disk, MAX_WRITE_SAME_BYTES)?;
    // WSNZ is set, so zero does not stand for the rest of the disk.
    check_field(range_of(cdb).2, extent.len > 0)?;
    Ok(if has_data { Plan::WriteSame(extent) } else { Plan::Zero(extent) })
}

pub(super) fn unmap(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    const ANCHOR: u8 = 0x01;
    check_field(1, cdb[1] & ANCHOR == 0)?;
    match cdb.field(7..9) as usize {
        1..UNMAP_HEADER_BYTES => Err(Sense::PARAMETER_LIST_LENGTH),
        list_bytes => Ok(Plan::Unmap { list_bytes }),
    }
}

/// The LBA and the count of sectors.
pub(super) fn unmap_range(descriptor: &[u8]) -> (u64, u64) {
    (descriptor.field(0..8), descriptor.field(8..12))
}

/// Returns the descriptors, if every one is valid. A part of one at the end is ignored.
pub(super) fn check_unmap_list(list: &Buf, disk: &Disk) -> Result<Buf, Sense> {
    let end = UNMAP_HEADER_BYTES + list.field(2..4) as usize;
    let descriptors = list.slice(UNMAP_HEADER_BYTES..end.min(list.len()));
    let ranges = descriptors.chunks_exact(UNMAP_DESCRIPTOR_BYTES).map(unmap_range);
    let range_count = ranges.len();
    let lengths = ranges.map(|(lba, count)| disk.locate(lba, count).map(|extent| extent.len));
    if lengths.sum::<Result<u64, Sense>>()? > MAX_UNMAP_BYTES || range_count > MAX_UNMAP_RANGES {
        return Err(Sense::INVALID_PARAMETER);
    }
    Ok(descriptors)
}

/// What the store caches is its map, so that is what this loads. GOOD, as against CONDITION MET,
/// tells the host that the data itself is not cached.
pub(super) fn prefetch(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    match range_of(cdb) {
        (lba, 0, _) => rest_of_disk(lba, disk),
        (lba, count, _) => disk.locate(lba, count),
    }
    .map(Plan::Prefetch)
}

pub(super) fn synchronize_cache(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    let (lba, count, _) = range_of(cdb);
    disk.locate(lba, count).map(|_| Plan::Nothing)
}

fn rest_of_disk(lba: u64, disk: &Disk) -> Result<Extent, Sense> {
    disk.locate(lba, disk.sectors().saturating_sub(lba).max(1))
}

pub(super) fn get_lba_status(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    let rest_of_disk = rest_of_disk(cdb.field(2..10), disk)?;
    Ok(Plan::LbaStatus { rest_of_disk, allocation_bytes: cdb.field(10..14) as usize })
}

pub(super) fn lba_status(extent: Extent, is_mapped: bool) -> [u8; 24] {
    let mut data = [0; 24];
    data.set_field(0..4, 20);
    data.set_field(8..16, extent.offset / SECTOR);
    data.set_field(16..20, extent.len / SECTOR);
    data[20] = u8::from(!is_mapped);
    data
}

pub(super) fn read_capacity_10(_: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    Ok(Plan::Report {
        allocation_bytes: 8,
        reporter: |_, disk, _| {
            let mut data = vec![0; 8];
            data.set_field(0..4, disk.sectors().saturating_sub(1));
            data.set_field(4..8, SECTOR);
            Ok(data)
        },
    })
}

pub(super) fn read_capacity_16(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    const LBPME_LBPRZ: u8 = 0xc0;
    Plan::report(cdb, 10..14, |_, disk, _| {
        let mut data = vec![0; 32];
        data.set_field(0..8, disk.sectors().saturating_sub(1));
        data.set_field(8..12, SECTOR);
        (data[13], data[14]) = (SECTORS_PER_BLOCK.ilog2() as u8, LBPME_LBPRZ);
        Ok(data)
    })
}

/// A vDisk has no defects, so each list that is asked for is valid and empty.
pub(super) fn read_defect_data_10(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    Plan::report(cdb, 7..9, |cdb, _, _| Ok(vec![0, cdb[2] & 0x1f, 0, 0]))
}

pub(super) fn read_defect_data_12(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    Plan::report(cdb, 6..10, |cdb, _, _| Ok(vec![0, cdb[1] & 0x1f, 0, 0, 0, 0, 0, 0]))
}

/// Other hosts may be using the disk, so it never stops. It has nothing to eject.
pub(super) fn start_stop_unit(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    const LOEJ: u8 = 0x02;
    let has_power_condition = cdb[4] >> 4 != 0;
    check_field(4, has_power_condition || cdb[4] & LOEJ == 0).map(|()| Plan::Nothing)
}
