//! Takes each request of one export to the gate of whichever node owns the vDisk.
//!
//! | Module | Owns |
//! |---|---|
//! | `hold_queue` | The requests that wait for an owner |
//! | `upstream` | The link to the owner, and the requests on it |
//! | `downstream` | At the owner, the links from other nodes |
//! | `recent_writes` | What a forwarded write must not overtake |
//! | `in_gate` | The requests that the gate here has been given |

mod action;
mod downstream;
mod hold_queue;
mod in_gate;
mod recent_writes;
mod upstream;

use std::collections::VecDeque;

use block::{BlockError, SendQueue};
use vdisk::reservation::{Change, Notice, Persistent, Reservations, Table};
use vdisk::{Access, Error, Host, Initiator, Op, Outcome, Pass, PathState, Paths, Reply, Request};

pub use self::action::Action;
use self::downstream::Downstream;
pub use self::hold_queue::HOLD_NS;
use self::hold_queue::{HoldQueue, Service};
use self::in_gate::{InGate, Origin};
use self::upstream::{Uplink, Upstream};
pub use crate::wire::forwarded::{Answer, RemoteHost, SILENCE_NS};

/// What this node has to do with the vDisk's volume.
#[derive(Default, PartialEq)]
enum Role {
    #[default]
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
#[derive(Default)]
pub struct Forwarder {
    node: u16,
    /// What hosts attach the export by.
    name: String,
    paths: Paths,
    access: Access,
    /// The gate's table. Away from the owner it is a copy, for the protocols' reports.
    reservations: Reservations,
    role: Role,
    is_stopping: bool,
    is_closed: bool,
    actions: VecDeque<Action>,
    /// Whether nothing has happened since the last look at everything.
    is_settled: bool,
    advertised: Option<(Option<u16>, PathState)>,
    /// It also moves on with each recorded write, so that a stamp is before or after every one.
    now_ns: u64,
    held: HoldQueue,
    upstream: Upstream,
    downstream: Downstream,
    in_gate: InGate,
}

impl Forwarder {
    pub fn new(node: u16, reservations: &Reservations, now_ns: u64) -> Self {
        Self {
            node,
            reservations: reservations.clone(),
            is_settled: true,
            now_ns,
            ..Self::default()
        }
    }

    /// A node that has missed a rename must not lead hosts to the vDisk by its old name, which may
    /// be another's by now. So the owner closes the links that give another name than this.
    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    /// Takes what the catalog says. Its reservations count only while no gate has better.
    pub fn configure(&mut self, paths: &Paths, access: &Access, reservations: &Persistent) {
        if paths.owner != self.paths.owner {
            self.upstream.handle_new_owner();
        }
        if self.role == Role::Away && !self.upstream.is_open() {
            // The holder of a RESERVE is told of its loss when the link has ended.
            let legacy_holder = self.reservations.table().legacy_holder.clone();
            self.reservations.set(Table { persistent: reservations.clone(), legacy_holder });
        }
        (self.paths, self.access) = (paths.clone(), access.clone());
        (self.advertised, self.is_settled) = (None, false);
    }

    /// Says who is attached here. There is a link for as long as someone is.
    pub fn set_hosts(&mut self, hosts: Vec<RemoteHost>) {
        self.is_settled &= !self.upstream.set_hosts(hosts);
    }

    pub fn set_used_bytes(&mut self, used_bytes: u64) {
        self.downstream.set_used_bytes(Some(used_bytes));
    }

    /// The volume is open here, with these reservations.
    pub fn serve(&mut self, reservations: Persistent) {
        (self.role, self.is_settled) = (Role::Beginning(reservations), false);
        self.begin_serving();
    }

    /// Holds new requests, and says whether those under way have ended. Follow with `leave`.
    pub fn release(&mut self) -> bool {
        self.role = if self.uses_gate() { Role::Releasing } else { Role::Away };
        self.downstream.dismiss_open();
        self.is_settled = false;
        self.in_gate.is_idle()
    }

