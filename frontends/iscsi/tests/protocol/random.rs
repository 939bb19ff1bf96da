//! Seeded properties. A failing test has printed its seed last.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::host::cdb::*;
use crate::host::*;

const ALL_DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C InitialR2T=No \
                           MaxRecvDataSegmentLength=512";

fn seeded(count: u64) -> impl Iterator<Item = StdRng> {
    (0..count).inspect(|seed| println!("seed {seed}")).map(StdRng::seed_from_u64)
}

fn random_keys(rng: &mut StdRng) -> String {
    let choices: [(&str, &[&str]); 7] = [
        ("HeaderDigest", &["None", "CRC32C"]),
        ("DataDigest", &["None", "CRC32C"]),
        ("InitialR2T", &["Yes", "No"]),
        ("ImmediateData", &["Yes", "No"]),
        ("FirstBurstLength", &["512", "3000", "262144"]),
        ("MaxBurstLength", &["3072", "10001", "1048576"]),
        ("MaxRecvDataSegmentLength", &["512", "5000", "262144"]),
    ];
    choices.map(|(key, values)| format!("{key}={}", values.choose(rng).unwrap())).join(" ")
}

/// Sends PDUs in pieces of any size, and lets the store complete in any order meanwhile.
fn dribble(rng: &mut StdRng, rig: &Rig, host: &Host, pdus: &[Pdu]) {
    let bytes: Vec<u8> = pdus.iter().flat_map(|pdu| pdu.encode(host.digests)).collect();
    let mut rest = &bytes[..];
    loop {
        if rig.pending() > 0 {
            rig.complete(rng.random_range(0..rig.pending()));
        }
        let most = *[1, 7, 60, 5000, 100_000].choose(rng).unwrap();
        let Some(piece) = rest.split_off(..rng.random_range(1..=most).min(rest.len().max(1)))
        else {
            return;
        };
        host.send_bytes(piece);
    }
}

#[test]
fn pipelined_commands_act_as_on_a_byte_array() {
    const LANES: u64 = 12;
    const LANE_SECTORS: usize = 200;
    for mut rng in seeded(40) {
        let rig = Rig::default();
        let mut host = rig.attach_with(1, &random_keys(&mut rng));
        let mut model = rig.contents(0, SECTORS as usize);
        rig.pause();
        for _ in 0..6 {
            // The commands of one round are in flight together, and do not overlap.
            let (mut pdus, mut expected) = (Vec::new(), BTreeMap::new());
            for lane in 0..LANES {
                let count = rng.random_range(1..LANE_SECTORS - 20);
                let lba = lane * LANE_SECTORS as u64 + rng.random_range(0..20);
                let (bytes, seed) = (&mut model[lba as usize * 512..][..count * 512], rng.random());
                let (command, data) = match rng.random_range(0..7) {
                    0 | 1 => (read(lba, count), bytes.to_vec()),
                    2 => {
                        bytes.fill(seed);
                        (write_same(lba, count, seed), Vec::new())
                    }
                    3 => {
                        bytes.fill(0);
                        (unmap(&[(lba, 1), (lba + 1, count as u32 - 1)]), Vec::new())
                    }
                    4 => {
                        let command = compare_and_write(lba, &bytes[..512], &[seed; 512]);
                        bytes[..512].fill(seed);
                        (command, Vec::new())
                    }
                    _ => {
                        bytes.copy_from_slice(&pattern(seed, count));
                        (write(lba, bytes), Vec::new())
                    }
                };
                pdus.extend(host.pdus_of(command.with_attribute(rng.random_range(0..4))));
                expected.insert(pdus.last().unwrap().itt(), Reply { data, ..Reply::default() });
            }
            while !expected.is_empty() {
                assert!(!pdus.is_empty() || rig.pending() > 0, "commands are stuck");
                dribble(&mut rng, &rig, &host, &std::mem::take(&mut pdus));
                expected.retain(|&itt, reply| match &host.take(itt)[..] {
                    [r2t] if r2t.opcode() == R2T => {
                        pdus.extend(host.data_for(r2t));
                        true
                    }
                    answer => host.assemble(answer).inspect(|it| assert_eq!(it, reply)).is_none(),
                });
            }
        }
        assert!(rig.contents(0, SECTORS as usize) == model);
    }
}

