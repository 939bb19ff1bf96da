//! What a bad PDU gets.

use nvme::tcp::{CloseReason, Handshake};
use vdisk::frontend::{CloseReason as _, FrontEnd, Handshake as _};

use crate::host::command::*;
use crate::host::*;

fn assert_termination(pdus: &[Pdu], sent: &[u8], expected: (u16, u32)) {
    let [Pdu::Terminate { fes, fei, quoted }] = pdus else { panic!("not terminated: {pdus:?}") };
    assert_eq!((*fes, *fei), expected);
    assert!(quoted.len() >= 8 && sent.starts_with(quoted));
}

/// Sends what `build` makes of an open R2T's tag, for 1024 bytes with CID 1. Returns the log's text.
fn assert_ends_connection(
    wire: Wire,
    expected: (u16, u32),
    build: impl Fn(u16) -> Vec<u8>,
) -> String {
    let (mut rig, admin, io) = Rig::attached(Attach { wire, ..Attach::default() });
    let sibling = rig.connect(admin.sibling(2)).unwrap();
    let pdu = build(rig.solicited(io, write(0, &[1; 1024]).with_cid(1)));
    rig.send(io, &pdu);
    assert_termination(&rig.receive(io), &pdu, expected);
    assert!(!rig.target.has_outstanding_io());
    rig.value(admin, keep_alive());
    rig.value(sibling, flush());
    rig.close_reason(io).filter(|reason| !reason.is_routine()).unwrap().to_string()
}

#[test]
fn a_bad_start_ends_the_handshake() {
    let wire = Wire::default();
    for (pdu, expected) in [
        (b"GET / HTTP/1.1\r\n".to_vec(), (1, 0)),
        (wire.capsule(&keep_alive()), (2, 0)),
        (patched(wire.ic_req(), 2, &[24]), (1, 2)),
        (patched(wire.ic_req(), 4, &[129]), (1, 4)),
        (patched(wire.ic_req(), 8, &[1]), (6, 8)),
        (patched(wire.ic_req(), 10, &[32]), (1, 10)),
    ] {
        let mut handshake = Handshake::new(0);
        assert!(matches!(handshake.handle_input(&pdu), Err(CloseReason::Protocol(_))));
        assert_termination(&wire.parse(&handshake.take_output()), &pdu, expected);
    }
}

#[test]
fn connect_by_r2t_takes_only_the_data_it_asked_for() {
    let wire = Wire::default();
    let connect = wire.capsule(&Attach::default().command().by_r2t());
    for (pdu, expected) in [
        (wire.h2c_data(0, 0, 0, &[0; 1028]), (4, 0)),
        (wire.h2c_data(0, 1, 0, &[0; 1024]), (1, 10)),
        (connect.clone(), (2, 0)),
    ] {
        let mut handshake = Handshake::new(0);
        handshake.handle_input(&[wire.ic_req(), connect.clone()].concat()).unwrap();
        handshake.take_output();
        handshake.handle_input(&pdu).unwrap_err();
        assert_termination(&wire.parse(&handshake.take_output()), &pdu, expected);
    }
}

#[test]
fn a_bad_capsule_header_names_its_field() {
    let wire = Wire::default();
    let capsule = wire.capsule(&write(0, &[1; 512]));
    for (offset, patch, expected) in [
        (0, &[0x05][..], (1, 0)),
        (0, &[0x00], (2, 0)),
        (1, &[1], (1, 1)),
        (1, &[2], (1, 1)),
        (2, &[71], (1, 2)),
        (3, &[68], (1, 3)),
        (3, &[200, 100, 0], (1, 3)),
        (4, &[71, 0], (1, 4)),
        (4, &[0xff; 4], (5, 0)),
    ] {
        assert_ends_connection(wire, expected, |_| patched(capsule.clone(), offset, patch));
    }
    let reason = assert_ends_connection(wire, (1, 2), |_| patched(capsule.clone(), 2, &[8]));
    assert_eq!(reason, "protocol error: header field HLEN has the invalid value 0x8");
}

