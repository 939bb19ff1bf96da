//! What the disk says of itself.

use vdisk::frontend::FrontEnd;

use crate::host::cdb::*;
use crate::host::*;

#[test]
fn standard_inquiry_has_what_windows_looks_for() {
    let data = attached().1.good(inquiry());
    assert_eq!(data[..8], [0, 0, 6, 0x12, data.len() as u8 - 5, 0x08, 0, 0x02]);
    assert_eq!(data[58..66], [0x00, 0xa0, 0x09, 0x60, 0x04, 0x60, 0x04, 0xc0]);
}

#[test]
fn a_page_that_is_cut_short_still_has_its_full_length() {
    let (_, mut host) = attached();
    for code in host.good(vpd(0))[4..].to_vec() {
        let whole = host.good(vpd(code));
        assert_eq!((whole[1], be(&whole[2..4])), (code, whole.len() as u64 - 4));
        assert_eq!(host.good(vpd(code).with_byte(4, 4)), whole[..4]);
    }
    assert_eq!(&host.good(vpd(0x80))[4..], b"0123456789ab4def8123456789abcdef");
    assert_eq!(host.good(vpd(0xb0)).len(), 64);
    let header = host.run(mode_sense(0x3f, 0).with_byte(4, 4).reading(4));
    assert_eq!(header, Reply { data: vec![59, 0, 0x10, 0], ..Reply::default() });
}

#[test]
fn the_mode_pages_tell_of_no_write_cache() {
    let (_, mut host) = attached();
    assert_eq!(host.good(mode_sense(0x08, 0))[..7], [23, 0, 0x10, 0, 0x08, 18, 0x01]);
    let changeable = host.good(mode_sense(0x48, 0));
    assert_eq!((&changeable[4..6], &changeable[6..]), (&[0x08, 18][..], &[0; 18][..]));
    assert_eq!(host.sense_of(mode_sense(0xc8, 0)), [5, 0x39, 0]);
    let short = host.good(mode_sense(0x0a, 0).with_byte(1, 0));
    assert_eq!((short[3], be(&short[4..8]), be(&short[8..12]), short[12]), (8, SECTORS, 512, 0x0a));
    let long = host.good(raw(&[0x5a, 0x10, 0x3f, 0xff, 0, 0, 0, 1, 0, 0]).reading(256));
    assert_eq!(long[..8], [0, long.len() as u8 - 2, 0, 0x10, 1, 0, 0, 16]);
    assert_eq!((be(&long[8..16]), be(&long[20..24])), (SECTORS, 512));
}

#[test]
fn mode_select_accepts_only_what_is_already_so() {
    let (_, mut host) = attached();
    for (opcode, sense) in [(0x15, ranged(0x1a, 0, 255)), (0x55, ranged(0x5a, 0, 255))] {
        let mut list = host.good(sense.with_byte(2, 0x08).reading(255));
        let select = |list: &[u8]| ranged(opcode, 0, list.len()).with_byte(1, 0x10).writing(list);
        host.good(select(&list));
        assert_eq!(host.sense_of(select(&list).with_byte(1, 0x11)), [5, 0x24, 0]);
        assert_eq!(host.sense_of(select(&list[..list.len() - 1])), [5, 0x1a, 0]);
        let wce = list.len() - 18;
        list[wce] |= 0x04;
        assert_eq!(host.sense_of(select(&list)), [5, 0x26, 0]);
    }
}

#[test]
fn a_disk_past_2_tib_needs_the_longer_commands() {
    let (rig, mut host) = attached();
    let read_capacity_10 = ranged(0x25, 0, 0).reading(8);
    assert_eq!(be(&host.good(read_capacity_10.clone())), (SECTORS - 1) << 32 | 512);
    rig.world().target.set_size_bytes(3 << 40);
    host.run(test_unit_ready());
    assert_eq!(host.good(read_capacity_10)[..4], [0xff; 4]);
    assert_eq!(host.good(mode_sense(0x08, 0).with_byte(1, 0))[4..8], [0xff; 4]);
    let data = host.good(read_capacity());
    assert_eq!((be(&data[..8]), be(&data[8..12])), ((3 << 31) - 1, 512));
}

#[test]
fn the_opcodes_reported_are_exactly_those_served() {
    let (_, mut host) = attached();
    let report = |options, opcode, action| {
        raw(&[0xa3, 0x0c, options, opcode, 0, action, 0, 0, 16, 0, 0, 0]).reading(4096)
    };
    let all = host.good(report(0, 0, 0));
    assert_eq!(be(&all[..4]) as usize, all.len() - 4);
    for (opcode, action) in (0..=255).flat_map(|opcode| (0..32).map(move |action| (opcode, action)))
    {
        let has_actions = all[4..].chunks(8).any(|it| it[0] == opcode && it[5] & 1 != 0);
        if has_actions || action == 0 {
            let listed = all[4..].chunks(8).find(|it| (it[0], it[3]) == (opcode, action));
            let sense = host.run(raw(&[opcode, action])).sense;
            let is_unknown =
                sense.get(12) == Some(&0x20) || has_actions && sense.get(17) == Some(&1);
            assert_eq!(listed.is_none(), is_unknown, "{opcode:#x} {action:#x}");
            let one = host.good(report(1 + u8::from(has_actions), opcode, action));
            let expected = listed.map_or([1, 0], |descriptor| [3, descriptor[7]]);
            assert_eq!(([one[1], one[3]], one.len()), (expected, 4 + usize::from(expected[1])));
            host.run(release());
        }
    }
    assert_eq!(host.good(report(0x80, 0, 0)).len() - 4, (all.len() - 4) / 8 * 20);
}

#[test]
fn other_luns_are_absent() {
    let (_, mut host) = attached();
    let on_lun_1 = |command| Command { lun: 1, ..command };
    assert_eq!(host.good(on_lun_1(inquiry()))[0], 0x7f);
    assert_eq!(host.good(on_lun_1(report_luns())), host.good(report_luns()));
    assert_eq!(host.good(on_lun_1(raw(&[0x03, 0, 0, 0, 18, 0]).reading(18)))[12], 0x25);
    assert_eq!(host.sense_of(on_lun_1(write(0, &[1; 512]))), [5, 0x25, 0]);
}
