//! The reservation commands, their notifications and their features.

use std::rc::Rc;

use nvme::limits::MAX_RESERVATION_NOTICES;
use vdisk::reservation::{Change, Kind};
use vdisk::{Host, Initiator, Op, Pass, Request};

use crate::host::command::*;
use crate::host::*;

/// An admin queue and an I/O queue of a host that has registered its identifier's byte as its key.
fn registrant(rig: &mut Rig, host_id: u8) -> (Link, Link) {
    let (admin, io) = rig.attach(Attach { host_id, ..Attach::default() });
    rig.value(io, register(0, 0, host_id.into()));
    (admin, io)
}

/// The type of reservation, and each registrant's key and whether it is a holder.
fn table(rig: &mut Rig, io: Link) -> (u8, Vec<(u64, bool)>) {
    let page = rig.data(io, report(4096));
    let entries = page[64..].chunks(64).take(field(&page, 5, 2) as usize);
    (page[4], entries.map(|entry| (field(entry, 8, 8), entry[2] == 1)).collect())
}

/// The count and type of the oldest notification, and how many follow it.
fn notification(rig: &mut Rig, admin: Link) -> (u64, u8, u8) {
    let page = rig.data(admin, get_log(0x80, 0, 64));
    assert_eq!(field(&page, 12, 4), u64::from(page[8] != 0), "NSID");
    (field(&page, 0, 8), page[8], page[9])
}

#[test]
fn each_type_admits_whom_it_should() {
    // Whether another registrant may read and write, and then whether a stranger may.
    let rights =
        [[1, 0, 1, 0], [0, 0, 0, 0], [1, 1, 1, 0], [1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 0, 0]];
    for (rtype, rights) in (1..).zip(rights) {
        let mut rig = Rig::new();
        let [(_, holder), (_, peer)] = [1, 2].map(|id| registrant(&mut rig, id));
        let (_, second_path) = rig.attach(Attach { host_id: 1, ..Attach::default() });
        let (_, stranger) = rig.attach(Attach::default());
        rig.value(holder, acquire(0, rtype, 1, 0));
        assert_eq!(table(&mut rig, stranger), (rtype, vec![(1, true), (2, rtype > 4)]));
        let hints = deallocate(&[(0, 1)]).dword(11, 1);
        let reads = [read(0, 1), compare(0, &[0; 512])];
        let writes = [
            write(0, &[0; 512]),
            write_zeroes(0, 1),
            deallocate(&[(0, 1)]),
            copy(0, &[(1, 1)]),
            flush(),
            hints,
        ];
        for (io, rights) in
            [(second_path, &[1, 1][..]), (peer, &rights[..2]), (stranger, &rights[2..])]
        {
            for (commands, right) in [&reads[..], &writes].into_iter().zip(rights) {
                for command in commands {
                    let expected = if *right == 1 { 0 } else { CONFLICT };
                    assert_eq!(rig.status(io, command.clone()), expected, "type {rtype}");
                }
            }
        }
        assert_eq!(
            rig.run(stranger, &compare_and_write(0, 0, 1)),
            [(1, CONFLICT), (2, FAILED_FUSED)]
        );
        rig.value(holder, release(0, rtype, 1).by_r2t());
        rig.value(stranger, write(0, &[1; 512]));
    }
}

#[test]
fn a_key_is_registered_replaced_and_removed_only_by_who_knows_it() {
    let (mut rig, _, io) = Rig::plain();
    for (command, status, key) in [
        (register(1, 0, 0), CONFLICT, None),
        (register(2, 0, 5), CONFLICT, None),
        (register(0, 0, 0), INVALID_FIELD, None),
        (register(0, 99, 5), 0, Some(5)),
        (register(0, 0, 5), 0, Some(5)),
        (register(0, 5, 6), CONFLICT, Some(5)),
        (register(2, 4, 6), CONFLICT, Some(5)),
        (register(2, 5, 6).set(43, &[0xc0]), 0, Some(6)),
        (register(2 | IGNORE_KEY, 0, 7), 0, Some(7)),
        (register(1, 6, 0), CONFLICT, Some(7)),
        (register(1, 7, 0), 0, None),
        (register(2 | IGNORE_KEY, 0, 8), 0, Some(8)),
        (register(1 | IGNORE_KEY, 0, 0), 0, None),
    ] {
        assert_eq!(rig.status(io, command), status);
        assert_eq!(table(&mut rig, io).1.first().map(|entry| entry.0), key);
    }
    assert!(rig.gate.reservations().table().persistent.through_power_loss);
}