#[test]
fn h2c_data_must_be_what_the_r2t_asked_for() {
    let wire = Wire::default();
    assert_ends_connection(wire, (1, 8), |ttag| wire.h2c_data(2, ttag, 0, &[0; 512]));
    assert_ends_connection(wire, (1, 10), |ttag| wire.h2c_data(1, ttag + 1, 0, &[0; 512]));
    assert_ends_connection(wire, (1, 16), |ttag| wire.h2c_data(1, ttag, 0, &[]));
    assert_ends_connection(wire, (1, 16), |ttag| {
        patched(wire.h2c_data(1, ttag, 0, &[0; 512]), 16, &[4])
    });
    assert_ends_connection(wire, (4, 0), |ttag| wire.h2c_data(1, ttag, 512, &[0; 512]));
    assert_ends_connection(wire, (4, 0), |ttag| wire.h2c_data(1, ttag, 0, &[0; 1028]));
    assert_ends_connection(wire, (5, 0), |ttag| wire.h2c_data(1, ttag, 0, &vec![0; (1 << 20) + 4]));
}

#[test]
fn capsule_data_has_a_limit_for_each_kind_of_queue() {
    let wire = Wire::default();
    assert_ends_connection(wire, (5, 0), |_| wire.capsule(&write(0, &[0; 131_072 + 512])));

    let (mut rig, admin, io) = Rig::plain();
    assert_eq!(rig.status(admin, Command::new(0xc1, 0).with_data(&[0; 8192])), INVALID_OPCODE);
    let oversized = wire.capsule(&Command::new(0xc1, 0).with_data(&[0; 8196]));
    rig.send(admin, &oversized);
    assert_termination(&rig.receive(admin), &oversized, (5, 0));
    assert_eq!(rig.close_reason(io), Some(CloseReason::AdminQueueLost));
}

#[test]
fn a_bad_or_missing_header_digest_is_fatal() {
    let capsule = Wire::DIGESTS.capsule(&read(0, 1));
    let digest = field(&capsule, 72, 4) as u32;
    assert_ends_connection(Wire::DIGESTS, (3, digest), |_| patched(capsule.clone(), 48, &[1]));
    assert_ends_connection(Wire::DIGESTS, (1, 1), |_| Wire::default().capsule(&read(0, 1)));
}

#[test]
fn a_bad_data_digest_fails_only_its_command_once_all_its_data_is_in() {
    let (mut rig, _, io) = Rig::attached(Attach { wire: Wire::DIGESTS, ..Attach::default() });
    rig.send(io, &patched(io.wire.capsule(&write(0, &[1; 512])), 100, &[2]));
    assert_eq!(rig.response(io).status, TRANSIENT_TRANSPORT_ERROR);

    let ttag = rig.solicited(io, write(0, &[1; 1024]));
    rig.send(io, &patched(io.wire.h2c_data(0, ttag, 0, &[1; 512]), 100, &[2]));
    assert_eq!(rig.receive(io), []);
    rig.send(io, &io.wire.h2c_data(0, ttag, 512, &[1; 512]));
    assert_eq!(rig.response(io).status, TRANSIENT_TRANSPORT_ERROR);
    assert_eq!(rig.data(io, read(0, 2)), [0; 1024]);
}

#[test]
fn a_hosts_termination_request_is_logged_and_not_answered() {
    let (mut rig, _, io) = Rig::attached(Attach { wire: Wire::DIGESTS, ..Attach::default() });
    rig.send(io, &Wire::default().frame(0x02, &patched(vec![0; 16], 0, &[1, 0, 9]), 0, &[0; 24]));
    assert_eq!(rig.close_reason(io), Some(CloseReason::TerminatedByHost { fes: 1, fei: 9 }));
    assert_eq!(rig.receive(io), []);
}
