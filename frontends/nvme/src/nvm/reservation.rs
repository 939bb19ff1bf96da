//! The reservation commands, in terms of the table that the vDisk keeps for every protocol.

use std::ops::RangeInclusive;

use uuid::Uuid;
use vdisk::Initiator;
use vdisk::reservation::{Change, Kind, Persistent};

use crate::command::{Sqe, Status};
use crate::connect::{ANY_CONTROLLER, derived_host_id};
use crate::fields::{PutFields, u64_at};

pub(super) const REGISTER: u8 = 0x0d;
pub(super) const REPORT: u8 = 0x0e;
pub(super) const ACQUIRE: u8 = 0x11;
pub(super) const RELEASE: u8 = 0x15;

/// In the order of RTYPE, from 1.
const KINDS: [Kind; 6] = [
    Kind::WriteExclusive,
    Kind::ExclusiveAccess,
    Kind::WriteExclusiveRegistrantsOnly,
    Kind::ExclusiveAccessRegistrantsOnly,
    Kind::WriteExclusiveAllRegistrants,
    Kind::ExclusiveAccessAllRegistrants,
];

/// The data of Register, Acquire or Release: one key or two. Linux 6.1 sends two with all three.
pub(super) fn key_bytes(opcode: u8) -> RangeInclusive<usize> {
    if opcode == RELEASE { 8..=16 } else { 16..=16 }
}

/// What a Register, Acquire or Release command asks for.
pub(super) fn change(sqe: &Sqe, keys: &[u8]) -> Result<Change, Status> {
    let [action, rtype, _, _] = sqe.dword(10).to_le_bytes();
    let (action, ignores_key) = (action & 0b111, action & 1 << 3 != 0);
    let key = u64_at(keys, 0);
    let kind = KINDS.get(usize::from(rtype.wrapping_sub(1))).copied().ok_or(Status::INVALID_FIELD);
    Ok(match (sqe.opcode(), action, ignores_key) {
        (REGISTER, ..) => {
            let key = (!ignores_key).then_some(key);
            return registration(action, key, u64_at(keys, 8), sqe.dword(10) >> 30);
        }
        (ACQUIRE, 0, false) => Change::Reserve { key, kind: kind? },
        (ACQUIRE, 1 | 2, false) => {
            Change::Preempt { key, victim_key: u64_at(keys, 8), kind: kind?, aborts: action == 2 }
        }
        (RELEASE, 0, false) => Change::Release { key, kind: kind? },
        (RELEASE, 1, false) => Change::Clear { key },
        _ => return Err(Status::INVALID_FIELD),
    })
}

fn registration(action: u8, key: Option<u64>, new_key: u64, cptpl: u32) -> Result<Change, Status> {
    const ADD: u8 = 0;
    const REMOVE: u8 = 1;
    const REPLACE: u8 = 2;
    let through_power_loss = match cptpl {
        0b00 => None,
        0b01 => return Err(Status::INVALID_FIELD),
        _ => Some(cptpl == 0b11),
    };
    // A key of zero is refused, because no Preempt could name it.
    let (key, must_be_registered, new_key) = match (action, new_key) {
        (ADD, 1..) => (Some(new_key), false, Some(new_key)),
        // Linux unregisters by replacing its key with zero, as SCSI does.
        (REMOVE, _) | (REPLACE, 0) => (key, true, None),
        (REPLACE, 1..) => (key, key.is_some(), Some(new_key)),
        _ => return Err(Status::INVALID_FIELD),
    };
    Ok(Change::Register { key, must_be_registered, new_key, through_power_loss })
}

/// The extended Reservation Status structure, with one entry for each registrant.
pub(crate) fn report(table: &Persistent) -> Vec<u8> {
    const RECORD_BYTES: usize = 64;
    let mut page = vec![0; (1 + table.registrants.len()) * RECORD_BYTES];
    let (header, entries) = page.split_at_mut(RECORD_BYTES);
    let held = table.reservation.as_ref().map(|reservation| reservation.kind);
    header.put_u32(0, table.generation);
    header[4] = (1..).zip(KINDS).find(|&(_, kind)| Some(kind) == held).map_or(0, |it| it.0);
    header.put_u16(5, table.registrants.len() as u16);
    header[9] = 1; // PTPLS: the table is kept, whatever hosts have asked for
    for (entry, registrant) in entries.chunks_mut(RECORD_BYTES).zip(&table.registrants) {
        entry.put_u16(0, ANY_CONTROLLER);
        entry[2] = table.is_holder(&registrant.initiator).into();
        entry.put_u64(8, registrant.key);
        entry.put(16, host_id_of(&registrant.initiator).as_bytes());
    }
    page
}

fn host_id_of(initiator: &Initiator) -> Uuid {
    match initiator {
        Initiator::Nvme { host_id } => *host_id,
        Initiator::Iscsi { name, isid, target_port } => {
            derived_host_id(&[name.as_bytes(), isid, &target_port.to_be_bytes()].concat())
        }
    }
}
