//! The lists of ranges that Dataset Management and Copy bring as their data.

use block::{BlockOp, SECTOR_BYTES};
use vdisk::{DeviceId, Op, Place};

use crate::command::Status;
use crate::fields::{PutFields, u16_at, u32_at, u64_at};
use crate::limits::{MAX_COPY_RANGE_SECTORS, MAX_COPY_SECTORS};
use crate::namespace::Namespace;

pub(super) const DEALLOCATE_RANGE_BYTES: usize = 16;
pub(super) const COPY_RANGE_BYTES: usize = 32;

/// Checks that `len` bytes hold `ranges` ranges. Linux sends room for all 256, however few it uses.
pub(super) fn check_length(ranges: usize, range_bytes: usize, len: usize) -> Result<(), Status> {
    let is_enough = (ranges * range_bytes..=256 * range_bytes).contains(&len);
    if is_enough { Ok(()) } else { Err(Status::SGL_LENGTH_INVALID) }
}

/// Checks the ranges and moves those that are not empty to the front. Returns how many they are.
pub(super) fn prepare_deallocate(list: &mut [u8], namespace: &Namespace) -> Result<usize, Status> {
    let mut kept = 0;
    for start in (0..list.len()).step_by(DEALLOCATE_RANGE_BYTES) {
        let (first, count) = deallocated_sectors(&list[start..]);
        if count > 0 {
            namespace.locate(first, count)?;
            list.copy_within(start..start + DEALLOCATE_RANGE_BYTES, kept * DEALLOCATE_RANGE_BYTES);
            kept += 1;
        }
    }
    Ok(kept)
}

pub(super) fn deallocate(list: &[u8], index: usize) -> Op {
    let (first, count) = deallocated_sectors(&list[index * DEALLOCATE_RANGE_BYTES..]);
    Op::Block(BlockOp::Zero { offset: bytes_in(first), len: bytes_in(count) })
}

/// Checks the ranges, and notes each one's destination in its first eight bytes, which are reserved.
pub(super) fn prepare_copy(
    list: &mut [u8],
    destination: u64,
    namespace: &Namespace,
) -> Result<usize, Status> {
    let mut total = 0;
    for range in list.chunks_mut(COPY_RANGE_BYTES) {
        let (first, count) = copied_sectors(range);
        if count > MAX_COPY_RANGE_SECTORS.into() || total + count > MAX_COPY_SECTORS.into() {
            return Err(Status::SIZE_LIMIT_EXCEEDED);
        }
        namespace.locate(first, count)?;
        namespace.locate(destination, total + count)?;
        range.put_u64(0, destination + total);
        total += count;
    }
    Ok(list.len() / COPY_RANGE_BYTES)
}

pub(super) fn copy(list: &[u8], index: usize, vdisk: DeviceId) -> Op {
    let range = &list[index * COPY_RANGE_BYTES..];
    let (first, count) = copied_sectors(range);
    let place = |sector| Place { vdisk, offset: bytes_in(sector) };
    Op::Copy { source: place(first), destination: place(u64_at(range, 0)), len: bytes_in(count) }
}

fn deallocated_sectors(range: &[u8]) -> (u64, u64) {
    (u64_at(range, 8), u32_at(range, 4).into())
}

fn copied_sectors(range: &[u8]) -> (u64, u64) {
    (u64_at(range, 8), u64::from(u16_at(range, 16)) + 1)
}

fn bytes_in(sectors: u64) -> u64 {
    sectors * SECTOR_BYTES as u64
}
