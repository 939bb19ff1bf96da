//! The messages of DH-HMAC-CHAP, and its keys.

use nvme::{AuthFailure, SecretError, check_secret};
use vdisk::frontend::{FrontEnd, Sockets};

use crate::host::chap::*;
use crate::host::command::*;
use crate::host::*;

pub fn keyed(keys: Keys) -> Attach {
    Attach { keys: Some(keys), ..Attach::default() }
}

fn assert_failed(rig: &mut Rig, link: Link, message: &[u8], explanation: u8, why: AuthFailure) {
    assert_eq!(message[..8], failure(0xf1, explanation), "{why}");
    assert_eq!(rig.close_reason(link), Some(why.into()));
}

#[test]
fn every_hash_and_group_works_one_way_and_both_ways() {
    let mut rig = Rig::new();
    for (group, value_bytes) in (0..).zip([0, 256, 384, 512, 768, 1024]) {
        for (hash, hash_bytes) in (1..).zip([32, 48, 64]) {
            let keys = if (group + hash) % 2 == 0 { Keys::ONE_WAY } else { Keys::MUTUAL };
            let admin = rig.connect(keyed(keys)).unwrap();
            let challenge = rig.authenticate(admin, &negotiate(&[hash], &[group]));
            assert_eq!(challenge[6..10], [hash_bytes, 0, hash, group]);
            assert_eq!(field(&challenge, 10, 2), value_bytes);
            rig.value(admin, get_csts());
        }
    }
}

#[test]
fn a_host_that_offers_everything_gets_its_keys_hash_and_the_smallest_real_group() {
    let mut rig = Rig::new();
    for (hash, key) in (1..).zip(KEYS) {
        for key in [key, key.transformed_by(hash)] {
            let target = Some(KEYS[0].transformed_by(3));
            let admin = rig.connect(keyed(Keys { host: key, target })).unwrap();
            assert_eq!(rig.authenticate(admin, &offer_everything())[8..10], [hash, 1]);
        }
    }
}

#[test]
fn every_queue_authenticates_before_it_does_anything_else() {
    let required = DNR | 0x191;
    let mut rig = Rig::new();
    let admin = rig.connect(keyed(Keys::MUTUAL)).unwrap();
    assert_eq!(rig.status(admin, set_cc(CC_ENABLE)), required);
    let challenge = rig.exchange(admin, &offer_everything());
    rig.exchange(admin, &answer(&challenge, Keys::MUTUAL, admin.attach).0);
    assert_eq!(rig.status(admin, get_csts()), required, "the host has yet to accept the target");
    rig.value(admin, auth_send(&success2()).by_r2t());
    rig.value(admin, set_cc(CC_ENABLE));

    let io = rig.connect(admin.sibling(1)).unwrap();
    for command in [read(0, 1), write(0, &[1; 512]), write(0, &[1; 512]).by_r2t(), report(64)] {
        assert_eq!(rig.status(io, command), required);
    }
    rig.authenticate(io, &offer_everything());
    assert_eq!(rig.data(io, read(0, 1)), [0; 512]);
}

#[test]
fn wrong_keys_end_the_connection() {
    let mut rig = Rig::new();
    for (keys, why) in [
        (Keys { host: KEYS[1], target: None }, AuthFailure::WrongKey),
        (Keys { host: KEYS[0].transformed_by(1), target: None }, AuthFailure::WrongKey),
        (Keys::MUTUAL, AuthFailure::NoTargetKey),
    ] {
        let admin = rig.connect(keyed(Keys::ONE_WAY)).unwrap();
        let challenge = rig.exchange(admin, &offer_everything());
        rig.now_ns += SECOND_NS;
        rig.value(admin, auth_send(&answer(&challenge, keys, admin.attach).0));
        let message = rig.exchange(admin, &offer_everything());
        assert_failed(&mut rig, admin, &message, 1, why);
    }
    let admin = rig.connect(keyed(Keys::MUTUAL)).unwrap();
    let challenge = rig.exchange(admin, &offer_everything());
    rig.exchange(admin, &answer(&challenge, Keys::MUTUAL, admin.attach).0);
    rig.value(admin, auth_send(&failure(0xf0, 1)));
    assert_eq!(rig.close_reason(admin), Some(AuthFailure::RejectedByHost(1).into()));
    assert_eq!(rig.target.attached_hosts(), []);
}

#[test]
fn a_reply_is_good_for_one_challenge_only() {
    let (mut rig, offer) = (Rig::new(), negotiate(&[1], &[0]));
    let [first, second] = [(); 2].map(|()| rig.connect(keyed(Keys::ONE_WAY)).unwrap());
    let (reply, _) = answer(&rig.authenticate(first, &offer), Keys::ONE_WAY, first.attach);
    for link in [first, second] {
        rig.exchange(link, &offer);
        let message = rig.exchange(link, &reply);
        assert_failed(&mut rig, link, &message, 1, AuthFailure::WrongKey);
    }
}

