//! A host on NVMe/TCP. It may attach through any node, so its requests also meet the gate and the
//! forwarders, which those that go straight to a volume do not.

use std::collections::BTreeMap;
use std::ops::Range;

use block::{BlockError, SECTOR_BYTES};
use node::shard::Transfer;

use crate::hosts::Kind;
use crate::machine::Machine;
use crate::network::Stream;
use crate::world::{Event, Run, World};

/// In place of a machine's index. No fault cuts it off.
const HOST: usize = 1000;
const QUEUE_ENTRIES: u16 = 128;
const HOST_NQN: &str = "nqn.2014-08.org.example:simulated";
const ANY_CONTROLLER: u16 = 0xffff;
const CC_ENABLE: u32 = 0x46_0001;

// The types of PDU.
const IC_RESP: u8 = 0x01;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const C2H_DATA: u8 = 0x07;

/// Zeros, with each field at its offset.
fn laid_out(len: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; len];
    for &(offset, field) in fields {
        bytes[offset..offset + field.len()].copy_from_slice(field);
    }
    bytes
}

/// `fields` are those of the command. It reads `read_len` bytes, or else carries `data`.
fn capsule(opcode: u8, fields: &[(usize, &[u8])], read_len: usize, data: &[u8]) -> Vec<u8> {
    let (data_offset, sgl_type) = if data.is_empty() { (0, 0x5a) } else { (72, 0x01) };
    let [pdu_len, sgl_len] = [72 + data.len(), read_len + data.len()].map(|it| it as u32);
    let common = [(0, &[opcode, 0x40][..]), (32, &sgl_len.to_le_bytes()), (39, &[sgl_type])];
    let command = laid_out(64, &[&common, fields].concat());
    [&[CAPSULE_CMD, 0, 72, data_offset], &pdu_len.to_le_bytes(), &command[..], data].concat()
}

fn word(pdu: &[u8], offset: usize) -> u16 {
    u16::from_le_bytes([pdu[offset], pdu[offset + 1]])
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    ConnectingAdmin,
    Enabling { controller: u16 },
    ConnectingIo,
    Attached,
}

/// One controller, with one I/O queue.
pub struct Initiator {
    run: Run,
    vdisk: u64,
    subsystem: String,
    stage: Stage,
    /// The admin queue and then the other, each with what has come of its next PDU.
    queues: Vec<(Stream, Vec<u8>)>,
    /// By command id: each request's tag, and what it has read.
    outstanding: BTreeMap<u16, (u64, Vec<u8>)>,
}

impl Initiator {
    fn connect(&mut self, world: &mut World, controller: u16) {
        let [near, far] = world.connect([HOST, self.run.machine]);
        let queue = self.queues.len() as u16;
        let names = [(256, self.subsystem.as_bytes()), (512, HOST_NQN.as_bytes())];
        let ids = [(0, &[7; 16][..]), (16, &controller.to_le_bytes())];
        let fields = [
            (4, &[0x01][..]),
            (42, &queue.to_le_bytes()),
            (44, &(QUEUE_ENTRIES - 1).to_le_bytes()),
        ];
        let ic_req = laid_out(128, &[(2, &[128, 0, 128])]);
        let connect = capsule(0x7f, &fields, 0, &laid_out(1024, &[ids, names].concat()));
        world.send(near.stream.id(), [ic_req, connect].concat());
        world.schedule(0, Event::Accept(self.run, far));
        self.queues.push((near.stream, Vec::new()));
    }

    /// It does nothing while the queue is full.
    pub fn submit(&mut self, world: &mut World, kind: Kind, blocks: Range<u64>) {
        let Some(id) = (0..QUEUE_ENTRIES / 2).find(|id| !self.outstanding.contains_key(id)) else {
            return;
        };
        let (tag, op) = world.hosts.begin(self.vdisk, kind, blocks, world.now_ns);
        note!(world.now_ns, "request {tag} goes by NVMe to machine {}", self.run.machine);
        let (opcode, offset, len, read_len, data) = match op {
            Transfer::Read { offset, len } => (0x02, offset, len, len, Vec::new()),
            Transfer::Write { offset, data } => (0x01, offset, data.len(), 0, data),
            Transfer::Zero { offset, len } => (0x08, offset, len as usize, 0, Vec::new()),
            Transfer::Allocation { .. } => unreachable!("no host asks for it"),
        };
        let (first, count) = (offset / SECTOR_BYTES as u64, (len / SECTOR_BYTES - 1) as u16);
        let (first, count) = (first.to_le_bytes(), count.to_le_bytes());
        let fields = [(2, &id.to_le_bytes()[..]), (4, &[1]), (40, &first), (48, &count)];
        world.send(self.queues[1].0.id(), capsule(opcode, &fields, read_len, &data));
        self.outstanding.insert(id, (tag, Vec::new()));
    }

