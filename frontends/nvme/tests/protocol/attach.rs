//! ICReq and Connect.

use nvme::tcp::{CloseReason, Handshake};
use nvme::{Refusal, subsystem_nqn, vdisk_name};
use vdisk::frontend::{self, AttachRequest, FrontEnd, Handshake as _};

use crate::host::command::*;
use crate::host::*;

#[test]
fn ic_resp_is_whole_at_once_and_as_linux_requires() {
    for wire in Wire::all() {
        let mut handshake = Handshake::new(5);
        assert!(matches!(handshake.handle_input(&wire.ic_req()), Ok((128, None))));
        let reply = handshake.take_output();
        assert_eq!(reply.len(), 128);
        // The common header, PFV, CPDA and the digests.
        assert_eq!(reply[..12], [1, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, wire.digest_bits()]);
        assert_eq!(field(&reply, 12, 4), 1 << 20, "MAXH2CDATA");
        assert_eq!(handshake.deadline_ns(), 5 + 10 * SECOND_NS);
    }
}

#[test]
fn a_handshake_split_at_any_byte_names_the_host_and_leaves_later_bytes() {
    let stream = Attach { wire: Wire::DIGESTS, ..Attach::default() }.stream();
    for split in 0..stream.len() {
        let mut handshake = Handshake::new(0);
        assert_eq!(handshake.handle_input(&stream[..split]).unwrap().0, split);
        let rest = [&stream[split..], b"later"].concat();
        let (consumed, connect) = handshake.handle_input(&rest).unwrap();
        let connect = connect.unwrap();
        assert_eq!(&rest[consumed..], b"later");
        assert_eq!(
            (vdisk_name(connect.target_name()), connect.host_name()),
            (Some("vm"), HOST_NQN)
        );
        assert!(matches!(handshake.handle_input(b"later"), Ok((0, None))));
    }
    assert_eq!(subsystem_nqn("vm"), "nqn.2026-12.dev.sidestep:vm");
}

#[test]
fn connect_data_may_come_by_r2t() {
    for wire in Wire::all() {
        let command = Attach::default().command().with_cid(9).by_r2t();
        let mut handshake = Handshake::new(0);
        handshake.handle_input(&[wire.ic_req(), wire.capsule(&command)].concat()).unwrap();
        let [_, Pdu::R2t { cid: 9, ttag, len: 1024 }] = wire.parse(&handshake.take_output())[..]
        else {
            panic!("no R2T");
        };
        let halves = [0, 512].map(|at| wire.h2c_data(9, ttag, at, &command.data[at..at + 512]));
        assert!(handshake.handle_input(&halves[0]).unwrap().1.is_none());
        assert_eq!(handshake.handle_input(&halves[1]).unwrap().1.unwrap().host_name(), HOST_NQN);
    }
}

#[test]
fn a_connect_can_change_threads_and_be_held() {
    let attach = Attach { keep_alive_ms: 5000, ..Attach::default() };
    let mut handshake = Handshake::new(0);
    let listener = std::thread::spawn(move || handshake.handle_input(&attach.stream()));
    let connect = listener.join().unwrap().unwrap().1.unwrap();
    let mut rig = Rig::new();
    rig.advance_to(30 * SECOND_NS);
    rig.accept(connect, attach).unwrap();
    assert_eq!(rig.target.next_deadline_ns(), Some(35 * SECOND_NS));
}

#[test]
fn the_callers_refusals_have_their_statuses() {
    for (refusal, status, result) in [
        (frontend::Refusal::Unknown, INVALID_PARAMETERS, 0x1_0100),
        (frontend::Refusal::NotAllowed, DNR | 0x184, 0),
        (frontend::Refusal::Busy, CONTROLLER_BUSY, 0),
    ] {
        let connect = Attach { wire: Wire::DIGESTS, ..Attach::default() }.handshake().unwrap();
        let expected = Pdu::Response(Cqe { status, result, ..Cqe::default() });
        assert_eq!(Wire::DIGESTS.parse(&Box::new(connect).refuse(refusal)), [expected]);
    }
}