    /// The volume is no longer open here.
    pub fn leave(&mut self) {
        if self.uses_gate() {
            self.forget_reserve();
        }
        (self.role, self.is_settled) = (Role::Away, false);
        self.downstream.set_used_bytes(None);
        self.downstream.dismiss_open();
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

    /// Whether the gate may use the store and the catalog. Otherwise fail what it asks of them.
    #[inline]
    pub fn uses_gate(&self) -> bool {
        matches!(self.role, Role::Serving | Role::Releasing)
    }

    pub fn state(&self) -> PathState {
        if self.held.has_timed_out(self.now_ns) {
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

    /// The hosts that are attached through other nodes.
    pub fn remote_hosts(&self) -> impl Iterator<Item = &RemoteHost> {
        self.downstream.hosts()
    }

    pub fn has_outstanding_io(&self) -> bool {
        !self.held.is_empty()
            || !self.in_gate.is_idle()
            || self.upstream.link().is_some_and(|link| !link.is_idle())
    }

    /// Gives the request back if it goes to the gate now.
    #[inline]
    pub fn submit(&mut self, tag: u64, request: Request) -> Option<Request> {
        if self.role == Role::Serving && self.held.is_empty() && self.actions.is_empty() {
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
            self.actions.push_back(Action::Answer { tag, result: Err(Error::Unreachable) });
        }
    }

    /// Takes an answer from the gate, and gives it back if it is for the caller's sender now.
    #[inline]
    pub fn handle_answer<'a>(&mut self, tag: u64, outcome: Outcome<'a>) -> Option<Outcome<'a>> {
        self.is_settled &= self.role == Role::Serving;
        let outcome = match outcome {
            Err(Error::Block(BlockError::Unavailable)) if !self.uses_gate() => Err(Error::PathLost),
            other => other,
        };
        let Some(change) = self.in_gate.leave(tag).filter(|_| outcome.is_ok()) else {
            return self.deliver(tag, outcome);
        };
        // A RESERVE is not saved, so the next owner knows nothing of this one.
        if change.reserver.is_some() && !self.uses_gate() {
            return self.deliver(tag, Err(Error::PathLost));
        }
        // Whoever hears that a change is done may next ask any node, so all must know of it first.
        self.in_gate.await_table(tag, self.downstream.tell_table(&self.reservations.table()));
        self.is_settled = false;
        None
    }

    /// Passes one of the gate's notices on to the other nodes.
    pub fn handle_notice(&mut self, to: &Initiator, notice: Notice) {
        self.downstream.tell_notice(to, notice, &self.reservations.table());
    }

    /// Answers [`Action::Dial`], with `None` after a failure.
    pub fn handle_dialed(&mut self, node: u16, connection: Option<usize>, now_ns: u64) {
        self.note_time(now_ns);
        let wanted = self.wanted_owner();
        self.actions.extend(self.upstream.handle_dialed(node, connection, wanted, now_ns));
    }

    /// Takes a link from another node, which has no more use for any earlier one.
    pub fn adopt(&mut self, node: u16, connection: usize, now_ns: u64) {
        self.note_time(now_ns);
        self.downstream.adopt(node, connection, self.now_ns);
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.upstream.connection().into_iter().chain(self.downstream.connections())
    }

    /// Takes bytes from a link, split anywhere, and consumes them all.
    pub fn handle_input(&mut self, connection: usize, input: &[u8], now_ns: u64) {
        self.note_time(now_ns);
        if let Some(key) = self.downstream.key_of(connection) {
            self.receive_requests(key, input);
        } else if let Some(link) = self.upstream.link_on(connection) {
            let Self { reservations, actions, held, now_ns, .. } = self;
            let turn_back = |tag, request| held.push(tag, request, *now_ns);
            if let Err(error) = link.receive(input, reservations, actions, turn_back, *now_ns) {
                actions.extend(link.close(Some(error)));
            }
        }
    }

    /// What each connection has to send. Take it by exchanging the queue for an empty one.
    pub fn outputs(&mut self) -> impl Iterator<Item = (usize, &mut SendQueue)> {
        self.upstream.output().into_iter().chain(self.downstream.outputs())
    }

    pub fn handle_disconnect(&mut self, connection: usize) {
        self.is_settled = false;
        if let Some(key) = self.downstream.key_of(connection) {
            self.downstream.close(key, None);
        } else if let Some(link) = self.upstream.link_on(connection) {
            link.close(None);
        }
        // The caller may give its number to another.
        self.actions
            .retain(|it| !matches!(*it, Action::Close { connection: it, .. } if it == connection));
    }

    /// Call about ten times a second.
    pub fn tick(&mut self, now_ns: u64) {
        self.note_time(now_ns);
        self.held.tick();
        self.upstream.tick(now_ns);
        self.downstream.tick(&mut self.actions, self.now_ns);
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

    fn note_time(&mut self, now_ns: u64) {
        (self.now_ns, self.is_settled) = (self.now_ns.max(now_ns), false);
    }

    fn owner(&self) -> Option<u16> {
        if self.uses_gate() {
            Some(self.node)
        } else {
            self.paths.owner.filter(|&it| it != self.node)
        }
    }

    /// The node that there should be a link to.
    fn wanted_owner(&self) -> Option<u16> {
        let is_in_use = self.upstream.has_hosts()
            || self.held.is_lingering(self.now_ns)
            || self.has_outstanding_io();
        self.owner().filter(|_| self.role == Role::Away && !self.is_closed && is_in_use)
    }

    fn hold(&mut self, tag: u64, request: Request) {
        self.held.push(tag, request, self.now_ns);
        self.is_settled = false;
    }

    /// Notes a request that is going to the gate. `from` is the key of its link, if it has one.
    #[inline]
    fn admit(&mut self, tag: u64, request: &Request, from: Option<usize>) {
        self.in_gate.enter(tag, request);
        if self.downstream.is_empty() {
            return;
        }
        self.now_ns += u64::from(self.downstream.record(request, from, self.node, self.now_ns + 1));
        if matches!(request.op, Op::Reservation(Change::Reset)) {
            self.downstream.tell_reset(from);
            self.actions.extend(from.map(|_| Action::Reset));
        }
    }

    fn run(&mut self, tag: u64, request: Request, from: Option<usize>) {
        self.admit(tag, &request, from);
        self.actions.push_back(Action::Run { tag, request });
    }

    #[inline]
    fn deliver<'a>(&mut self, tag: u64, outcome: Outcome<'a>) -> Option<Outcome<'a>> {
        match self.in_gate.take_origin(tag) {
            Origin::Local => return Some(outcome),
            Origin::Link { key, id } => self.downstream.answer(key, id, outcome),
            Origin::Internal => {}
        }
        None
    }