    /// Returns false once the connection has ended, or been refused.
    fn handle_input(&mut self, world: &mut World, queue: usize, bytes: Option<Vec<u8>>) -> bool {
        let Some(bytes) = bytes else { return false };
        self.queues[queue].1.extend(bytes);
        while let input @ &[_, _, _, _, a, b, c, d, ..] = &self.queues[queue].1[..]
            && let len = u32::from_le_bytes([a, b, c, d]) as usize
            && len <= input.len()
        {
            let pdu: Vec<_> = self.queues[queue].1.drain(..len).collect();
            match pdu[0] {
                IC_RESP => {}
                C2H_DATA => {
                    let (_, data) = self.outstanding.get_mut(&word(&pdu, 8)).expect("it was asked");
                    data.extend(&pdu[usize::from(pdu[3])..]);
                }
                CAPSULE_RESP if self.handle_response(world, &pdu) => {}
                CAPSULE_RESP => return false,
                other => panic!("a host that keeps to the protocol gets a PDU of type {other}"),
            }
        }
        true
    }

    fn handle_response(&mut self, world: &mut World, pdu: &[u8]) -> bool {
        let has_succeeded = word(pdu, 22) >> 1 == 0;
        self.stage = match self.stage {
            Stage::Attached => {
                let (tag, data) = self.outstanding.remove(&word(pdu, 20)).expect("it was asked");
                let result = if has_succeeded { Ok(data) } else { Err(BlockError::Unavailable) };
                world.hosts.answer(tag, result, world.now_ns);
                Stage::Attached
            }
            _ if !has_succeeded => return false,
            Stage::ConnectingAdmin => {
                let fields = [(44, &[0x14][..]), (48, &CC_ENABLE.to_le_bytes())];
                world.send(self.queues[0].0.id(), capsule(0x7f, &fields, 0, &[]));
                Stage::Enabling { controller: word(pdu, 8) }
            }
            Stage::Enabling { controller } => {
                self.connect(world, controller);
                Stage::ConnectingIo
            }
            Stage::ConnectingIo => Stage::Attached,
        };
        true
    }
}

/// By their vDisks, and the processes that they attach through.
#[derive(Default)]
pub struct Initiators(BTreeMap<(u64, Run), Initiator>);

impl Initiators {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The host of a vDisk on a machine, once it is attached. It connects if it has yet to.
    pub fn attach(
        &mut self,
        world: &mut World,
        vdisk: u64,
        machine: &Machine,
    ) -> Option<&mut Initiator> {
        let run = machine.process.as_ref().filter(|it| it.is_serving())?.run;
        let initiator = self.0.entry((vdisk, run)).or_insert_with(|| {
            let (stage, (queues, outstanding)) = (Stage::ConnectingAdmin, Default::default());
            let subsystem = nvme::subsystem_nqn(&world.hosts.records[&vdisk].name);
            let mut initiator = Initiator { run, vdisk, subsystem, stage, queues, outstanding };
            initiator.connect(world, ANY_CONTROLLER);
            initiator
        });
        (initiator.stage == Stage::Attached).then_some(initiator)
    }

    /// Hangs up on the vDisks that are chosen. What is outstanding is never answered.
    pub fn detach(&mut self, world: &mut World, is_chosen: impl Fn(u64) -> bool) {
        self.0.retain(|&(vdisk, _), _| !is_chosen(vdisk));
        world.hang_up_dropped();
    }

    /// Bytes reach a stream, or its end does.
    pub fn arrive(&mut self, world: &mut World, stream: u64, bytes: Option<Vec<u8>>) {
        let queue_of = |it: &Initiator| it.queues.iter().position(|(own, _)| own.id() == stream);
        let found = self.0.iter_mut().find_map(|(key, it)| Some((*key, queue_of(it)?, it)));
        let Some((key, queue, initiator)) = found else { return world.arrive(stream, bytes) };
        if !initiator.handle_input(world, queue, bytes) {
            let Initiator { outstanding, .. } = self.0.remove(&key).expect("it was found");
            for (tag, _) in outstanding.into_values() {
                world.hosts.answer(tag, Err(BlockError::Unavailable), world.now_ns);
            }
            world.hang_up_dropped();
        }
    }
}
