//! Task management, logout, reinstatement and dead hosts.

use iscsi::CloseReason;
use iscsi::limits::{CLOSE_TIMEOUT_NS, DOUBTED_SILENCE_NS, PING_INTERVAL_NS, PING_TIMEOUT_NS};
use vdisk::frontend::{CloseReason as _, FrontEnd};

use crate::host::cdb::*;
use crate::host::*;

#[test]
fn no_answer_comes_while_an_ended_write_could_still_land() {
    let requests = [1, 2, 4, 5, 6, 7].map(|function| Pdu::task_management(function, 2));
    for request in [&requests[..], &[Pdu::logout(0), Pdu::logout(1)]].concat() {
        let (rig, mut host) = attached();
        rig.pause();
        assert_eq!(host.start(write(0, &[1; 512])), 2);
        let itt = host.request(request);
        assert!(host.inbox().is_empty());
        rig.resume();
        let [response] = &host.inbox()[..] else { panic!("the write must get no status") };
        assert_eq!((response.itt(), response.header[2]), (itt, 0));
    }
}

#[test]
fn an_abort_waits_for_its_own_task_alone_and_stops_its_later_steps() {
    let (rig, mut host) = attached();
    rig.pause();
    let (slow, long) = (host.start(read(0, 1)), host.start(ranged(0x8f, 0, SECTORS as usize)));
    let abort = host.request(Pdu::task_management(1, long));
    rig.complete(1);
    assert_eq!((host.take(abort).len(), rig.pending()), (1, 1));
    rig.resume();
    assert!(host.poll(slow).is_some() && host.inbox().is_empty());
}

#[test]
fn late_data_for_an_aborted_write_goes_to_no_other() {
    let rig = Rig::default();
    let mut host = rig.attach_with(1, "ImmediateData=No");
    let itt = host.start(write(0, &[1; 512]));
    let r2t = host.take(itt).remove(0);
    assert_eq!(host.manage(1, itt), 0);
    let same_tag = host.pdus_of(write(1, &[2; 512])).remove(0).set(16, itt);
    host.send(&same_tag);
    host.send(&host.data_for(&r2t)[0]);
    assert_eq!((host.take(itt).len(), host.closed()), (1, None), "only the second R2T");
    assert_eq!(rig.contents(0, 2), [0; 1024]);
}

#[test]
fn a_reset_ends_every_sessions_tasks_and_tells_them() {
    let (rig, mut resetter) = attached();
    let mut other = rig.attach(2);
    rig.pause();
    let in_store = other.start(read(0, 1));
    let queued = other.start(write(0, &[1; 512]).with_attribute(2));
    let reset = resetter.request(Pdu::task_management(5, NONE));
    assert_eq!(other.poll(queued).unwrap().status, TASK_ABORTED);
    assert!(resetter.inbox().is_empty());
    rig.resume();
    assert_eq!((resetter.take(reset).len(), other.poll(in_store).unwrap().status), (1, 0));
    for host in [&mut resetter, &mut other] {
        assert_eq!(host.sense_of(test_unit_ready()), [6, 0x29, 3]);
        assert_eq!(host.good(read(0, 1)), [0; 512]);
    }
}

#[test]
fn a_cold_reset_ends_every_session() {
    let (rig, mut host) = attached();
    let other = rig.attach(2);
    assert_eq!(host.manage(7, NONE), 0);
    assert_eq!([host.closed(), other.closed()], [Some(CloseReason::ColdReset); 2]);
}

#[test]
fn what_is_not_supported_is_declined() {
    let (_, mut host) = attached();
    assert_eq!([3, 8, 9].map(|function| host.manage(function, NONE)), [5, 4, 5]);
    assert_eq!(host.ask(Pdu::task_management(5, NONE).put(9, &[1])).header[2], 2);
    assert_eq!(host.ask(Pdu::logout(2)).header[2], 2);
    assert_eq!(host.ask(Pdu::logout(1).put(20, &[0, 9])).header[2], 1);
    host.good(test_unit_ready());
    assert_eq!(host.ask(Pdu::logout(0)).opcode(), LOGOUT_RESPONSE);
    assert!(host.closed().unwrap().is_routine());
}

#[test]
fn a_reinstated_session_is_served_once_the_old_one_has_left_the_store() {
    let (rig, mut old) = attached();
    rig.pause();
    old.start(write(0, &[1; 512]));
    old.start(write(1, &[1; 512]).with_attribute(2));
    // As Windows does, it logs in again while its reset is still running, and then once more.
    old.request(Pdu::task_management(5, NONE));
    let second = rig.log_in(1, "");
    let mut new = rig.attach(1);
    assert_eq!([old.closed(), second.closed()], [Some(CloseReason::Replaced); 2]);
    let itt = new.start(read(0, 2));
    rig.attach(2).good(test_unit_ready());
    assert_eq!(rig.pending(), 1);
    rig.resume();
    assert_eq!(new.poll(itt).unwrap().data, [[1; 512], [0; 512]].concat());
    let hosts = rig.world().target.attached_hosts();
    assert_eq!(Vec::from_iter(hosts.iter().map(|host| &host.name)), [HOST, HOST]);
}

