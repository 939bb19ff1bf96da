//! How connections end, and that their writes never overtake newer ones.

use nvme::tcp::CloseReason;
use vdisk::frontend::{Event, FrontEnd};

use crate::host::command::*;
use crate::host::*;

/// Each way in which the target learns that a host has given up on an I/O queue.
const ENDINGS: [fn(&mut Rig, Link, Link); 7] = [
    |rig, _, io| rig.disconnect(io),
    |rig, admin, _| rig.disconnect(admin),
    |rig, admin, _| rig.send(admin, &[0xff; 8]),
    |rig, admin, _| rig.submit(admin, set_cc(0)),
    |rig, admin, _| rig.submit(admin, set_cc(CC_SHUTDOWN)),
    |rig, admin, _| assert!(rig.connect(admin.sibling(1)).is_ok()),
    // The timer has run out, though nobody has called `handle_timeout`.
    |rig, _, _| rig.now_ns = 5 * SECOND_NS,
];

#[test]
fn nothing_from_an_ended_queue_is_handed_out_whatever_stage_it_was_at() {
    for end in ENDINGS {
        let (mut rig, admin, old) =
            Rig::attached(Attach { keep_alive_ms: 5000, ..Attach::default() });
        let (_, new) = rig.attach(Attach::default());
        let stale = write(0, &[1; 512]);
        let ttag = rig.solicited(old, stale.clone());
        rig.submit(old, deallocate(&[(0, 1); 256]));
        let handed_out = rig.requests();
        rig.submit(old, stale.clone());
        let capsule = old.wire.capsule(&stale);
        rig.send(old, &capsule[..100]);

        end(&mut rig, admin, old);
        rig.send(old, &[&capsule[100..], &old.wire.h2c_data(0, ttag, 0, &stale.data)].concat());
        rig.complete_all(handed_out);
        assert!(!rig.target.has_outstanding_io());
        assert_eq!(rig.receive(old), []);
        rig.value(new, write(0, &[2; 512]));
        assert_eq!(rig.disk[..512], [2; 512]);
    }
}

#[test]
fn a_completion_for_a_dead_connection_does_not_reach_its_successor() {
    let (mut rig, admin, old) = Rig::plain();
    rig.submit(old, read(0, 1));
    let stale = rig.requests();
    rig.disconnect(old);
    let new = rig.connect(admin.sibling(1)).unwrap();
    rig.submit(new, read(0, 1));
    let fresh = rig.requests();
    rig.complete_all(stale);
    assert_eq!(rig.receive(new), []);
    rig.complete_all(fresh);
    assert_eq!(rig.receive(new).len(), 2);
}

#[test]
fn reset_and_shutdown_finish_only_when_the_store_has() {
    for (cc, reason, waiting, finished) in [
        (0, CloseReason::ControllerReset, 0b0001, 0b0000),
        (CC_SHUTDOWN, CloseReason::ControllerShutdown, 0b0101, 0b1001),
    ] {
        let (mut rig, admin, io) = Rig::plain();
        rig.submit(io, write(0, &[1; 512]));
        let requests = rig.requests();
        rig.value(admin, set_cc(cc));
        assert_eq!(rig.close_reason(io), Some(reason));
        rig.disconnect(io);
        assert_eq!(rig.value(admin, get_csts()), waiting);
        rig.complete_all(requests);
        assert_eq!(rig.value(admin, get_csts()), finished);
        assert!(rig.connect(admin.sibling(1)).is_err());

        rig.value(admin, set_cc(0));
        rig.value(admin, set_cc(CC_ENABLE));
        assert_eq!(rig.value(admin, get_csts()), 1);
        let io = rig.connect(admin.sibling(1)).unwrap();
        assert_eq!(rig.data(io, read(0, 1)), [1; 512]);
    }
}

#[test]
fn stopping_finishes_what_was_taken_and_takes_no_more() {
    let (mut rig, admin, io) = Rig::plain();
    rig.submit(io, write(0, &[1; 512]));
    rig.target.stop_taking_commands();
    assert_eq!(rig.offer(io, &io.wire.capsule(&flush())), 0);
    assert_eq!(rig.refusal(Attach::default()).0, CONTROLLER_BUSY);
    assert!(rig.target.has_outstanding_io());
    rig.value(admin, keep_alive());
    rig.run_store();
    assert!(!rig.target.has_outstanding_io());

    rig.target.close_all(0);
    assert_eq!(rig.response(io).status, 0);
    for link in [admin, io] {
        assert_eq!(rig.close_reason(link), Some(CloseReason::SubsystemClosed));
        rig.disconnect(link);
    }
    assert_eq!((rig.target.connection_count(), rig.target.next_deadline_ns()), (0, None));
}

#[test]
fn output_is_announced_once_per_swap_and_never_after_a_disconnect() {
    let (mut rig, _, io) = Rig::plain();
    rig.events(io);
    for _ in 0..2 {
        rig.send(io, &io.wire.capsule(&flush()));
        rig.send(io, &io.wire.capsule(&flush()));
        assert_eq!(rig.events(io), [Event::Output]);
        assert_eq!(rig.receive(io).len(), 2);
    }
    rig.submit(io, flush());
    rig.disconnect(io);
    assert_eq!(rig.events(io), []);
}
