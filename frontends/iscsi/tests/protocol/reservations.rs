//! RESERVE and persistent reservations. The gate's own tests cover its rules.

use vdisk::Initiator;
use vdisk::reservation::{MAX_REGISTRANTS, Persistent, Registrant};

use crate::host::cdb::*;
use crate::host::*;

/// Registers keys 1 and 2, and has the first host reserve.
fn cluster(kind: u8) -> (Rig, Host, Host) {
    let (rig, mut first) = attached();
    let mut second = rig.attach(2);
    first.good(register(1));
    second.good(register(2));
    first.good(persistent_out(1, kind, 1, 0));
    (rig, first, second)
}

#[test]
fn each_reservation_shuts_out_its_own_commands() {
    let commands = [
        inquiry(),
        read_capacity(),
        test_unit_ready(),
        persistent_in(0),
        read(0, 1),
        mode_sense(0x3f, 0),
        write(0, &[0; 512]),
        ranged(0x35, 0, 0),
    ];
    let passing = |host: &mut Host| {
        let statuses = commands.clone().map(|command| host.run(command).status);
        let count = statuses.iter().take_while(|&&status| status == 0).count();
        assert!(statuses[count..].iter().all(|&status| status == CONFLICT));
        count
    };
    for (kind, registered, stranger) in
        [(1, 6, 6), (3, 4, 4), (5, 8, 6), (6, 8, 4), (7, 8, 6), (8, 8, 4)]
    {
        let (rig, mut first, mut second) = cluster(kind);
        let counts = [&mut first, &mut second, &mut rig.attach(3)].map(passing);
        assert_eq!(counts, [8, registered, stranger], "type {kind}");
        assert_eq!(first.good(persistent_in(1))[21], kind);
    }
    let (rig, mut holder) = attached();
    let mut other = rig.attach(2);
    holder.good(ranged(0x56, 0, 0));
    assert_eq!([&mut holder, &mut other].map(passing), [8, 2]);
}

#[test]
fn registration_checks_the_key_unless_told_to_ignore_it() {
    let (_, mut host) = attached();
    assert_eq!(host.run(persistent_out(0, 0, 5, 6)).status, CONFLICT);
    host.good(persistent_out(0, 0, 0, 6));
    assert_eq!(host.run(persistent_out(0, 0, 0, 7)).status, CONFLICT);
    host.good(persistent_out(6, 0, 99, 7));
    assert_eq!(
        host.good(persistent_in(0)),
        [[0, 0, 0, 2, 0, 0, 0, 8], 7u64.to_be_bytes()].concat()
    );
    host.good(persistent_out(0, 0, 7, 0));
    assert_eq!(host.good(persistent_in(0)), [0, 0, 0, 3, 0, 0, 0, 0]);
}

#[test]
fn bad_requests_get_their_sense() {
    let (_, mut host, _) = cluster(5);
    let mut for_others = register(1);
    for_others.data[20] = 0x08;
    let cases = [
        (persistent_out(2, 1, 1, 0), [5, 0x26, 4]),
        (persistent_out(4, 5, 1, 0), [5, 0x26, 0]),
        (persistent_out(1, 2, 1, 0), [5, 0x24, 0]),
        (persistent_out(1, 0x25, 1, 0), [5, 0x24, 0]),
        (persistent_out(7, 5, 1, 0), [5, 0x24, 0]),
        (register(1).with_byte(8, 23), [5, 0x1a, 0]),
        (for_others, [5, 0x26, 0]),
        (reserve().with_byte(1, 0x10), [5, 0x24, 0]),
    ];
    for (command, codes) in cases {
        assert_eq!(host.sense_of(command), codes);
    }
}

#[test]
fn others_hear_of_a_release_a_clear_and_a_preemption() {
    for (action, victim_key, ascq) in [(2, 0, 4), (3, 0, 3), (4, 2, 5)] {
        let (_, mut first, mut second) = cluster(5);
        first.good(persistent_out(action, 5, 1, victim_key));
        assert_eq!(second.sense_of(test_unit_ready()), [6, 0x2a, ascq]);
        first.good(test_unit_ready());
    }
}

#[test]
fn preempt_and_abort_fences_a_failed_node() {
    let (rig, mut failed, mut survivor) = cluster(5);
    rig.pause();
    let in_store = failed.start(write(0, &[1; 512]));
    let awaiting_data = failed.start(write(8, &pattern(1, 256)));
    let preempt = survivor.start(persistent_out(5, 5, 2, 1));
    assert_eq!(survivor.poll(preempt), None, "a write of the victim's could still land");
    rig.resume();
    assert_eq!(survivor.poll(preempt), Some(Reply::default()));
    let statuses = [in_store, awaiting_data].map(|itt| failed.poll(itt).unwrap().status);
    assert_eq!(statuses, [0, TASK_ABORTED]);
    assert!(rig.contents(8, 256) == [0; 256 * 512]);
    assert_eq!(failed.sense_of(test_unit_ready()), [6, 0x2a, 5]);
    assert_eq!(failed.run(write(0, &[2; 512])).status, CONFLICT);
}

#[test]
fn a_reservation_outlasts_a_reset_and_a_restart_for_the_same_isid() {
    let (rig, mut first, _) = cluster(1);
    let mut through_power_loss = register(1);
    through_power_loss.data[20] = 0x01;
    first.good(through_power_loss);
    first.manage(5, NONE);
    let restarted = Rig::with(SECTORS, rig.world().store.saved.clone());
    let (mut same, mut renewed) = (restarted.attach(1), restarted.attach(9));
    same.good(write(0, &[1; 512]));
    assert_eq!(renewed.run(write(0, &[2; 512])).status, CONFLICT);
    assert_eq!(same.good(persistent_in(2)), [0, 8, 0x15, 0xb1, 0xea, 0x01, 0, 0]);
}

#[test]
fn full_status_names_hosts_of_both_protocols() {
    let nvme = Registrant { initiator: Initiator::Nvme { host_id: UUIDS[1] }, key: 9 };
    let rig = Rig::with(SECTORS, Persistent { registrants: vec![nvme], ..Default::default() });
    let mut host = rig.attach(1);
    host.good(register(1));
    host.good(persistent_out(1, 3, 1, 0));
    let status = host.good(persistent_in(3));
    assert_eq!(be(&status[4..8]) as usize, status.len() - 8);
    let (first, second) = status[8..].split_at(48);
    assert_eq!(
        (be(&first[..8]), first[12], first[24], &first[32..]),
        (9, 0, 0x0f, &UUIDS[1].as_bytes()[..])
    );
    assert_eq!(
        (be(&second[..8]), second[12], second[13], be(&second[18..24])),
        (1, 1, 3, 1 << 32 | 48)
    );
    assert_eq!(second[24..], *format!("\x45\0\0\x2c{HOST},i,0x800102030001\0").as_bytes());
}

#[test]
fn registrations_are_bounded() {
    let rig = Rig::default();
    (0..MAX_REGISTRANTS as u16).for_each(|isid| _ = rig.attach(isid).good(register(1)));
    assert_eq!(rig.attach(999).sense_of(register(1)), [5, 0x55, 4]);
}

#[test]
fn a_host_that_is_shut_out_may_start_the_unit_but_not_stop_it() {
    let (_rig, _holder, mut other) = cluster(1);
    let statuses =
        [0x01, 0x00, 0x31].map(|flags| other.run(raw(&[0x1b, 0, 0, 0, flags, 0])).status);
    assert_eq!(statuses, [0, 0x18, 0x18]);
}
