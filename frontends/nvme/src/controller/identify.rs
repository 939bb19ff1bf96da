//! The Identify command. Hosts name devices after what is here, so identifiers must never change.

use block::{BLOCK_BYTES, SECTOR_BYTES};

use super::events;
use crate::ana;
use crate::command::{ALL_NAMESPACES, NSID, Sqe, Status};
use crate::discovery::DISCOVERY_NQN;
use crate::fields::PutFields;
use crate::limits::*;
use crate::namespace::Namespace;

/// NVMe 1.4.
pub(super) const VERSION: u32 = 0x0001_0400;
pub(super) const FIRMWARE_REVISION: &str = env!("CARGO_PKG_VERSION");
pub(super) const KEEP_ALIVE_GRANULARITY_MS: u64 = 1000;

const IDENTIFY_BYTES: usize = 4096;
/// The unit of MDTS and WZSL (CAP.MPSMIN).
const PAGE_BYTES: usize = 4096;
const MAX_WRITE_ZEROES_BYTES: usize = (1 << 16) * SECTOR_BYTES;

const CNS_NAMESPACE: u8 = 0x00;
const CNS_CONTROLLER: u8 = 0x01;
const CNS_ACTIVE_NAMESPACES: u8 = 0x02;
const CNS_DESCRIPTORS: u8 = 0x03;
const CNS_CSI_NAMESPACE: u8 = 0x05;
const CNS_CSI_CONTROLLER: u8 = 0x06;

pub(super) fn get(
    sqe: &Sqe,
    controller_id: u16,
    namespace: Option<&Namespace>,
) -> Result<Vec<u8>, Status> {
    sqe.expect_reply_data(IDENTIFY_BYTES)?;
    let mut page = vec![0; IDENTIFY_BYTES];
    let cns = sqe.dword(10) as u8;
    if cns == CNS_CONTROLLER {
        describe_controller(&mut page, controller_id, namespace);
        return Ok(page);
    }
    let namespace = namespace.ok_or(Status::INVALID_FIELD)?;
    let is_nvm_command_set = sqe.dword(11) >> 24 == 0;
    match (cns, sqe.nsid()) {
        (CNS_NAMESPACE, NSID) => describe_namespace(&mut page, namespace),
        (CNS_DESCRIPTORS, NSID) => list_identifiers(&mut page, namespace),
        (CNS_ACTIVE_NAMESPACES, 0) => page.put_u32(0, NSID),
        (CNS_ACTIVE_NAMESPACES, after) if after < ALL_NAMESPACES - 1 => {}
        // These two are from NVMe 2.0, but Linux asks whatever the version, and logs a refusal.
        (CNS_CSI_NAMESPACE | CNS_CSI_CONTROLLER, _) if !is_nvm_command_set => {
            return Err(Status::INVALID_FIELD);
        }
        (CNS_CSI_NAMESPACE, NSID) => {}
        (CNS_CSI_CONTROLLER, _) => {
            page[1] = (MAX_WRITE_ZEROES_BYTES / PAGE_BYTES).ilog2() as u8; // WZSL
        }
        (CNS_NAMESPACE | CNS_DESCRIPTORS | CNS_ACTIVE_NAMESPACES | CNS_CSI_NAMESPACE, _) => {
            return Err(Status::INVALID_NAMESPACE);
        }
        _ => return Err(Status::INVALID_FIELD),
    }
    Ok(page)
}

fn describe_controller(page: &mut [u8], id: u16, namespace: Option<&Namespace>) {
    let serial = namespace.map_or("discovery".into(), |it| it.uuid().simple().to_string());
    page.put_text(4, 20, &serial); // SN
    page.put_text(24, 40, "Sidestep"); // MN
    page.put_text(64, 8, FIRMWARE_REVISION);
    page[77] = (MAX_TRANSFER_BYTES / PAGE_BYTES).ilog2() as u8; // MDTS
    page.put_u16(78, id);
    page.put_u32(80, VERSION);
    page.put_u32(92, namespace.map_or(events::DISCOVERY, |_| events::NAMESPACE).bit); // OAES
    page.put_u32(96, 1); // CTRATT: 128-bit host identifiers
    page[111] = 2; // CNTRLTYPE: discovery
    page[259] = MAX_EVENT_REQUESTS as u8 - 1; // AERL
    page[261] = 0b100; // LPA: offsets and long lengths
    page.put_u16(320, (KEEP_ALIVE_GRANULARITY_MS / 100) as u16); // KAS
    page.put_u16(514, MAX_QUEUE_ENTRIES as u16); // MAXCMD
    page.put_u32(536, 1 | 1 << 20 | 1 << 21); // SGLS: with offsets and transport data blocks
    page.put_nqn(768, namespace.map_or(DISCOVERY_NQN, |it| it.subsystem_nqn()));
    page[1803] = 1; // MSDBD
    if namespace.is_some() {
        describe_io_controller(page);
    }
    if namespace.is_some_and(|it| it.ana().is_some()) {
        describe_ana(page);
    }
}

