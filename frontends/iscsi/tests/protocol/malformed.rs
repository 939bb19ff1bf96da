//! PDUs that break the protocol harm only their own session, and write nothing.

use iscsi::limits::{MAX_FIRST_BURST_BYTES, MAX_SEGMENT_BYTES};
use iscsi::{CloseReason, ProtocolError};

use crate::host::cdb::*;
use crate::host::*;

/// Sends what `make` returns, and gives the reason in the Reject, if one came before the close.
fn reason_for(keys: &str, make: impl FnOnce(&mut Host) -> Vec<u8>) -> (Option<u8>, ProtocolError) {
    let rig = Rig::default();
    let (mut host, mut bystander) = (rig.attach_with(1, keys), rig.attach(2));
    let bytes = make(&mut host);
    host.send_bytes(&bytes);
    assert!(bystander.good(read(0, 256)) == [0; 256 * 512]);
    let Some(CloseReason::Protocol(error)) = host.closed() else { panic!("it is still open") };
    let reject = host.inbox().pop().inspect(|reject| {
        assert_eq!((reject.opcode(), reject.itt(), &reject.data[..]), (REJECT, NONE, &bytes[..48]));
    });
    (reject.map(|reject| reject.header[2]), error)
}

fn plain(pdu: Pdu) -> Vec<u8> {
    pdu.encode((false, false))
}

#[test]
fn a_wrong_digest_ends_the_session() {
    for (damaged, expected) in
        [(40, (None, ProtocolError::HeaderDigest)), (99, (Some(2), ProtocolError::DataDigest))]
    {
        let make = |host: &mut Host| {
            let mut bytes = host.pdus_of(write(0, &[1; 512]))[0].encode(host.digests);
            bytes[damaged] ^= 1;
            bytes
        };
        assert_eq!(reason_for("HeaderDigest=CRC32C DataDigest=CRC32C", make), expected);
    }
}

#[test]
fn a_command_brings_no_more_data_than_was_agreed() {
    let cases = [
        ("ImmediateData=No", write(0, &[1; 512]), 512, 0),
        ("", read(0, 1), 512, 0),
        ("", write(0, &[1; 512]), 516, 512),
        ("", write(0, &pattern(1, 256)), MAX_FIRST_BURST_BYTES + 4, MAX_FIRST_BURST_BYTES),
        ("", test_unit_ready(), MAX_SEGMENT_BYTES + 1, MAX_SEGMENT_BYTES),
    ];
    for (keys, command, len, limit) in cases {
        let make =
            |host: &mut Host| plain(host.pdus_of(command).remove(0).with_data(&vec![1; len]));
        assert_eq!(
            reason_for(keys, make),
            (Some(4), ProtocolError::DataLimitExceeded { len, limit })
        );
    }
}

#[test]
fn data_out_must_be_the_next_that_was_asked_for() {
    for (offset, len) in [(512, 512), (0, 1028)] {
        let make = |host: &mut Host| {
            let itt = host.start(write(0, &[1; 1024]));
            plain(Pdu::data_out(itt, host.take(itt)[0].word(20), 0, offset, &vec![1; len]))
        };
        let error = ProtocolError::DataOutOfRange { offset, len };
        assert_eq!(reason_for("ImmediateData=No", make), (Some(9), error));
    }
}

#[test]
fn a_wrong_data_sn_fails_only_its_command() {
    let rig = Rig::default();
    let mut host = rig.attach_with(1, "InitialR2T=No MaxRecvDataSegmentLength=512");
    let pdus = host.pdus_of(write(0, &[1; 1536]));
    host.send(&pdus[0]);
    host.send(&pdus[1].clone().set(36, 7));
    assert!(host.inbox().is_empty());
    host.send(&pdus[2]);
    assert_eq!(host.poll(pdus[0].itt()).unwrap().codes(), [0x0b, 0x47, 5]);
    assert_eq!(host.good(read(0, 3)), [0; 1536]);
}

#[test]
fn other_breaches_are_named() {
    let reason = |pdu: Pdu| reason_for("", |host| plain(host.number(pdu)));
    assert_eq!(reason(login_request(0, "")), (Some(4), ProtocolError::UnexpectedOpcode(3)));
    assert_eq!(reason(Pdu::new(R2T, FINAL)), (Some(4), ProtocolError::UnexpectedOpcode(R2T)));
    assert_eq!(reason(Pdu::text(FINAL, NONE, "novalue")), (Some(4), ProtocolError::MalformedText));
    assert_eq!(reason_for("", |_| plain(Pdu::new(0x01, FINAL).set(16, NONE))).0, Some(9));
}

#[test]
fn a_snack_is_rejected_and_the_session_goes_on() {
    let (_, mut host) = attached();
    host.send(&Pdu::new(0x10, FINAL));
    assert_eq!(host.take(NONE)[0].header[..3], [REJECT, FINAL, 5]);
    host.good(test_unit_ready());
}
