//! Each bound, at the point where it bites.

use iscsi::limits::*;
use vdisk::frontend::Sockets;
use vdisk::{MAX_HELD_BYTES, Share};

use crate::host::cdb::*;
use crate::host::*;

const MIB_SECTORS: usize = 2048;

#[test]
fn the_window_closes_on_a_full_queue_and_immediate_commands_have_their_own_bound() {
    let (rig, mut host) = attached();
    rig.pause();
    (0..=COMMAND_WINDOW).for_each(|_| _ = host.start(read(0, 1)));
    host.cmd_sn = host.cmd_sn.wrapping_sub(1);
    let immediate = host.pdus_of(read(0, 1)).remove(0).put(0, &[IMMEDIATE | 0x01]);
    (0..=MAX_IMMEDIATE_COMMANDS).for_each(|_| host.send(&immediate));
    assert_eq!(rig.pending(), COMMAND_WINDOW + MAX_IMMEDIATE_COMMANDS);
    let reject = host.take(NONE).remove(0);
    assert_eq!((reject.header[2], reject.word(32).wrapping_add(1)), (6, reject.word(28)));
    rig.complete(0);
    assert_eq!(host.inbox()[0].word(32), reject.word(28));
}

#[test]
fn beyond_the_targets_bound_commands_keep_the_order_of_their_arrival() {
    let rig = Rig::default();
    rig.pause();
    let mut hosts = Vec::from_iter((0..6).map(|isid| rig.attach(isid)));
    for host in &mut hosts {
        (0..COMMAND_WINDOW).for_each(|_| _ = host.start(read(0, 1)));
    }
    assert_eq!(rig.pending(), MAX_REQUESTS_IN_FLIGHT);
    (0..10).for_each(|_| rig.complete(0));
    (0..10).for_each(|_| rig.complete(MAX_REQUESTS_IN_FLIGHT - 10));
    assert_eq!([4, 5].map(|index| hosts[index].inbox().len()), [10, 0]);
}

#[test]
fn writes_wait_for_their_r2t_and_keep_their_first_burst() {
    let (rig, mut host) = attached();
    let fitting = MAX_SOLICITED_BYTES / MAX_TRANSFER_BYTES;
    let itts = Vec::from_iter(
        (0..=fitting).map(|it| host.start(write(0, &pattern(it as u8, MIB_SECTORS)))),
    );
    assert_eq!(host.inbox().len(), fitting);
    assert_eq!(host.manage(1, itts[0]), 0);
    assert_eq!(host.poll(itts[fitting]), Some(Reply::default()));
    assert!(rig.contents(0, MIB_SECTORS) == pattern(fitting as u8, MIB_SECTORS));
}

#[test]
fn a_host_that_takes_no_output_is_held_back() {
    let (rig, mut host) = attached();
    host.set_deaf(true);
    rig.pause();
    let itts = Vec::from_iter((0..20).map(|_| host.start(read(0, MIB_SECTORS))));
    assert_eq!(rig.pending(), MAX_UNSENT_BYTES / MAX_TRANSFER_BYTES);
    rig.resume();
    let last = host.start(test_unit_ready());
    assert_eq!(host.unread_bytes(), 48);
    host.set_deaf(false);
    assert!(itts.into_iter().chain([last]).all(|itt| host.poll(itt).is_some()));

    host.set_deaf(true);
    (0..MAX_UNSENT_REPLIES + 3).for_each(|_| _ = host.request(Pdu::nop(&[])));
    assert_eq!(host.unread_bytes(), 3 * 48);
}

#[test]
fn a_spent_budget_slows_a_session_and_does_not_starve_it() {
    let (rig, mut host) = attached();
    let mut others = Share::new(&rig.world().budget);
    others.record(MAX_SHARED_BYTES);
    rig.pause();
    let burst = vec![1; MAX_FIRST_BURST_BYTES];
    let mut itts = Vec::from_iter((0..20).map(|_| host.start(write(0, &burst))));
    itts.extend((0..3).map(|_| host.start(read(0, MIB_SECTORS))));
    assert_eq!(rig.pending(), 20 + 1);
    rig.resume();
    itts.extend((0..3).map(|_| host.start(write(0, &pattern(1, MIB_SECTORS)))));
    assert_eq!(host.inbox().iter().filter(|pdu| pdu.opcode() == R2T).count(), 1);
    assert!(itts.into_iter().all(|itt| host.poll(itt).unwrap().status == 0));
}

#[test]
fn with_the_reserve_gone_a_session_has_one_first_burst_and_large_reads_wait_for_a_turn() {
    let (rig, mut host) = attached();
    let budget = rig.world().budget.clone();
    let mut others = Share::new(&budget);
    others.record(MAX_HELD_BYTES);
    rig.pause();
    let burst = vec![1; MAX_FIRST_BURST_BYTES];
    host.start(write(0, &burst));
    assert_eq!(host.run(write(0, &burst)).status, 0x28, "TASK SET FULL");
    let large = host.start(read(0, MIB_SECTORS));
    rig.resume();
    assert_eq!((host.run(test_unit_ready()).status, host.poll(large)), (0, None));
    others.record(MAX_SHARED_BYTES);
    assert!(budget.begin_turns());
    rig.act(|world| world.target.take_turn(world.sockets[0].id));
    assert_eq!(host.poll(large).unwrap().status, 0);
}

#[test]
fn waiting_functions_are_bounded() {
    let (rig, mut host) = attached();
    let [mut resetter, mut latecomer] = [2, 3].map(|isid| rig.attach(isid));
    rig.pause();
    let itt = host.start(read(0, 1));
    (0..MAX_WAITING_FUNCTIONS).for_each(|_| _ = host.request(Pdu::task_management(1, itt)));
    (0..MAX_WAITING_RESETS).for_each(|_| _ = resetter.request(Pdu::task_management(5, NONE)));
    assert_eq!([host.manage(1, itt), latecomer.manage(5, NONE)], [255; 2]);
    rig.resume();
    assert_eq!(
        [host.inbox().len(), resetter.inbox().len()],
        [MAX_WAITING_FUNCTIONS, MAX_WAITING_RESETS]
    );
}

#[test]
fn sessions_are_bounded_and_a_dead_one_counts_while_it_is_in_the_store() {
    let (rig, mut dead) = attached();
    rig.pause();
    dead.start(read(0, 1));
    dead.hang_up();
    let status_of = |isid: usize| rig.log_in(isid as u16, "").login_response.login_status();
    assert!((2..=MAX_SESSIONS).all(|isid| status_of(isid) == 0));
    assert_eq!(status_of(0), 0x0301);
    rig.resume();
    assert_eq!(status_of(0), 0);
}
