//! Seeded hosts that race, abort, preempt and authenticate. A failure prints its seed.

use std::collections::{HashMap, VecDeque};

use rand::RngExt;
use rand::rngs::StdRng;
use vdisk::frontend::{Event, FrontEnd};

use crate::authentication::keyed;
use crate::host::chap::*;
use crate::host::command::*;
use crate::host::*;
use crate::random::{damage, for_seeds, random_attach, random_size};

/// A host that counts up in sector 0 by compare-and-write, among other commands.
struct Racer {
    admin: Link,
    io: Link,
    unsent: VecDeque<u8>,
    outstanding: HashMap<u16, Command>,
    next_cid: u16,
    increments: u64,
}

impl Racer {
    fn submit(&mut self, seen: &[u8], rng: &mut StdRng) {
        let next = patched(seen.to_vec(), 0, &(field(seen, 0, 8) + 1).to_le_bytes());
        let key = self.io.attach.host_id.into();
        let pair = [compare(0, seen).fused(1), write(0, &next).fused(2)];
        let commands = match rng.random_range(0..12) {
            0 => vec![pair[0].clone(), flush(), pair[1].clone()],
            1 => vec![read(0, random_size(rng, 2048))],
            2 => vec![write(1, &vec![1; random_size(rng, 64) * 512])],
            3 => vec![deallocate(&[(1, 3); 20]), copy(1, &[(0, 1), (9, 9)])],
            4 => vec![register(0, 0, key), acquire(2, 1, key, rng.random_range(1..=3))],
            _ => pair.into(),
        };
        for command in commands {
            self.next_cid += 1;
            let command = command.with_cid(self.next_cid);
            let command = if rng.random() { command.by_r2t() } else { command };
            self.unsent.extend(self.io.wire.capsule(&command));
            self.outstanding.insert(self.next_cid, command);
        }
    }

    fn send(&mut self, rig: &mut Rig, rng: &mut StdRng) {
        if let bytes @ [_, ..] = self.unsent.as_slices().0 {
            let consumed = rig.offer(self.io, &bytes[..random_size(rng, bytes.len())]);
            self.unsent.drain(..consumed);
        }
    }

    fn receive(&mut self, rig: &mut Rig) {
        for pdu in rig.receive(self.io) {
            match pdu {
                Pdu::R2t { cid, ttag, .. } => {
                    self.unsent.extend(self.io.wire.h2c_data(
                        cid,
                        ttag,
                        0,
                        &self.outstanding[&cid].data,
                    ));
                }
                Pdu::Response(Cqe { cid, status, .. }) => {
                    let command = self.outstanding.remove(&cid).expect("a command completes once");
                    self.increments += u64::from(command.sqe[1] & 3 == 2 && status == 0);
                }
                Pdu::Data { .. } => {}
                other => panic!("{other:?}"),
            }
        }
    }
}

#[test]
fn racing_hosts_lose_no_increment_and_no_command_whatever_is_aborted() {
    for_seeds(20, |rng| {
        let mut rig = Rig::new();
        let mut racers = [1, 2, 3].map(|host_id| {
            let (admin, io) = rig.attach(Attach { host_id, ..random_attach(rng) });
            let (unsent, outstanding) = Default::default();
            Racer { admin, io, unsent, outstanding, next_cid: 0, increments: 0 }
        });
        let mut in_store = Vec::new();
        for step in 0.. {
            let is_ending = step > 20_000;
            if is_ending && racers.iter().all(|racer| racer.outstanding.is_empty()) {
                break;
            }
            assert!(step < 100_000, "a command is stuck");
            let racer = &mut racers[rng.random_range(0..3)];
            match rng.random_range(0..10) {
                0 if !is_ending && racer.outstanding.len() < 8 => {
                    racer.submit(&rig.disk[..512], rng)
                }
                1 => racer.receive(&mut rig),
                2 => in_store.extend(rig.requests()),
                3 | 4 if !in_store.is_empty() => {
                    rig.complete(in_store.swap_remove(rng.random_range(0..in_store.len())));
                }
                5 => {
                    let cid = racer.next_cid.wrapping_sub(rng.random_range(0..20));
                    rig.submit(racer.admin, abort(1, cid));
                    assert_eq!(rig.response(racer.admin).status, 0);
                }
                _ => racer.send(&mut rig, rng),
            }
        }
        let increments: u64 = racers.iter().map(|racer| racer.increments).sum();
        assert!(increments > 10 && field(&rig.disk, 0, 8) == increments, "{increments}");
        assert!(!rig.target.has_outstanding_io() && rig.gate.is_idle());
    });
}

#[test]
fn a_damaged_exchange_split_anywhere_admits_no_host_with_the_wrong_key() {
    for_seeds(10, |rng| {
        let mut rig = Rig::new();
        for _ in 0..200 {
            let attach = Attach { wire: random_attach(rng).wire, ..keyed(Keys::MUTUAL) };
            let (link, victim) = (rig.connect(attach).unwrap(), rng.random_range(0..6));
            let mut command = auth_send(&negotiate(&[rng.random_range(1..=3)], &[0]));
            for step in 0..5 {
                if step == victim {
                    let in_data = !command.data.is_empty() && rng.random_bool(0.8);
                    damage(if in_data { &mut command.data } else { &mut command.sqe }, rng);
                }
                for piece in link.wire.capsule(&command).chunks(random_size(rng, 300)) {
                    rig.send(link, piece);
                }
                command = match (&rig.receive(link)[..], step) {
                    // A challenge, to the host's own transaction.
                    ([Pdu::Data { data, .. }, _], 1)
                        if data.starts_with(&[1, 1, 0, 0, 0x34, 0x12]) =>
                    {
                        auth_send(&answer(data, Keys { host: KEYS[2], ..Keys::MUTUAL }, attach).0)
                    }
                    (_, 0 | 2) => auth_receive(),
                    _ => auth_send(&success2()),
                };
            }
            assert_eq!(rig.target.attached_hosts(), []);
            rig.advance_to(rig.now_ns + 10 * SECOND_NS);
            assert!(rig.events(link).iter().any(|event| matches!(event, Event::Close(_))));
            rig.disconnect(link);
        }
    });
}
