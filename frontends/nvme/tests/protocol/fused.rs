//! Compare, alone and fused with Write.

use block::BlockError;
use nvme::limits::MAX_QUEUE_ENTRIES;
use nvme::tcp::{CloseReason, ProtocolError};
use vdisk::frontend::FrontEnd;

use crate::host::command::*;
use crate::host::*;

#[test]
fn compare_finds_one_wrong_bit_in_the_largest_transfer() {
    let (mut rig, _, io) = Rig::plain();
    let mut data = pattern(1, 1 << 20);
    rig.value(io, write(3, &data).by_r2t());
    assert_eq!(rig.status(io, compare(3, &data).by_r2t()), 0);
    data[(1 << 20) - 1] ^= 1;
    assert_eq!(rig.status(io, compare(3, &data).by_r2t()), COMPARE_FAILURE);
}

#[test]
fn a_fault_in_either_half_fails_both_and_writes_nothing() {
    let (mut rig, _, io) = Rig::plain();
    let [first, second] = compare_and_write(0, 0, 1);
    let too_long = DNR | 0x014;
    let long = |half: &Command| half.clone().dword(12, 1).with_data(&[0; 1024]);
    for (pair, statuses) in [
        ([first.clone().dword(1, 2), second.clone()], [INVALID_NAMESPACE, FAILED_FUSED]),
        ([first.clone(), second.clone().dword(11, 1)], [FAILED_FUSED, LBA_OUT_OF_RANGE]),
        ([first.clone(), second.clone().dword(10, 1)], [INVALID_FIELD, FAILED_FUSED]),
        ([first.clone().set(0, &[0x01]), second.clone()], [INVALID_FIELD, FAILED_FUSED]),
        ([first.clone(), second.clone().set(0, &[0x05])], [FAILED_FUSED, INVALID_FIELD]),
        ([first.clone(), long(&second)], [FAILED_FUSED, too_long]),
        ([long(&first), long(&second)], [too_long, too_long]),
    ] {
        assert_eq!(rig.run(io, &pair), [(1, statuses[0]), (2, statuses[1])]);
        assert_eq!(rig.sector(0), 0);
    }
}

#[test]
fn a_wrong_digest_on_the_compare_keeps_the_write_from_running_alone() {
    let (mut rig, _, io) = Rig::attached(Attach { wire: Wire::DIGESTS, ..Attach::default() });
    let [first, second] = compare_and_write(0, 0, 1);
    rig.send(io, &patched(io.wire.capsule(&first), 100, &[9]));
    assert_eq!(rig.run(io, &[second]), [(1, TRANSIENT_TRANSPORT_ERROR), (2, FAILED_FUSED)]);
    assert_eq!(rig.sector(0), 0);
}

#[test]
fn the_stores_errors_go_to_the_half_that_met_them() {
    let (mut rig, _, io) = Rig::plain();
    for (steps_before, error, statuses) in [
        (0, BlockError::Unreadable, [(1, DNR | 0x281), (2, FAILED_FUSED)]),
        (1, BlockError::NoSpace, [(1, 0), (2, DNR | 0x081)]),
    ] {
        compare_and_write(0, 0, 1).into_iter().for_each(|half| rig.submit(io, half));
        for _ in 0..steps_before {
            let requests = rig.requests();
            rig.complete_all(requests);
        }
        let request = rig.requests().remove(0);
        rig.fail(request, error);
        assert_eq!(rig.statuses(io), statuses);
    }
}

#[test]
fn an_orphan_that_was_sent_an_r2t_takes_its_data_before_it_fails() {
    let (mut rig, _, io) = Rig::plain();
    let [first, _] = compare_and_write(0, 0, 1);
    let ttag = rig.solicited(io, first);
    assert_eq!(rig.run(io, &[flush()]), [(0, 0)]);
    rig.send(io, &io.wire.h2c_data(1, ttag, 0, &[0; 512]));
    assert_eq!(rig.statuses(io), [(1, MISSING_FUSED)]);
}

#[test]
fn a_pair_on_a_dead_connection_leaves_nothing_behind() {
    let (mut rig, _, io) = Rig::plain();
    let pair = compare_and_write(0, 0, 1);
    pair.iter().for_each(|half| rig.submit(io, half.clone()));
    let requests = rig.requests();
    rig.submit(io, pair[0].clone());
    rig.disconnect(io);
    rig.complete_all(requests);
    rig.run_store();
    assert!(!rig.target.has_outstanding_io() && rig.gate.is_idle());
}

#[test]
fn overrunning_a_queue_full_of_waiting_halves_is_fatal_not_a_deadlock() {
    let (mut rig, _, io) = Rig::plain();
    let [first, second] = compare_and_write(0, 0, 1);
    let pair = [first, second.by_r2t()].map(|half| io.wire.capsule(&half)).concat();
    rig.send(io, &pair.repeat(MAX_QUEUE_ENTRIES / 2 + 1));
    assert_eq!(rig.close_reason(io), Some(CloseReason::Protocol(ProtocolError::QueueOverrun)));
}