#[test]
fn nothing_more_of_a_dead_connection_reaches_the_store() {
    let (rig, mut host) = attached();
    let pdu = host.pdus_of(write(0, &[1; 512])).remove(0);
    rig.act(|world| {
        world.send(0, &pdu.encode(host.digests));
        world.disconnect(0);
    });
    assert_eq!(rig.contents(0, 1), [0; 512]);
}

#[test]
fn a_silent_host_is_pinged_and_then_loses_its_reserve() {
    let (rig, mut silent) = attached();
    let mut lively = rig.attach(2);
    silent.good(reserve());
    assert_eq!(rig.world().target.next_deadline_ns(), Some(PING_INTERVAL_NS));
    rig.pass_time(PING_INTERVAL_NS);
    let ping = lively.take(NONE).remove(0);
    assert!(ping.opcode() == NOP_IN && ping.word(20) != NONE);
    answer_ping(&mut lively, &ping);
    rig.pass_time(PING_TIMEOUT_NS - 1);
    assert_eq!(silent.closed(), None);
    rig.pass_time(1);
    assert_eq!([silent.closed(), lively.closed()], [Some(CloseReason::PingUnanswered), None]);
    lively.good(reserve());
}

fn answer_ping(host: &mut Host, ping: &Pdu) {
    host.send(&Pdu::nop(&[]).set(16, NONE).set(20, ping.word(20)));
}

#[test]
fn a_write_that_comes_late_on_a_path_which_its_host_has_left_does_not_overtake_a_newer_one() {
    let (rig, mut old) = attached();
    let mut new = rig.attach(2);
    let late = old.pdus_of(write(0, &[1; 512]));
    rig.pass_time(DOUBTED_SILENCE_NS);
    let itt = new.start(write(0, &[2; 512]));
    let ping = new.take(NONE).remove(0);
    assert!(new.poll(itt).is_none());
    answer_ping(&mut new, &ping);
    assert_eq!(new.poll(itt).unwrap().status, 0);
    new.good(write(0, &[3; 512]));
    new.hang_up();

    late.iter().for_each(|pdu| old.send(pdu));
    let ping = old.take(NONE).remove(0);
    rig.pass_time(DOUBTED_SILENCE_NS);
    // The network has held this up too.
    answer_ping(&mut old, &ping);
    answer_ping(&mut old, &ping);
    old.hang_up();
    assert_eq!(rig.contents(0, 1), [3; 512]);
}

#[test]
fn a_silence_holds_up_no_read_and_no_write_of_a_host_with_one_path() {
    let (rig, mut host) = attached();
    rig.pass_time(DOUBTED_SILENCE_NS);
    host.good(write(0, &[1; 512]));
    let _second = rig.attach(2);
    rig.pass_time(DOUBTED_SILENCE_NS);
    assert_eq!(host.good(read(0, 1)), [1; 512]);
    assert!(host.take(NONE).is_empty());
}

#[test]
fn a_stop_finishes_what_has_begun_and_turns_new_hosts_away() {
    let (rig, mut host) = attached();
    rig.pause();
    let itt = host.start(write(0, &[1; 512]));
    rig.world().target.stop_taking_commands();
    host.start(test_unit_ready());
    assert_eq!(rig.log_in(1, "").login_response.login_status(), 0x0301);
    (0..2).for_each(|_| rig.pass_time(PING_INTERVAL_NS));
    assert!(rig.world().target.has_outstanding_io() && host.unread_bytes() == 48);
    rig.resume();
    assert!(host.poll(itt).is_some() && !rig.world().target.has_outstanding_io());
    host.set_deaf(true);
    rig.act(|world| world.target.close_all(world.now_ns));
    rig.pass_time(CLOSE_TIMEOUT_NS - 1);
    assert_eq!(rig.world().target.connection_count(), 1);
    rig.pass_time(1);
    assert_eq!(rig.world().target.connection_count(), 0);
    assert_eq!(rig.world().target.next_deadline_ns(), None);
}

#[test]
fn a_command_that_its_abort_has_overtaken_is_dropped() {
    let (_rig, mut host) = attached();
    let late = host.pdus_of(write(0, &pattern(1, 1))).remove(0);
    let response = host.ask(Pdu::task_management(1, late.itt()).set(32, late.word(24)));
    assert_eq!(response.header[2], 0);
    host.send(&late);
    assert_eq!((host.good(read(0, 1)), host.inbox().len()), (vec![0; 512], 0));
}

#[test]
fn a_stop_does_not_wait_for_a_long_verify() {
    let rig = Rig::with(1 << 15, Default::default());
    let mut host = rig.attach(1);
    rig.pause();
    host.start(ranged(0x8f, 0, 1 << 15));
    rig.world().target.stop_taking_commands();
    rig.complete(0);
    assert!(rig.pending() == 0 && !rig.world().target.has_outstanding_io());
}
