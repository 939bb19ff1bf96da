//! INQUIRY with its vital product data, and REPORT LUNS.

use vdisk::DeviceId;

use super::{Cdb, Disk, Nexus, SECTOR, SECTORS_PER_BLOCK, Sense};
use super::{check_field, copy, null_terminated};
use crate::fields::Fields;
use crate::limits::*;
use crate::names::LONE_PORT;

const EVPD: u8 = 0x01;
const PAGE_HEADER_BYTES: usize = 4;

/// Makes a page, with room for its header.
type PageMaker = fn(&Disk) -> Vec<u8>;

const PAGES: &[(u8, PageMaker)] = &[
    (0x00, |_| page_of(PAGES.iter().map(|page| page.0))),
    (0x80, |disk| page_of(disk.uuid.simple().to_string().bytes())),
    (0x83, device_identification),
    (0x8f, |_| page_of(copy::vpd_descriptors())),
    (0xb0, block_limits),
    (0xb1, block_device_characteristics),
    (0xb2, logical_block_provisioning),
];

pub(super) fn inquiry(cdb: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    if cdb[1] & EVPD == 0 {
        return check_field(2, cdb[2] == 0).map(|()| standard_data(disk));
    }
    let (code, make) = PAGES.iter().find(|page| page.0 == cdb[2]).ok_or(Sense::invalid_field(2))?;
    let mut page = make(disk);
    let len = page.len() - PAGE_HEADER_BYTES;
    page[1] = *code;
    page.set_field(2..4, len as u64);
    Ok(page)
}

pub(super) fn inquiry_of_no_lun(cdb: &Cdb, disk: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const NO_DEVICE: u8 = 0x7f;
    if cdb[1] & EVPD != 0 {
        return Err(Sense::LUN_NOT_SUPPORTED);
    }
    let mut data = standard_data(disk);
    data[0] = NO_DEVICE;
    Ok(data)
}

pub(super) fn report_luns(cdb: &Cdb, _: &Disk, _: &mut Nexus) -> Result<Vec<u8>, Sense> {
    const ONLY_WELL_KNOWN: u8 = 1;
    check_field(2, cdb[2] <= 2)?;
    let list_bytes = if cdb[2] == ONLY_WELL_KNOWN { 0 } else { 8 };
    let mut data = vec![0; 8 + list_bytes];
    data.set_field(0..4, list_bytes as u64);
    Ok(data)
}

fn standard_data(disk: &Disk) -> Vec<u8> {
    const SPC_4: u8 = 0x06;
    const HISUP_FORMAT_2: u8 = 0x12;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const IMPLICIT_TPGS: u8 = 0x10;
    const MULTIP: u8 = 0x10;
    const CMDQUE: u8 = 0x02;
    /// SAM-5, iSCSI, SPC-4 and SBC-3.
    const VERSIONS: [u16; 4] = [0x00a0, 0x0960, 0x0460, 0x04c0];
    const REVISION: &str =
        concat!(env!("CARGO_PKG_VERSION_MAJOR"), ".", env!("CARGO_PKG_VERSION_MINOR"));
    const BYTES: u8 = 96;
    let mut data = vec![0, 0, SPC_4, HISUP_FORMAT_2, BYTES - 5, THIRD_PARTY_COPY, 0, CMDQUE];
    if disk.alua.is_some() {
        data[5] |= IMPLICIT_TPGS;
        data[6] |= MULTIP;
    }
    data.extend(format!("{:8}{:16}{REVISION:4.4}", "SIDESTEP", "vDisk").bytes());
    data.resize(58, 0);
    data.extend(VERSIONS.into_iter().flat_map(u16::to_be_bytes));
    data.resize(BYTES.into(), 0);
    data
}

fn page_of(body: impl IntoIterator<Item = u8>) -> Vec<u8> {
    [0; PAGE_HEADER_BYTES].into_iter().chain(body).collect()
}

fn device_identification(disk: &Disk) -> Vec<u8> {
    // The protocol and the code set; then PIV, the association and the type.
    const UNIT_NAA: [u8; 2] = [0x01, 0x03];
    const RELATIVE_PORT: [u8; 2] = [0x51, 0x94];
    const PORT_GROUP: [u8; 2] = [0x51, 0x95];
    const PORT_NAME: [u8; 2] = [0x53, 0x98];
    const DEVICE_NAME: [u8; 2] = [0x53, 0xa8];
    let port = disk.alua.as_ref().map_or(LONE_PORT, |alua| alua.node());
    let number = || u32::from(port).to_be_bytes().to_vec();
    let designators = [
        (UNIT_NAA, DeviceId::from(disk.uuid).0.to_vec()),
        (RELATIVE_PORT, number()),
        (PORT_NAME, null_terminated(&format!("{},t,{port:#06x}", disk.iqn))),
        (DEVICE_NAME, null_terminated(&disk.iqn)),
    ];
    let group = disk.alua.as_ref().map(|_| (PORT_GROUP, number()));
    page_of(designators.into_iter().chain(group).flat_map(|([first, second], value)| {
        [first, second, 0, value.len() as u8].into_iter().chain(value)
    }))
}

fn block_limits(_: &Disk) -> Vec<u8> {
    const WSNZ: u8 = 0x01;
    const UGAVALID: u8 = 0x80;
    const MAX_COMPARE_AND_WRITE_SECTORS: u8 = 1;
    let mut page = vec![0; 64];
    (page[4], page[5]) = (WSNZ, MAX_COMPARE_AND_WRITE_SECTORS);
    page.set_field(6..8, SECTORS_PER_BLOCK);
    page.set_field(8..12, MAX_TRANSFER_BYTES as u64 / SECTOR);
    page.set_field(12..16, MAX_TRANSFER_BYTES as u64 / SECTOR);
    page.set_field(20..24, MAX_UNMAP_BYTES / SECTOR);
    page.set_field(24..28, MAX_UNMAP_RANGES as u64);
    page.set_field(28..32, SECTORS_PER_BLOCK);
    page[32] = UGAVALID;
    page.set_field(36..44, MAX_WRITE_SAME_BYTES / SECTOR);
    page
}

fn block_device_characteristics(_: &Disk) -> Vec<u8> {
    const NOT_ROTATING: u64 = 1;
    let mut page = vec![0; 64];
    page.set_field(4..6, NOT_ROTATING);
    page
}

fn logical_block_provisioning(_: &Disk) -> Vec<u8> {
    const LBPU_LBPWS_LBPWS10_LBPRZ: u8 = 0xe4;
    const THIN: u8 = 2;
    page_of([0, LBPU_LBPWS_LBPWS10_LBPRZ, THIN, 0])
}