fn describe_ana(page: &mut [u8]) {
    page[76] |= 1 << 3; // CMIC: ANA reporting
    page.put_u32(92, events::NAMESPACE.bit | events::ANA.bit); // OAES
    page[342] = 10; // ANATT, in seconds. It must not be zero, though no state is ever in change.
    page[343] = 0b100_0111; // ANACAP: optimized, non-optimized and inaccessible; a fixed group
    page.put_u32(344, ana::GROUP_ID); // ANAGRPMAX
    page.put_u32(348, 1); // NANAGRPID
}

/// VWC stays zero: there is no volatile cache.
fn describe_io_controller(page: &mut [u8]) {
    page[76] = 0b11; // CMIC: several ports and controllers
    page[111] = 1; // CNTRLTYPE: I/O
    page.put_u16(128, (RETRY_DELAY_NS / 100_000_000) as u16); // CRDT1
    page[258] = 3; // ACL
    page[260] = 0b11; // FRMW: one slot, read-only
    page[261] |= 0b11; // LPA: health per namespace, and command effects
    page[262] = MAX_ERROR_ENTRIES as u8 - 1; // ELPE
    page[512] = 0x66; // SQES
    page[513] = 0x44; // CQES
    page.put_u32(516, NSID); // NN
    // ONCS: Compare, Dataset Management, Write Zeroes, reservations and Copy
    page.put_u16(520, 0b1_0010_1101);
    page.put_u16(522, 1); // FUSES: Compare and Write, of the one sector that ACWU=0 stands for
    page.put_u16(534, 1); // OCFS: Copy's descriptor format 0
    page.put_u32(540, NSID); // MNAN
    page.put_u32(1792, (size_of::<Sqe>() + MAX_IO_CAPSULE_DATA_BYTES) as u32 / 16); // IOCCSZ
    page.put_u32(1796, 1); // IORCSZ
}

fn describe_namespace(page: &mut [u8], namespace: &Namespace) {
    let sectors = namespace.sectors();
    page.put_u64(0, sectors); // NSZE
    page.put_u64(8, sectors); // NCAP
    page.put_u64(16, namespace.used_sectors()); // NUSE
    page[24] = 0b1_0011; // NSFEAT: thin, with atomic sizes and preferred sizes of its own
    page[30] = 1; // NMIC: shared
    page[31] = 0xff; // RESCAP: persistence, all six types, and IEKEY as of NVMe 1.3
    page[33] = 0b1001; // DLFEAT: deallocated sectors read as zeros; Write Zeroes may deallocate
    // Linux takes the lesser of NAWUPF and NPWG for the physical block size.
    // In order: NAWUN, NAWUPF, NABSN, NABSPF, NPWG, NPWA, NPDG, NPDA, NOWS.
    for offset in [34, 36, 40, 44, 64, 66, 68, 70, 72] {
        page.put_u16(offset, (BLOCK_BYTES / SECTOR_BYTES - 1) as u16);
    }
    page.put_u64(48, sectors * SECTOR_BYTES as u64); // NVMCAP
    page.put_u16(74, MAX_COPY_RANGE_SECTORS); // MSSRL
    page.put_u32(76, MAX_COPY_SECTORS); // MCL
    page[80] = (MAX_COPY_RANGES - 1) as u8; // MSRC
    page.put_u32(92, namespace.ana().as_ref().map_or(0, |_| ana::GROUP_ID)); // ANAGRPID
    page[99] = namespace.is_read_only().into(); // NSATTR: write protected
    page.put(104, namespace.uuid().as_bytes()); // NGUID
    page[130] = SECTOR_BYTES.ilog2() as u8; // LBAF0.LBADS
}

fn list_identifiers(page: &mut [u8], namespace: &Namespace) {
    const NIDT_NGUID: u8 = 2;
    const NIDT_UUID: u8 = 3;
    for (nidt, descriptor) in [NIDT_NGUID, NIDT_UUID].into_iter().zip(page.chunks_mut(20)) {
        descriptor.put(0, &[nidt, 16]);
        descriptor.put(4, namespace.uuid().as_bytes());
    }
}
