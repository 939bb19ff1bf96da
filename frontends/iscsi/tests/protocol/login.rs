//! Negotiation and authentication.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use iscsi::limits::*;
use iscsi::{CloseReason, Login, Refusal, check_secret, target_iqn, vdisk_name};
use sha2::{Digest, Sha256};
use vdisk::frontend::{AttachRequest, Handshake as _};

use crate::host::*;

fn refusal_of(listing: Listing, request: Pdu) -> u64 {
    let mut applicant = Applicant::new(listing);
    let response = applicant.send(&request).unwrap();
    assert!(matches!(applicant.closed, Some(CloseReason::Refused(_))));
    assert_eq!((response.opcode(), response.flags()), (0x23, 0));
    response.login_status()
}

#[test]
fn names_go_both_ways_and_ignore_case() {
    assert_eq!((target_iqn("vm").as_str(), vdisk_name(IQN)), (IQN, Some("vm")));
    assert_eq!(vdisk_name("iqn.2026-12.dev.sidesteps:vm"), None);
    let keys = format!("InitiatorName={} TargetName={}", HOST.to_uppercase(), IQN.to_uppercase());
    let mut applicant = Applicant::new(Listing::open());
    applicant.send(&login_request(TO_FULL_FEATURE, &keys));
    let session = std::thread::spawn(|| applicant.session.unwrap()).join().unwrap();
    assert_eq!((session.target_name(), session.host_name()), (IQN, HOST));
}

#[test]
fn each_key_gets_its_answer_and_the_target_offers_none() {
    let cases = [
        ("HeaderDigest=Other,CRC32C,None", "CRC32C"),
        ("DataDigest=None,CRC32C", "None"),
        ("InitialR2T=No", "No"),
        ("ImmediateData=No", "No"),
        ("FirstBurstLength=262144", "65536"),
        ("MaxBurstLength=0xFFFC00", "1048576"),
        ("MaxConnections=32", "1"),
        ("MaxOutstandingR2T=16", "1"),
        ("ErrorRecoveryLevel=2", "0"),
        ("DefaultTime2Wait=2", "2"),
        ("DefaultTime2Retain=60", "0"),
        ("DataPDUInOrder=No", "Yes"),
        ("DataSequenceInOrder=Maybe", "Reject"),
        ("IFMarker=Yes", "No"),
        ("OFMarkInt=1~65535", "Reject"),
        ("TaskReporting=FastAbort,RFC3720", "RFC3720"),
        ("iSCSIProtocolLevel=2", "1"),
        ("X-com.example.key=1", "NotUnderstood"),
    ];
    let offers = cases.map(|case| case.0).join(" ");
    let response = Rig::default().log_in(1, &format!("{offers} InitiatorAlias=a")).login_response;
    for (offer, answer) in cases {
        assert_eq!(response.value(offer.split_once('=').unwrap().0), Some(answer), "{offer}");
    }
    assert_eq!(response.value("TargetPortalGroupTag"), Some("1"));
    assert_eq!(response.value("MaxRecvDataSegmentLength"), Some("262144"));
    assert_eq!(response.pairs().len(), cases.len() + 2);
    assert_eq!((response.flags(), response.login_status()), (TO_FULL_FEATURE, 0));
    assert_eq!(response.header[8..16], [0x80, 1, 2, 3, 0, 1, 0, 1], "the ISID and a TSIH");
    let window_end = FIRST_CMD_SN.wrapping_add(COMMAND_WINDOW as u32 - 1);
    assert_eq!([24, 28, 32].map(|at| response.word(at)), [FIRST_STAT_SN, FIRST_CMD_SN, window_end]);
}

#[test]
fn the_first_burst_is_no_longer_than_any_other() {
    let host = Rig::default().log_in(1, "FirstBurstLength=65536 MaxBurstLength=4096");
    assert_eq!(host.login_response.value("FirstBurstLength"), Some("4096"));
}

#[test]
fn a_request_may_span_pdus_and_a_stage_may_take_several() {
    let (mut applicant, first) = (Applicant::new(Listing::open()), login_request(0, &naming("")));
    assert!(!applicant.login.has_spoken());
    let (start, end) = first.data.split_at(20);
    let part = applicant.send(&login_request(0x40 | IN_OPERATIONAL, "").with_data(start)).unwrap();
    assert_eq!((part.flags(), part.data.len(), applicant.login.has_spoken()), (4, 0, true));
    let rest = applicant.send(&login_request(IN_OPERATIONAL, "").with_data(end)).unwrap();
    assert_eq!(rest.pairs(), ["TargetPortalGroupTag=1", "MaxRecvDataSegmentLength=262144"]);
    assert_eq!(rest.word(24), part.word(24).wrapping_add(1));
    applicant.send(&login_request(TO_FULL_FEATURE, &naming("InitialR2T=No")));
    let host = Rig::default().accept(applicant.session.unwrap(), "");
    assert_eq!(host.login_response.pairs(), ["InitialR2T=No"]);
}

