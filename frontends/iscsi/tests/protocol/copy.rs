//! EXTENDED COPY.

use iscsi::limits::{MAX_COPY_DEVICES, MAX_COPY_SEGMENTS};
use vdisk::DeviceId;

use crate::host::cdb::*;
use crate::host::*;

#[test]
fn segments_run_in_order_to_and_from_another_vdisk() {
    let (rig, mut host) = attached();
    host.good(write(0, &pattern(1, 16)));
    host.good(extended_copy(&[device(0)], &[(0, 100, 16), (5, 5, 0), (100, 104, 16)]));
    host.good(extended_copy(&[device(0), device(1)], &[(104, 7, 16)]));
    host.good(extended_copy(&[device(1), device(0)], &[(7, 200, 16)]));
    assert!(rig.contents(200, 16) == pattern(1, 16));
}

#[test]
fn a_bad_list_copies_nothing() {
    let (rig, mut host) = attached();
    let with = |offset: usize, byte| {
        let mut command = extended_copy(&[device(0)], &[(0, 8, 8), (0, 16, 8)]);
        command.data[offset] = byte;
        command
    };
    let second_segment = 16 + 32 + 28;
    let cases = [
        (with(3, 64), [5, 0x1a, 0]),
        (with(15, 4), [5, 0x26, 0x0b]),
        (with(16, 0xe0), [5, 0x26, 7]),
        (with(16 + 5, 2), [0x0a, 0x0d, 2]),
        (with(16 + 30, 0x10), [5, 0x26, 0]),
        (with(second_segment, 0), [5, 0x26, 9]),
        (with(second_segment + 7, 1), [0x0a, 8, 4]),
        (with(second_segment + 20, 0xff), [0x0a, 0, 0]),
        (extended_copy(&[device(1)], &[(u64::MAX / 512, 0, 8)]), [0x0a, 0, 0]),
        (extended_copy(&[device(0); MAX_COPY_DEVICES + 1], &[(0, 8, 8)]), [5, 0x26, 6]),
        (extended_copy(&[device(0)], &[(0, 8, 8); MAX_COPY_SEGMENTS + 1]), [5, 0x26, 8]),
    ];
    rig.pause();
    for (index, (command, codes)) in cases.into_iter().enumerate() {
        assert_eq!((host.sense_of(command), rig.pending()), (codes, 0), "case {index}");
    }
}

#[test]
fn another_vdisks_trouble_only_aborts_the_copy() {
    let (rig, mut host) = attached();
    let absent = extended_copy(&[DeviceId([0x60; 16]), device(0)], &[(0, 0, 8)]);
    assert_eq!(host.sense_of(absent), [0x0a, 0x0d, 2]);
    let outward = |lba| extended_copy(&[device(0), device(1)], &[(0, lba, 8)]);
    assert_eq!(host.sense_of(outward(SECTORS)), [0x0a, 0, 0]);
    rig.world().store.fault = Some(block::BlockError::Unavailable);
    assert_eq!((host.sense_of(outward(0)), host.closed()), ([0x0a, 0x0d, 2], None));
}

#[test]
fn a_copy_with_a_list_id_reports_its_progress() {
    let (rig, mut host) = attached();
    let status = || ranged(0x84, 0, 12).with_byte(2, 9).reading(12);
    assert_eq!(host.sense_of(status()), [5, 0x24, 0]);
    let mut copy = extended_copy(&[device(0)], &[(0, 8, 2), (0, 16, 1)]);
    copy.data[..2].copy_from_slice(&[9, 0]);
    rig.pause();
    let itt = host.start(copy.clone());
    (0..2).for_each(|_| rig.complete(0));
    assert_eq!(host.good(status()), [0, 0, 0, 8, 0, 0, 2, 0, 0, 0, 4, 0]);
    assert_eq!(host.sense_of(copy.clone()), [5, 0, 0x16]);
    rig.resume();
    assert_eq!(host.poll(itt), Some(Reply::default()));
    assert_eq!(host.good(status()), [0, 0, 0, 8, 1, 0, 2, 0, 0, 0, 6, 0]);
    rig.world().store.fault = Some(block::BlockError::Unreadable);
    host.run(copy);
    assert_eq!(host.good(status())[4], 2);
}

#[test]
fn the_vpd_page_and_the_operating_parameters_agree_and_offer_no_tokens() {
    let (_, mut host) = attached();
    let parameters = host.good(ranged(0x84, 0, 255).with_byte(1, 3).reading(255));
    assert_eq!(be(&parameters[..4]) as usize, parameters.len() - 4);
    assert_eq!(parameters[43..], [2, 0x02, 0xe4]);
    let page = host.good(vpd(0x8f));
    let (mut rest, mut descriptors) = (&page[4..], Vec::new());
    while !rest.is_empty() {
        descriptors.push(rest.split_off(..4 + be(&rest[2..4]) as usize).unwrap());
    }
    let types = Vec::from_iter(descriptors.iter().map(|descriptor| be(&descriptor[..2])));
    assert_eq!(types, [0x0001, 0x0004, 0x0008, 0x000c, 0x8001]);
    assert_eq!(descriptors[1][8..16], parameters[8..16]);
    assert_eq!(descriptors[4][12..16], parameters[16..20]);
}
