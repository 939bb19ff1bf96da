//! The block commands.

use block::BlockError;
use iscsi::limits::*;
use vdisk::frontend::FrontEnd;

use crate::host::cdb::*;
use crate::host::*;

const OUT_OF_RANGE: [u8; 3] = [5, 0x21, 0];
const INVALID_FIELD: [u8; 3] = [5, 0x24, 0];

#[test]
fn every_length_of_cdb_reads_writes_and_verifies() {
    let (rig, mut host) = attached();
    for opcode in [0x0a, 0x2a, 0xaa, 0x8a, 0x2e, 0xae, 0x8e] {
        let data = pattern(opcode, 3);
        host.good(ranged(opcode, 0x1234, 3).writing(&data));
        assert!(rig.contents(0x1234, 3) == data);
        for opcode in [0x08, 0x28, 0xa8, 0x88] {
            assert!(host.good(ranged(opcode, 0x1234, 3).reading(1536)) == data);
        }
        for opcode in [0x2f, 0xaf, 0x8f, 0x2e, 0xae, 0x8e] {
            host.good(ranged(opcode, 0x1234, 3).with_byte(1, 2).writing(&data));
        }
        assert_eq!(host.sense_of(ranged(opcode, SECTORS - 2, 3).writing(&data)), OUT_OF_RANGE);
    }
    assert_eq!(host.good(ranged(0x08, 0, 0).reading(256 * 512)).len(), 256 * 512);
}

#[test]
fn bad_ranges_and_fields_are_refused() {
    let (_, mut host) = attached();
    host.good(read(SECTORS - 2048, 2048));
    host.good(read(0, 0));
    let cases = [
        (read(u64::MAX, 2), OUT_OF_RANGE),
        (read(SECTORS + 1, 0), OUT_OF_RANGE),
        (ranged(0x35, SECTORS, 1), OUT_OF_RANGE),
        (ranged(0x34, SECTORS, 0), OUT_OF_RANGE),
        (lba_status(SECTORS), OUT_OF_RANGE),
        (read(0, 2049), INVALID_FIELD),
        (read(0, 1).with_byte(1, 0x20), INVALID_FIELD),
        (read(0, 1).with_byte(15, 0x04), INVALID_FIELD),
        (ranged(0x2f, 0, 1).with_byte(1, 6).writing(&[0; 512]), INVALID_FIELD),
        (compare_and_write(0, &[0; 1024], &[0; 1024]), INVALID_FIELD),
        (compare_and_write(0, &[0; 1024], &[0; 512]), INVALID_FIELD),
        (write_same(0, 0, 1), INVALID_FIELD),
        (write_same(0, 1, 1).with_byte(1, 0x18), INVALID_FIELD),
        (write_same(0, 1, 1).writing(&[0; 1024]), INVALID_FIELD),
        (raw(&[0x1b, 0, 0, 0, 2, 0]), INVALID_FIELD),
        (ranged(0x42, 0, 7).writing(&[0; 7]), [5, 0x1a, 0]),
    ];
    for (command, codes) in cases {
        assert_eq!(host.sense_of(command.clone()), codes, "{:x?}", command.cdb);
    }
    assert_eq!(host.run(read(0, 2049)).sense[15..], [0xc0, 0, 10], "the field pointer");
}

#[test]
fn verify_reads_the_disks_at_any_length() {
    let (rig, mut host) = attached();
    rig.pause();
    let itt = host.start(ranged(0x2f, 1, 2 * 2048 + 1));
    for _ in 0..3 {
        assert_eq!((rig.pending(), host.poll(itt)), (1, None));
        rig.complete(0);
    }
    assert_eq!(host.poll(itt), Some(Reply::default()));
    let itt = host.start(ranged(0x2e, 0, 1).writing(&[1; 512]));
    rig.complete(0);
    rig.world().store.fault = Some(BlockError::Unreadable);
    rig.resume();
    assert_eq!(host.poll(itt).unwrap().codes(), [3, 0x11, 0]);
    assert_eq!(host.sense_of(ranged(0x8f, 0, 1)), [3, 0x11, 0]);
}

