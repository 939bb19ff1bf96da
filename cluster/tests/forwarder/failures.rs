//! Links and owners that fail. No write may run twice, or after its host has been told to retry.

use std::collections::BTreeSet;

use block::{BlockError, BlockOp};
use cluster::WireError;
use cluster::forwarder::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use vdisk::reservation::Change;
use vdisk::*;

use crate::rig::*;

const LOST: Option<Result<(), Error>> = Some(Err(Error::PathLost));

#[test]
fn a_write_on_a_broken_link_fails_only_once_it_cannot_run_and_a_read_is_sent_again() {
    let mut rig = Rig::new();
    rig.stall(0, [true; 2]);
    rig.submit(2, 1, write(0));
    rig.submit(2, 2, read(0));
    rig.reset(0, 2);
    rig.pass_time(SILENCE_NS - TICK_NS);
    assert_eq!(rig.result(2, 1), None);
    rig.pass_time(TICK_NS);
    assert_eq!(rig.result(2, 1), LOST);
    rig.stall(0, [false; 2]);
    assert!(matches!(rig.finish(1, Ok(Reply::DONE)).op, Op::Block(BlockOp::Read { .. })));
    assert_eq!((rig.result(2, 2), rig.node(1).in_gate.len()), (Some(Ok(())), 0));
}

#[test]
fn a_copy_from_another_export_reads_over_a_link_but_never_writes_over_one() {
    let mut rig = Rig::new();
    let [source, destination] = [1, 2].map(|id| Place { vdisk: DeviceId([id; 16]), offset: 0 });
    let copy = Op::Copy { source, destination, len: 4096 };
    for (node, tag, op) in [(2, 1, copy.clone()), (2, 2, read(0)), (1, 3, copy)] {
        rig.node(node).forwarder.submit_step(tag, Request { host: host(node), op });
    }
    rig.settle();
    assert_eq!(rig.result(2, 1), Some(Err(Error::Unreachable)));
    assert_eq!(rig.node(1).in_gate.len(), 2);
}

#[test]
fn a_write_that_arrives_late_is_turned_back_and_runs_once_on_a_new_link() {
    let mut rig = Rig::new();
    rig.stall(0, [true, false]);
    rig.submit(2, 1, write(0));
    rig.pass_time(SILENCE_NS - 2 * TICK_NS);
    rig.stall(0, [false; 2]);
    rig.finish(1, Ok(Reply::DONE));
    assert_eq!(
        (rig.result(2, 1), rig.wires.len(), rig.node(1).in_gate.len()),
        (Some(Ok(())), 2, 0)
    );
}

#[test]
fn a_write_that_its_retry_has_overtaken_runs_only_if_its_host_still_waits() {
    // The last is more than the owner remembers one by one.
    for (retry_node, later_writes) in [(1, 0), (3, 0), (1, 10_000)] {
        for has_left in [true, false] {
            let mut rig = Rig::new();
            rig.stall(0, [true; 2]);
            rig.submit(2, 1, write(0));
            rig.node(2).forsaken.extend(has_left.then_some(1));
            for sector in 0..=later_writes {
                rig.submit(retry_node, sector, write(sector * 512));
                rig.finish(1, Ok(Reply::DONE));
            }
            rig.stall(0, [false, true]);
            assert!(rig.node(1).in_gate.is_empty());
            rig.stall(0, [false; 2]);
            let outcome = (rig.result(2, 1), rig.node(1).in_gate.len());
            assert_eq!(outcome, if has_left { (LOST, 0) } else { (None, 1) });
        }
    }
}

#[test]
fn other_hosts_and_other_blocks_turn_no_write_back() {
    let mut rig = Rig::new();
    rig.stall(0, [true; 2]);
    rig.submit(2, 1, write(0));
    rig.submit(1, 1, write(512));
    let other = Host { pass: Pass::local("iqn.other"), initiator: host(1).initiator.clone() };
    rig.submit_as(1, 2, Request { host: other.into(), op: write(0) });
    rig.stall(0, [false, true]);
    assert_eq!(rig.node(1).in_gate.len(), 3);
}

