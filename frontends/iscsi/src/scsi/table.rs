//! Every command that the disk serves. REPORT SUPPORTED OPERATION CODES reads the same table.

use vdisk::Initiator;
use vdisk::reservation::{Change, Intent, Table};

use self::Access::*;
use super::plan::Plan;
use super::*;
use crate::fields::Fields;

const REQUEST_SENSE: u8 = 0x03;
const INQUIRY: u8 = 0x12;
const REPORT_LUNS: u8 = 0xa0;
const START_STOP_UNIT: u8 = 0x1b;

/// Which reservations of another host shut a command out.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// None, or else the gate decides.
    Always,
    /// Only a RESERVE.
    Unreserved,
    Read,
    Write,
}

impl Access {
    pub fn is_allowed(self, table: &Table, initiator: &Initiator) -> bool {
        match self {
            Always => true,
            Unreserved => table.legacy_holder.as_ref().is_none_or(|holder| holder == initiator),
            Read => table.allows(initiator, Intent::Read),
            Write => table.allows(initiator, Intent::Write),
        }
    }
}

type Planner = fn(&Cdb, &Disk) -> Result<Plan, Sense>;

struct Entry {
    /// CDB USAGE DATA: the opcode, any service action, and a one for each other bit that is read.
    usage: &'static [u8],
    access: Access,
    planner: Planner,
}

const fn entry(usage: &'static [u8], access: Access, planner: Planner) -> Entry {
    Entry { usage, access, planner }
}

const X: u8 = 0xff;

