//! Get Log Page.

use super::events::{self, Events};
use super::identify::FIRMWARE_REVISION;
use crate::command::*;
use crate::discovery::DiscoveryLog;
use crate::error_log::ErrorLog;
use crate::fields::PutFields;
use crate::limits::MAX_TRANSFER_BYTES;
use crate::namespace::Namespace;
use crate::nvm;

const ERROR_INFORMATION: u8 = 0x01;
const HEALTH: u8 = 0x02;
const FIRMWARE_SLOTS: u8 = 0x03;
const CHANGED_NAMESPACES: u8 = events::NAMESPACE.log_page;
const COMMAND_EFFECTS: u8 = 0x05;
const ANA: u8 = events::ANA.log_page;
const DISCOVERY: u8 = events::DISCOVERY.log_page;
const RESERVATION_NOTIFICATION: u8 = events::RESERVATION.log_page;

pub(super) fn get(
    sqe: &Sqe,
    namespace: Option<&Namespace>,
    discovery_log: Option<&DiscoveryLog>,
    errors: &ErrorLog,
    events: &mut Events,
) -> Result<Vec<u8>, Status> {
    const RETAIN_EVENT: u32 = 1 << 15;
    let lid = sqe.dword(10) as u8;
    let len = (usize::from(sqe.dword(11) as u16) << 16 | (sqe.dword(10) >> 16) as usize) * 4 + 4;
    let offset = usize::try_from(sqe.qword(12)).map_err(|_| Status::INVALID_FIELD)?;
    if len > MAX_TRANSFER_BYTES || offset % 4 != 0 {
        return Err(Status::INVALID_FIELD);
    }
    // A refusal is too small to hold the host back, so it must cost no page.
    sqe.expect_reply_data(len)?;
    let part = match (discovery_log, namespace) {
        (Some(log), _) if lid == DISCOVERY => log.read(offset, len),
        // Reading it uses an entry up, so a read that would miss its start is refused first.
        (None, _) if lid == RESERVATION_NOTIFICATION && offset != 0 => None,
        (_, Some(namespace)) => {
            io_log_page(lid, sqe, namespace, errors, events)?.get(offset..).map(<[u8]>::to_vec)
        }
        _ => return Err(Status::INVALID_LOG_PAGE),
    };
    let mut part = part.ok_or(Status::INVALID_FIELD)?;
    part.resize(len, 0);
    if sqe.dword(10) & RETAIN_EVENT == 0 {
        events.clear(lid);
    }
    Ok(part)
}

fn io_log_page(
    lid: u8,
    sqe: &Sqe,
    namespace: &Namespace,
    errors: &ErrorLog,
    events: &mut Events,
) -> Result<Vec<u8>, Status> {
    const GROUPS_ONLY: u32 = 1 << 8;
    match lid {
        ERROR_INFORMATION => Ok(errors.page()),
        HEALTH if matches!(sqe.nsid(), 0 | NSID | ALL_NAMESPACES) => {
            Ok(namespace.health_log(errors))
        }
        HEALTH => Err(Status::INVALID_NAMESPACE),
        FIRMWARE_SLOTS => Ok(firmware_slots()),
        CHANGED_NAMESPACES => {
            let mut page = vec![0; 4096];
            page.put_u32(0, if events.is_raised(events::NAMESPACE) { NSID } else { 0 });
            Ok(page)
        }
        COMMAND_EFFECTS => Ok(command_effects()),
        ANA => {
            let ana = namespace.ana().as_ref().ok_or(Status::INVALID_LOG_PAGE)?;
            Ok(ana.log_page(sqe.dword(10) & GROUPS_ONLY == 0))
        }
        RESERVATION_NOTIFICATION => Ok(events.take_notification()),
        _ => Err(Status::INVALID_LOG_PAGE),
    }
}

fn firmware_slots() -> Vec<u8> {
    let mut page = vec![0; 512];
    page[0] = 1; // the active slot
    page.put_text(8, 8, FIRMWARE_REVISION);
    page
}

fn command_effects() -> Vec<u8> {
    const SUPPORTED: u32 = 1;
    const CHANGES_BLOCKS: u32 = 1 << 1;
    let mut page = vec![0; 4096];
    let (admin, io) = page.split_at_mut(1024);
    for opcode in ADMIN_OPCODES {
        admin.put_u32(usize::from(opcode) * 4, SUPPORTED);
    }
    for opcode in nvm::OTHER_OPCODES {
        io.put_u32(usize::from(opcode) * 4, SUPPORTED);
    }
    for opcode in nvm::WRITING_OPCODES {
        io.put_u32(usize::from(opcode) * 4, SUPPORTED | CHANGES_BLOCKS);
    }
    page
}