#[test]
fn a_fenced_owner_that_still_talks_is_given_up() {
    let mut rig = Rig::new();
    rig.submit(2, 1, write(0));
    rig.give_to(3);
    rig.pass_time(SECOND_NS);
    rig.submit(2, 2, write(512));
    rig.pass_time(SILENCE_NS - SECOND_NS);
    rig.finish(3, Ok(Reply::DONE));
    assert_eq!([1, 2].map(|tag| rig.result(2, tag)), [LOST, Some(Ok(()))]);
}

#[test]
fn requests_wait_for_an_owner_while_their_hosts_do_and_for_no_more_than_the_hold() {
    let mut rig = Rig::new();
    rig.can_dial = false;
    rig.reset(0, 1);
    (1..=2).for_each(|tag| rig.submit(2, tag, write(0)));
    rig.node(2).forsaken.insert(1);
    rig.pass_time(HOLD_NS - TICK_NS);
    assert_eq!([1, 2].map(|tag| rig.result(2, tag)), [LOST, None]);
    assert_eq!(rig.node(2).forwarder.state(), PathState::NonOptimized);
    rig.pass_time(TICK_NS);
    assert_eq!((rig.result(2, 2), rig.node(2).forwarder.state()), (LOST, PathState::Inaccessible));
    rig.can_dial = true;
    rig.pass_time(SECOND_NS);
    assert_eq!(rig.node(2).forwarder.state(), PathState::NonOptimized);
}

#[test]
fn a_write_that_was_held_for_as_long_as_a_host_takes_to_fail_over_is_not_sent() {
    let mut rig = Rig::new();
    rig.can_dial = false;
    rig.reset(0, 1);
    rig.submit(2, 1, write(0));
    rig.submit(2, 2, read(0));
    rig.pass_time(2 * SILENCE_NS);
    rig.submit(2, 3, write(512));
    rig.can_dial = true;
    rig.pass_time(SECOND_NS);
    assert_eq!([1, 2, 3].map(|tag| rig.result(2, tag)), [LOST, None, None]);
    assert_eq!(rig.node(1).in_gate.len(), 2);
}

#[test]
fn a_held_write_whose_host_has_just_left_does_not_run() {
    let mut rig = Rig::new();
    rig.node(1).forwarder.leave();
    rig.settle();
    for node in [2, 3] {
        rig.submit(node, 1, write(0));
        rig.node(node).forsaken.insert(1);
    }
    rig.give_to(3);
    assert_eq!(([2, 3].map(|node| rig.result(node, 1)), rig.node(3).in_gate.len()), ([LOST; 2], 0));
}

#[test]
fn a_node_that_is_the_owner_again_first_lets_its_old_requests_fail() {
    let mut rig = Rig::new();
    rig.submit(1, 1, write(0));
    rig.node(1).forwarder.leave();
    rig.give_to(1);
    rig.submit(1, 2, write(0));
    assert!(!rig.node(1).forwarder.uses_gate());
    rig.finish(1, Err(BlockError::Unavailable.into()));
    rig.finish(1, Ok(Reply::DONE));
    assert_eq!([1, 2].map(|tag| rig.result(1, tag)), [LOST, Some(Ok(()))]);
}

#[test]
fn a_reserve_ends_with_its_link_and_its_holder_is_told() {
    let mut rig = Rig::new();
    let decide = |rig: &mut Rig| {
        let (tag, request) = rig.node(1).in_gate[0].clone();
        rig.node(1).gate.submit(tag, request);
        rig.finish(1, Ok(Reply::DONE));
        [1, 2].map(|node| rig.node(node).gate.reservations().table().legacy_holder.is_some())
    };
    rig.submit(2, 1, Op::Reservation(Change::ReserveLegacy));
    assert_eq!(decide(&mut rig), [true; 2]);
    rig.reset(0, 2);
    assert_eq!(decide(&mut rig), [false; 2]);
    assert!(matches!(rig.node(2).news[..], [Action::Reset]));
}

#[test]
fn a_reserve_that_is_undecided_when_its_link_ends_is_followed_by_a_release() {
    let mut rig = Rig::new();
    rig.submit(3, 1, Op::Reservation(Change::ReserveLegacy));
    rig.submit(2, 1, Op::Reservation(Change::ReserveLegacy));
    rig.reset(0, 2);
    let [_, _, (_, release)] = &rig.node(1).in_gate[..] else { panic!("one release is due") };
    assert!(matches!(release.op, Op::Reservation(Change::ReleaseLegacy)));
    assert_eq!(release.host.initiator, host(2).initiator);
}