#[test]
fn linux_releases_with_two_keys_and_unregisters_by_replacing_with_zero() {
    let mut rig = Rig::new();
    let (_, io) = registrant(&mut rig, 1);
    rig.value(io, acquire(0, 1, 1, 0));
    rig.value(io, release(0, 1, 1).with_data(&1u128.to_le_bytes()));
    assert_eq!(table(&mut rig, io), (0, vec![(1, false)]));
    rig.value(io, register(2, 1, 0));
    assert_eq!(table(&mut rig, io), (0, vec![]));
}

#[test]
fn invalid_commands_change_nothing() {
    let mut rig = Rig::new();
    let (_, io) = registrant(&mut rig, 1);
    rig.value(io, acquire(0, 1, 1, 0));
    let before = rig.data(io, report(256));
    for (command, status) in [
        (register(3, 1, 2), INVALID_FIELD),
        (register(2, 1, 2).set(43, &[0x40]), INVALID_FIELD),
        (register(2, 1, 2).with_data(&[1; 8]), SGL_LENGTH_INVALID),
        (acquire(0, 0, 1, 0), INVALID_FIELD),
        (acquire(0, 7, 1, 0), INVALID_FIELD),
        (acquire(3, 1, 1, 1), INVALID_FIELD),
        (acquire(IGNORE_KEY, 1, 1, 0), INVALID_FIELD),
        (acquire(0, 2, 1, 0), CONFLICT),
        (acquire(1, 1, 1, 0), INVALID_FIELD),
        (release(0, 2, 1), INVALID_FIELD),
        (release(1, 0, 2), CONFLICT),
        (release(1 | IGNORE_KEY, 0, 1), INVALID_FIELD),
        (release(1, 0, 1).dword(1, u32::MAX), INVALID_NAMESPACE),
        (report(64).dword(11, 0), DNR | 0x018),
        (report(64).dword(10, u32::MAX), INVALID_FIELD),
    ] {
        assert_eq!(rig.status(io, command), status);
    }
    assert_eq!(rig.data(io, report(256)), before);
}

#[test]
fn a_report_shows_iscsi_registrants_under_lasting_identifiers_of_their_own() {
    let mut rig = Rig::new();
    let (_, io) = registrant(&mut rig, 1);
    let register = |key| Change::Register {
        key: None,
        must_be_registered: false,
        new_key: Some(key),
        through_power_loss: None,
    };
    let reserve = Change::Reserve { key: 3, kind: Kind::ExclusiveAccess };
    for (isid, change) in [(2, register(2)), (3, register(3)), (3, reserve)] {
        let initiator = Initiator::Iscsi { name: "iqn.a".into(), isid: [isid; 6], target_port: 1 };
        let host = Rc::new(Host { initiator, pass: Pass::local("iqn.a") });
        rig.gate.submit(u64::MAX, Request { host, op: Op::Reservation(change) });
        rig.run_store();
    }
    assert_eq!(table(&mut rig, io), (2, vec![(1, false), (2, false), (3, true)]));
    let page = rig.data(io, report(256));
    assert_eq!(
        (field(&page, 0, 4), page[9], field(&page, 64, 2)),
        (3, 1, 0xffff),
        "GEN, PTPLS, CNTLID"
    );
    let host_ids = [1, 2, 3].map(|entry| &page[entry * 64 + 16..][..16]);
    assert!(host_ids[0] == [1; 16] && host_ids[1] != host_ids[2] && host_ids[1] != [0; 16]);
    assert_eq!(rig.data(io, report(164)), page[..164], "a short report is the same, cut off");

    assert_eq!(rig.status(io, read(0, 1)), CONFLICT);
    rig.value(io, acquire(1, 1, 1, 3));
    assert_eq!(table(&mut rig, io), (1, vec![(1, true), (2, false)]));
}

#[test]
fn hosts_with_no_identifier_are_told_apart_by_name() {
    let mut rig = Rig::new();
    let [holder, other, second_path] = ["nqn.a", "nqn.b", "nqn.a"]
        .map(|host_nqn| rig.attach(Attach { host_id: 0, host_nqn, ..Attach::default() }).1);
    assert_eq!(rig.run(holder, &[register(0, 0, 1), acquire(0, 2, 1, 0)]), [(0, 0); 2]);
    assert_eq!([other, second_path].map(|io| rig.status(io, read(0, 1))), [CONFLICT, 0]);
}

