//! A gate whose store is a byte array, and finishes requests when it is told to.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use block::{BlockOp, Buf};
use uuid::Uuid;
use vdisk::reservation::{Notice, Persistent};
use vdisk::{DeviceId, Error, Gate, Host, Initiator, Op, Pass, Place, Reply, Request, Work};

pub const ID: DeviceId = DeviceId([1; 16]);
pub const DISK_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer {
    Bytes(Vec<u8>),
    Extent(bool, u64),
}

pub const DONE: Result<Answer, Error> = Ok(Answer::Bytes(Vec::new()));

pub struct Rig {
    pub gate: Gate,
    pub disk: Vec<u8>,
    pub in_store: Vec<(u64, BlockOp)>,
    pub relays: Vec<(u64, DeviceId, Request)>,
    pub saves: Vec<Persistent>,
    pub notices: Vec<(Initiator, Notice)>,
    pub answers: BTreeMap<u64, Result<Answer, Error>>,
    last_tag: u64,
}

/// Even hosts speak NVMe, and odd ones iSCSI.
pub fn initiator(host: u8) -> Initiator {
    match host % 2 {
        0 => Initiator::Nvme { host_id: Uuid::from_u128(host.into()) },
        _ => Initiator::Iscsi { name: "iqn.host".into(), isid: [host; 6], target_port: 1 },
    }
}

pub fn filled(byte: u8, len: usize) -> Buf {
    Buf::copy_from(&vec![byte; len])
}

pub fn write(offset: u64, byte: u8) -> Op {
    Op::Block(BlockOp::Write { offset, data: filled(byte, 512) })
}

pub fn read(offset: u64) -> Op {
    Op::Block(BlockOp::Read { offset, len: 512 })
}

pub fn here(offset: u64) -> Place {
    Place { vdisk: ID, offset }
}

fn written(op: &BlockOp) -> Range<u64> {
    match op {
        BlockOp::Write { offset, data } => *offset..offset + data.len() as u64,
        BlockOp::Zero { offset, len } => *offset..offset + len,
        _ => 0..0,
    }
}

impl Rig {
    pub fn new() -> Self {
        let (in_store, relays, saves, notices, answers) = Default::default();
        let (gate, disk) = (Gate::new(ID, Persistent::default()), vec![0; DISK_BYTES]);
        Self { gate, disk, in_store, relays, saves, notices, answers, last_tag: 0 }
    }

    pub fn submit(&mut self, host: u8, op: Op) -> u64 {
        self.last_tag += 1;
        let host = Rc::new(Host { initiator: initiator(host), pass: Pass::local("host") });
        let store = |token, op| self.in_store.push((token, op));
        self.gate.submit_to(self.last_tag, Request { host, op }, store);
        self.take_work();
        self.last_tag
    }

    /// Runs one request, and everything before it, to its end.
    pub fn run(&mut self, host: u8, op: Op) -> Result<Answer, Error> {
        let tag = self.submit(host, op);
        self.settle();
        self.answers[&tag].clone()
    }

    pub fn settle(&mut self) {
        while !self.gate.is_idle() {
            match self.saves.pop() {
                Some(_) => self.saved(Ok(())),
                None => self.finish(0),
            }
        }
    }

    pub fn saved(&mut self, result: Result<(), Error>) {
        self.gate.handle_saved(result);
        self.take_work();
    }

    /// Finishes the request at `index`, or an earlier write that it may not overtake.
    pub fn finish(&mut self, index: usize) {
        let bytes = written(&self.in_store[index].1);
        let overlaps = |other: Range<u64>| other.start < bytes.end && bytes.start < other.end;
        if let Some(earlier) = self.in_store[..index].iter().position(|it| overlaps(written(&it.1)))
        {
            return self.finish(earlier);
        }
        let (token, op) = self.in_store.remove(index);
        let mut pieces = Vec::new();
        match op {
            BlockOp::Read { offset, len } => {
                pieces.extend(self.disk[offset as usize..][..len].chunks(4096).map(Buf::copy_from));
            }
            BlockOp::Write { offset, data } => {
                assert!(data.as_ptr().addr() % 4096 == 0 && data.len() <= 1 << 20);
                self.disk[offset as usize..][..data.len()].copy_from_slice(&data);
            }
            BlockOp::Zero { offset, len } => self.disk[offset as usize..][..len as usize].fill(0),
            BlockOp::Allocation { offset, len } => {
                let blocks = self.disk[..(offset + len) as usize].chunks(4096);
                let flags = blocks.skip(offset as usize / 4096).map(|it| u8::from(it[0] != 0));
                pieces.push(Buf::copy_from(&flags.collect::<Vec<_>>()));
            }
        }
        self.complete(token, Ok(&pieces));
    }

    pub fn complete(&mut self, token: u64, result: Result<&[Buf], Error>) {
        if let Some((tag, outcome)) = self.gate.handle_completion(token, result) {
            self.answer(tag, outcome);
        }
        self.take_work();
    }

    fn answer(&mut self, tag: u64, outcome: Result<Reply, Error>) {
        let answer = outcome.map(|reply| match reply {
            Reply::Data(pieces) => {
                Answer::Bytes(pieces.iter().flat_map(|it| it.to_vec()).collect())
            }
            Reply::Extent { is_mapped, len } => Answer::Extent(is_mapped, len),
        });
        assert!(self.answers.insert(tag, answer).is_none(), "request {tag} was answered twice");
    }

    fn take_work(&mut self) {
        while let Some(work) = self.gate.poll_work() {
            match work {
                Work::Store { token, op } => self.in_store.push((token, op)),
                Work::Relay { token, vdisk, request } => self.relays.push((token, vdisk, request)),
                Work::Save(table) => self.saves.push(table),
                Work::Notice { to, notice } => self.notices.push((to, notice)),
                Work::Answer { tag, result } => self.answer(tag, result.map(|()| Reply::DONE)),
            }
        }
    }
}