    fn receive_requests(&mut self, key: usize, mut input: &[u8]) {
        loop {
            match self.downstream.receive(key, &mut input, &self.name, &self.access, self.now_ns) {
                Ok(Some((id, request))) => {
                    let tag = self.in_gate.new_tag(Origin::Link { key, id });
                    self.run(tag, request, Some(key));
                }
                Ok(None) => return,
                Err(error) => return self.actions.extend(self.downstream.close(key, Some(error))),
            }
        }
    }

    fn settle(&mut self, is_awaited: &dyn Fn(u64, u64) -> bool) {
        self.settle_upstream();
        self.begin_serving();
        self.settle_downstream();
        self.pass_on_held(is_awaited);
        self.actions.extend(self.upstream.dial(self.wanted_owner(), self.now_ns));
        let standing = Some((self.owner(), self.state()));
        if std::mem::replace(&mut self.advertised, standing) != standing {
            self.actions.push_back(Action::Advertise);
        }
    }

    fn settle_upstream(&mut self) {
        let Some(mut link) = self.upstream.take_ended(self.wanted_owner(), self.now_ns) else {
            return;
        };
        self.actions.extend(link.close(link.silence(self.now_ns)));
        self.forget_reserve();
        for (tag, request, may_repeat) in link.into_unanswered().rev() {
            match may_repeat {
                true => self.held.push_front(tag, request, self.now_ns),
                false => self.actions.push_back(Action::path_lost(tag)),
            }
        }
    }

    /// What is left in the gate from an earlier spell as the owner must not reach the store now.
    fn begin_serving(&mut self) {
        if let Role::Beginning(persistent) = &self.role
            && self.upstream.link().is_none()
            && self.in_gate.is_idle()
        {
            self.reservations.set(Table { persistent: persistent.clone(), legacy_holder: None });
            self.role = Role::Serving;
        }
    }

    fn settle_downstream(&mut self) {
        if self.is_stopping {
            self.downstream.dismiss_all();
        } else if self.role == Role::Serving {
            self.downstream.welcome(&self.reservations.table());
        }
        for node in self.downstream.take_departed() {
            self.release_reserve_held_through(node);
        }
        while let Some(tag) = self.in_gate.pop_confirmed(|it| self.downstream.have_all_seen(it)) {
            if self.deliver(tag, Ok(Reply::DONE)).is_some() {
                self.actions.push_back(Action::Answer { tag, result: Ok(Answer::Data(None)) });
            }
        }
        self.downstream.prune();
    }

    fn pass_on_held(&mut self, is_awaited: &dyn Fn(u64, u64) -> bool) {
        let service = match self.role == Role::Serving || self.upstream.is_open() {
            true => Service::Up,
            false if self.is_stopping => Service::Over,
            false => Service::Awaited,
        };
        let now_ns = self.now_ns;
        let dropped = self.held.sweep(service, self.upstream.has_hosts(), is_awaited, now_ns);
        self.actions.extend(dropped.into_iter().map(Action::path_lost));
        while service == Service::Up
            && self.upstream.link().is_none_or(Uplink::has_room)
            && let Some((tag, request, waited_ns)) = self.held.pop(now_ns)
        {
            match self.upstream.link_mut() {
                _ if !is_awaited(tag, waited_ns) => self.actions.push_back(Action::path_lost(tag)),
                Some(link) => link.send(tag, request, &self.name, &self.access),
                None => self.run(tag, request, None),
            }
        }
    }

    /// A RESERVE does not outlast a link or an owner, and its holder must hear of that.
    fn forget_reserve(&mut self) {
        let Table { persistent, legacy_holder } = self.reservations.table().clone();
        if legacy_holder.is_some_and(|holder| comes_through(&holder, self.node)) {
            self.actions.push_back(Action::Reset);
        }
        self.reservations.set(Table { persistent, legacy_holder: None });
    }

    /// A RESERVE that still waits its turn in the gate is followed by a release too.
    fn release_reserve_held_through(&mut self, node: u16) {
        if self.role != Role::Serving {
            return;
        }
        let holder = self.reservations.table().legacy_holder.clone();
        let reservers = self.in_gate.reservers().cloned().chain(holder);
        for initiator in Vec::from_iter(reservers.filter(|it| comes_through(it, node))) {
            let host = Host { initiator, pass: Pass::local("") }.into();
            let tag = self.in_gate.new_tag(Origin::Internal);
            self.run(tag, Request { host, op: Op::Reservation(Change::ReleaseLegacy) }, None);
        }
    }
}

fn comes_through(initiator: &Initiator, node: u16) -> bool {
    matches!(initiator, Initiator::Iscsi { target_port, .. } if *target_port == node)
}
