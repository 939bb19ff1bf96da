//! The discovery subsystem.

use nvme::tcp::CloseReason;
use nvme::{DISCOVERY_NQN, DiscoveryEntry, subsystem_nqn};

use crate::host::command::*;
use crate::host::*;

fn entries(addresses: &[&str]) -> Vec<DiscoveryEntry> {
    let entry =
        |address: &&str| DiscoveryEntry::new(subsystem_nqn("vm"), address.parse().unwrap(), 3);
    addresses.iter().map(entry).collect()
}

fn discover(rig: &mut Rig, keep_alive_ms: u32, addresses: &[&str]) -> Link {
    let attach = Attach { subsystem_nqn: DISCOVERY_NQN, keep_alive_ms, ..Attach::default() };
    let admin = rig.connect(attach).unwrap();
    rig.target.set_discovery_log(admin.id, 42, entries(addresses));
    rig.value(admin, set_cc(CC_ENABLE));
    admin
}

#[test]
fn each_host_reads_its_own_entries() {
    let mut rig = Rig::discovery();
    let near = discover(&mut rig, 0, &["[::ffff:127.0.0.1]:4420", "[2001:db8::1]:4421"]);
    let far = discover(&mut rig, 0, &[]);
    let log = rig.data(near, get_log(0x70, 0, 3072));
    assert_eq!((field(&log, 0, 8), field(&log, 8, 8)), (42, 2));
    let expected = [(1, "127.0.0.1", "4420"), (2, "2001:db8::1", "4421")];
    for (entry, (family, ip, port)) in log[1024..].chunks(1024).zip(expected) {
        assert_eq!(entry[..10], [3, family, 2, 4, 3, 0, 0xff, 0xff, 0, 2]);
        assert_eq!((text(entry, 512, 256), text(entry, 32, 32)), (ip, port));
        assert_eq!(text(entry, 256, 256), "nqn.2026-12.dev.sidestep:vm");
    }
    assert_eq!(field(&rig.data(far, get_log(0x70, 0, 16)), 8, 8), 0);
}

#[test]
fn the_log_can_be_read_in_any_parts() {
    let mut rig = Rig::discovery();
    let admin = discover(&mut rig, 0, &["192.0.2.1:1", "192.0.2.2:2"]);
    let padded = rig.data(admin, get_log(0x70, 0, 8192));
    assert_eq!(padded[3072..], [0; 5120]);
    for offset in (0..=3072).step_by(4) {
        for len in [4, 20, 1024, 4096] {
            assert_eq!(rig.data(admin, get_log(0x70, offset as u64, len)), padded[offset..][..len]);
        }
    }
    assert_eq!(rig.status(admin, get_log(0x70, 3076, 4)), INVALID_FIELD);
}

#[test]
fn a_discovery_controller_has_no_storage() {
    let mut rig = Rig::discovery();
    let admin = discover(&mut rig, 0, &[]);
    let page = rig.data(admin, identify(1, 0));
    assert_eq!((page[111], field(&page, 516, 4), text(&page, 768, 256)), (2, 0, DISCOVERY_NQN));
    assert_eq!(rig.status(admin, identify(0, 1)), INVALID_FIELD);
    assert_eq!(rig.status(admin, get_log(0x02, 0, 512)), DNR | 0x109);
    assert_eq!(rig.refusal(admin.sibling(1)), (INVALID_PARAMETERS, 42));
}

#[test]
fn a_host_that_keeps_alive_stays_and_hears_of_changes_while_a_silent_one_goes() {
    let mut rig = Rig::discovery();
    let (persistent, silent) = (discover(&mut rig, 30_000, &[]), discover(&mut rig, 0, &[]));
    rig.value(persistent, set_feature(0x0b, 1 << 31));
    rig.submit(persistent, event_request());
    for seconds in (20..=120).step_by(20) {
        assert_eq!(rig.close_reason(silent), None);
        rig.advance_to(seconds * SECOND_NS);
        rig.value(persistent, keep_alive());
    }
    assert_eq!(rig.close_reason(silent), Some(CloseReason::KeepAliveExpired));
    rig.target.set_discovery_log(persistent.id, 43, entries(&["192.0.2.1:1"]));
    assert_eq!(rig.response(persistent).result, 0x70_f002);
}

#[test]
fn no_keep_alive_timeout_lets_a_silent_host_stay_over_two_minutes() {
    let mut rig = Rig::discovery();
    let (by_connect, by_feature) = (discover(&mut rig, u32::MAX, &[]), discover(&mut rig, 0, &[]));
    rig.value(by_feature, set_feature(0x0f, u32::MAX));
    assert_eq!(rig.value(by_connect, get_feature(0x0f)), 120_000);
    rig.advance_to(120 * SECOND_NS);
    for admin in [by_connect, by_feature] {
        assert_eq!(rig.close_reason(admin), Some(CloseReason::KeepAliveExpired));
    }
}
