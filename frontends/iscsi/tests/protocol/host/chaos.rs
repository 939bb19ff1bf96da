//! Hosts that do whatever a string of bytes says, for the seeded tests and for the fuzzer.
//!
//! Whatever they do, nothing may panic, all output must be well framed and numbered, and once they
//! have gone the target must hold nothing and serve a new host.

use block::BlockError;
use iscsi::limits::MAX_SHARED_BYTES;
use vdisk::Share;
use vdisk::frontend::FrontEnd;

use super::cdb::*;
use super::*;

const SMALL_SECTORS: u64 = 512;
const OFFERS: [&str; 8] = [
    "HeaderDigest=CRC32C",
    "DataDigest=CRC32C",
    "InitialR2T=No",
    "ImmediateData=No",
    "MaxBurstLength=4096",
    "FirstBurstLength=1024",
    "MaxRecvDataSegmentLength=512",
    "ErrorRecoveryLevel=2",
];

/// Choices. They are all zero once the bytes have run out.
struct Dice<'a>(&'a [u8]);

impl Dice<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, bound: usize) -> usize {
        usize::from(self.byte()) % bound
    }

    fn bytes(&mut self) -> &[u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap()
    }

    /// Now and then overwrites a few bytes.
    fn damage(&mut self, bytes: &mut [u8]) {
        while !bytes.is_empty() && self.byte() >= 208 {
            bytes[self.below(bytes.len())] = self.byte();
        }
    }

    fn encode(&mut self, mut pdu: Pdu, digests: Digests) -> Vec<u8> {
        if self.byte() >= 232 {
            self.damage(&mut pdu.header);
            self.damage(&mut pdu.data);
        }
        let mut bytes = pdu.encode(digests);
        if self.byte() >= 250 {
            self.damage(&mut bytes);
        }
        bytes
    }

    fn command(&mut self) -> Command {
        let (lba, count) = (2 * u64::from(self.byte()), self.below(40));
        let (key, other_key) = (self.below(3) as u64, self.below(3) as u64);
        let data = vec![self.byte(); count * 512];
        let mut command = match self.below(20) {
            0..=2 => read(lba, count),
            3..=5 => write(lba, &data),
            6 => write(lba, &data).with_byte(0, 0x8e + self.byte() % 2).with_byte(1, key as u8 * 2),
            7 => compare_and_write(lba, &[0; 512], &[key as u8; 512]),
            8 => write_same(lba, count, key as u8),
            9 => unmap(&vec![(lba, key as u32); count]),
            10 => {
                let devices = [device(self.below(2)), device(self.below(2))];
                let mut copy = extended_copy(&devices, &vec![(lba, key, 9); count % 4]);
                copy.data[1] = self.byte();
                copy
            }
            11 => [reserve(), release(), lba_status(lba), read_capacity()][count % 4].clone(),
            12 => register(key),
            13 => persistent_out(self.byte() % 8, self.byte() % 9, key, other_key),
            14 => persistent_in(self.byte() % 4),
            15 => vpd([0, 0x80, 0x83, 0x8f, 0xb0, 0xb1, 0xb2][count % 7]),
            16 => mode_sense(self.byte(), 0),
            17 => {
                let list = self.bytes();
                ranged([0x15, 0x55][count % 2], 0, list.len()).with_byte(1, 0x10).writing(list)
            }
            18 => {
                ranged(self.byte(), key, count).with_byte(1, self.byte() % 32).reading(count * 99)
            }
            _ => ranged(self.byte(), key, count).writing(&data),
        };
        self.damage(&mut command.cdb);
        self.damage(&mut command.data);
        command.with_attribute([1, 1, 1, 0, 2, 3][self.below(6)])
    }
}

/// One login, which may end in a session, in discovery or in a refusal.
fn apply(dice: &mut Dice, rig: &Rig) -> Option<Host> {
    let (style, offers) = (dice.byte(), dice.byte());
    let [uses_chap, is_discovery, is_wild] = [3, 12, 48].map(|bits| style & bits == bits);
    let listing = if uses_chap { Listing::with_chap(Some(TARGET_SECRET)) } else { Listing::open() };
    let mut applicant = Applicant::new(listing);
    let names = naming(if is_discovery { "SessionType=Discovery" } else { "" });
    let keys: Vec<_> = (0..8).filter(|bit| offers >> bit & 1 != 0).map(|bit| OFFERS[bit]).collect();
    let keys = keys.join(" ");
    let mut requests = Vec::new();
    if uses_chap {
        let first = format!("{names} AuthMethod=CHAP");
        let (id, challenge) = Applicant::new(applicant.listing.clone()).get_challenge(&first, "5");
        let response = hex::encode(chap_md5(id, HOST_SECRET, &challenge));
        let proof = format!("CHAP_N=n CHAP_R=0x{response} CHAP_I=9 CHAP_C=0bAAECAw==");
        let steps = [(IN_SECURITY, &*first), (IN_SECURITY, "CHAP_A=5"), (TO_OPERATIONAL, &proof)];
        requests.extend(steps.map(|(flags, keys)| login_request(flags, keys)));
    }
    if is_wild {
        requests.push(login_request(dice.byte() & 0xc7, "").with_data(dice.bytes()));
    }
    requests.push(login_request(TO_FULL_FEATURE, &format!("{names} {keys}")));
    for request in requests {
        applicant.send_bytes(&dice.encode(request.put(13, &[style >> 6]), (false, false)));
    }
    for _ in 0..if is_discovery { dice.below(5) } else { 0 } {
        let request = other_request(dice, 0).set(24, FIRST_CMD_SN).set(16, 1);
        applicant.send_bytes(&dice.encode(request, (offers & 1 != 0, offers & 2 != 0)));
    }
    // A damaged key may have changed what the host asked for, so it takes PDUs of any length.
    Some(rig.accept(applicant.session?, "MaxRecvDataSegmentLength=16777215"))
}

