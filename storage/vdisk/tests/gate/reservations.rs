//! The rules of SPC-4 5.13, and when a change takes hold. Each host's key is its number.

use vdisk::reservation::{Change, Kind, MAX_REGISTRANTS, Notice};
use vdisk::{Error, Op};

use crate::rig::{Answer, DONE, Rig, filled, initiator, read, write};

const CONFLICT: Result<Answer, Error> = Err(Error::Conflict);

fn register(new_key: Option<u64>) -> Op {
    let (key, through_power_loss) = (None, Some(true));
    Op::Reservation(Change::Register {
        key,
        must_be_registered: false,
        new_key,
        through_power_loss,
    })
}

fn preempt(key: u64, victim_key: u64, kind: Kind) -> Op {
    Op::Reservation(Change::Preempt { key, victim_key, kind, aborts: true })
}

/// Hosts 1, 2 and 3 are registered, and 1 has reserved.
fn reserved(kind: Kind) -> Rig {
    let mut rig = Rig::new();
    for host in 1..=3 {
        assert_eq!(rig.run(host, register(Some(host.into()))), DONE);
    }
    assert_eq!(rig.run(1, Op::Reservation(Change::Reserve { key: 1, kind })), DONE);
    rig
}

/// Whether hosts 1, 2 and 4 may read and write.
fn rights(rig: &mut Rig) -> String {
    let mut may = |host, op, letter| if rig.run(host, op) == CONFLICT { "-" } else { letter };
    [1, 2, 4].map(|host| [may(host, read(0), "r"), may(host, write(0, 1), "w")].concat()).join(" ")
}

#[test]
fn each_kind_admits_whom_it_should_on_either_protocol() {
    for (kind, expected) in [
        (Kind::WriteExclusive, "rw r- r-"),
        (Kind::ExclusiveAccess, "rw -- --"),
        (Kind::WriteExclusiveRegistrantsOnly, "rw rw r-"),
        (Kind::ExclusiveAccessRegistrantsOnly, "rw rw --"),
        (Kind::WriteExclusiveAllRegistrants, "rw rw r-"),
        (Kind::ExclusiveAccessAllRegistrants, "rw rw --"),
    ] {
        assert_eq!(rights(&mut reserved(kind)), expected, "{kind:?}");
    }
}

#[test]
fn only_the_holder_with_its_key_and_kind_releases() {
    let kind = Kind::ExclusiveAccessRegistrantsOnly;
    let mut rig = reserved(kind);
    let release = |key, kind| Op::Reservation(Change::Release { key, kind });
    assert_eq!(rig.run(2, Op::Reservation(Change::Reserve { key: 2, kind })), CONFLICT);
    assert_eq!(rig.run(1, release(2, kind)), CONFLICT);
    assert_eq!(rig.run(1, release(1, Kind::ExclusiveAccess)), Err(Error::InvalidRelease));
    assert_eq!((rig.run(2, release(2, kind)), &*rights(&mut rig)), (DONE, "rw rw --"));
    assert_eq!((rig.run(1, release(1, kind)), &*rights(&mut rig)), (DONE, "rw rw rw"));
    assert_eq!(rig.notices, [2, 3].map(|host| (initiator(host), Notice::ReservationReleased)));
}

#[test]
fn a_reservation_ends_with_its_last_holders_registration() {
    for (kind, leavers) in [(Kind::ExclusiveAccess, 1), (Kind::ExclusiveAccessAllRegistrants, 3)] {
        let mut rig = reserved(kind);
        for host in 1..=leavers {
            assert_eq!(rig.run(4, read(0)), CONFLICT);
            assert_eq!(rig.run(host, register(None)), DONE);
        }
        assert_eq!(rights(&mut rig), "rw rw rw");
    }
}

#[test]
fn a_preemption_takes_over_or_only_unregisters() {
    let (kind, preempted) = (Kind::WriteExclusive, Notice::RegistrationPreempted { aborts: true });
    let mut rig = reserved(Kind::ExclusiveAccess);
    assert_eq!(rig.run(2, preempt(2, 9, kind)), CONFLICT);
    assert_eq!(rig.run(2, preempt(2, 0, kind)), Err(Error::InvalidPreempt));
    assert_eq!((rig.run(2, preempt(2, 1, kind)), &*rights(&mut rig)), (DONE, "r- rw r-"));
    assert_eq!(
        rig.notices,
        [(initiator(1), preempted), (initiator(3), Notice::ReservationReleased)]
    );
    assert_eq!(
        (rig.run(2, preempt(2, 3, Kind::ExclusiveAccess)), &*rights(&mut rig)),
        (DONE, "r- rw r-")
    );

    let mut rig = reserved(Kind::WriteExclusiveAllRegistrants);
    assert_eq!((rig.run(2, preempt(2, 0, kind)), &*rights(&mut rig)), (DONE, "r- rw r-"));
    assert_eq!(rig.notices, [1, 3].map(|host| (initiator(host), preempted)));
    assert_eq!(rig.gate.reservations().table().persistent.generation, 4);
}