#[test]
fn verify_says_where_the_data_differs() {
    let (_, mut host) = attached();
    let mut data = vec![0; 64 * 512];
    data[20_000] = 1;
    let reply = host.run(ranged(0x2f, 0, 64).with_byte(1, 2).writing(&data));
    assert_eq!((reply.codes(), be(&reply.sense[3..7])), ([0x0e, 0x1d, 0], 20_000));
}

#[test]
fn lba_status_begins_where_it_is_asked_and_calls_no_written_sector_unmapped() {
    let (_, mut host) = attached();
    host.good(write(17, &[1; 512]));
    host.good(unmap(&[(16, 1)]));
    for (lba, expected) in [(3, [3, 13, 1]), (17, [17, 7, 0]), (24, [24, SECTORS - 24, 1])] {
        let data = host.good(lba_status(lba));
        assert_eq!([be(&data[8..16]), be(&data[16..20]), data[20].into()], expected);
        assert_eq!(be(&data[..4]), 20);
    }
}

#[test]
fn prefetch_looks_up_the_map_and_a_flush_waits_for_nothing() {
    let (rig, mut host) = attached();
    rig.pause();
    host.good(ranged(0x35, 0, 0));
    host.good(ranged(0x91, 8, 8));
    let itt = host.start(ranged(0x90, 8, 0));
    rig.complete(0);
    assert_eq!(host.poll(itt), Some(Reply::default()));
}

#[test]
fn write_same_without_a_buffer_zeroes() {
    let (rig, mut host) = attached();
    host.good(ranged(0x41, 0, 3).writing(&[7; 512]));
    host.good(ranged(0x93, 1, 1).with_byte(1, 0x09));
    assert!(rig.contents(0, 3) == [[7; 512], [0; 512], [7; 512]].concat());
}

#[test]
fn one_bad_range_fails_an_unmap_before_any_is_touched() {
    let rig = Rig::with(MAX_WRITE_SAME_BYTES / 512 + 8, Default::default());
    let (mut host, most) = (rig.attach(1), MAX_WRITE_SAME_BYTES as usize / 512);
    rig.pause();
    assert_eq!(host.sense_of(unmap(&[(0, 8), (u64::MAX, 8)])), OUT_OF_RANGE);
    assert_eq!(host.sense_of(unmap(&[(0, 1); MAX_UNMAP_RANGES + 1])), [5, 0x26, 0]);
    assert_eq!(host.sense_of(unmap(&[(0, most as u32); 33])), [5, 0x26, 0]);
    assert_eq!(host.sense_of(write_same(0, most + 1, 0)), INVALID_FIELD);
    host.good(unmap(&[(5, 0), (6, 0)]));
    let itt = host.start(unmap(&[(0, 1); MAX_UNMAP_RANGES]));
    assert_eq!(rig.pending(), MAX_UNMAP_RANGES);
    rig.resume();
    assert_eq!(host.poll(itt), Some(Reply::default()));
}

#[test]
fn unit_attentions_come_once_each_and_spare_three_commands() {
    let rig = Rig::default();
    let mut host = rig.log_in(1, "");
    for sectors in [100, 200] {
        rig.world().target.set_size_bytes(sectors * 512);
    }
    host.good(inquiry());
    host.good(report_luns());
    let request_sense = raw(&[0x03, 0, 0, 0, 252, 0]).reading(252);
    let fixed = host.good(request_sense.clone());
    assert_eq!((fixed.len(), [0, 2, 12, 13].map(|at| fixed[at])), (18, [0x70, 6, 0x29, 0]));
    assert_eq!(host.sense_of(write(0, &[1; 512])), [6, 0x2a, 9]);
    assert_eq!(rig.contents(0, 1), [0; 512]);
    rig.world().target.set_size_bytes(200 * 512);
    assert_eq!(host.good(request_sense.with_byte(1, 1)), [0x72, 0, 0, 0, 0, 0, 0, 0]);
}
