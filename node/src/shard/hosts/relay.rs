//! Carries the steps of a copy between two vDisks, which may be on different shards.
//!
//! A relay goes to the listening shard, whose directory knows where the other vDisk is and whether
//! the host may use it; then to that vDisk's gate; and its answer goes straight back.

use std::rc::Rc;

use block::{BlockOp, Buf};
use vdisk::{DeviceId, Error, Host, Op, Place, Request};

use super::{ExportKey, HostMessage, Hosts, LISTENING_SHARD};
use crate::shard::io::Io;

/// An export stays until all its relays are answered, so its key stays good.
#[derive(Clone, Copy)]
pub struct ReturnAddress {
    shard: usize,
    export: ExportKey,
    token: u64,
}

/// The requests that a gate relays. Neither holds a buffer, so they can change threads.
enum RelayedOp {
    Read { offset: u64, len: usize },
    Copy { source: Place, destination: Place, len: u64 },
}

pub struct Relay {
    from: ReturnAddress,
    to: DeviceId,
    host: Host,
    op: RelayedOp,
}

impl<I: Io> Hosts<I> {
    pub(super) fn send_relay(
        &mut self,
        export: ExportKey,
        token: u64,
        to: DeviceId,
        request: Request,
    ) {
        let op = match request.op {
            Op::Block(BlockOp::Read { offset, len }) => RelayedOp::Read { offset, len },
            Op::Copy { source, destination, len } => RelayedOp::Copy { source, destination, len },
            op => unreachable!("a gate relayed {op:?}"),
        };
        let from = ReturnAddress { shard: self.shard, export, token };
        let relay = Relay { from, to, host: Rc::unwrap_or_clone(request.host), op };
        self.outbox.push_back((LISTENING_SHARD, HostMessage::RouteRelay(relay.into())));
    }

    pub fn route_relay(&mut self, relay: Box<Relay>) {
        match self.directory.reach(relay.to, &relay.host.pass) {
            Some(listing) => {
                self.outbox.push_back((listing.shard, HostMessage::Relay(listing.image, relay)));
            }
            None => self.answer_relay(relay.from, Err(Error::Unreachable)),
        }
    }

    /// `export` is `None` if the vDisk has left since the relay was routed.
    pub fn handle_relay(&mut self, export: Option<ExportKey>, relay: Relay) {
        let Some(export) = export else {
            return self.answer_relay(relay.from, Err(Error::Unreachable));
        };
        let op = match relay.op {
            RelayedOp::Read { offset, len } => Op::Block(BlockOp::Read { offset, len }),
            RelayedOp::Copy { source, destination, len } => Op::Copy { source, destination, len },
        };
        self.export(export).handle_relay(relay.from, Request { host: relay.host.into(), op });
    }

    pub(super) fn answer_relay(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        self.outbox.push_back((to.shard, HostMessage::RelayAnswer(to, result)));
    }

    pub fn handle_relay_answer(&mut self, to: ReturnAddress, result: Result<Vec<u8>, Error>) {
        let data = result.map(|bytes| [Buf::copy_from(&bytes)]);
        let pieces = data.as_ref().map(|pieces| &pieces[..]).map_err(|error| *error);
        self.export(to.export).complete(to.token, pieces);
    }
}
