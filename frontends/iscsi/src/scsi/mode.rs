//! MODE SENSE and MODE SELECT. No parameter can be changed.

use super::plan::Plan;
use super::{Cdb, Disk, Nexus, SECTOR, Sense, check_field};
use crate::fields::Fields;

const PAGES: [&[u8]; 4] = [
    // Read-write error recovery: AWRE and ARRE, since the store mends bad blocks by itself.
    &[0x01, 10, 0xc0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    // Caching: RCD, and no WCE.
    &[0x08, 18, 0x01, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    // Control: a task set for each session, GLTSD, unrestricted reordering, TAS, no busy timeout.
    &[0x0a, 10, 0x22, 0x10, 0, 0x40, 0, 0, 0xff, 0xff, 0, 0],
    // Informational exceptions: DEXCPT.
    &[0x1c, 10, 0x08, 0, 0, 0, 0, 0, 0, 0, 0, 0],
];
const LONGLBA: u8 = 0x01;

fn is_six_bytes(cdb: &Cdb) -> bool {
    cdb[0] >> 5 == 0
}

fn block_descriptor(disk: &Disk, is_long: bool) -> Vec<u8> {
    let (sectors, sector_bytes) = if is_long { (0..8, 12..16) } else { (0..4, 5..8) };
    let mut descriptor = vec![0; sector_bytes.end];
    descriptor.set_field(sectors, disk.sectors());
    descriptor.set_field(sector_bytes, SECTOR);
    descriptor
}

pub(super) fn sense(cdb: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const DBD: u8 = 0x08;
    const LLBAA: u8 = 0x10;
    const WP: u8 = 0x80;
    const DPOFUA: u8 = 0x10;
    const CHANGEABLE: u8 = 1;
    const SAVED: u8 = 3;
    const ALL_PAGES: u8 = 0x3f;
    let (control, code) = (cdb[2] >> 6, cdb[2] & 0x3f);
    if control == SAVED {
        return Err(Sense::SAVING_NOT_SUPPORTED);
    }
    let mut pages = Vec::new();
    for page in PAGES.into_iter().filter(|page| code == ALL_PAGES || code == page[0]) {
        let end = pages.len() + page.len();
        pages.extend(if control == CHANGEABLE { &page[..2] } else { page });
        pages.resize(end, 0);
    }
    check_field(2, !pages.is_empty())?;
    check_field(3, matches!(cdb[3], 0x00 | 0xff))?;
    let has_descriptor = cdb[1] & DBD == 0;
    let is_long = has_descriptor && !is_six_bytes(cdb) && cdb[1] & LLBAA != 0;
    let descriptor = if has_descriptor { block_descriptor(disk, is_long) } else { Vec::new() };
    let (descriptor_bytes, body_bytes) =
        (descriptor.len() as u8, (descriptor.len() + pages.len()) as u8);
    let flags = DPOFUA | (WP * u8::from(disk.is_read_only));
    let header = match is_six_bytes(cdb) {
        true => &[3 + body_bytes, 0, flags, descriptor_bytes][..],
        false => {
            &[0, 6 + body_bytes, 0, flags, LONGLBA * u8::from(is_long), 0, 0, descriptor_bytes]
        }
    };
    Ok([header, &descriptor, &pages].concat())
}

pub(super) fn select(cdb: &Cdb, _: &Disk) -> Result<Plan, Sense> {
    const PF: u8 = 0x10;
    const SP: u8 = 0x01;
    let list_bytes = cdb.field(if is_six_bytes(cdb) { 4..5 } else { 7..9 }) as usize;
    check_field(1, cdb[1] & SP == 0 && (cdb[1] & PF != 0 || list_bytes == 0))?;
    Ok(Plan::ModeSelect { list_bytes })
}

/// Accepts a parameter list that asks for what is already so.
pub(super) fn check_selection(cdb: &Cdb, mut list: &[u8], disk: &Disk) -> Result<(), Sense> {
    let mut take = |len| list.split_off(..len).ok_or(Sense::PARAMETER_LIST_LENGTH);
    let (descriptor_bytes, is_long) = match is_six_bytes(cdb) {
        true => (take(4)?[3].into(), false),
        false => take(8).map(|header| (header.field(6..8) as usize, header[4] & LONGLBA != 0))?,
    };
    let (descriptor, current) = (take(descriptor_bytes)?, block_descriptor(disk, is_long));
    // A count of zero also keeps the capacity.
    let mut uncounted = current.clone();
    uncounted[..current.len() / 2].fill(0);
    if ![&[][..], &current, &uncounted].contains(&descriptor) {
        return Err(Sense::INVALID_PARAMETER);
    }
    while let Some(&first) = list.first() {
        let current = PAGES.into_iter().find(|page| page[0] == first & 0x7f);
        let current = current.ok_or(Sense::INVALID_PARAMETER)?;
        let page = list.split_off(..current.len()).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        if page[1..] != current[1..] {
            return Err(Sense::INVALID_PARAMETER);
        }
    }
    Ok(())
}
