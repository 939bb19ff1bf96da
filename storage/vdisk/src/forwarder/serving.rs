//! A forwarder at the owner: it feeds the gate from its own hosts and from other nodes' links.

use block::BlockError;

use super::{Action, Duty, Forwarder, comes_through};
use crate::link::{Answer, Downlink, Forwarded, LinkError, Visitor};
use crate::reservation::{Change, Notice, Persistent, Table};
use crate::{Error, Host, Initiator, Op, Outcome, Pass, Reply, Request};

/// Marks a tag as a key of `origins`.
const OWN_TAG: u64 = 1 << 40;

pub(super) enum Origin {
    Link {
        key: usize,
        id: u32,
    },
    /// Nobody waits for the answer.
    Chore,
}

/// A reservation change that is in the gate.
pub(super) struct PendingChange {
    tag: u64,
    /// Its sender, if it is a RESERVE.
    reserver: Option<Initiator>,
}

pub(super) struct Downstream {
    node: u16,
    pub link: Downlink,
    /// `None` while the requests of a broken link finish.
    pub connection: Option<usize>,
    /// Whether it was open at the last look.
    was_open: bool,
}

impl Forwarder {
    /// The volume is open here, with these reservations.
    pub fn serve(&mut self, reservations: Persistent) {
        (self.duty, self.is_settled) = (Duty::Beginning(reservations), false);
        self.begin_serving();
    }

    /// Holds new requests, and says whether those under way have ended. Follow with `leave`.
    pub fn release(&mut self) -> bool {
        self.duty = if self.uses_gate() { Duty::Releasing } else { Duty::Away };
        self.dismiss_open_links();
        self.is_gate_idle()
    }

    /// The volume is no longer open here.
    pub fn leave(&mut self) {
        if self.uses_gate() {
            self.forget_reserve();
        }
        (self.duty, self.used_bytes) = (Duty::Away, None);
        self.dismiss_open_links();
    }

