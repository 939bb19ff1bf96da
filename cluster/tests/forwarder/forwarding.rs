//! Links that work.

use block::{BlockError, BlockOp, Buf};
use cluster::forwarder::*;
use sha2::{Digest, Sha256};
use vdisk::reservation::{Change, Kind, Notice};
use vdisk::*;

use crate::rig::*;

/// A cluster is upgraded one node at a time, so what crosses a link must not change.
fn assert_bytes_are_unchanged(rig: &Rig, sha256: &str) {
    let digest = Sha256::digest(&rig.transcript);
    assert_eq!(String::from_iter(digest.iter().map(|byte| format!("{byte:02x}"))), sha256);
}

#[test]
fn every_kind_of_request_reaches_the_gate_as_it_was_sent() {
    let mut rig = Rig::new();
    let (sector, other) = (|| Buf::copy_from(&[1; 512]), Buf::copy_from(&[2; 512]));
    let place = |byte| Place { vdisk: DeviceId([byte; 16]), offset: u64::from(byte) << 40 };
    let ops = [
        read(512),
        write(1 << 50),
        Op::Block(BlockOp::Zero { offset: 512, len: 1 << 40 }),
        Op::Block(BlockOp::Allocation { offset: 512, len: 1024 }),
        Op::Compare { offset: 512, expected: sector() },
        Op::WriteSame { offset: 512, len: 2048, sector: sector() },
        Op::Copy { source: place(1), destination: place(2), len: 512 },
        Op::Allocation { offset: 512, len: 1024 },
        Op::Reservation(Change::Preempt {
            key: u64::MAX,
            victim_key: 2,
            kind: Kind::WriteExclusive,
            aborts: true,
        }),
        Op::CompareAndWrite { offset: 512, expected: sector(), data: other },
    ];
    for (tag, op) in (0..).zip(ops) {
        rig.submit(2, tag, op.clone());
        let arrived = rig.finish(1, Ok(Reply::DONE));
        assert_eq!((format!("{:?}", arrived.op), arrived.host), (format!("{op:?}"), host(2)));
        assert_eq!(rig.result(2, tag), Some(Ok(())));
        if let Op::CompareAndWrite { expected, data, .. } = arrived.op {
            assert_eq!([&*expected, &*data], [[1; 512], [2; 512]]);
        }
    }
    let sha256 = "d54b17527b035144cbefb09d200a028f34dedf67d39eff408294af4b7fbb0141";
    assert_bytes_are_unchanged(&rig, sha256);
}

#[test]
fn every_kind_of_answer_comes_back() {
    let mut rig = Rig::new();
    let pieces = [Buf::copy_from(b"two "), Buf::copy_from(b"pieces")];
    let errors = [Error::Miscompare { byte: 9 }, BlockError::NoSpace.into()];
    let replies = [Reply::Data(&pieces), Reply::Extent { is_mapped: true, len: 4096 }];
    for (tag, outcome) in (0..).zip(replies.map(Ok).into_iter().chain(errors.map(Err))) {
        rig.submit(2, tag, read(0));
        rig.finish(1, outcome);
    }
    let answers = &rig.node(2).answers;
    assert!(matches!(&answers[&0], Ok(Answer::Data(Some(data))) if **data == *b"two pieces"));
    assert!(matches!(answers[&1], Ok(Answer::Extent { is_mapped: true, len: 4096 })));
    assert_eq!([2, 3].map(|tag| rig.result(2, tag)), errors.map(|error| Some(Err(error))));
    let sha256 = "834e6a81ad687516dbda8264505de0c3129b193e398e1fbdb4187b6af21de3c1";
    assert_bytes_are_unchanged(&rig, sha256);
}