#[test]
fn each_bad_login_gets_its_status() {
    let with = |keys: &str| login_request(TO_FULL_FEATURE, keys);
    let long_name = "a".repeat(MAX_NAME_BYTES + 1);
    let cases = [
        (with(&format!("TargetName={IQN}")), 0x0207),
        (with(&format!("InitiatorName={HOST}")), 0x0207),
        (with(&format!("InitiatorName={HOST} TargetName={IQN}2")), 0x0203),
        (with(&format!("InitiatorName={long_name} TargetName={IQN}")), 0x0200),
        (with(&format!("InitiatorName=a\x1b[m TargetName={IQN}")), 0x0200),
        (with(&naming("InitiatorName=iqn.another")), 0x0200),
        (with(&naming("SessionType=Other")), 0x0209),
        (with(&naming("InitialR2T=No InitialR2T=No")), 0x0200),
        (with(&naming("MaxRecvDataSegmentLength=511")), 0x0200),
        (with(&naming("NoValue")), 0x0200),
        (with(&naming(&"x=1 ".repeat(1000))), 0x0200),
        (with("").with_data(&[0; MAX_LOGIN_SEGMENT_BYTES + 1]), 0x0200),
        (with(&naming("")).put(2, &[1, 1]), 0x0205),
        (with(&naming("")).put(14, &[0, 1]), 0x020a),
        (login_request(FINAL | 1 << 2 | 1, &naming("")), 0x0200),
        (login_request(FINAL | 2, &naming("")), 0x0200),
        (login_request(3 << 2, &naming("")), 0x0200),
        (login_request(TO_FULL_FEATURE | 0x40, &naming("")), 0x0200),
        (login_request(TO_OPERATIONAL, &naming("AuthMethod=CHAP")), 0x0201),
    ];
    for (index, (request, status)) in cases.into_iter().enumerate() {
        assert_eq!(refusal_of(Listing::open(), request), status, "case {index}");
    }
    let stranger = with(&format!("InitiatorName=iqn.stranger TargetName={IQN}"));
    assert_eq!(refusal_of(Listing::with_chap(None), stranger), 0x0202);
}

#[test]
fn nothing_but_a_login_may_come_first() {
    let mut applicant = Applicant::new(Listing::open());
    assert!(applicant.send(&Pdu::nop(&[])).is_none() && applicant.closed.is_some());
    let mut applicant = Applicant::new(Listing::open());
    applicant.ask(IN_SECURITY, &naming(""));
    assert_eq!(applicant.send(&Pdu::nop(&[])).unwrap().login_status(), 0x020b);
}

#[test]
fn a_login_is_bounded_in_time_and_in_text() {
    let mut applicant = Applicant::new(Listing::open());
    let part = login_request(0x40, "").with_data(&[b'a'; MAX_LOGIN_SEGMENT_BYTES]);
    for _ in 0..MAX_TEXT_BYTES / MAX_LOGIN_SEGMENT_BYTES {
        assert_eq!(applicant.send(&part).unwrap().login_status(), 0);
    }
    assert_eq!(applicant.login.deadline_ns(), LOGIN_TIMEOUT_NS);
    assert_eq!(applicant.send(&part).unwrap().login_status(), 0x0200);
    let mut login = Applicant::new(Listing::open()).login;
    let late = login.handle_input(&[0x43], &Listing::open(), LOGIN_TIMEOUT_NS);
    assert_eq!(late.err(), Some(CloseReason::LoginExpired));
}

#[test]
fn a_session_can_still_be_refused() {
    let mut applicant = Applicant::new(Listing::open());
    applicant.send(&login_request(TO_FULL_FEATURE, &naming("HeaderDigest=CRC32C")));
    let bytes = Box::new(applicant.session.unwrap()).refuse(vdisk::frontend::Refusal::Busy);
    assert_eq!(bytes.len(), 48);
    assert_eq!(Pdu::decode(&mut &bytes[..], (false, false)).login_status(), 0x0301);
}

