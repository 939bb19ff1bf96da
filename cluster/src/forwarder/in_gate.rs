//! The requests that this node's gate has been given, until their senders have the answers.

use std::collections::VecDeque;

use slab::Slab;
use vdisk::reservation::Change;
use vdisk::{Initiator, Op, Request};

/// Marks a tag as a key of `origins`.
const OWN_TAG: u64 = 1 << 40;

pub(super) enum Origin {
    /// The forwarder's caller.
    Local,
    Link {
        key: usize,
        id: u32,
    },
    /// Nobody waits for the answer.
    Internal,
}

/// A reservation change that is in the gate.
pub(super) struct PendingChange {
    tag: u64,
    /// Its sender, if it is a RESERVE.
    pub reserver: Option<Initiator>,
}

#[derive(Default)]
pub(super) struct InGate {
    count: usize,
    /// Of the requests that the forwarder itself has given the gate.
    origins: Slab<Origin>,
    changes: Vec<PendingChange>,
    /// Changes whose answers wait until every link has seen a table: the tag, and its serial.
    unconfirmed: VecDeque<(u64, u64)>,
}

impl InGate {
    pub fn is_idle(&self) -> bool {
        self.count == 0 && self.unconfirmed.is_empty()
    }

    pub fn new_tag(&mut self, origin: Origin) -> u64 {
        OWN_TAG | self.origins.insert(origin) as u64
    }

    #[inline]
    pub fn take_origin(&mut self, tag: u64) -> Origin {
        match tag & OWN_TAG {
            0 => Origin::Local,
            _ => self.origins.remove((tag - OWN_TAG) as usize),
        }
    }

    #[inline]
    pub fn enter(&mut self, tag: u64, request: &Request) {
        self.count += 1;
        if let Op::Reservation(change) = request.op {
            let reserver =
                (change == Change::ReserveLegacy).then(|| request.host.initiator.clone());
            self.changes.push(PendingChange { tag, reserver });
        }
    }

    /// The gate has answered. Returns the request if it was a change of the reservations.
    #[inline]
    pub fn leave(&mut self, tag: u64) -> Option<PendingChange> {
        self.count -= 1;
        let index = self.changes.iter().position(|change| change.tag == tag)?;
        Some(self.changes.swap_remove(index))
    }

    /// The senders of the RESERVEs that still wait their turn.
    pub fn reservers(&self) -> impl Iterator<Item = &Initiator> {
        self.changes.iter().filter_map(|change| change.reserver.as_ref())
    }

    pub fn await_table(&mut self, tag: u64, serial: u64) {
        self.unconfirmed.push_back((tag, serial));
    }

    /// The tag of the oldest change that awaits a table, if that `is_seen`.
    pub fn pop_confirmed(&mut self, is_seen: impl FnOnce(u64) -> bool) -> Option<u64> {
        Some(self.unconfirmed.pop_front_if(|(_, serial)| is_seen(*serial))?.0)
    }
}