#[test]
fn a_host_keeps_what_it_proved_though_no_secret_crosses_the_link() {
    let mut rig = Rig::new();
    let credentials =
        Some(Credentials { host_secret: Secret::new("hush".into()), target_secret: None });
    rig.access.hosts.push(AllowedHost { name: "iqn.host".into(), credentials });
    rig.give_to(1);
    for (tag, pass) in
        (0..).zip([rig.access.admit("iqn.host", false).unwrap(), Pass::local("iqn.host")])
    {
        rig.stall(0, [true, false]);
        let sender = Host { pass: pass.clone(), initiator: host(2).initiator.clone() };
        rig.submit_as(2, tag, Request { host: sender.into(), op: read(0) });
        assert!(!rig.wires[0].pipes[0].bytes.windows(4).any(|it| it == b"hush"));
        rig.stall(0, [false; 2]);
        assert_eq!(rig.finish(1, Ok(Reply::DONE)).host.pass, pass);
    }
}

#[test]
fn a_reset_is_answered_only_once_every_node_has_heard_of_it() {
    let mut rig = Rig::new();
    rig.attach(3);
    rig.stall(1, [false, true]);
    rig.submit(2, 1, Op::Reservation(Change::Reset));
    rig.node(1).forwarder.handle_notice(&host(3).initiator, Notice::ReservationReleased);
    rig.finish(1, Ok(Reply::DONE));
    assert_eq!(rig.result(2, 1), None);
    rig.stall(1, [false; 2]);
    assert_eq!(rig.result(2, 1), Some(Ok(())));
    assert!(matches!(rig.node(1).news[..], [Action::Reset]));
    assert!(matches!(rig.node(2).news[..], [Action::Notice { .. }]));
    assert!(matches!(rig.node(3).news[..], [Action::Reset, Action::Notice { .. }]));
}

#[test]
fn a_notice_comes_with_its_table_though_the_change_has_not_been_answered() {
    let mut rig = Rig::new();
    let owner = rig.node(1);
    owner.gate.submit(1, Request { host: host(1), op: Op::Reservation(Change::ReserveLegacy) });
    owner.forwarder.handle_notice(&host(2).initiator, Notice::ReservationReleased);
    rig.settle();
    let forwarder = rig.node(2);
    assert!(matches!(forwarder.news[..], [Action::Notice { .. }]));
    assert_eq!(
        forwarder.gate.reservations().table().legacy_holder,
        Some(host(1).initiator.clone())
    );
}

#[test]
fn a_link_lasts_while_there_are_hosts_and_tells_each_end_of_the_other() {
    let mut rig = Rig::new();
    rig.node(1).forwarder.set_used_bytes(4096);
    rig.pass_time(60 * SECOND_NS);
    assert!(matches!(rig.node(2).news.last(), Some(Action::UsedBytes(4096))));
    assert_eq!((rig.wires.len(), rig.node(1).forwarder.remote_hosts().count()), (1, 1));
    rig.node(2).forwarder.set_hosts(Vec::new());
    rig.settle();
    assert_eq!([1, 2].map(|node| rig.node(node).forwarder.connections().count()), [0, 0]);
}

#[test]
fn a_hand_over_finishes_what_has_begun_and_passes_the_rest_on_in_order() {
    let mut rig = Rig::new();
    rig.submit(2, 1, write(512));
    assert!(!rig.node(1).forwarder.release());
    rig.submit(1, 2, write(1024));
    (3..6).for_each(|tag| rig.submit(2, tag, write(tag * 512)));
    rig.finish(1, Ok(Reply::DONE));
    assert!(rig.node(1).forwarder.release());
    rig.node(1).forwarder.leave();
    rig.pass_time(2 * SECOND_NS);
    rig.give_to(3);
    for sector in 2..6 {
        let Request { op, .. } = rig.finish(3, Ok(Reply::DONE));
        assert_eq!(format!("{op:?}"), format!("{:?}", write(sector * 512)));
    }
    assert_eq!(
        [(2, 1), (1, 2), (2, 5)].map(|(node, tag)| rig.result(node, tag)),
        [Some(Ok(())); 3]
    );
}