#[test]
fn chap_cannot_be_skipped() {
    let requests = [
        login_request(TO_FULL_FEATURE, &naming("")),
        login_request(TO_OPERATIONAL, &naming("")),
        login_request(FINAL | 3, &naming("AuthMethod=None")),
    ];
    for request in requests {
        assert_eq!(refusal_of(Listing::with_chap(None), request), 0x0201);
    }
    let shortcuts = [
        (TO_FULL_FEATURE, "", 0x0200),
        (FINAL | 3, "", 0x0207),
        (FINAL | 3, "AuthMethod=None", 0x0207),
        (FINAL | 3, "CHAP_N=n CHAP_R=0x", 0x0200),
        (FINAL | 3, "CHAP_N=n CHAP_R=0x00", 0x0201),
    ];
    for (flags, keys, status) in shortcuts {
        let mut applicant = Applicant::new(Listing::with_chap(None));
        applicant.get_challenge(&naming("AuthMethod=None,CHAP"), "5");
        assert_eq!(applicant.ask(flags, keys).login_status(), status, "{keys}");
    }
}

#[test]
fn a_wrong_secret_gets_no_proof_from_the_target() {
    let mut applicant = Applicant::new(Listing::with_chap(Some(TARGET_SECRET)));
    let answer = applicant.prove(&naming("AuthMethod=CHAP"), TARGET_SECRET, "CHAP_I=1 CHAP_C=0x12");
    assert_eq!((answer.login_status(), answer.data.len()), (0x0201, 0));
    assert_eq!(applicant.closed, Some(Refusal::WrongSecret.into()));
}

#[test]
fn mutual_chap_needs_a_second_secret_and_a_new_challenge() {
    let first = naming("AuthMethod=CHAP");
    let (_, own) = Applicant::new(Listing::with_chap(None)).get_challenge(&first, "5");
    let cases = [
        (None, "0x1234".to_owned(), Refusal::NoTargetSecret),
        (Some(HOST_SECRET), "0x1234".to_owned(), Refusal::NoTargetSecret),
        (Some(TARGET_SECRET), format!("0x{}", hex::encode(&own)), Refusal::ReflectedChallenge),
        (
            Some(TARGET_SECRET),
            format!("0b{}", BASE64_STANDARD.encode(&own)),
            Refusal::ReflectedChallenge,
        ),
    ];
    for (target_secret, challenge, refusal) in cases {
        let mut applicant = Applicant::new(Listing::with_chap(target_secret));
        let answer = applicant.prove(&first, HOST_SECRET, &format!("CHAP_I=1 CHAP_C={challenge}"));
        assert_eq!((answer.login_status(), applicant.closed), (0x0201, Some(refusal.into())));
    }
}

#[test]
fn chap_takes_the_first_known_hash_and_base64() {
    let mut applicant = Applicant::new(Listing::with_chap(None));
    let (id, challenge) = applicant.get_challenge(&naming("AuthMethod=CHAP"), "8,7,6,5");
    let response = Sha256::digest([&[id], HOST_SECRET.as_bytes(), &challenge].concat());
    let keys = format!("CHAP_N=n CHAP_R=0b{}", BASE64_STANDARD.encode(response));
    assert_eq!(
        (challenge.len(), applicant.ask(TO_OPERATIONAL, &keys).flags()),
        (32, TO_OPERATIONAL)
    );
    let mut applicant = Applicant::new(Listing::with_chap(None));
    applicant.ask(IN_SECURITY, &naming("AuthMethod=CHAP"));
    assert_eq!(applicant.ask(IN_SECURITY, "CHAP_A=6").login_status(), 0x0201);
}

#[test]
fn the_challenge_comes_from_the_seed() {
    let challenges = [1, 2].map(|byte| {
        let login = Login::new(PORTAL.parse().unwrap(), None, [byte; 32], 0);
        let mut applicant = Applicant { login, ..Applicant::new(Listing::with_chap(None)) };
        applicant.get_challenge(&naming("AuthMethod=CHAP"), "5").1
    });
    assert_ne!(challenges[0], challenges[1]);
}

#[test]
fn a_secret_is_12_to_255_bytes_on_one_line() {
    let is_valid = |len| check_secret(&"s".repeat(len)).is_ok();
    assert_eq!([11, 12, 255, 256].map(is_valid), [false, true, true, false]);
    assert!(!check_secret("long enough, but\n").unwrap_err().to_string().contains("enough"));
}
