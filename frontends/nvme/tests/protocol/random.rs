//! Seeded workloads, split at any byte or damaged. A failure prints its seed.

use std::collections::{HashMap, VecDeque};

use block::BlockOp;
use nvme::tcp::Handshake;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use vdisk::frontend::{Event, FrontEnd, Handshake as _};

use crate::host::command::*;
use crate::host::*;

const LANES: u16 = 64;
const LANE_BYTES: usize = DISK_BYTES / LANES as usize;

pub fn for_seeds(count: u64, test: impl Fn(&mut StdRng) + std::panic::RefUnwindSafe) {
    for seed in 0..count {
        let outcome = std::panic::catch_unwind(|| test(&mut StdRng::seed_from_u64(seed)));
        assert!(outcome.is_ok(), "failed with seed {seed}");
    }
}

pub fn random_attach(rng: &mut StdRng) -> Attach {
    let wire = Wire { hpda: rng.random_range(0..32), ..Wire::all()[rng.random_range(0..4)] };
    Attach { wire, ..Attach::default() }
}

/// Up to `max`, with small sizes as likely as large ones.
pub fn random_size(rng: &mut StdRng, max: usize) -> usize {
    let scale = rng.random_range(0..=max.ilog2() + 1);
    rng.random_range(1..=max.min(1 << scale))
}

/// A host with one command at a time in each lane of the disk, so that order does not matter. It
/// acts only on the target's events, so a lost event leaves it stuck.
struct Workload {
    rig: Rig,
    io: Link,
    model: Vec<u8>,
    /// By CID, which is the lane: the data to write, or that a read should return.
    outstanding: HashMap<u16, Vec<u8>>,
    unsent: VecDeque<u8>,
    in_store: Vec<(u64, BlockOp)>,
    stalled: bool,
    has_output: bool,
}

impl Workload {
    fn submit(&mut self, cid: u16, rng: &mut StdRng) {
        let count = if rng.random_bool(0.3) { 2048 } else { random_size(rng, 2048) };
        let first =
            (usize::from(cid) * LANE_BYTES / 512 + rng.random_range(0..=2048 - count)) as u64;
        let kind = rng.random_range(0..8);
        let source = usize::from(cid) * LANE_BYTES + rng.random_range(0..=2048 - count) * 512;
        if kind == 7 {
            self.model.copy_within(source..source + count * 512, first as usize * 512);
        }
        let range = &mut self.model[first as usize * 512..][..count * 512];
        match kind {
            0 | 1 | 6 | 7 => {}
            2 | 3 => range.copy_from_slice(&pattern(rng.random(), 512).repeat(count)),
            _ => range.fill(0),
        }
        let command = match kind {
            0 | 1 => read(first, count),
            2 if count <= 64 => write(first, range),
            2 | 3 => write(first, range).by_r2t(),
            4 => write_zeroes(first, count),
            6 => compare(first, range).by_r2t(),
            7 => copy(first, &[(source as u64 / 512, count)]),
            _ => {
                let starts = (0..count).step_by(8);
                let piece = |start: usize| (first + start as u64, (count - start).min(8) as u32);
                deallocate(&starts.map(piece).collect::<Vec<_>>()).by_r2t()
            }
        };
        let command = command.with_cid(cid);
        self.unsent.extend(self.io.wire.capsule(&command));
        self.outstanding.insert(cid, if kind < 2 { range.to_vec() } else { command.data });
    }

    fn receive(&mut self, rng: &mut StdRng) {
        for pdu in self.rig.receive(self.io) {
            match pdu {
                Pdu::R2t { cid, ttag, len } => {
                    let (data, cut) = (&self.outstanding[&cid], random_size(rng, len / 4) * 4);
                    for part in [0..cut, cut..len].into_iter().filter(|part| !part.is_empty()) {
                        self.unsent.extend(self.io.wire.h2c_data(
                            cid,
                            ttag,
                            part.start,
                            &data[part],
                        ));
                    }
                }
                Pdu::Data { cid, data, .. } => assert!(self.outstanding[&cid] == data),
                Pdu::Response(Cqe { cid, status: 0, .. }) => {
                    self.outstanding.remove(&cid).expect("a command completes once");
                }
                other => panic!("{other:?}"),
            }
        }
    }

    fn step(&mut self, rng: &mut StdRng) {
        self.in_store.extend(self.rig.requests());
        for event in self.rig.events(self.io) {
            match event {
                Event::Output => self.has_output = true,
                Event::Resume => self.stalled = false,
                other => panic!("{other:?}"),
            }
        }
        let can_send = !self.unsent.is_empty() && !self.stalled;
        assert!(can_send || self.has_output || !self.in_store.is_empty(), "deadlock");
        match rng.random_range(0..100) {
            0 if std::mem::take(&mut self.has_output) => self.receive(rng),
            1..50 if can_send => {
                let bytes = self.unsent.as_slices().0;
                let piece = &bytes[..random_size(rng, bytes.len())];
                let consumed = self.rig.offer(self.io, piece);
                self.stalled = consumed < piece.len();
                self.unsent.drain(..consumed);
            }
            50.. if !self.in_store.is_empty() => {
                let request = self.in_store.swap_remove(rng.random_range(0..self.in_store.len()));
                self.rig.complete(request);
            }
            _ => {}
        }
    }
}

