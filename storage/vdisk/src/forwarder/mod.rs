//! Takes each request of one export to the gate of whichever node owns the vDisk.

mod forwarding;
mod serving;
mod trails;

use std::collections::VecDeque;

use block::SendQueue;
use slab::Slab;

use self::forwarding::{Held, Upstream};
use self::serving::{Downstream, Origin, PendingChange};
use self::trails::Trails;
use crate::link::{Answer, LinkError, Visitor};
use crate::reservation::{Notice, Persistent, Reservations, Table};
use crate::{Access, Error, Initiator, PathState, Paths, Request};

/// How long requests wait for an owner. Hosts usually give a command 30 s.
pub const HOLD_NS: u64 = 20_000_000_000;

/// What a forwarder wants done. Carry it out in the order given.
#[derive(Debug)]
pub enum Action {
    /// Submit this to the gate.
    Run { tag: u64, request: Request },
    /// Give this to the request's sender.
    Answer { tag: u64, result: Result<Answer, Error> },
    /// Tell every protocol.
    Notice { to: Initiator, notice: Notice },
    /// Tell SCSI hosts that the logical unit has been reset.
    Reset,
    /// How much of the vDisk is allocated, as the owner says.
    UsedBytes(u64),
    /// Tell hosts what [`Forwarder::state`] and [`Forwarder::paths`] now say.
    Advertise,
    /// Connect to this node, and then call [`Forwarder::handle_dialed`].
    Dial(u16),
    /// Close this socket at once.
    Close { connection: usize, node: u16, error: Option<LinkError> },
}

/// What this node has to do with the vDisk's volume.
#[derive(PartialEq)]
enum Duty {
    Away,
    /// It is open here, and serves once all earlier requests have ended.
    Beginning(Persistent),
    Serving,
    Releasing,
}

/// It stands between the protocols and the gate, and does no I/O.
///
/// Give it each request, by [`submit`](Self::submit), and each of the gate's answers and notices.
/// After any call, [`poll`](Self::poll) until there is nothing to do, and then send each
/// connection's output. Tags must be below 2⁴⁰, and the caller numbers the connections.
pub struct Forwarder {
    node: u16,
    paths: Paths,
    access: Access,
    /// The gate's table. Away from the owner it is a copy, for the protocols' reports.
    reservations: Reservations,
    duty: Duty,
    is_stopping: bool,
    is_closed: bool,
    actions: VecDeque<Action>,
    /// Whether nothing has happened since the last look at everything.
    is_settled: bool,
    advertised: Option<(Option<u16>, PathState)>,
    /// It also moves on with each write in a trail, so that a stamp is before or after every one.
    now_ns: u64,

    held: VecDeque<Held>,
    is_sweep_due: bool,
    hosts: Vec<Visitor>,
    upstream: Option<Upstream>,
    dialing: Option<u16>,
    next_dial_ns: u64,
    linger_until_ns: u64,
    /// Since when there have been hosts or requests, and no gate for them.
    unserved_since_ns: Option<u64>,

    downstreams: Slab<Downstream>,
    /// Of the requests that the forwarder itself has given the gate.
    origins: Slab<Origin>,
    requests_in_gate: usize,
    trails: Trails,
    changes: Vec<PendingChange>,
    /// Changes whose answers wait until every link has seen a table: the tag, and its serial.
    unconfirmed: Vec<(u64, u64)>,
    table_serial: u64,
    used_bytes: Option<u64>,
}

impl Forwarder {
    pub fn new(node: u16, reservations: &Reservations, now_ns: u64) -> Self {
        Self {
            node,
            paths: Paths::default(),
            access: Access::default(),
            reservations: reservations.clone(),
            duty: Duty::Away,
            is_stopping: false,
            is_closed: false,
            actions: VecDeque::new(),
            is_settled: true,
            advertised: None,
            now_ns,
            held: VecDeque::new(),
            is_sweep_due: false,
            hosts: Vec::new(),
            upstream: None,
            dialing: None,
            next_dial_ns: 0,
            linger_until_ns: 0,
            unserved_since_ns: None,
            downstreams: Slab::new(),
            origins: Slab::new(),
            requests_in_gate: 0,
            trails: Trails::default(),
            changes: Vec::new(),
            unconfirmed: Vec::new(),
            table_serial: 0,
            used_bytes: None,
        }
    }

    /// Takes what the catalog says. Its reservations count only while no gate has better.
    pub fn configure(&mut self, paths: &Paths, access: &Access, reservations: &Persistent) {
        if paths.owner != self.paths.owner {
            (self.dialing, self.next_dial_ns) = (None, 0);
        }
        if self.duty == Duty::Away && !self.is_forwarding() {
            // The holder of a RESERVE is told of its loss when the link has ended.
            let legacy_holder = self.reservations.table().legacy_holder.clone();
            self.reservations.set(Table { persistent: reservations.clone(), legacy_holder });
        }
        (self.paths, self.access) = (paths.clone(), access.clone());
        (self.advertised, self.is_settled) = (None, false);
    }

    pub fn state(&self) -> PathState {
        if self.is_stranded() {
            PathState::Inaccessible
        } else if self.uses_gate() {
            PathState::Optimized
        } else {
            PathState::NonOptimized
        }
    }