#[test]
fn an_unusable_first_message_is_explained() {
    let mut rig = Rig::new();
    for (message, explanation, why) in [
        (patched(offer_everything(), 8, &[2]), 2, AuthFailure::NoProtocol),
        (patched(offer_everything(), 6, &[1]), 3, AuthFailure::SecureChannel),
        (negotiate(&[0, 4], &[0]), 4, AuthFailure::NoHash),
        (negotiate(&[1], &[6]), 5, AuthFailure::NoGroup),
        (patched(offer_everything(), 7, &[2]), 6, AuthFailure::BadPayload),
        (patched(offer_everything(), 10, &[31]), 6, AuthFailure::BadPayload),
        (success2(), 7, AuthFailure::OutOfSequence),
    ] {
        let admin = rig.connect(keyed(Keys::ONE_WAY)).unwrap();
        let message = rig.exchange(admin, &message);
        assert_failed(&mut rig, admin, &message, explanation, why);
    }
}

#[test]
fn a_malformed_reply_is_refused() {
    type Fault = fn(Vec<u8>, &[u8]) -> Vec<u8>;
    let faults: [Fault; 7] = [
        |reply, _| patched(reply, 4, &[0]),
        |reply, _| patched(reply, 6, &[0]),
        |reply, _| patched(reply, 8, &[2]),
        |reply, _| patched(reply, 10, &[0, 0]),
        |reply, _| patched(reply, 16 + 64 + 255, &[1]),
        |reply, _| reply[..100].to_vec(),
        |reply, challenge| patched(reply, 16 + 32, &challenge[16..48]),
    ];
    let mut rig = Rig::new();
    for fault in faults {
        let admin = rig.connect(keyed(Keys::MUTUAL)).unwrap();
        let challenge = rig.exchange(admin, &offer_everything());
        let reply = fault(answer(&challenge, Keys::MUTUAL, admin.attach).0, &challenge);
        let message = rig.exchange(admin, &reply);
        assert_failed(&mut rig, admin, &message, 6, AuthFailure::BadPayload);
    }
}

#[test]
fn a_bad_command_leaves_the_exchange_as_it_was() {
    let mut rig = Rig::new();
    let (admin, send) = (rig.connect(keyed(Keys::ONE_WAY)).unwrap(), auth_send(&success2()));
    for (command, status) in [
        (send.clone().set(43, &[0xea]), INVALID_FIELD),
        (send.dword(11, 8), SGL_LENGTH_INVALID),
        (auth_send(&[0; 4100]), INVALID_FIELD),
        (auth_receive().dword(11, 0), INVALID_FIELD),
        (auth_receive().sgl_length(8), SGL_LENGTH_INVALID),
    ] {
        assert_eq!(rig.status(admin, command), status);
    }
    rig.authenticate(admin, &offer_everything());
}

#[test]
fn a_queue_may_authenticate_again_while_it_works() {
    let (mut rig, admin, io) = Rig::attached(keyed(Keys::MUTUAL));
    rig.authenticate(admin, &offer_everything());
    rig.exchange(io, &offer_everything());
    rig.advance_to(60 * SECOND_NS);
    rig.value(io, write(0, &[1; 512]));
    rig.authenticate(io, &offer_everything());
    assert_eq!(rig.data(io, read(0, 1)), [1; 512]);
}

#[test]
fn a_live_queue_authenticates_again_with_a_new_key() {
    let (mut rig, _, mut io) = Rig::attached(keyed(Keys::ONE_WAY));
    let keys = Keys { host: KEYS[2], target: Some(KEYS[1]) };
    rig.target.set_credentials(io.id, &keys.credentials());
    io.attach.keys = Some(keys);
    rig.authenticate(io, &offer_everything());
    rig.value(io, write(0, &[1; 512]));
}

#[test]
fn a_secret_is_checked_and_one_that_is_no_key_admits_nobody() {
    let key = KEYS[0].text();
    assert_eq!(KEYS.map(|key| check_secret(&key.text())), [Ok(()); 3]);
    for (secret, error) in [
        ("a CHAP password".into(), SecretError::Form),
        (key.trim_end_matches(':').into(), SecretError::Form),
        (key.replace(":00:", ":04:"), SecretError::Transformation),
        (key.replacen("ER", "E!", 1), SecretError::Base64),
        (key.replacen("ERER", "", 1), SecretError::Length(29)),
        (key.replacen("ER", "ES", 1), SecretError::Checksum),
    ] {
        assert_eq!(check_secret(&secret), Err(error));
    }
    let keys = Keys { host: KEYS[0].transformed_by(4), target: None };
    assert_eq!(Rig::new().refusal(keyed(keys)).0, DNR | 0x184);
}
