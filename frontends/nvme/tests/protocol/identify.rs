//! What Identify tells a host, against what Linux and ESXi require of it.

use uuid::Uuid;
use vdisk::frontend::{ExportConfig, FrontEnd};

use crate::host::command::*;
use crate::host::*;

fn assert_fields(page: &[u8], expected: &[(&str, usize, usize, u64)]) {
    for &(name, offset, len, value) in expected {
        assert_eq!(field(page, offset, len), value, "{name}");
    }
}

#[test]
fn the_controller_meets_what_linux_checks() {
    let (mut rig, admin, _) = Rig::plain();
    let page = rig.data(admin, identify(1, 0));
    assert_eq!(text(&page, 768, 256), "nqn.2026-12.dev.sidestep:vm");
    let expected = [
        ("MDTS", 77, 1, 8),
        ("CNTLID", 78, 2, admin.attach.controller_id.into()),
        ("VER, below 2.0", 80, 4, 0x1_0400),
        ("OAES", 92, 4, 1 << 8),
        ("CNTRLTYPE", 111, 1, 1),
        ("KAS", 320, 2, 10),
        ("MAXCMD", 514, 2, 512),
        ("NN", 516, 4, 1),
        ("SGLS", 536, 4, 0x30_0001),
        ("IOCCSZ", 1792, 4, (64 + 131_072) / 16),
        ("IORCSZ", 1796, 4, 1),
        ("ICDOFF", 1800, 2, 0),
    ];
    assert_fields(&page, &expected);
    assert_eq!(rig.value(admin, get_cap()), 0x20_3c01_01ff);
    assert_eq!(rig.value(admin, fabrics(0x04).dword(11, 0x08)), 0x1_0400);
}

#[test]
fn nothing_is_advertised_that_is_not_served() {
    let (mut rig, admin, io) = Rig::plain();
    let expected = [
        ("CMIC, without ANA", 76, 1, 0b11),
        ("OACS", 256, 2, 0),
        ("ANACAP", 343, 1, 0),
        ("ONCS", 520, 2, 0b1_0010_1101),
        ("FUSES", 522, 2, 1),
        ("ACWU", 532, 2, 0),
        ("OCFS", 534, 2, 1),
        ("VWC", 525, 1, 0),
    ];
    assert_fields(&rig.data(admin, identify(1, 0)), &expected);
    assert_eq!(rig.status(admin, get_log(0x0c, 0, 16)), DNR | 0x109, "the ANA log");

    let effects = rig.data(admin, get_log(0x05, 0, 4096));
    for (link, table) in [(admin, &effects[..1024]), (io, &effects[1024..2048])] {
        // An event request would be parked, and Fabrics commands are in neither command set.
        for opcode in
            (0..=255).filter(|&opcode| (link.id, opcode) != (admin.id, 0x0c) && opcode != 0x7f)
        {
            let is_served = rig.status(link, Command::new(opcode, 1)) != INVALID_OPCODE;
            assert_eq!(table[usize::from(opcode) * 4] & 1 == 1, is_served, "opcode {opcode:#x}");
        }
    }
}

#[test]
fn the_namespace_is_thin_and_shared_with_small_sectors_on_4k_blocks() {
    let (mut rig, admin, _) = Rig::plain();
    rig.target.set_used_bytes(8192);
    let sectors = DISK_BYTES as u64 / 512;
    let expected = [
        ("NSZE", 0, 8, sectors),
        ("NCAP", 8, 8, sectors),
        ("NUSE", 16, 8, 16),
        ("NSFEAT", 24, 1, 0b1_0011),
        ("NLBAF and FLBAS", 25, 2, 0),
        ("NMIC", 30, 1, 1),
        ("RESCAP", 31, 1, 0xff),
        ("DLFEAT", 33, 1, 0b1001),
        ("NAWUPF", 36, 2, 7),
        ("NABO", 42, 2, 0),
        ("NPWG", 64, 2, 7),
        ("MSSRL", 74, 2, 32768),
        ("MCL", 76, 4, 65536),
        ("MSRC", 80, 1, 127),
        ("LBAF0", 128, 4, 9 << 16),
    ];
    assert_fields(&rig.data(admin, identify(0, 1)), &expected);
}

/// The serial number, the NGUID and the descriptor list, as a new controller reports them.
fn identifiers(rig: &mut Rig) -> [Vec<u8>; 3] {
    let admin = rig.enabled_controller(Attach::default());
    [(1, 4..24), (0, 104..120), (3, 0..44)]
        .map(|(cns, at)| rig.data(admin, identify(cns, 1))[at].to_vec())
}

#[test]
fn identifiers_agree_across_paths_and_restarts_and_differ_between_vdisks() {
    let mut rig = Rig::new();
    let first = identifiers(&mut rig);
    let uuid = &UUID.as_bytes()[..];
    let descriptors = [&[2, 16, 0, 0], uuid, &[3, 16, 0, 0], uuid, &[0; 4]].concat();
    assert_eq!(first, [&b"0123456789ab4def8123"[..], uuid, &descriptors]);
    assert_eq!(identifiers(&mut rig), first);
    assert_eq!(identifiers(&mut Rig::new()), first);

    let hosts = rig.target.attached_hosts();
    assert_ne!(hosts[0].id, hosts[1].id);
    let other = identifiers(&mut Rig::around(ExportConfig {
        uuid: Uuid::max(),
        size_bytes: 4096,
        ..config()
    }));
    assert!(first.iter().zip(&other).all(|(first, other)| first != other));
}

#[test]
fn the_active_list_holds_the_namespaces_above_the_one_given() {
    let (mut rig, admin, _) = Rig::plain();
    assert_eq!(rig.data(admin, identify(2, 0)), patched(vec![0; 4096], 0, &[1]));
    assert_eq!(rig.data(admin, identify(2, 1)), [0; 4096]);
    for (cns, nsid) in [(2, 0xffff_fffe), (0, 0), (0, 2), (3, 2)] {
        assert_eq!(rig.status(admin, identify(cns, nsid)), INVALID_NAMESPACE);
    }
}

#[test]
fn the_nvm_command_sets_pages_are_served_and_others_refused_for_good() {
    let (mut rig, admin, _) = Rig::plain();
    assert_eq!(rig.data(admin, identify(5, 1)), [0; 4096]);
    assert_eq!(4096 << rig.data(admin, identify(6, 0))[1], 32 << 20, "WZSL");
    assert_eq!(rig.status(admin, identify(6, 0).set(47, &[2])), INVALID_FIELD);
    assert_eq!(rig.status(admin, identify(0x10, 0)), INVALID_FIELD);
    assert_eq!(rig.status(admin, identify(1, 0).sgl_length(512)), SGL_LENGTH_INVALID);
}
