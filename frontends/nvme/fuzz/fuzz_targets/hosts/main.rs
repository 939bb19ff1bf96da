//! Hosts that attach, authenticate and send commands, each valid or damaged, in any order.
//!
//! Besides panics, it finds malformed output, requests outside the vDisk, a host let in without
//! its key, and anything left over once every connection has gone.

#![no_main]

#[allow(dead_code, unused_imports, reason = "the protocol tests use the rest")]
#[path = "../../../tests/protocol/host/mod.rs"]
mod host;
mod script;

use std::net::{IpAddr, Ipv4Addr};

use block::{BlockError, BlockOp};
use libfuzzer_sys::fuzz_target;
use nvme::tcp::Handshake;
use nvme::{DISCOVERY_NQN, DiscoveryEntry};
use vdisk::frontend::{ExportConfig, FrontEnd, Handshake as _};

use crate::host::chap::*;
use crate::host::*;
use crate::script::{Action, Damage, Introduction, Send};

const VDISK_BYTES: u64 = 256 << 10;
const MAX_ACTIONS: usize = 200;
/// Where hosts that sign with the wrong key come from.
const IMPOSTOR: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 66));

struct Peer {
    link: Link,
    unsent: Vec<u8>,
    r2ts: Vec<(u16, u16, usize)>,
    last_data: Vec<u8>,
    challenge: Option<Vec<u8>>,
}

struct World {
    rig: Rig,
    subsystem_nqn: &'static str,
    size_bytes: u64,
    peers: Vec<Peer>,
    in_store: Vec<(u64, BlockOp)>,
}

fuzz_target!(|input: (bool, Vec<Action>)| {
    let (is_discovery, actions) = input;
    let (rig, subsystem_nqn) = match is_discovery {
        true => (Rig::discovery(), DISCOVERY_NQN),
        false => (
            Rig::around(ExportConfig { size_bytes: VDISK_BYTES, ..config() }),
            Attach::default().subsystem_nqn,
        ),
    };
    let (peers, in_store) = (Vec::new(), Vec::new());
    let mut world = World { rig, subsystem_nqn, size_bytes: VDISK_BYTES, peers, in_store };
    if !is_discovery {
        // Two registrants are too long a way for the fuzzer to find by itself.
        for (host_id, key) in [(7, 1), (8, 2)] {
            let (admin, io) = world.rig.attach(Attach { host_id, ..Attach::default() });
            world.rig.value(io, command::register(0, 0, key));
            world.peers.extend([admin, io].map(Peer::new));
        }
    }
    for action in actions.into_iter().take(MAX_ACTIONS) {
        world.act(action);
        world.peers.iter_mut().for_each(|peer| peer.converse(&mut world.rig));
        assert!(world.rig.target.attached_hosts().iter().all(|it| it.address.ip() != IMPOSTOR));
    }
    world.end();
});

impl World {
    fn act(&mut self, action: Action) {
        let target = &mut self.rig.target;
        match action {
            Action::Connect(introduction, damage) => self.connect(&introduction, &damage),
            Action::Send(peer, send) => {
                if let Some(index) = pick(&self.peers, peer) {
                    self.peers[index].send(send);
                }
            }
            Action::Disconnect(peer) => {
                if let Some(index) = pick(&self.peers, peer) {
                    self.rig.disconnect(self.peers.remove(index).link);
                }
            }
            Action::Poll => self.poll(),
            Action::Complete { request, fails } => {
                self.poll();
                match pick(&self.in_store, request).map(|index| self.in_store.remove(index)) {
                    Some(request) if fails => self.rig.fail(request, BlockError::NoSpace),
                    Some(request) => self.rig.complete(request),
                    None => {}
                }
            }
            Action::Wait { ms } => self.rig.advance_to(self.rig.now_ns + u64::from(ms) * 1_000_000),
            Action::Grow => {
                self.size_bytes += 4096;
                target.set_size_bytes(self.size_bytes);
                let entry = DiscoveryEntry::new("nqn.vm".into(), (IMPOSTOR, 4420).into(), 1);
                for peer in &self.peers {
                    target.set_discovery_log(peer.link.id, self.size_bytes, vec![entry.clone()]);
                }
            }
            Action::Stop { closes: true } => target.close_all(self.rig.now_ns),
            Action::Stop { closes: false } => target.stop_taking_commands(),
        }
    }