/// The commands that carry the load come first.
#[rustfmt::skip]
const ENTRIES: &[Entry] = &[
    entry(&[0x28, 0xf8, X, X, X, X, 0, X, X, 4], Read, sbc::read),
    entry(&[0x2a, 0xf8, X, X, X, X, 0, X, X, 4], Write, sbc::write),
    entry(&[0x88, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::read),
    entry(&[0x8a, 0xf8, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::write),
    entry(&[0x89, 0xf8, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 4], Write, sbc::compare_and_write),
    entry(&[0x08, 0x1f, X, X, X, 4], Read, sbc::read),
    entry(&[0x0a, 0x1f, X, X, X, 4], Write, sbc::write),
    entry(&[0xa8, 0xf8, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::read),
    entry(&[0xaa, 0xf8, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::write),
    entry(&[0x2e, 0xf6, X, X, X, X, 0, X, X, 4], Write, sbc::write_and_verify),
    entry(&[0xae, 0xf6, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::write_and_verify),
    entry(&[0x8e, 0xf6, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::write_and_verify),
    entry(&[0x2f, 0xf6, X, X, X, X, 0, X, X, 4], Read, sbc::verify),
    entry(&[0xaf, 0xf6, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::verify),
    entry(&[0x8f, 0xf6, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::verify),
    entry(&[0x41, 0xf8, X, X, X, X, 0, X, X, 4], Write, sbc::write_same),
    entry(&[0x93, 0xf9, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::write_same),
    entry(&[0x42, 0x01, 0, 0, 0, 0, 0, X, X, 4], Write, sbc::unmap),
    entry(&[0x34, 0, X, X, X, X, 0, X, X, 4], Read, sbc::prefetch),
    entry(&[0x90, 0, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::prefetch),
    entry(&[0x35, 0x02, X, X, X, X, 0, X, X, 4], Write, sbc::synchronize_cache),
    entry(&[0x91, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Write, sbc::synchronize_cache),
    entry(&[0x25, 0, 0, 0, 0, 0, 0, 0, 0, 4], Always, sbc::read_capacity_10),
    entry(&[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 4], Always, sbc::read_capacity_16),
    entry(&[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 4], Read, sbc::get_lba_status),
    entry(&[0x37, 0, 0x1f, 0, 0, 0, 0, X, X, 4], Read, sbc::read_defect_data_10),
    entry(&[0xb7, 0x1f, 0, 0, 0, 0, X, X, X, X, 0, 4], Read, sbc::read_defect_data_12),
    entry(&[START_STOP_UNIT, 0x01, 0, 0, 0xf3, 4], Unreserved, sbc::start_stop_unit),
    entry(&[0x00, 0, 0, 0, 0, 4], Unreserved, |_, _| Ok(Plan::Nothing)),
    entry(&[REQUEST_SENSE, 0x01, 0, 0, X, 4], Always, |cdb, _| Plan::report(cdb, 4..5, nexus::request_sense)),
    entry(&[INQUIRY, 0x01, X, X, X, 4], Always, |cdb, _| Plan::report(cdb, 3..5, inquiry::inquiry)),
    entry(&[REPORT_LUNS, 0, X, 0, 0, 0, X, X, X, X, 0, 4], Always, |cdb, _| Plan::report(cdb, 6..10, inquiry::report_luns)),
    entry(&[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 4], Read, |cdb, _| Plan::report(cdb, 6..10, report_opcodes)),
    entry(&[0x1a, 0x08, X, X, X, 4], Read, |cdb, _| Plan::report(cdb, 4..5, mode::sense)),
    entry(&[0x5a, 0x18, X, X, 0, 0, 0, X, X, 4], Read, |cdb, _| Plan::report(cdb, 7..9, mode::sense)),
    entry(&[0x15, 0x11, 0, 0, X, 4], Write, mode::select),
    entry(&[0x55, 0x11, 0, 0, 0, 0, 0, X, X, 4], Write, mode::select),
    entry(&[0x16, 0, 0, 0, 0, 4], Always, |cdb, _| reservations::legacy(cdb, Change::ReserveLegacy)),
    entry(&[0x17, 0, 0, 0, 0, 4], Always, |cdb, _| reservations::legacy(cdb, Change::ReleaseLegacy)),
    entry(&[0x56, 0, 0, 0, 0, 0, 0, 0, 0, 4], Always, |cdb, _| reservations::legacy(cdb, Change::ReserveLegacy)),
    entry(&[0x57, 0, 0, 0, 0, 0, 0, 0, 0, 4], Always, |cdb, _| reservations::legacy(cdb, Change::ReleaseLegacy)),
    entry(&[0x5e, 0x00, 0, 0, 0, 0, 0, X, X, 4], Unreserved, |cdb, _| Plan::report(cdb, 7..9, reservations::read_keys)),
    entry(&[0x5e, 0x01, 0, 0, 0, 0, 0, X, X, 4], Unreserved, |cdb, _| Plan::report(cdb, 7..9, reservations::read_reservation)),
    entry(&[0x5e, 0x02, 0, 0, 0, 0, 0, X, X, 4], Unreserved, |cdb, _| Plan::report(cdb, 7..9, reservations::capabilities)),
    entry(&[0x5e, 0x03, 0, 0, 0, 0, 0, X, X, 4], Unreserved, |cdb, _| Plan::report(cdb, 7..9, reservations::read_full_status)),
    entry(&[0x5f, 0x00, 0, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x01, X, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x02, X, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x03, 0, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x04, X, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x05, X, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x5f, 0x06, 0, 0, 0, X, X, X, X, 4], Always, reservations::persistent_out),
    entry(&[0x83, 0x00, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 4], Write, copy::extended_copy),
    entry(&[0x84, 0x00, X, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 4], Write, |cdb, _| Plan::report(cdb, 10..14, copy::status)),
    entry(&[0x84, 0x03, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 4], Write, |cdb, _| Plan::report(cdb, 10..14, copy::operating_parameters)),
];

#[rustfmt::skip]
const CLUSTER_ENTRIES: &[Entry] = &[
    entry(&[0xa3, 0x0a, 0, 0, 0, 0, X, X, X, X, 0, 4], Always, |cdb, _| Plan::report(cdb, 6..10, alua::report_groups)),
];

fn entries(disk: &Disk) -> impl Iterator<Item = &'static Entry> {
    ENTRIES.iter().chain(if disk.alua.is_some() { CLUSTER_ENTRIES } else { &[] })
}

fn has_service_actions(opcode: u8) -> bool {
    matches!(opcode, 0x5e | 0x5f | 0x83 | 0x84 | 0x9e | 0xa3)
}

fn find(opcode: u8, service_action: u64, disk: &Disk) -> Option<&'static Entry> {
    entries(disk).find(|entry| {
        entry.usage[0] == opcode
            && (!has_service_actions(opcode) || u64::from(entry.usage[1]) == service_action)
    })
}

pub(super) fn ignores_attentions(cdb: &Cdb) -> bool {
    matches!(cdb[0], INQUIRY | REPORT_LUNS | REQUEST_SENSE)
}

pub(super) fn plan(cdb: &Cdb, disk: &Disk) -> Result<(Plan, Access), Sense> {
    const NACA: u8 = 0x04;
    let Some(entry) = find(cdb[0], (cdb[1] & 0x1f).into(), disk) else {
        check_field(1, !has_service_actions(cdb[0]))?;
        return Err(Sense::INVALID_OPCODE);
    };
    let control = entry.usage.len() - 1;
    check_field(control as u8, cdb[control] & NACA == 0)?;
    // SBC-4 4.17: a persistent reservation lets others start the unit, and do no more with it.
    let stops_unit = cdb[0] == START_STOP_UNIT && cdb[4] & 0xf1 != 0x01;
    Ok(((entry.planner)(cdb, disk)?, if stops_unit { Write } else { entry.access }))
}

/// SAM-5 5.11: three commands work on a LUN that is not there.
pub(super) fn plan_for_no_lun(cdb: &Cdb) -> Result<Plan, Sense> {
    match cdb[0] {
        INQUIRY => Plan::report(cdb, 3..5, inquiry::inquiry_of_no_lun),
        REPORT_LUNS => Plan::report(cdb, 6..10, inquiry::report_luns),
        REQUEST_SENSE => {
            Plan::report(cdb, 4..5, |cdb, _, _| Ok(Sense::LUN_NOT_SUPPORTED.report(cdb)))
        }
        _ => Err(Sense::LUN_NOT_SUPPORTED),
    }
}

fn report_opcodes(cdb: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const RCTD: u8 = 0x80;
    /// Zeros say that no timeout is specified.
    const TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let timeouts = if cdb[2] & RCTD != 0 { &TIMEOUTS[..] } else { &[] };
    let (opcode, service_action) = (cdb[3], cdb.field(4..6));
    let is_known = ENTRIES.iter().any(|entry| entry.usage[0] == opcode);
    let is_valid = match cdb[2] & 7 {
        0 => return Ok(describe_all(timeouts, disk)),
        1 => !has_service_actions(opcode),
        2 => has_service_actions(opcode) || !is_known,
        3 => true,
        _ => false,
    };
    check_field(2, is_valid)?;
    let is_asked_for = cdb[2] & 7 == 1 || has_service_actions(opcode) || service_action == 0;
    Ok(match find(opcode, service_action, disk).filter(|_| is_asked_for) {
        Some(Entry { usage, .. }) => {
            [&[0, cdb[2] & RCTD | 0b011, 0, usage.len() as u8], *usage, timeouts].concat()
        }
        None => vec![0, 0b001, 0, 0],
    })
}

fn describe_all(timeouts: &[u8], disk: &Disk) -> Vec<u8> {
    let mut usages = Vec::from_iter(entries(disk).map(|entry| entry.usage));
    usages.sort();
    let mut data = Vec::new();
    for usage in usages {
        let has_action = has_service_actions(usage[0]);
        let action = if has_action { usage[1] } else { 0 };
        let flags = u8::from(!timeouts.is_empty()) << 1 | u8::from(has_action);
        data.extend([usage[0], 0, 0, action, 0, flags, 0, usage.len() as u8]);
        data.extend(timeouts);
    }
    with_length(&data)
}
