//! Discovery sessions, and Text Requests in normal ones.

use iscsi::limits::{DISCOVERY_TIMEOUT_NS, MAX_LOGIN_SEGMENT_BYTES};
use iscsi::{CloseReason, DISCOVERY_CHAP_NAME, Login, target_iqn};
use vdisk::frontend::{CloseReason as _, Handshake as _};

use crate::host::*;

fn discovering(keys: &str) -> String {
    format!("InitiatorName={HOST} SessionType=Discovery {keys}")
}

fn logged_in(mut applicant: Applicant, keys: &str) -> Applicant {
    let response = applicant.ask(TO_FULL_FEATURE, &discovering(keys));
    assert_eq!((response.flags(), response.login_status()), (TO_FULL_FEATURE, 0));
    assert_ne!(response.header[14..16], [0, 0]);
    applicant
}

fn ask(applicant: &mut Applicant, flags: u8, ttt: u32, keys: &str) -> Pdu {
    applicant.send(&Pdu::text(flags, ttt, keys).put(0, &[IMMEDIATE | 0x04])).unwrap()
}

#[test]
fn a_long_list_continues_over_several_pdus() {
    let targets = Vec::from_iter((0..300).map(|index| target_iqn(&format!("vm-{index}"))));
    let keys = "MaxRecvDataSegmentLength=512 HeaderDigest=CRC32C DataDigest=CRC32C";
    let listing = Listing { targets: targets.clone(), ..Listing::open() };
    let mut applicant =
        Applicant { digests: (true, true), ..logged_in(Applicant::new(listing), keys) };
    let mut parts = vec![ask(&mut applicant, FINAL, NONE, "SendTargets=All")];
    while let Some(part) = parts.last().filter(|part| part.flags() != FINAL) {
        assert!(part.flags() == 0x40 && part.word(20) != NONE && part.data.len() <= 512);
        parts.push(ask(&mut applicant, FINAL, part.word(20), ""));
    }
    let describe = |iqn| [format!("TargetName={iqn}"), format!("TargetAddress={PORTAL},1")];
    let expected = Vec::from_iter(targets.iter().flat_map(describe));
    assert_eq!(Vec::from_iter(parts.iter().flat_map(Pdu::pairs)), expected);
    assert_eq!(parts.last().unwrap().word(20), NONE);
    let one = ask(&mut applicant, FINAL, NONE, &format!("SendTargets={}", targets[7]));
    assert_eq!(one.pairs(), describe(&targets[7]));
    assert_eq!(ask(&mut applicant, FINAL, parts[0].word(20), "").opcode(), REJECT);
}

#[test]
fn the_address_is_one_that_the_host_can_use() {
    let cases = [
        ("[::ffff:192.0.2.1]:3260", Some("192.0.2.1:3260,1")),
        ("[fe80::1%4]:860", Some("[fe80::1]:860,1")),
        ("0.0.0.0:3260", None),
    ];
    for (portal, address) in cases {
        let login = Login::new(portal.parse().unwrap(), None, [0; 32], 0);
        let mut applicant = logged_in(Applicant { login, ..Applicant::new(Listing::open()) }, "");
        let list = ask(&mut applicant, FINAL, NONE, "SendTargets=All");
        assert_eq!((list.value("TargetName"), list.value("TargetAddress")), (Some(IQN), address));
    }
}

#[test]
fn a_host_sees_only_what_it_may_attach() {
    let listing = Listing { access: Default::default(), ..Listing::open() };
    let mut applicant = logged_in(Applicant::new(listing), "");
    let list = ask(&mut applicant, FINAL, NONE, "SendTargets=All");
    assert_eq!((list.flags(), list.data.len()), (FINAL, 0));
}

#[test]
fn chap_is_used_only_if_the_host_insists() {
    let applicant = || Applicant::new(Listing::with_chap(Some(TARGET_SECRET)));
    let relaxed = applicant().ask(TO_OPERATIONAL, &discovering("AuthMethod=CHAP,None"));
    assert_eq!((relaxed.value("AuthMethod"), relaxed.flags()), (Some("None"), TO_OPERATIONAL));
    let first = discovering("AuthMethod=CHAP");
    let mutual = applicant().prove(&first, HOST_SECRET, "CHAP_I=1 CHAP_C=0x12");
    assert_eq!(mutual.value("CHAP_N"), Some(DISCOVERY_CHAP_NAME));
    assert_eq!(applicant().prove(&first, "another secret", "").login_status(), 0x0201);
}

#[test]
fn a_discovery_session_cannot_become_a_normal_one() {
    let mut applicant = Applicant::new(Listing::with_chap(None));
    applicant.ask(TO_OPERATIONAL, &discovering(""));
    let response = applicant.ask(TO_FULL_FEATURE, &naming("SessionType=Normal"));
    assert_eq!(response.login_status(), 0x0200);
    let mut applicant = logged_in(Applicant::new(Listing::open()), "");
    assert_eq!(applicant.send(&Pdu::new(0x01, FINAL)).unwrap().opcode(), REJECT);
    assert!(applicant.closed.is_some_and(|reason| !reason.is_routine()));
}

#[test]
fn it_ends_by_logout_or_in_time_and_its_output_is_bounded() {
    let mut applicant = logged_in(Applicant::new(Listing::open()), "");
    assert_eq!(applicant.login.deadline_ns(), DISCOVERY_TIMEOUT_NS);
    assert_eq!(applicant.login.expiry(), CloseReason::DiscoveryExpired);
    let pings = Pdu::nop(&[]).encode((false, false)).repeat(1000);
    let (used, _) = applicant.login.handle_input(&pings, &applicant.listing, 0).unwrap();
    assert_eq!(used, MAX_LOGIN_SEGMENT_BYTES.next_multiple_of(48));
    assert_eq!(applicant.login.take_output().len(), used);
    let response = applicant.send(&Pdu::logout(0).set(24, FIRST_CMD_SN)).unwrap();
    assert_eq!((response.opcode(), response.header[2]), (LOGOUT_RESPONSE, 0));
    assert!(applicant.closed.unwrap().is_routine());
}

#[test]
fn a_normal_session_lists_only_its_own_target() {
    let (_, mut host) = attached();
    let mut answer = |keys: &str| host.ask(Pdu::text(FINAL, NONE, keys)).pairs().join(" ");
    assert_eq!(answer("SendTargets="), format!("TargetName={IQN} TargetAddress={PORTAL},1"));
    assert_eq!(answer("SendTargets=iqn.other"), "");
    assert_eq!(answer("SendTargets=All InitialR2T=No"), "SendTargets=Reject InitialR2T=Reject");
    assert_eq!(answer("MaxRecvDataSegmentLength=1024"), "");
    let itt = host.start(cdb::read(0, 4));
    assert_eq!(host.take(itt).len(), 2);
}

#[test]
fn a_text_request_may_span_pdus() {
    let mut applicant = logged_in(Applicant::new(Listing::open()), "");
    let start = Pdu::text(0x40, NONE, "").put(0, &[IMMEDIATE | 0x04]).with_data(b"SendTar");
    let empty = applicant.send(&start).unwrap();
    assert_eq!((empty.flags(), empty.data.len()), (0, 0));
    let list = ask(&mut applicant, FINAL, empty.word(20), "gets=All");
    assert_eq!(list.value("TargetName"), Some(IQN));
}