#[test]
fn a_stream_split_anywhere_and_completed_in_any_order_matches_a_byte_array() {
    for_seeds(8, |rng| {
        let (rig, _, io) = Rig::attached(random_attach(rng));
        let mut host = Workload {
            rig,
            io,
            model: vec![0; DISK_BYTES],
            outstanding: HashMap::new(),
            unsent: VecDeque::new(),
            in_store: Vec::new(),
            stalled: false,
            has_output: false,
        };
        let mut remaining = 300;
        while remaining > 0 || !host.outstanding.is_empty() {
            let cid = rng.random_range(0..LANES);
            if remaining > 0 && !host.outstanding.contains_key(&cid) {
                host.submit(cid, rng);
                remaining -= 1;
            }
            host.step(rng);
        }
        assert!(host.rig.disk == host.model);
    });
}

/// Changes up to three bytes, most often in a header.
pub fn damage(pdu: &mut [u8], rng: &mut StdRng) {
    for _ in 0..rng.random_range(1..=3) {
        let reach = if rng.random_bool(0.8) { pdu.len().min(72) } else { pdu.len() };
        let byte = &mut pdu[rng.random_range(0..reach)];
        *byte =
            [0, 0xff, *byte ^ 1 << rng.random_range(0..8), rng.random()][rng.random_range(0..4)];
    }
}

#[test]
fn a_damaged_handshake_never_panics_and_an_error_is_explained_to_the_host() {
    for_seeds(5000, |rng| {
        let attach = random_attach(rng);
        let (wire, connect) = (attach.wire, attach.command());
        let mut pdus = vec![wire.ic_req(), wire.capsule(&connect)];
        if rng.random() {
            pdus[1] = wire.h2c_data(0, 0, 0, &connect.data);
            pdus.insert(1, wire.capsule(&connect.by_r2t()));
        }
        let victim = rng.random_range(0..pdus.len());
        damage(&mut pdus[victim], rng);
        let mut handshake = Handshake::new(0);
        for piece in pdus.concat().chunks(random_size(rng, 2000)) {
            let outcome = handshake.handle_input(piece);
            let output = handshake.take_output();
            if let Err(reason) = outcome {
                let by_host = matches!(reason, nvme::tcp::CloseReason::TerminatedByHost { .. });
                assert!(by_host || !output.is_empty(), "{reason}");
            }
        }
    });
}

fn valid_pdus(wire: Wire) -> [Vec<Vec<u8>>; 2] {
    let admin = [
        identify(0, 1),
        identify(1, 0),
        get_log(2, 0, 512),
        set_feature(7, 1),
        set_feature(0x0f, 1000),
        event_request(),
        get_csts(),
        abort(1, 0),
        get_log(0x80, 0, 64),
        get_feature(0x81).dword(11, 1).sgl_length(16),
        set_cc(CC_ENABLE),
    ];
    let written = write(8, &[1; 1024]);
    let io = [
        written.clone().by_r2t(),
        written,
        read(8, 8),
        write_zeroes(8, 8),
        deallocate(&[(8, 8); 20]),
        compare(8, &[0; 512]).fused(1),
        write(8, &[1; 512]).fused(2),
        copy(8, &[(0, 8), (64, 1)]),
        register(0, 0, 1),
        acquire(0, 1, 1, 0),
        report(4096),
        release(1, 0, 1),
    ];
    let mut io: Vec<_> = io.iter().map(|command| wire.capsule(command)).collect();
    io.insert(1, wire.h2c_data(0, 0, 0, &[1; 1024]));
    [admin.iter().map(|command| wire.capsule(command)).collect(), io]
}

#[test]
fn damaged_commands_never_panic_leak_or_harm_another_host() {
    for_seeds(10, |rng| {
        let (mut rig, _, bystander) = Rig::plain();
        for _ in 0..1000 {
            let (admin, io) = rig.attach(random_attach(rng));
            for (link, mut pdus) in [admin, io].into_iter().zip(valid_pdus(io.wire)) {
                let victim = rng.random_range(0..pdus.len());
                damage(&mut pdus[victim], rng);
                for piece in pdus.concat().chunks(random_size(rng, 4096)) {
                    rig.send(link, piece);
                }
                // The rig checks that each request is in bounds, and each reply well formed.
                rig.run_store();
                rig.receive(link);
            }
            [admin, io].into_iter().for_each(|link| rig.disconnect(link));
            assert!(!rig.target.has_outstanding_io());
        }
        assert_eq!(rig.target.connection_count(), 2);
        rig.data(bystander, read(0, 1));
    });
}