    /// Whether the gate may use the store and the catalog. Otherwise fail what it asks of them.
    #[inline]
    pub fn uses_gate(&self) -> bool {
        matches!(self.duty, Duty::Serving | Duty::Releasing)
    }

    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        self.used_bytes = Some(used_bytes);
    }

    /// The hosts that are attached through other nodes.
    pub fn visitors(&self) -> impl Iterator<Item = &Visitor> {
        self.downstreams.iter().flat_map(|(_, downstream)| &downstream.link.visitors)
    }

    /// Takes a link from another node, which has no more use for any earlier one.
    pub fn adopt(&mut self, node: u16, connection: usize, now_ns: u64) {
        self.note_time(now_ns);
        for (_, earlier) in self.downstreams.iter_mut().filter(|(_, it)| it.node == node) {
            earlier.link.dismiss();
            earlier.link.visitors.clear();
        }
        let (link, connection) = (Downlink::new(self.now_ns), Some(connection));
        self.downstreams.insert(Downstream { node, link, connection, was_open: false });
    }

    /// Takes an answer from the gate, and gives it back if it is for the caller's sender now.
    #[inline]
    pub fn handle_answer<'a>(&mut self, tag: u64, outcome: Outcome<'a>) -> Option<Outcome<'a>> {
        self.requests_in_gate -= 1;
        self.is_settled &= self.duty == Duty::Serving;
        let outcome = match outcome {
            Err(Error::Block(BlockError::Unavailable)) if !self.uses_gate() => Err(Error::PathLost),
            other => other,
        };
        let index = self.changes.iter().position(|change| change.tag == tag);
        if let Some(change) = index.map(|index| self.changes.swap_remove(index))
            && outcome.is_ok()
        {
            // A RESERVE is not saved, so the next owner knows nothing of this one.
            if change.reserver.is_some() && !self.uses_gate() {
                return self.deliver(tag, Err(Error::PathLost));
            }
            self.announce_table(tag);
            return None;
        }
        self.deliver(tag, outcome)
    }

    /// Passes one of the gate's notices on to the other nodes.
    pub fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        let table = self.reservations.table();
        self.downstreams.iter_mut().for_each(|(_, it)| it.link.tell_notice(to, notice, &table));
    }

    /// Whoever hears that a change is done may next ask any node, so all must know of it first.
    fn announce_table(&mut self, tag: u64) {
        self.table_serial += 1;
        for (_, downstream) in &mut self.downstreams {
            downstream.link.tell_table(self.table_serial, &self.reservations.table());
        }
        self.unconfirmed.push((tag, self.table_serial));
        self.is_settled = false;
    }

    fn deliver<'a>(&mut self, tag: u64, outcome: Outcome<'a>) -> Option<Outcome<'a>> {
        if tag & OWN_TAG == 0 {
            return Some(outcome);
        }
        if let Origin::Link { key, id } = self.origins.remove((tag - OWN_TAG) as usize) {
            self.downstreams[key].link.answer(id, outcome);
        }
        None
    }

    /// Notes a request that is going to the gate. `from` is the key of its link, if it has one.
    #[inline]
    pub(super) fn admit(&mut self, tag: u64, request: &Request, from: Option<usize>) {
        self.requests_in_gate += 1;
        if !self.downstreams.is_empty()
            && let Some(bytes) = request.op.written_bytes()
        {
            let node = from.map_or(self.node, |key| self.downstreams[key].node);
            self.now_ns += 1;
            self.trails.record(&request.host.pass.host_name, node, bytes, self.now_ns);
        }
        let Op::Reservation(change) = request.op else { return };
        let reserver = (change == Change::ReserveLegacy).then(|| request.host.initiator.clone());
        self.changes.push(PendingChange { tag, reserver });
        if change == Change::Reset {
            let others = self.downstreams.iter_mut().filter(|(key, _)| Some(*key) != from);
            others.for_each(|(_, other)| other.link.tell_reset());
            self.actions.extend(from.map(|_| Action::Reset));
        }
    }

    pub(super) fn run(&mut self, tag: u64, request: Request, from: Option<usize>) {
        self.admit(tag, &request, from);
        self.actions.push_back(Action::Run { tag, request });
    }

    pub(super) fn is_gate_idle(&self) -> bool {
        self.requests_in_gate == 0 && self.unconfirmed.is_empty()
    }

    /// What is left in the gate from an earlier spell as the owner must not reach the store now.
    pub(super) fn begin_serving(&mut self) {
        if let Duty::Beginning(persistent) = &self.duty
            && self.upstream.is_none()
            && self.is_gate_idle()
        {
            self.reservations.set(Table { persistent: persistent.clone(), legacy_holder: None });
            self.duty = Duty::Serving;
        }
    }

    pub(super) fn downstream_on(&self, connection: usize) -> Option<usize> {
        Some(self.downstreams.iter().find(|(_, it)| it.connection == Some(connection))?.0)
    }

    pub(super) fn receive_requests(&mut self, key: usize, mut input: &[u8]) {
        loop {
            match self.downstreams[key].link.receive(&mut input, &self.access, self.now_ns) {
                Ok(Some(forwarded)) => self.take_forwarded(key, forwarded),
                Ok(None) => return,
                Err(error) => return self.close_downstream(key, Some(error)),
            }
        }
    }

    fn take_forwarded(&mut self, key: usize, Forwarded { id, stamp_ns, request }: Forwarded) {
        let Downstream { node, link, .. } = &mut self.downstreams[key];
        if let Some(bytes) = request.op.written_bytes()
            && self.trails.may_be_overtaken(&request.host.pass.host_name, *node, &bytes, stamp_ns)
        {
            return link.turn_back(id);
        }
        let tag = OWN_TAG | self.origins.insert(Origin::Link { key, id }) as u64;
        self.run(tag, request, Some(key));
    }

    pub(super) fn tick_downstreams(&mut self) {
        for key in self.downstreams.iter().map(|(key, _)| key).collect::<Vec<_>>() {
            if let Err(error) = self.downstreams[key].link.tick(self.used_bytes, self.now_ns) {
                self.close_downstream(key, Some(error));
            }
        }
    }

    pub(super) fn close_downstream(&mut self, key: usize, error: Option<LinkError>) {
        let Downstream { node, link, connection, .. } = &mut self.downstreams[key];
        link.cut_off();
        let close = |connection| Action::Close { connection, node: *node, error };
        self.actions.extend(connection.take().map(close));
    }

    fn dismiss_open_links(&mut self) {
        let links = self.downstreams.iter_mut().map(|(_, downstream)| &mut downstream.link);
        links.filter(|link| link.is_open()).for_each(Downlink::dismiss);
        self.is_settled = false;
    }

    pub(super) fn settle_downstreams(&mut self) {
        let mut departed = Vec::new();
        for (_, Downstream { node, link, was_open, .. }) in &mut self.downstreams {
            if self.is_stopping {
                link.dismiss();
            } else if link.is_parked() && self.duty == Duty::Serving {
                link.welcome(self.table_serial, &self.reservations.table());
            }
            if std::mem::replace(was_open, link.is_open()) && !link.is_open() {
                departed.push(*node);
            }
        }
        departed.into_iter().for_each(|node| self.release_reserve_held_through(node));
        while let Some(&(tag, serial)) = self.unconfirmed.first()
            && !self.downstreams.iter().any(|(_, downstream)| downstream.link.is_behind(serial))
        {
            self.unconfirmed.remove(0);
            if self.deliver(tag, Ok(Reply::DONE)).is_some() {
                self.actions.push_back(Action::Answer { tag, result: Ok(Answer::Data(None)) });
            }
        }
        self.downstreams.retain(|_, it| it.connection.is_some() || !it.link.is_idle());
    }

    /// A RESERVE that still waits its turn in the gate is followed by a release too.
    fn release_reserve_held_through(&mut self, node: u16) {
        if self.duty != Duty::Serving {
            return;
        }
        let waiting = self.changes.iter().filter_map(|change| change.reserver.clone());
        let waiting = waiting.filter(|reserver| comes_through(reserver, node));
        for initiator in Vec::from_iter(waiting.chain(self.reserve_held_through(node))) {
            let host = Host { initiator, pass: Pass::local("") }.into();
            let tag = OWN_TAG | self.origins.insert(Origin::Chore) as u64;
            self.run(tag, Request { host, op: Op::Reservation(Change::ReleaseLegacy) }, None);
        }
    }
}