    /// This node is the owner only while it has the volume open, whatever the catalog says.
    pub fn paths(&self) -> Paths {
        Paths { nodes: self.paths.nodes.clone(), owner: self.owner() }
    }

    fn owner(&self) -> Option<u16> {
        if self.uses_gate() {
            Some(self.node)
        } else {
            self.paths.owner.filter(|&it| it != self.node)
        }
    }

    /// Gives the request back if it goes to the gate now.
    #[inline]
    pub fn submit(&mut self, tag: u64, request: Request) -> Option<Request> {
        if self.duty == Duty::Serving && self.held.is_empty() && self.actions.is_empty() {
            self.admit(tag, &request, None);
            return Some(request);
        }
        self.hold(tag, request);
        None
    }

    /// Takes a step of a copy from another vDisk's gate. A hand-over of that vDisk may be waiting
    /// for it, so it never waits for one of this. Only a read goes on to another node: a
    /// write could wait for the link until after its host had been told to retry.
    pub fn submit_step(&mut self, tag: u64, request: Request) {
        if self.uses_gate() {
            self.run(tag, request, None);
        } else if self.owner().is_some() && request.op.only_reads() {
            self.hold(tag, request);
        } else {
            self.fail(tag, Error::Unreachable);
        }
    }

    /// `is_awaited` says, of a held request's tag and how long it has waited, whether its sender
    /// still wants it. One that has given up may have written newer data through another node.
    #[inline]
    pub fn poll(&mut self, is_awaited: impl Fn(u64, u64) -> bool) -> Option<Action> {
        if self.actions.is_empty() && !std::mem::replace(&mut self.is_settled, true) {
            self.settle(&is_awaited);
        }
        self.actions.pop_front()
    }

    fn settle(&mut self, is_awaited: &dyn Fn(u64, u64) -> bool) {
        self.settle_upstream();
        self.begin_serving();
        self.settle_downstreams();
        self.pass_on_held(is_awaited);
        self.dial();
        let standing = Some((self.owner(), self.state()));
        if std::mem::replace(&mut self.advertised, standing) != standing {
            self.actions.push_back(Action::Advertise);
        }
    }

    /// Call about ten times a second.
    pub fn tick(&mut self, now_ns: u64) {
        self.note_time(now_ns);
        self.is_sweep_due = true;
        self.upstream.iter_mut().for_each(|upstream| upstream.link.tick(now_ns));
        self.tick_downstreams();
        self.trails.expire(self.now_ns);
    }

    fn note_time(&mut self, now_ns: u64) {
        (self.now_ns, self.is_settled) = (self.now_ns.max(now_ns), false);
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        let downstreams = self.downstreams.iter().filter_map(|(_, it)| it.connection);
        self.upstream.iter().filter_map(|it| it.connection).chain(downstreams)
    }

    /// Takes bytes from a link, split anywhere, and consumes them all.
    pub fn handle_input(&mut self, connection: usize, input: &[u8], now_ns: u64) {
        self.note_time(now_ns);
        match self.downstream_on(connection) {
            Some(key) => self.receive_requests(key, input),
            None => self.receive_answers(connection, input),
        }
    }

    /// What each connection has to send. Take it by exchanging the queue for an empty one.
    pub fn outputs(&mut self) -> impl Iterator<Item = (usize, &mut SendQueue)> {
        let up = self.upstream.iter_mut().map(|it| (it.connection, &mut it.link.output));
        let down = self.downstreams.iter_mut().map(|(_, it)| (it.connection, &mut it.link.output));
        up.chain(down).filter_map(|(connection, output)| Some((connection?, output)))
    }

    pub fn handle_disconnect(&mut self, connection: usize) {
        self.is_settled = false;
        if let Some(key) = self.downstream_on(connection) {
            self.close_downstream(key, None);
        } else if self.upstream_on(connection).is_some() {
            self.close_upstream(None);
        }
        // The caller may give its number to another.
        self.actions
            .retain(|it| !matches!(*it, Action::Close { connection: it, .. } if it == connection));
    }

    /// Takes no more from other nodes, and lets no request wait for an owner.
    pub fn stop(&mut self) {
        (self.is_stopping, self.is_settled) = (true, false);
    }

    /// Lets go of the volume and of every link.
    pub fn close(&mut self) {
        self.is_closed = true;
        self.stop();
        self.leave();
    }

    pub fn has_outstanding_io(&self) -> bool {
        !self.held.is_empty()
            || !self.is_gate_idle()
            || self.upstream.as_ref().is_some_and(|upstream| !upstream.link.is_idle())
    }

    fn fail(&mut self, tag: u64, error: Error) {
        self.actions.push_back(Action::Answer { tag, result: Err(error) });
    }

    /// A RESERVE does not outlast a link or an owner, and its holder must hear of that.
    fn forget_reserve(&mut self) {
        if self.reserve_held_through(self.node).is_some() {
            self.actions.push_back(Action::Reset);
        }
        let persistent = self.reservations.table().persistent.clone();
        self.reservations.set(Table { persistent, legacy_holder: None });
    }

    fn reserve_held_through(&self, node: u16) -> Option<Initiator> {
        self.reservations.table().legacy_holder.clone().filter(|it| comes_through(it, node))
    }
}

fn comes_through(initiator: &Initiator, node: u16) -> bool {
    matches!(initiator, Initiator::Iscsi { target_port, .. } if *target_port == node)
}