/// A write of three sectors, in as many PDUs, and then an odd-sized ping.
fn conversation() -> (Rig, Host, Vec<u8>) {
    let rig = Rig::with(8, Default::default());
    let mut host = rig.attach_with(1, ALL_DIGESTS);
    let mut pdus = host.pdus_of(write(1, &pattern(1, 3)));
    pdus[0].additional_header = vec![0, 1, 63, 0];
    pdus.push(host.number(Pdu::nop(b"odd")));
    let bytes = pdus.iter().flat_map(|pdu| pdu.encode(host.digests)).collect();
    (rig, host, bytes)
}

#[test]
fn a_session_may_be_split_at_any_byte() {
    let (_, _, bytes) = conversation();
    for split in 1..bytes.len() {
        let (rig, mut host, _) = conversation();
        host.send_bytes(&bytes[..split]);
        host.send_bytes(&bytes[split..]);
        assert_eq!(
            (host.poll(2), &host.take(3)[0].data[..]),
            (Some(Reply::default()), &b"odd"[..])
        );
        assert!(host.inbox().is_empty() && rig.contents(1, 3) == pattern(1, 3), "{split}");
    }
}

#[test]
fn with_digests_no_damaged_byte_is_written() {
    let (_, _, bytes) = conversation();
    let mut rng = StdRng::seed_from_u64(0);
    for index in 0..bytes.len() {
        let (rig, mut host, mut damaged) = conversation();
        damaged[index] ^= 1 << rng.random_range(0..8);
        // A longer header would wait for more.
        damaged.extend([0; 1024]);
        let (write, ping) = damaged.split_at(bytes.len() - 60);
        [write, ping].into_iter().for_each(|part| host.send_bytes(part));
        let is_acknowledged = host.inbox().iter().any(|pdu| pdu.opcode() == SCSI_RESPONSE);
        let expected = if is_acknowledged { pattern(1, 3) } else { vec![0; 1536] };
        assert!(host.closed().is_some() && rig.contents(1, 3) == expected, "{index}");
        assert_eq!(is_acknowledged, index >= write.len(), "{index}");
    }
}

/// The bytes of a whole login with CHAP, and where the value of its CHAP_R is.
fn chap_login(secret: &str) -> (Vec<u8>, std::ops::Range<usize>) {
    let first = naming("AuthMethod=CHAP,None");
    let (id, challenge) = Applicant::new(Listing::with_chap(None)).get_challenge(&first, "5");
    let response = hex::encode(chap_md5(id, secret, &challenge));
    let requests = [
        login_request(TO_OPERATIONAL, &first),
        login_request(IN_SECURITY, "CHAP_A=5"),
        login_request(TO_OPERATIONAL, &format!("CHAP_N=n CHAP_R=0x{response}")),
        login_request(TO_FULL_FEATURE, USUAL_KEYS),
    ];
    let bytes = requests.map(|request| request.encode((false, false))).concat();
    let start = bytes.windows(32).position(|it| it == response.as_bytes()).unwrap();
    (bytes, start..start + 32)
}

#[test]
fn a_login_may_be_split_at_any_byte() {
    let (bytes, _) = chap_login(HOST_SECRET);
    let whole = Applicant::new(Listing::with_chap(None)).send_bytes(&bytes);
    for split in 1..bytes.len() {
        let mut applicant = Applicant::new(Listing::with_chap(None));
        let output = [&bytes[..split], &bytes[split..]].map(|part| applicant.send_bytes(part));
        assert!(output.concat() == whole && applicant.session.is_some(), "{split}");
    }
}

#[test]
fn no_damage_to_a_login_makes_up_for_the_secret() {
    let (genuine, response) = chap_login(HOST_SECRET);
    let mut admitted = 0;
    for mut rng in seeded(4000) {
        let mut bytes = genuine.clone();
        let knows_secret = rng.random_bool(0.2);
        if !knows_secret {
            bytes[response.clone()].fill(b'0');
        }
        for _ in 0..rng.random_range(1..4) {
            bytes[rng.random_range(0..genuine.len())] ^= 1 << rng.random_range(0..8);
        }
        let mut applicant = Applicant::new(Listing::with_chap(None));
        applicant.send_bytes(&bytes);
        assert!(knows_secret || applicant.session.is_none());
        admitted += usize::from(applicant.session.is_some());
    }
    assert!(admitted > 50, "only {admitted} logins survived, so the damage is too heavy");
}

#[test]
fn hosts_that_do_anything_leave_nothing_behind() {
    let run = |mut rng: StdRng| run_chaos(&Vec::from_iter((0..3000).map(|_| rng.random())));
    assert!(seeded(1500).map(run).sum::<usize>() > 3000);
}
