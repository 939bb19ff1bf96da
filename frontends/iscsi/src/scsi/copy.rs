//! EXTENDED COPY (LID1) between vDisks that are named by their NAA identifiers.

use std::collections::BTreeMap;

use block::BlockError;
use vdisk::{DeviceId, Error, Op, Place};

use super::plan::Plan;
use super::{Cdb, Disk, Nexus, SECTOR, Sense, Status};
use crate::fields::Fields;
use crate::limits::{MAX_COPY_DEVICES, MAX_COPY_SEGMENTS};

const HEADER_BYTES: usize = 16;
const IDENTIFICATION_DESCRIPTOR: u8 = 0xe4;
const DEVICE_BYTES: usize = 32;
const BLOCK_TO_BLOCK: u8 = 0x02;
const SEGMENT_BYTES: usize = 28;
/// In place of an index, names the vDisk that got the command.
const THIS_DEVICE: u64 = 0xffff;
const MAX_DESCRIPTOR_BYTES: usize =
    MAX_COPY_DEVICES * DEVICE_BYTES + MAX_COPY_SEGMENTS * SEGMENT_BYTES;
/// The most that the smallest of the fields that report it can hold.
const CONCURRENT_COPIES: u64 = 255;
/// All that a segment's count can hold.
const MAX_SEGMENT_COPY_BYTES: u64 = u16::MAX as u64 * SECTOR;

pub(super) fn extended_copy(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    let list_bytes = cdb.field(10..14) as usize;
    match list_bytes.checked_sub(HEADER_BYTES) {
        Some(0..=MAX_DESCRIPTOR_BYTES) => Ok(Plan::Copy { list_bytes }),
        None if list_bytes == 0 => Ok(Plan::Nothing),
        _ => Err(Sense::PARAMETER_LIST_LENGTH),
    }
}

/// One operation for each segment that copies anything. A bad list fails before any has begun.
pub(super) fn parse(list: &[u8], disk: &Disk) -> Result<Vec<Op>, Sense> {
    let (header, mut rest) = list.split_at(HEADER_BYTES);
    let mut take = |len: u64| rest.split_off(..len as usize).ok_or(Sense::PARAMETER_LIST_LENGTH);
    let (devices, segments) = (take(header.field(2..4))?, take(header.field(8..12))?);
    if header.field(12..16) != 0 {
        return Err(Sense::INLINE_DATA_EXCEEDED);
    }
    let devices = devices.chunks(DEVICE_BYTES).map(parse_device).collect::<Result<Vec<_>, _>>()?;
    if devices.len() > MAX_COPY_DEVICES {
        return Err(Sense::TOO_MANY_COPY_DEVICES);
    }
    let segments = segments.chunks(SEGMENT_BYTES).map(|it| parse_segment(it, &devices, disk));
    let ops = segments.collect::<Result<Vec<_>, _>>()?;
    if ops.len() > MAX_COPY_SEGMENTS {
        return Err(Sense::TOO_MANY_SEGMENTS);
    }
    Ok(ops.into_iter().flatten().collect())
}

/// `None` if the descriptor is valid, and cannot be a vDisk's.
fn parse_device(descriptor: &[u8]) -> Result<Option<DeviceId>, Sense> {
    const NUL_AND_DEVICE_TYPE: u8 = 0x3f;
    if descriptor[0] != IDENTIFICATION_DESCRIPTOR {
        return Err(Sense::UNSUPPORTED_COPY_DEVICE);
    } else if descriptor.len() < DEVICE_BYTES {
        return Err(Sense::PARAMETER_LIST_LENGTH);
    }
    let is_naa = (descriptor[4] & 0x0f, descriptor[5] & 0x3f, descriptor[7]) == (1, 3, 16);
    if descriptor[1] & NUL_AND_DEVICE_TYPE != 0 || !is_naa {
        return Ok(None);
    }
    match descriptor.field(29..32) {
        0 | SECTOR => Ok(descriptor[8..].first_chunk().copied().map(DeviceId)),
        _ => Err(Sense::INVALID_PARAMETER),
    }
}

fn parse_segment(
    segment: &[u8],
    devices: &[Option<DeviceId>],
    disk: &Disk,
) -> Result<Option<Op>, Sense> {
    if segment[0] != BLOCK_TO_BLOCK {
        return Err(Sense::UNSUPPORTED_SEGMENT);
    } else if segment.len() < SEGMENT_BYTES {
        return Err(Sense::PARAMETER_LIST_LENGTH);
    } else if segment.field(2..4) as usize != SEGMENT_BYTES - 4 {
        return Err(Sense::INVALID_PARAMETER);
    }
    let (own, count) = (DeviceId::from(disk.uuid), segment.field(10..12));
    let place = |index: u64, lba: u64| {
        let vdisk = match devices.get(index as usize) {
            Some(device) => device.ok_or(Sense::COPY_DEVICE_NOT_REACHABLE)?,
            None if index == THIS_DEVICE => own,
            None => return Err(Sense::NO_SUCH_COPY_DEVICE),
        };
        // Only its own store knows the size of another vDisk.
        let sectors = if vdisk == own { disk.sectors() } else { u64::MAX / SECTOR };
        match lba.checked_add(count) {
            Some(end) if end <= sectors => Ok(Place { vdisk, offset: lba * SECTOR }),
            _ => Err(Sense::COPY_ABORTED),
        }
    };
    let source = place(segment.field(4..6), segment.field(12..20))?;
    let destination = place(segment.field(6..8), segment.field(20..28))?;
    Ok((count > 0).then_some(Op::Copy { source, destination, len: count * SECTOR }))
}