    fn connect(&mut self, introduction: &Introduction, damage: &Damage) {
        let mut attach = Attach { subsystem_nqn: self.subsystem_nqn, ..introduction.attach() };
        if introduction.is_impostor {
            (attach.address, attach.keys) = (IMPOSTOR, attach.keys.or(Some(Keys::ONE_WAY)));
        }
        let (wire, command) = (attach.wire, attach.command());
        let mut stream = match introduction.by_r2t {
            true => {
                let data = wire.h2c_data(0, 0, 0, &command.data);
                [wire.ic_req(), wire.capsule(&command.by_r2t()), data].concat()
            }
            false => attach.stream(),
        };
        damage.apply(&mut stream);
        // The target answers in the framing that it was asked for.
        attach.wire = Wire { hpda: stream[10], ..Wire::all()[usize::from(stream[11] & 3)] };
        let mut handshake = Handshake::new(0);
        for piece in stream.chunks(usize::from(introduction.piece_bytes) * 8 + 1) {
            let outcome = handshake.handle_input(piece);
            attach.wire.parse(&handshake.take_output());
            if let Ok((_, Some(connect))) = outcome {
                self.peers.extend(self.rig.accept(connect, attach).map(Peer::new));
            }
        }
    }

    fn poll(&mut self) {
        for (token, op) in self.rig.requests() {
            let end = match &op {
                BlockOp::Read { offset, len } => offset + *len as u64,
                BlockOp::Write { offset, data } => offset + data.len() as u64,
                BlockOp::Zero { offset, len } | BlockOp::Allocation { offset, len } => offset + len,
            };
            assert!(end <= self.size_bytes);
            self.in_store.push((token, op));
        }
    }

    fn end(mut self) {
        self.peers.iter().for_each(|peer| self.rig.disconnect(peer.link));
        self.rig.complete_all(self.in_store);
        self.rig.run_store();
        self.rig.advance_to(self.rig.now_ns + SECOND_NS);
        let target = &self.rig.target;
        assert!(!target.has_outstanding_io() && self.rig.gate.is_idle());
        assert_eq!((target.connection_count(), target.next_deadline_ns()), (0, None));
        assert_eq!(target.attached_hosts(), []);
    }
}

fn pick<T>(items: &[T], choice: u8) -> Option<usize> {
    usize::from(choice).checked_rem(items.len())
}

impl Peer {
    fn new(link: Link) -> Self {
        Self { link, unsent: Vec::new(), r2ts: Vec::new(), last_data: Vec::new(), challenge: None }
    }

    fn send(&mut self, send: Send) {
        let wire = self.link.wire;
        match send {
            Send::Commands { template, cid, by_r2t, sqe, data } => {
                for mut command in template.commands(self.reply()) {
                    command = if by_r2t { command.by_r2t() } else { command }.with_cid(cid.into());
                    sqe.apply(&mut command.sqe);
                    data.apply(&mut command.data);
                    self.unsent.extend(wire.capsule(&command));
                    self.last_data = command.data;
                }
            }
            Send::Data { r2t, damage } => {
                let Some(index) = pick(&self.r2ts, r2t) else { return };
                let (cid, ttag, len) = self.r2ts.remove(index);
                self.last_data.resize(len, 0);
                let mut pdu = wire.h2c_data(cid, ttag, 0, &self.last_data);
                damage.apply(&mut pdu);
                self.unsent.extend(pdu);
            }
            Send::Damaged(template, damage) => {
                let commands = template.commands(self.reply());
                let mut pdus: Vec<_> = commands.iter().flat_map(|it| wire.capsule(it)).collect();
                damage.apply(&mut pdus);
                self.unsent.extend(pdus);
            }
            Send::Bytes(bytes) => self.unsent.extend(bytes),
        }
    }

    /// The answer to the last challenge.
    fn reply(&self) -> Option<Vec<u8>> {
        let (attach, mut keys) = (self.link.attach, self.link.attach.keys?);
        if attach.address == IMPOSTOR {
            keys.host = KEYS[2];
        }
        Some(answer(self.challenge.as_ref()?, keys, attach).0)
    }

    fn converse(&mut self, rig: &mut Rig) {
        if !self.unsent.is_empty() {
            let consumed = rig.offer(self.link, &self.unsent);
            self.unsent.drain(..consumed);
        }
        for pdu in rig.receive(self.link) {
            match pdu {
                Pdu::R2t { cid, ttag, len } => self.r2ts.push((cid, ttag, len)),
                Pdu::Data { data, .. } if self.link.attach.keys.is_some() => self.read(data),
                _ => {}
            }
        }
    }

    fn read(&mut self, data: Vec<u8>) {
        let begins = |kind: [u8; 2]| data.iter().zip(kind).all(|(&got, byte)| got == byte);
        if self.link.attach.address == IMPOSTOR {
            assert!(begins([1, 0x01]) || begins([0, 0xf1]), "neither a challenge nor a failure");
        }
        // Sectors and pages can look like anything, so this takes only what `answer` can read.
        if let [1, 1, 0, 0, 0x34, 0x12, 32 | 48 | 64, 0, 1..=3, _, _, 0..=4, ..] = data[..]
            && data.len() == 4096
        {
            self.challenge = Some(data);
        }
    }
}