#[test]
fn preempt_and_abort_drops_what_has_not_begun_and_waits_for_what_has() {
    let mut rig = Rig::new();
    let [(_, victim), (_, survivor)] = [1, 2].map(|id| registrant(&mut rig, id));
    let ttag = rig.solicited(victim, write(1, &[1; 512]).with_cid(1));
    rig.submit(victim, write(2, &[1; 512]).with_cid(2));
    rig.submit(victim, copy(8, &[(16, 1); 2]).with_cid(3));
    let in_store = rig.requests();

    // With no reservation, nothing but the abort keeps the victim's commands out.
    assert_eq!(rig.run(survivor, &[acquire(2, 1, 2, 1)]), []);
    rig.complete_all(in_store);
    rig.run_store();
    assert_eq!(rig.statuses(survivor), [(0, 0)]);
    rig.send(victim, &victim.wire.h2c_data(1, ttag, 0, &[1; 512]));
    assert_eq!(rig.run(victim, &[]), [(2, 0), (3, DNR | 0x01b), (1, DNR | 0x01b)]);
    assert_eq!([rig.sector(1), rig.sector(2)], [0, 1]);
}

#[test]
fn each_controller_of_an_affected_host_is_notified() {
    let mut rig = Rig::new();
    let [(admin, io), (actor_admin, actor)] = [1, 2].map(|id| registrant(&mut rig, id));
    let (second_path, _) = rig.attach(Attach { host_id: 1, ..Attach::default() });
    rig.submit(admin, event_request().with_cid(8));
    rig.submit(admin, event_request().with_cid(8));
    rig.run(actor, &[acquire(0, 3, 2, 0), release(0, 3, 2), acquire(1, 1, 2, 1)]);
    assert!(matches!(rig.response(admin), Cqe { cid: 8, status: 0, result: 0x80_0006, .. }));
    rig.value(io, register(0, 0, 1));
    rig.value(actor, release(1, 0, 2));

    assert_eq!(rig.status(second_path, get_log(0x80, 8, 8)), INVALID_FIELD);
    let log = [(); 4].map(|()| notification(&mut rig, second_path));
    assert_eq!(log, [(1, 2, 2), (2, 1, 1), (3, 3, 0), (0, 0, 0)]);
    assert_eq!(notification(&mut rig, actor_admin), (0, 0, 0));
    assert_eq!(rig.receive(admin), [], "no second event until the log is read");
    rig.submit(admin, get_log(0x80, 0, 64));
    assert!(matches!(rig.receive(admin)[..], [_, _, Pdu::Response(Cqe { cid: 8, .. })]));
}

#[test]
fn masked_notifications_are_not_logged_and_lost_ones_are_counted() {
    let mut rig = Rig::new();
    let [(admin, _), (_, actor)] = [1, 2].map(|id| registrant(&mut rig, id));
    for mask in [0b0100, 0b1010] {
        rig.value(admin, set_feature(0x82, mask).dword(1, 1));
        assert_eq!(rig.value(admin, get_feature(0x82).dword(1, 1)), u64::from(mask));
        (0..100).for_each(|_| _ = rig.run(actor, &[acquire(0, 3, 2, 0), release(0, 3, 2)]));
    }
    let counts = [(); MAX_RESERVATION_NOTICES + 1].map(|()| notification(&mut rig, admin).0);
    assert_eq!((counts[0], &counts[MAX_RESERVATION_NOTICES - 2..]), (1, &[63, 100, 0][..]));
}

#[test]
fn the_host_identifier_and_persistence_are_fixed() {
    let (mut rig, admin, _) = Rig::plain();
    assert_eq!(rig.data(admin, get_feature(0x81).dword(11, 1).sgl_length(16)), [7; 16]);
    assert_eq!(rig.status(admin, get_feature(0x81).sgl_length(8)) | DNR, INVALID_FIELD);
    assert_eq!(rig.status(admin, set_feature(0x81, 1).with_data(&[8; 16])), SEQUENCE_ERROR);
    assert_eq!(rig.value(admin, get_feature(0x83).dword(1, 1)), 1);
    assert_eq!([1, 0].map(|ptpl| rig.status(admin, set_feature(0x83, ptpl))), [0, DNR | 0x10e]);
    assert_eq!(rig.status(admin, set_feature(0x83, 1).dword(1, 2)), INVALID_NAMESPACE);
}