#[test]
fn an_invalid_connect_parameter_is_pointed_at() {
    let valid = Attach::default();
    for (attach, location) in [
        (Attach { sqsize: 0, ..valid }, 44),
        (Attach { sqsize: 512, ..valid }, 44),
        (Attach { queue_id: 129, ..valid }, 42),
        (Attach { host_nqn: "nqn.two\nlines", ..valid }, 0x1_0200),
        (Attach { host_nqn: "n".repeat(224).leak(), ..valid }, 0x1_0200),
        (Attach { subsystem_nqn: "nqn.2026-12.dev.sidestep:other", ..valid }, 0x1_0100),
    ] {
        assert_eq!(Rig::new().refusal(attach), (INVALID_PARAMETERS, location));
    }
}

#[test]
fn a_host_may_be_nameless_as_spdk_nvme_perf_is() {
    let (mut rig, _, io) = Rig::attached(Attach { host_nqn: "", ..Attach::default() });
    assert_eq!(rig.status(io, flush()), 0);
}

#[test]
fn a_bad_first_command_fails_and_ends_the_handshake() {
    let (wire, connect) = (Wire::DIGESTS, Attach::default().command());
    for (capsule, refusal, status) in [
        (wire.capsule(&keep_alive()), Refusal::NotConnect, SEQUENCE_ERROR),
        (wire.capsule(&connect.clone().set(40, &[1])), Refusal::IncompatibleFormat, DNR | 0x180),
        (
            wire.capsule(&connect.clone().with_data(&[0; 512])),
            Refusal::InvalidDataLength,
            SGL_LENGTH_INVALID,
        ),
        (
            patched(wire.capsule(&connect), 1000, &[1]),
            Refusal::DataDigest,
            TRANSIENT_TRANSPORT_ERROR,
        ),
    ] {
        let mut handshake = Handshake::new(0);
        let error = handshake.handle_input(&[wire.ic_req(), capsule].concat()).unwrap_err();
        assert_eq!(error, CloseReason::Refused(refusal));
        let expected = Pdu::Response(Cqe { status, ..Cqe::default() });
        assert_eq!(wire.parse(&handshake.take_output())[1..], [expected]);
    }
}

#[test]
fn an_io_queue_needs_an_enabled_controller_of_its_own_host() {
    let unknown_controller = (INVALID_PARAMETERS & !DNR, 0x1_0010);
    let mut rig = Rig::new();
    let admin = rig.connect(Attach::default()).unwrap();
    let io = admin.sibling(1);
    assert_eq!(rig.refusal(io), (SEQUENCE_ERROR & !DNR, 0));
    rig.value(admin, set_cc(CC_ENABLE));
    assert_eq!(rig.refusal(Attach { host_nqn: "nqn.other", ..io }), unknown_controller);
    assert_eq!(rig.refusal(Attach { host_id: 8, ..io }), unknown_controller);
    assert_eq!(rig.refusal(admin.sibling(0)), unknown_controller);
    assert!(rig.connect(io).is_ok());

    // ESXi connects I/O queues after their admin queue has gone.
    rig.disconnect(admin);
    rig.enabled_controller(Attach::default());
    assert_eq!(rig.refusal(io), unknown_controller);
}

#[test]
fn a_queue_id_can_be_reused_at_once_even_before_the_old_socket_is_seen_to_die() {
    let (mut rig, admin, first) = Rig::plain();
    rig.disconnect(first);
    let second = rig.connect(admin.sibling(1)).unwrap();
    assert_eq!(first.id.index, second.id.index);
    rig.disconnect(first);
    rig.value(second, flush());

    let third = rig.connect(admin.sibling(1)).unwrap();
    assert_eq!(rig.close_reason(second), Some(CloseReason::Replaced));
    rig.value(third, flush());
}

#[test]
fn attached_hosts_are_listed_until_they_leave() {
    let (mut rig, admin, _) = Rig::plain();
    rig.connect(admin.sibling(2)).unwrap();
    let [host] = &rig.target.attached_hosts()[..] else { panic!("not one host") };
    assert_eq!((&*host.name, host.address.port(), host.connections - 1), (HOST_NQN, 5000, 2));
    assert_eq!(host.id, admin.attach.controller_id);
    rig.disconnect(admin);
    assert_eq!(rig.target.attached_hosts(), []);
}
