//! The Copy command.

use block::BlockError;
use vdisk::frontend::FrontEnd;

use crate::host::command::*;
use crate::host::*;

const SECTORS: u64 = DISK_BYTES as u64 / 512;

#[test]
fn ranges_land_end_to_end_in_their_order_even_where_they_overlap() {
    let many: Vec<_> = (0..128).map(|index| (index * 7, 1 + index as usize % 3)).collect();
    let overlapping = vec![(1000, 5000), (990, 30), (6000, 40)];
    for ranges in [many, overlapping, vec![(0, 32768), (40000, 32768)]] {
        let (mut rig, _, io) = Rig::plain();
        rig.disk[..4 << 20].copy_from_slice(&pattern(1, 4 << 20));
        let (mut expected, mut end) = (rig.disk.clone(), 1003 * 512);
        for &(first, count) in &ranges {
            let start = first as usize * 512;
            expected.copy_within(start..start + count * 512, end);
            end += count * 512;
        }
        rig.value(io, copy(1003, &ranges).by_r2t());
        assert!(rig.disk == expected);
    }
}

#[test]
fn one_bad_range_fails_the_command_before_any_is_copied() {
    let (mut rig, _, io) = Rig::plain();
    let too_large = DNR | 0x183;
    for (command, status) in [
        (copy(0, &[(8, 1), (SECTORS - 1, 2)]), LBA_OUT_OF_RANGE),
        (copy(SECTORS - 1, &[(0, 1), (1, 1)]), LBA_OUT_OF_RANGE),
        (copy(u64::MAX, &[(0, 2)]), LBA_OUT_OF_RANGE),
        (copy(0, &[(8, 32769)]), too_large),
        (copy(0, &[(8, 32768), (8, 32768), (8, 1)]), too_large),
        (copy(0, &[(8, 1); 129]), too_large),
        (copy(0, &[(8, 1)]).set(49, &[1]), INVALID_FIELD),
        (copy(0, &[(8, 1)]).dword(12, 1), SGL_LENGTH_INVALID),
    ] {
        rig.submit(io, command);
        assert!(!rig.target.has_outstanding_io());
        assert_eq!(rig.response(io).status, status);
    }
}

#[test]
fn a_copy_stops_at_the_first_range_that_fails() {
    let (mut rig, _, io) = Rig::plain();
    rig.submit(io, copy(0, &[(8, 1), (9, 1)]));
    let [request] = rig.requests().try_into().unwrap();
    rig.fail(request, BlockError::Unreadable);
    assert_eq!(rig.response(io).status, DNR | 0x281);
    assert!(!rig.target.has_outstanding_io());
}