#[test]
fn a_node_that_has_let_go_grants_no_reserve() {
    for sender in [1, 2] {
        let mut rig = Rig::new();
        rig.submit(sender, 1, Op::Reservation(Change::ReserveLegacy));
        rig.node(1).forwarder.leave();
        rig.finish(1, Ok(Reply::DONE));
        assert_eq!(rig.result(sender, 1), LOST);
    }
}

#[test]
fn a_wrong_bit_anywhere_ends_the_link_and_runs_nothing() {
    for index in 0..44 + 512 {
        let mut rig = Rig::new();
        rig.submit(2, 1, read(0));
        rig.stall(0, [true, false]);
        rig.submit(2, 2, write(0));
        let bytes = &mut rig.wires[0].pipes[0].bytes;
        let start = bytes.len() - (44 + 512);
        bytes[start + index] ^= 2;
        rig.stall(0, [false; 2]);
        let expected = if index == 0 { WireError::Version(3) } else { WireError::Checksum };
        assert_eq!((rig.node(1).errors.clone(), rig.node(1).in_gate.len()), (vec![expected], 1));
    }
}

#[test]
fn no_schedule_runs_a_write_twice_or_after_its_answer() {
    let mut lost = 0;
    for seed in 0..200 {
        let (mut rig, mut random) = (Rig::new(), StdRng::seed_from_u64(seed));
        let (mut owner, mut senders, mut ran) = (1, Vec::new(), BTreeSet::new());
        let mut seen_in_gate = [0; 3];
        for step in 0..400 {
            let (node, wire) =
                (random.random_range(1..=3), random.random_range(0..rig.wires.len()));
            let wire = wire.max(rig.wires.len().saturating_sub(3));
            let answered = BTreeSet::from_iter(
                (1..=3).flat_map(|it| Vec::from_iter(rig.node(it).answers.keys().copied())),
            );
            match random.random_range(0..20) {
                _ if step >= 300 => {
                    (0..rig.wires.len()).for_each(|wire| rig.stall(wire, [false; 2]));
                    rig.pass_time(TICK_NS);
                }
                0..=7 => {
                    rig.submit(node, senders.len() as u64, write(senders.len() as u64));
                    senders.push(node);
                }
                8..=12 => rig.stall(wire, [random.random(), random.random()]),
                13 => rig.reset(wire, node),
                14 => {
                    rig.node(owner).forwarder.leave();
                    owner = node;
                    rig.give_to(owner);
                }
                _ => rig.pass_time(random.random_range(1..15) * TICK_NS),
            }
            for (node, seen) in (1..).zip(&mut seen_in_gate) {
                while *seen > 0 && (step >= 300 || random.random()) {
                    *seen -= 1;
                    rig.finish(node, Ok(Reply::DONE));
                }
                for (_, request) in &rig.node(node).in_gate[*seen..] {
                    let Op::Block(BlockOp::Write { offset: tag, .. }) = request.op else {
                        unreachable!()
                    };
                    assert!(
                        ran.insert(tag) && !answered.contains(&tag),
                        "seed {seed}, write {tag}"
                    );
                    *seen += 1;
                }
            }
        }
        for (tag, node) in (0..).zip(senders) {
            let result = rig.result(node, tag);
            assert!(
                result == LOST || result == Some(Ok(())) && ran.contains(&tag),
                "seed {seed}, write {tag}"
            );
            lost += usize::from(result == LOST);
        }
    }
    assert!(lost > 200, "only {lost} writes met a failure");
}

#[test]
fn a_node_that_has_missed_a_rename_leads_no_request_to_the_vdisk() {
    let mut rig = Rig::new();
    for (node, name) in [(1, "new"), (2, "old")] {
        let forwarder = &mut rig.node(node).forwarder;
        *forwarder = std::mem::take(forwarder).named(name.into());
    }
    rig.submit(2, 1, write(0));
    rig.pass_time(SILENCE_NS);
    assert_eq!((rig.result(2, 1), rig.node(1).in_gate.len()), (LOST, 0));
    assert_eq!(rig.node(1).errors, [WireError::OtherName]);
}
