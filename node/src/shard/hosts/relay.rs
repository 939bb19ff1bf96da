//! A step of a copy between two vDisks, which may be on different shards.
//!
//! A relay goes to the listening shard, whose directory knows where the other vDisk is and whether
//! the host may use it; then to that vDisk's gate; and its answer goes straight back.

use std::rc::Rc;

use block::BlockOp;
use vdisk::{DeviceId, Host, Op, Place, Request};

use crate::shard::commands::ExportKey;

/// An export stays until all its relays are answered, so its key stays good.
#[derive(Clone, Copy)]
pub struct ReturnAddress {
    pub shard: usize,
    pub export: ExportKey,
    pub token: u64,
}

/// The requests that a gate relays. Neither holds a buffer, so they can change threads.
enum RelayedOp {
    Read { offset: u64, len: usize },
    Copy { source: Place, destination: Place, len: u64 },
}

pub struct Relay {
    pub from: ReturnAddress,
    pub to: DeviceId,
    pub host: Host,
    op: RelayedOp,
}

impl Relay {
    pub fn new(from: ReturnAddress, to: DeviceId, request: Request) -> Self {
        let op = match request.op {
            Op::Block(BlockOp::Read { offset, len }) => RelayedOp::Read { offset, len },
            Op::Copy { source, destination, len } => RelayedOp::Copy { source, destination, len },
            op => unreachable!("a gate relayed {op:?}"),
        };
        Self { from, to, host: Rc::unwrap_or_clone(request.host), op }
    }

    pub fn into_request(self) -> Request {
        let op = match self.op {
            RelayedOp::Read { offset, len } => Op::Block(BlockOp::Read { offset, len }),
            RelayedOp::Copy { source, destination, len } => Op::Copy { source, destination, len },
        };
        Request { host: self.host.into(), op }
    }
}
