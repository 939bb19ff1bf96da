//! Each bound, and that reaching it is back-pressure or a refusal.

use block::SendQueue;
use nvme::limits::*;
use nvme::tcp::{CloseReason, ProtocolError};
use vdisk::frontend::{Event, FrontEnd, Sockets};

use crate::host::command::*;
use crate::host::*;

#[test]
fn a_full_queue_stalls_input_until_a_command_completes() {
    let (mut rig, _, io) = Rig::plain();
    let capsule = io.wire.capsule(&write(0, &[1; 512]));
    let flood = capsule.repeat(MAX_QUEUE_ENTRIES + 2);
    assert_eq!(rig.offer(io, &flood), MAX_QUEUE_ENTRIES * capsule.len());
    assert!(!rig.events(io).contains(&Event::Resume));
    let first = rig.requests().remove(0);
    rig.complete(first);
    assert!(rig.events(io).contains(&Event::Resume));
    assert_eq!(rig.offer(io, &flood), capsule.len());
}

#[test]
fn r2ts_keep_within_their_budget_and_a_full_queue_still_takes_their_data() {
    let (mut rig, _, io) = Rig::plain();
    let data = vec![1; MAX_TRANSFER_BYTES];
    let capsule = io.wire.capsule(&write(0, &data).by_r2t());
    rig.send(io, &capsule.repeat(MAX_QUEUE_ENTRIES));
    let r2ts = rig.receive(io);
    assert_eq!(r2ts.len(), MAX_SOLICITED_BYTES / MAX_TRANSFER_BYTES);
    let Pdu::R2t { ttag, .. } = r2ts[0] else { panic!("no R2T") };
    rig.send(io, &io.wire.h2c_data(0, ttag, 0, &data));
    assert_eq!(rig.receive(io), [], "the budget is held until the write is durable");
    rig.run_store();
    assert!(matches!(rig.receive(io)[..], [Pdu::Response(_), Pdu::R2t { .. }]));
}

#[test]
fn overrunning_a_queue_that_only_input_could_empty_is_fatal_not_a_deadlock() {
    let (mut rig, _, io) = Rig::plain();
    rig.send(io, &io.wire.capsule(&write(0, &[1; 512]).by_r2t()).repeat(MAX_QUEUE_ENTRIES + 1));
    assert_eq!(rig.close_reason(io), Some(CloseReason::Protocol(ProtocolError::QueueOverrun)));
}

#[test]
fn a_host_that_stops_reading_holds_a_bounded_amount_and_stalls_only_itself() {
    let (mut rig, admin, io) = Rig::plain();
    let sibling = rig.connect(admin.sibling(2)).unwrap();
    rig.send(io, &io.wire.capsule(&read(0, 2048)).repeat(100));
    let requests = rig.requests();
    assert_eq!(requests.len(), MAX_UNSENT_BYTES / MAX_TRANSFER_BYTES);
    rig.complete_all(requests);

    let mut sending = SendQueue::default();
    assert!(rig.target.swap_output(io.id, &mut sending));
    assert!(!rig.target.has_outstanding_io(), "a send in flight still counts");
    assert_eq!(rig.offer(io, &io.wire.capsule(&flush())), 0);
    rig.data(sibling, read(0, 2048));

    sending.advance(sending.len());
    assert!(!rig.target.swap_output(io.id, &mut sending));
    assert!(rig.events(io).contains(&Event::Resume));
    assert_eq!(rig.requests().len(), MAX_UNSENT_BYTES / MAX_TRANSFER_BYTES);
}

#[test]
fn unread_replies_stall_a_flood_of_commands_that_complete_at_once() {
    let (mut rig, admin, io) = Rig::plain();
    for (link, command, taken) in [
        (io, flush(), MAX_UNSENT_REPLIES),
        (admin, get_log(0x01, 0, MAX_TRANSFER_BYTES), MAX_UNSENT_BYTES / MAX_TRANSFER_BYTES),
    ] {
        let capsule = link.wire.capsule(&command);
        assert_eq!(rig.offer(link, &capsule.repeat(5000)), taken * capsule.len());
        rig.receive(link);
        assert!(rig.events(link).contains(&Event::Resume));
    }
}

#[test]
fn controllers_are_limited_and_their_ids_stay_unique_as_they_go_round() {
    let mut rig = Rig::new();
    let mut links: Vec<_> =
        (0..MAX_CONTROLLERS).map(|_| rig.connect(Attach::default()).unwrap()).collect();
    assert_eq!(rig.refusal(Attach::default()).0, CONTROLLER_BUSY);
    links.drain(1..).for_each(|link| rig.disconnect(link));
    for _ in 0..=u16::MAX {
        let link = rig.connect(Attach::default()).unwrap();
        assert!((2..=0xffef).contains(&link.attach.controller_id));
        rig.disconnect(link);
    }
}

#[test]
fn a_dead_connection_counts_until_its_requests_end() {
    let (mut rig, admin, mut io) = Rig::plain();
    let mut requests = Vec::new();
    for connections in 2..=MAX_CONNECTIONS {
        rig.submit(io, read(0, 1));
        requests.extend(rig.requests());
        rig.disconnect(io);
        if connections < MAX_CONNECTIONS {
            io = rig.connect(admin.sibling(1)).unwrap();
        }
    }
    assert_eq!(rig.refusal(admin.sibling(1)).0, CONTROLLER_BUSY);
    rig.complete_all(requests);
    assert!((1..=MAX_IO_QUEUES).all(|queue_id| rig.connect(admin.sibling(queue_id)).is_ok()));
}

#[test]
fn a_closing_connection_that_takes_nothing_is_abandoned() {
    let (mut rig, _, io) = Rig::plain();
    rig.send(io, &[0xff; 8]);
    assert!(rig.close_reason(io).is_some());
    assert_eq!(rig.target.next_deadline_ns(), Some(CLOSE_TIMEOUT_NS));
    rig.advance_to(CLOSE_TIMEOUT_NS);
    assert_eq!((rig.events(io), rig.target.next_deadline_ns()), (vec![Event::Abandon], None));
}