fn other_request(dice: &mut Dice, recent_itt: u32) -> Pdu {
    let ttt = [NONE, NONE, 1][dice.below(3)];
    match dice.below(12) {
        0 => Pdu::nop(dice.bytes()),
        1 => Pdu::text(dice.byte() & 0xc0, ttt, "").with_data(dice.bytes()),
        2 => Pdu::text(FINAL, ttt, ["SendTargets=All", "SendTargets="][dice.below(2)]),
        3 => Pdu::logout(dice.byte() % 4),
        4 => Pdu::new(dice.byte(), dice.byte()).with_data(dice.bytes()),
        5..=7 => Pdu::task_management(dice.byte() % 10, recent_itt),
        _ => Pdu::task_management(1, recent_itt.wrapping_sub(dice.below(4) as u32)),
    }
}

struct Actor {
    host: Host,
    last_itt: u32,
    /// What it has yet to send.
    backlog: Vec<u8>,
}

impl Actor {
    fn act(&mut self, dice: &mut Dice) {
        let pdus = match dice.below(16) {
            0..=8 => self.host.pdus_of(dice.command()),
            9 | 10 => vec![self.host.number(other_request(dice, self.last_itt))],
            11 => return self.host.set_deaf(dice.byte() >= 192),
            _ => {
                let r2ts =
                    std::mem::take(self.host.inbox()).into_iter().filter(|it| it.opcode() == R2T);
                let answer = |r2t: Pdu| {
                    let data = vec![1; r2t.word(44) as usize];
                    Pdu::data_out(r2t.itt(), r2t.word(20), 0, r2t.word(40) as usize, &data)
                };
                r2ts.map(answer).collect()
            }
        };
        for pdu in pdus {
            self.last_itt = pdu.itt();
            self.backlog.append(&mut dice.encode(pdu, self.host.digests));
        }
        // It may stop in the middle of a PDU while others act.
        let kept = if dice.byte() >= 192 { dice.below(self.backlog.len() + 1) } else { 0 };
        self.host.send_bytes(self.backlog.drain(..self.backlog.len() - kept).as_slice());
    }
}

/// Returns how many sessions began.
pub fn run_chaos(bytes: &[u8]) -> usize {
    let (mut dice, rig) = (Dice(bytes), Rig::with(SMALL_SECTORS, Default::default()));
    let mut actors: Vec<Actor> = Vec::new();
    let mut hog = Share::new(&rig.world().budget);
    while !dice.0.is_empty() {
        actors.retain_mut(|it| it.host.inbox().len() < 4096 && it.host.closed().is_none());
        match dice.below(32) {
            choice if choice == 0 || actors.is_empty() => {
                let host = apply(&mut dice, &rig);
                actors.extend(host.map(|host| Actor { host, last_itt: 0, backlog: Vec::new() }));
            }
            1 => rig.pause(),
            2 => rig.act(|world| world.store.is_paused = dice.byte() >= 128),
            3..=5 if rig.pending() > 0 => rig.complete(dice.below(rig.pending())),
            6 => match dice.below(8) {
                0 => actors.swap_remove(dice.below(actors.len())).host.hang_up(),
                1 => hog.record(dice.below(2) * MAX_SHARED_BYTES),
                2 | 3 => rig.pass_time(dice.below(17) as u64 * SECOND_NS),
                _ => {
                    use BlockError::*;
                    let fault = [NoSpace, Unreadable, Unavailable].get(dice.below(8)).copied();
                    rig.act(|world| world.store.fault = fault);
                }
            },
            _ => {
                let index = dice.below(actors.len());
                actors[index].act(&mut dice);
            }
        }
    }
    drop(hog);
    let sessions = rig.world().sockets.len();
    rig.act(|world| (0..sessions).for_each(|index| world.disconnect(index)));
    rig.act(|world| (world.store.is_paused, world.store.fault) = (false, None));
    check_nothing_is_left(&rig);
    sessions
}

fn check_nothing_is_left(rig: &Rig) {
    rig.act(|World { target, store, budget, .. }| {
        assert!(!target.has_outstanding_io() && target.connection_count() == 0);
        assert!(Share::new(budget).allows(MAX_SHARED_BYTES), "memory is still accounted for");
        assert_eq!(store.vdisks[0].gate.reservations().table().legacy_holder, None);
    });
    for isid in 0..4 {
        assert_eq!(rig.attach(0x0400 | isid).good(read_capacity()).len(), 32);
    }
}