pub(super) fn status_for(error: Error) -> Status {
    match error {
        Error::Block(BlockError::Unavailable) => Sense::COPY_DEVICE_NOT_REACHABLE.into(),
        Error::Block(BlockError::OutOfRange | BlockError::Unreadable) => Sense::COPY_ABORTED.into(),
        _ => error.into(),
    }
}

/// How far a copy has come.
struct CopyStatus {
    segment_bytes: Vec<u64>,
    segments_done: usize,
    has_ended: bool,
}

/// A session's copies, by list identifier.
#[derive(Default)]
pub(crate) struct Copies(BTreeMap<u8, CopyStatus>);

impl Copies {
    /// Starts the record of a copy, and returns its list identifier, unless it has none.
    pub fn begin(&mut self, list: &[u8], ops: &[Op]) -> Result<Option<u8>, Sense> {
        const NO_LIST_ID: u8 = 0b11;
        let (id, usage) = (list[0], list[1] >> 3 & 3);
        if usage == NO_LIST_ID {
            return Ok(None);
        } else if self.0.get(&id).is_some_and(|earlier| !earlier.has_ended) {
            return Err(Sense::OPERATION_IN_PROGRESS);
        }
        let len_of = |op: &Op| if let Op::Copy { len, .. } = op { *len } else { 0 };
        let segment_bytes = ops.iter().map(len_of).collect();
        self.0.insert(id, CopyStatus { segment_bytes, segments_done: 0, has_ended: false });
        Ok(Some(id))
    }

    pub fn note_progress(&mut self, id: Option<u8>) {
        if let Some(status) = id.and_then(|id| self.0.get_mut(&id)) {
            status.segments_done += 1;
        }
    }

    pub fn note_end(&mut self, id: Option<u8>) {
        if let Some(status) = id.and_then(|id| self.0.get_mut(&id)) {
            status.has_ended = true;
        }
    }
}

pub(super) fn status(cdb: &Cdb, _: &Disk, nexus: &mut Nexus) -> Result<Vec<u8>, Sense> {
    let copy = nexus.copies_mut().0.get(&cdb[2]).ok_or(Sense::invalid_field(2))?;
    let mut data = vec![0; 12];
    data.set_field(0..4, 8);
    data[4] = match copy.has_ended {
        false => 0,
        true if copy.segments_done == copy.segment_bytes.len() => 1,
        true => 2,
    };
    // It includes the one that is under way or has failed.
    data.set_field(5..7, (copy.segments_done + 1).min(copy.segment_bytes.len()) as u64);
    data.set_field(8..12, copy.segment_bytes[..copy.segments_done].iter().sum());
    Ok(data)
}

pub(super) fn operating_parameters(_: &Cdb, _: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const SNLID: u8 = 0x01;
    let mut data = vec![0; 46];
    data.set_field(0..4, 42);
    data[4] = SNLID;
    put_descriptor_limits(&mut data);
    data.set_field(16..20, MAX_SEGMENT_COPY_BYTES);
    data.set_field(34..36, CONCURRENT_COPIES);
    data.set_field(36..37, CONCURRENT_COPIES);
    data[37] = SECTOR.ilog2() as u8;
    data[43..].copy_from_slice(&[2, BLOCK_TO_BLOCK, IDENTIFICATION_DESCRIPTOR]);
    Ok(data)
}

/// The operating parameters and the VPD page have these at the same offsets.
fn put_descriptor_limits(data: &mut [u8]) {
    data.set_field(8..10, MAX_COPY_DEVICES as u64);
    data.set_field(10..12, MAX_COPY_SEGMENTS as u64);
    data.set_field(12..16, MAX_DESCRIPTOR_BYTES as u64);
}

/// The body of the Third-party Copy VPD page. It has no descriptor for ROD tokens, from which
/// Windows would conclude that its own offload works.
pub(super) fn vpd_descriptors() -> Vec<u8> {
    let commands = [0x00, 0x01, 0, 8, 7, 0x83, 1, 0x00, 0x84, 2, 0x00, 0x03];
    let mut limits = [0; 32];
    limits[..4].copy_from_slice(&[0x00, 0x04, 0, 28]);
    put_descriptor_limits(&mut limits);
    let descriptor_types = [0x00, 0x08, 0, 4, 2, BLOCK_TO_BLOCK, IDENTIFICATION_DESCRIPTOR, 0];
    let device_ids = [0x00, 0x0c, 0, 4, 0, 2, 0xff, 0xff];
    let mut general = [0; 36];
    general[..4].copy_from_slice(&[0x80, 0x01, 0, 32]);
    general.set_field(4..8, CONCURRENT_COPIES);
    general.set_field(8..12, CONCURRENT_COPIES);
    general.set_field(12..16, MAX_SEGMENT_COPY_BYTES);
    general[16] = SECTOR.ilog2() as u8;
    [&commands[..], &limits, &descriptor_types, &device_ids, &general].concat()
}
