//! RESERVE, RELEASE and the persistent reservation commands. The rules are the gate's.

use vdisk::Initiator;
use vdisk::reservation::{Change, Kind, Persistent};

use super::plan::{PERSISTENT_LIST_BYTES, Plan};
use super::{Cdb, Disk, Nexus, Sense, check_field, null_terminated, with_length};
use crate::fields::Fields;

const KINDS: [(u8, Kind); 6] = [
    (1, Kind::WriteExclusive),
    (3, Kind::ExclusiveAccess),
    (5, Kind::WriteExclusiveRegistrantsOnly),
    (6, Kind::ExclusiveAccessRegistrantsOnly),
    (7, Kind::WriteExclusiveAllRegistrants),
    (8, Kind::ExclusiveAccessAllRegistrants),
];

/// SCOPE and TYPE. The only scope, the logical unit, is zero.
fn code_of(kind: Kind) -> u8 {
    KINDS.iter().find(|it| it.1 == kind).expect("every kind has a code").0
}

/// Reserving for a third party, or an extent, is not supported.
pub(super) fn legacy(cdb: &Cdb, change: Change) -> Result<Plan, Sense> {
    check_field(1, cdb[1] & 0x1f == 0).map(|()| Plan::Change(change))
}

pub(super) fn persistent_out(cdb: &Cdb, disk: &Disk) -> Result<Plan, Sense> {
    // A blank list has no fault of its own, so this finds the CDB's before any data is asked for.
    change(cdb, &[0; PERSISTENT_LIST_BYTES], disk)?;
    match cdb.field(5..9) as usize {
        PERSISTENT_LIST_BYTES => Ok(Plan::PersistentReserveOut),
        _ => Err(Sense::PARAMETER_LIST_LENGTH),
    }
}

/// ALL_TG_PT needs no attention while there is one target port, and is refused in a cluster.
pub(super) fn change(cdb: &Cdb, list: &[u8], disk: &Disk) -> Result<Change, Sense> {
    const SPEC_I_PT: u8 = 0x08;
    const ALL_TG_PT: u8 = 0x04;
    const APTPL: u8 = 0x01;
    let kind = KINDS.iter().find(|it| it.0 == cdb[2]).map(|it| it.1).ok_or(Sense::invalid_field(2));
    let (action, key, action_key) = (cdb[1] & 0x1f, list.field(0..8), list.field(8..16));
    let (ignores_key, aborts) = (action == 6, action == 5);
    let change = match action {
        0 | 6 => Change::Register {
            key: (!ignores_key).then_some(key),
            must_be_registered: !ignores_key && key != 0,
            new_key: (action_key != 0).then_some(action_key),
            through_power_loss: Some(list[20] & APTPL != 0),
        },
        1 => Change::Reserve { key, kind: kind? },
        2 => Change::Release { key, kind: kind? },
        3 => Change::Clear { key },
        4 | 5 => Change::Preempt { key, victim_key: action_key, kind: kind?, aborts },
        _ => return Err(Sense::invalid_field(1)),
    };
    let is_for_all_ports = matches!(change, Change::Register { .. }) && list[20] & ALL_TG_PT != 0;
    if list[20] & SPEC_I_PT != 0 || is_for_all_ports && disk.alua.is_some() {
        return Err(Sense::INVALID_PARAMETER);
    }
    Ok(change)
}

/// PRGENERATION and ADDITIONAL LENGTH, and then what `describe` makes of the table.
fn report(disk: &Disk, describe: impl Fn(&Persistent) -> Vec<u8>) -> Result<Vec<u8>, Sense> {
    let table = &disk.reservations.table().persistent;
    Ok([&table.generation.to_be_bytes()[..], &with_length(&describe(table))].concat())
}

pub(super) fn read_keys(_: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    report(disk, |table| table.registrants.iter().flat_map(|it| it.key.to_be_bytes()).collect())
}

pub(super) fn read_reservation(_: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    report(disk, |table| {
        let Some(reservation) = &table.reservation else { return Vec::new() };
        let key = reservation.holder.as_ref().and_then(|holder| table.key_of(holder));
        let mut data = vec![0; 16];
        data.set_field(0..8, key.unwrap_or(0));
        data[13] = code_of(reservation.kind);
        data
    })
}

pub(super) fn capabilities(_: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const CRH_PTPL_C: u8 = 0x11;
    const ATP_C: u8 = 0x04;
    const TMV: u8 = 0x80;
    /// TEST UNIT READY passes any reservation, and commands that only report pass Write Exclusive.
    const ALLOW_COMMANDS: u8 = 0b011 << 4;
    let ptpl_a = u8::from(disk.reservations.table().persistent.through_power_loss);
    let [low, high] = KINDS.iter().fold(0u16, |mask, kind| mask | 1 << kind.0).to_le_bytes();
    let atp_c = if disk.alua.is_some() { 0 } else { ATP_C };
    Ok(vec![0, 8, CRH_PTPL_C | atp_c, TMV | ALLOW_COMMANDS | ptpl_a, low, high, 0, 0])
}

pub(super) fn read_full_status(_: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const R_HOLDER: u8 = 0x01;
    report(disk, |table| {
        let mut data = Vec::new();
        for registrant in &table.registrants {
            let (port, transport_id) = identify(&registrant.initiator);
            let mut descriptor = [0; 24];
            descriptor.set_field(0..8, registrant.key);
            if let Some(reservation) = &table.reservation
                && table.is_holder(&registrant.initiator)
            {
                (descriptor[12], descriptor[13]) = (R_HOLDER, code_of(reservation.kind));
            }
            descriptor.set_field(18..20, port.into());
            descriptor.set_field(20..24, transport_id.len() as u64);
            data.extend(descriptor.into_iter().chain(transport_id));
        }
        data
    })
}

/// The relative target port and the TransportID.
fn identify(initiator: &Initiator) -> (u16, Vec<u8>) {
    const ISCSI_WITH_ISID: u8 = 0x45;
    const NO_SPECIFIC_PROTOCOL: u8 = 0x0f;
    match initiator {
        Initiator::Iscsi { name, isid, target_port } => {
            let port_name = null_terminated(&format!("{name},i,0x{}", hex::encode(isid)));
            let len = (port_name.len() as u16).to_be_bytes();
            (*target_port, [&[ISCSI_WITH_ISID, 0], &len, &port_name[..]].concat())
        }
        Initiator::Nvme { host_id } => {
            (0, [&[NO_SPECIFIC_PROTOCOL, 0, 0, 0, 0, 0, 0, 0], &host_id.as_bytes()[..]].concat())
        }
    }
}
