//! What the fuzzer's bytes stand for. Each step starts out valid, so that it can get past the rest.

use libfuzzer_sys::arbitrary::{self, Arbitrary};

use crate::host::chap::*;
use crate::host::command::*;
use crate::host::{Attach, Wire};

#[derive(Debug, Arbitrary)]
pub enum Action {
    Connect(Introduction, Damage),
    Send(u8, Send),
    Disconnect(u8),
    Poll,
    Complete { request: u8, fails: bool },
    Wait { ms: u16 },
    Grow,
    Stop { closes: bool },
}

#[derive(Debug, Arbitrary)]
pub enum Send {
    /// In well-formed PDUs, with the right digests.
    Commands {
        template: Template,
        cid: u8,
        by_r2t: bool,
        sqe: Damage,
        data: Damage,
    },
    Data {
        r2t: u8,
        damage: Damage,
    },
    Damaged(Template, Damage),
    Bytes(Vec<u8>),
}

/// Bytes to overwrite.
#[derive(Debug, Arbitrary)]
pub struct Damage(Vec<(u16, u8)>);

impl Damage {
    pub fn apply(&self, bytes: &mut [u8]) {
        for &(offset, byte) in &self.0 {
            if let Some(offset) = usize::from(offset).checked_rem(bytes.len()) {
                bytes[offset] = byte;
            }
        }
    }
}

#[derive(Debug, Arbitrary)]
pub struct Introduction {
    digests: u8,
    host_id: bool,
    /// The controller and the queue, for an I/O queue.
    joins: Option<(u8, bool)>,
    keeps_alive: bool,
    sq_flow_control: bool,
    is_mutual: Option<bool>,
    pub is_impostor: bool,
    pub by_r2t: bool,
    pub piece_bytes: u8,
}

impl Introduction {
    pub fn attach(&self) -> Attach {
        let ids = |(controller, queue)| (u16::from(controller) % 4 + 1, u16::from(queue) + 1);
        let (controller_id, queue_id) = self.joins.map_or((0xffff, 0), ids);
        Attach {
            wire: Wire::all()[usize::from(self.digests % 4)],
            host_id: 7 + u8::from(self.host_id),
            controller_id,
            queue_id,
            keep_alive_ms: if self.keeps_alive { 5000 } else { 0 },
            sq_flow_control: self.sq_flow_control,
            keys: self.is_mutual.map(|it| if it { Keys::MUTUAL } else { Keys::ONE_WAY }),
            ..Attach::default()
        }
    }
}

#[derive(Debug, Arbitrary)]
pub enum Template {
    Enable,
    Admin { opcode: u8, dword10: u32, dword11: u32 },
    Identify(u8),
    Log(u8),
    EventRequest,
    Abort(u8),
    Read(u8),
    Write(u8),
    Compare(u8),
    Pair { old: u8, new: u8 },
    Half(bool),
    Zero(u8),
    Deallocate(u8),
    Copy(u8),
    Register { action: u8, key: u8 },
    Acquire { action: u8, rtype: u8, key: u8, victim_key: u8 },
    Release { action: u8, rtype: u8, key: u8 },
    Report,
    Negotiate { hash: u8, with_dh: bool },
    Receive,
    Reply,
    Success2,
    Failure2,
}

impl Template {
    /// `reply` is the host's answer to its last challenge.
    pub fn commands(self, reply: Option<Vec<u8>>) -> Vec<Command> {
        let small = |key: u8| u64::from(key % 3);
        vec![match self {
            Self::Enable => set_cc(CC_ENABLE),
            Self::Admin { opcode, dword10, dword11 } => {
                Command::new(opcode, 1).dword(10, dword10).dword(11, dword11)
            }
            Self::Identify(cns) => identify(cns, 1),
            Self::Log(lid) => get_log(lid, 0, 512),
            Self::EventRequest => return vec![set_feature(0x0b, u32::MAX), event_request()],
            Self::Abort(cid) => abort(1, cid.into()),
            Self::Read(first) => read(first.into(), 8),
            Self::Write(first) => write(first.into(), &[1; 1024]),
            Self::Compare(first) => compare(first.into(), &[0; 1024]),
            Self::Pair { old, new } => return compare_and_write(0, old, new).into(),
            Self::Half(second) => compare_and_write(0, 0, 1)[usize::from(second)].clone(),
            Self::Zero(first) => write_zeroes(first.into(), 8),
            Self::Deallocate(ranges) => deallocate(&vec![(8, 8); usize::from(ranges % 32) + 1]),
            Self::Copy(first) => copy(first.into(), &[(0, 8), (20, 3)]),
            Self::Register { action, key } => register(action, small(key), small(key >> 4)),
            Self::Acquire { action, rtype, key, victim_key } => {
                acquire(action % 3, rtype % 7, small(key), small(victim_key))
            }
            Self::Release { action, rtype, key } => release(action % 2, rtype % 7, small(key)),
            Self::Report => report(256),
            Self::Negotiate { hash, with_dh } => {
                return vec![
                    auth_send(&negotiate(&[hash % 3 + 1], &[with_dh.into()])),
                    auth_receive(),
                ];
            }
            Self::Receive => auth_receive(),
            Self::Reply => return vec![auth_send(&reply.unwrap_or_default()), auth_receive()],
            Self::Success2 => auth_send(&success2()),
            Self::Failure2 => auth_send(&failure(0xf0, 1)),
        }]
    }
}