#[test]
fn a_preemption_is_answered_once_it_is_durable_and_the_victim_can_write_no_more() {
    let mut rig = reserved(Kind::WriteExclusive);
    rig.submit(
        1,
        Op::CompareAndWrite { offset: 0, expected: filled(0, 512), data: filled(1, 512) },
    );
    let tag = rig.submit(2, preempt(2, 1, Kind::WriteExclusive));
    rig.finish(0);
    assert!(rig.saves.pop().unwrap().is_holder(&initiator(2)) && rig.notices.is_empty());
    rig.saved(Ok(()));
    let late = rig.submit(1, write(512, 1));
    assert_eq!((rig.answers.get(&tag), &rig.answers[&late]), (None, &CONFLICT));
    rig.finish(0);
    assert_eq!(rig.answers[&tag], DONE);
}

#[test]
fn a_change_that_cannot_be_saved_has_no_effect() {
    let mut rig = reserved(Kind::ExclusiveAccess);
    let tag = rig.submit(2, Op::Reservation(Change::Clear { key: 2 }));
    rig.saves.clear();
    rig.saved(Err(Error::TooManyRegistrants));
    assert_eq!(rig.answers[&tag], Err(Error::TooManyRegistrants));
    assert_eq!((&*rights(&mut rig), rig.notices.len()), ("rw -- --", 0));
}

#[test]
fn a_legacy_reserve_shuts_out_everyone_until_a_release_or_reset() {
    let mut rig = Rig::new();
    for (host, ending) in [(1, Change::ReleaseLegacy), (3, Change::Reset)] {
        assert_eq!(rig.run(1, Op::Reservation(Change::ReserveLegacy)), DONE);
        assert_eq!(rig.run(3, Op::Reservation(Change::ReserveLegacy)), CONFLICT);
        assert_eq!(rig.run(3, Op::Reservation(Change::ReleaseLegacy)), DONE);
        assert_eq!((rig.run(2, register(Some(2))), &*rights(&mut rig)), (CONFLICT, "rw -- --"));
        assert_eq!(
            (rig.run(host, Op::Reservation(ending)), &*rights(&mut rig)),
            (DONE, "rw rw rw")
        );
    }
    assert_eq!(rig.run(2, register(Some(2))), DONE);
    assert_eq!(rig.run(1, Op::Reservation(Change::ReserveLegacy)), CONFLICT);
}

#[test]
fn a_reset_does_not_wait_for_the_catalog() {
    let mut rig = Rig::new();
    let [first, reset] =
        [register(Some(1)), Op::Reservation(Change::Reset)].map(|op| rig.submit(1, op));
    assert_eq!((rig.answers.get(&first), &rig.answers[&reset]), (None, &DONE));
}

#[test]
fn registrations_are_bounded() {
    let mut rig = Rig::new();
    (0..MAX_REGISTRANTS as u8).for_each(|host| assert_eq!(rig.run(host, register(Some(1))), DONE));
    assert_eq!(rig.run(200, register(Some(1))), Err(Error::TooManyRegistrants));
    assert_eq!(rig.run(0, register(Some(2))), DONE);
}

#[test]
fn the_stored_form_is_fixed() {
    let rig = reserved(Kind::WriteExclusive);
    let stored = serde_json::to_value(&rig.gate.reservations().table().persistent).unwrap();
    let iscsi = |isid: [u8; 6]| serde_json::json!({"protocol": "iscsi", "name": "iqn.host", "isid": isid, "target_port": 1});
    let nvme = serde_json::json!({"protocol": "nvme", "host_id": uuid::Uuid::from_u128(2)});
    let expected = serde_json::json!({
        "generation": 3,
        "registrants": [
            {"initiator": iscsi([1; 6]), "key": 1},
            {"initiator": nvme, "key": 2},
            {"initiator": iscsi([3; 6]), "key": 3},
        ],
        "reservation": {"kind": "write_exclusive", "holder": iscsi([1; 6])},
        "through_power_loss": true,
    });
    assert_eq!(stored, expected);
}
