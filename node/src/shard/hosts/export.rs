//! One vDisk or snapshot as hosts see it: both protocols in front of one gate.

use block::{BlockError, BlockOp, Buf, SendQueue};
use cluster::WireError;
use cluster::forwarder::Forwarder;
use iscsi::Target;
use nvme::Subsystem;
use slab::Slab;
use uuid::Uuid;
use vdisk::reservation::{Notice, Persistent};
use vdisk::{
    ByteBudget, ConnectionId, DeviceId, Error, Event, Gate, Initiator, Outcome, Reply, Request,
    Work,
};

use super::relay::ReturnAddress;
use crate::shard::commands::Image;
use crate::shard::reports::AttachedHost;
use crate::shard::requests::{Route, to_vec};
use api::Protocol;

// A tag at the gate is one of these, plus the sender's own tag, which is below 2³².
pub(super) const FROM_NVME: u64 = 0;
pub(super) const FROM_ISCSI: u64 = 1 << 32;
const FROM_RELAY: u64 = 2 << 32;

/// What discovery has in place of an image.
pub(super) const DISCOVERY: Image = Image { vdisk: 0, snapshot: None };

/// Calls a method that both protocols have.
macro_rules! on {
    ($export:expr, $protocol:expr, $($call:tt)*) => {
        match $protocol {
            Protocol::NvmeTcp => $export.nvme.$($call)*,
            Protocol::Iscsi => $export.iscsi.$($call)*,
        }
    };
}

#[derive(Clone, Copy)]
pub(super) struct Address {
    pub protocol: Protocol,
    pub id: ConnectionId,
}

/// What an export wants from outside.
pub(super) enum Errand {
    Store { route: Route, token: u64, op: BlockOp },
    Relay { token: u64, vdisk: DeviceId, request: Request },
    AnswerRelay(ReturnAddress, Result<Vec<u8>, Error>),
    Save(Persistent),
    Dial(u16),
    CloseLink { connection: usize, node: u16, error: Option<WireError> },
}

/// What to warn of, unless the connection closes as a matter of routine.
pub(super) type Complaint = Option<String>;

/// What hosts know an image by, and are told of it.
pub struct Description<'a> {
    pub image: Image,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub reservations: &'a Persistent,
}

pub(super) struct Export {
    pub image: Image,
    pub name: String,
    pub nvme: Subsystem,
    pub iscsi: Target,
    pub is_touched: bool,
    /// The serial of the receipt for which the gate waits.
    pub awaited_save: Option<u64>,
    pub gate: Gate,
    /// `None` outside a cluster.
    pub forwarder: Option<Box<Forwarder>>,
    /// Whether the last attempt to reach the owner failed.
    pub has_failed_to_dial: bool,
    /// `None` unless the vDisk's volume is open here.
    pub route: Option<Route>,
    is_draining: bool,
    is_closed: bool,
    /// Keys of connections, by protocol and `ConnectionId::index`.
    connections: [Vec<Option<usize>>; 2],
    relays: Slab<ReturnAddress>,
    relay_answers: Vec<Errand>,
}

impl Export {
    pub fn new(description: Description, budget: &ByteBudget) -> Self {
        let Description { image, name, uuid, size_bytes, reservations } = description;
        let is_read_only = image.snapshot.is_some();
        let gate = Gate::new(uuid.into(), reservations.clone()).with_read_only(is_read_only);
        let nvme = Subsystem::new(&name, uuid, size_bytes).with_read_only(is_read_only);
        let iscsi = Target::new(&name, uuid, size_bytes).with_read_only(is_read_only);
        Self {
            image,
            nvme: nvme.with_budget(budget).with_reservations(gate.reservations()),
            iscsi: iscsi.with_budget(budget).with_reservations(gate.reservations()),
            gate,
            name,
            ..Self::discovery(budget)
        }
    }

    /// NVMe's discovery subsystem. Its other parts stay idle: iSCSI's discovery is part of login.
    pub fn discovery(budget: &ByteBudget) -> Self {
        Self {
            image: DISCOVERY,
            name: String::new(),
            nvme: Subsystem::discovery().with_budget(budget),
            iscsi: Target::new("", Uuid::nil(), 0),
            is_touched: false,
            gate: Gate::new(Uuid::nil().into(), Persistent::default()),
            awaited_save: None,
            forwarder: None,
            has_failed_to_dial: false,
            route: None,
            is_draining: false,
            is_closed: false,
            connections: Default::default(),
            relays: Slab::new(),
            relay_answers: Vec::new(),
        }
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.connections.iter().flatten().flatten().copied()
    }

    pub fn note_connection(&mut self, Address { protocol, id }: Address, key: usize) {
        let keys = &mut self.connections[protocol as usize];
        keys.resize(keys.len().max(id.index + 1), None);
        keys[id.index] = Some(key);
        self.count_hosts();
    }

    pub fn handle_disconnect(&mut self, Address { protocol, id }: Address, now_ns: u64) {
        on!(self, protocol, handle_disconnect(id, now_ns));
        self.connections[protocol as usize][id.index] = None;
        self.count_hosts();
    }

    pub fn handle_input(&mut self, at: Address, input: &[u8], now_ns: u64) -> usize {
        on!(self, at.protocol, handle_input(at.id, input, now_ns))
    }

    pub fn swap_output(&mut self, at: Address, empty: &mut SendQueue) {
        on!(self, at.protocol, swap_output(at.id, empty));
    }

    pub fn take_turn(&mut self, at: Address) {
        on!(self, at.protocol, take_turn(at.id));
    }

    pub fn awaits_data(&self, at: Address) -> bool {
        on!(self, at.protocol, awaits_data(at.id))
    }

    /// The next thing to do on a socket, with the key of its connection.
    pub fn poll_event(&mut self) -> Option<(usize, Event<Complaint>)> {
        let (protocol, id, event) = if let Some((id, event)) = self.nvme.poll_event() {
            (Protocol::NvmeTcp, id, event.map(|it| (!it.is_routine()).then(|| it.to_string())))
        } else {
            let (id, event) = self.iscsi.poll_event()?;
            (Protocol::Iscsi, id, event.map(|it| (!it.is_routine()).then(|| it.to_string())))
        };
        let key = self.connections[protocol as usize][id.index];
        Some((key.expect("events name live connections"), event))
    }

    /// Passes the hosts' requests through the gate, until one needs something from outside.
    pub fn poll_errand(&mut self) -> Option<Errand> {
        loop {
            let uses_gate = self.forwarder.as_ref().is_none_or(|it| it.uses_gate());
            match self.gate.poll_work() {
                Some(Work::Store { token, op }) => match self.route.filter(|_| uses_gate) {
                    Some(route) => return Some(Errand::Store { route, token, op }),
                    None => self.complete(token, Err(BlockError::Unavailable.into())),
                },
                Some(Work::Relay { token, .. }) if !uses_gate => {
                    self.complete(token, Err(Error::PathLost))
                }
                Some(Work::Relay { token, vdisk, request }) => {
                    return Some(Errand::Relay { token, vdisk, request });
                }
                Some(Work::Save(_)) if !uses_gate => self.handle_saved(Err(Error::PathLost)),
                Some(Work::Save(table)) => return Some(Errand::Save(table)),
                Some(Work::Notice { to, notice }) => {
                    self.forwarder.iter_mut().for_each(|it| it.handle_notice(&to, notice));
                    self.tell_notice(&to, notice);
                }
                Some(Work::Answer { tag, result }) => {
                    self.take_answer(tag, result.map(|()| Reply::DONE));
                }
                None => {
                    if let Some(action) = self.poll_forwarder() {
                        if let Some(errand) = self.act(action) {
                            return Some(errand);
                        }
                    } else if let Some((tag, request)) = self.nvme.poll_request() {
                        self.submit(FROM_NVME | tag, request);
                    } else if let Some((tag, request)) = self.iscsi.poll_request() {
                        self.submit(FROM_ISCSI | tag, request);
                    } else {
                        return self.relay_answers.pop();
                    }
                }
            }
        }
    }

    #[inline]
    fn submit(&mut self, tag: u64, request: Request) {
        match &mut self.forwarder {
            None => self.gate.submit(tag, request),
            Some(forwarder) => {
                if let Some(request) = forwarder.submit(tag, request) {
                    self.gate.submit(tag, request)
                }
            }
        }
    }

    pub fn tell_notice(&mut self, to: &Initiator, notice: Notice) {
        self.nvme.handle_notice(to, notice);
        self.iscsi.handle_notice(to, notice);
    }

    /// Takes the result of an [`Errand::Store`] or [`Errand::Relay`].
    pub fn complete(&mut self, token: u64, result: Result<&[Buf], Error>) {
        if let Some((tag, outcome)) = self.gate.handle_completion(token, result) {
            self.take_answer(tag, outcome);
        }
    }

    pub fn handle_saved(&mut self, result: Result<(), Error>) {
        self.awaited_save = None;
        self.gate.handle_saved(result);
    }

    /// Takes a request from another vDisk's gate.
    pub fn handle_relay(&mut self, from: ReturnAddress, request: Request) {
        if self.is_draining {
            return self.relay_answers.push(Errand::AnswerRelay(from, Err(Error::Unreachable)));
        }
        let tag = FROM_RELAY | self.relays.insert(from) as u64;
        match &mut self.forwarder {
            None => self.gate.submit(tag, request),
            Some(forwarder) => forwarder.submit_step(tag, request),
        }
    }

    /// Takes an answer from the gate.
    fn take_answer(&mut self, tag: u64, outcome: Outcome<'_>) {
        match &mut self.forwarder {
            None => self.answer(tag, outcome),
            Some(forwarder) => {
                if let Some(outcome) = forwarder.handle_answer(tag, outcome) {
                    self.answer(tag, outcome)
                }
            }
        }
    }

    pub fn answer(&mut self, tag: u64, outcome: Outcome<'_>) {
        let own_tag = u64::from(tag as u32);
        match tag - own_tag {
            FROM_NVME => self.nvme.handle_completion(own_tag, outcome),
            FROM_ISCSI => self.iscsi.handle_completion(own_tag, outcome),
            _ => {
                let bytes = |reply: Reply| to_vec(reply.pieces());
                let to = self.relays.remove(own_tag as usize);
                self.relay_answers.push(Errand::AnswerRelay(to, outcome.map(bytes)));
            }
        }
    }

    pub fn is_due(&self, now_ns: u64) -> bool {
        let deadlines = [self.nvme.next_deadline_ns(), self.iscsi.next_deadline_ns()];
        deadlines.into_iter().flatten().any(|due_ns| due_ns <= now_ns)
    }

    pub fn handle_timeout(&mut self, now_ns: u64) {
        self.nvme.handle_timeout(now_ns);
        self.iscsi.handle_timeout(now_ns);
    }

    pub fn set_size_bytes(&mut self, size_bytes: u64) {
        self.nvme.set_size_bytes(size_bytes);
        self.iscsi.set_size_bytes(size_bytes);
    }

    /// On this node alone.
    pub fn own_hosts(&self) -> Vec<AttachedHost> {
        let nvme = self.nvme.attached_hosts().into_iter().map(|host| AttachedHost {
            name: host.host_nqn,
            protocol: Protocol::NvmeTcp,
            address: host.address,
            connections: 1 + host.io_queues,
        });
        let iscsi = self.iscsi.attached_hosts().into_iter().map(|host| AttachedHost {
            name: host.initiator_name,
            protocol: Protocol::Iscsi,
            address: host.address,
            connections: 1,
        });
        nvme.chain(iscsi).collect()
    }

    /// Takes no more commands.
    pub fn drain(&mut self) {
        self.is_draining = true;
        self.forwarder.iter_mut().for_each(|forwarder| forwarder.stop());
        self.nvme.stop_taking_commands();
        self.iscsi.stop_taking_commands();
    }

    /// Its connections close once they have sent their last answers, and the store hears no more.
    pub fn close(&mut self, now_ns: u64) {
        (self.route, self.is_draining, self.is_closed) = (None, true, true);
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.close();
            self.leave();
        }
        self.nvme.close_all(now_ns);
        self.iscsi.close_all(now_ns);
    }

    pub fn has_outstanding_io(&self) -> bool {
        self.nvme.has_outstanding_io()
            || self.iscsi.has_outstanding_io()
            || !self.gate.is_idle()
            || self.forwarder.as_ref().is_some_and(|forwarder| forwarder.has_outstanding_io())
    }

    pub fn is_finished(&self) -> bool {
        self.is_closed
            && self.connections().next().is_none()
            && self.forwarder.as_ref().is_none_or(|it| it.connections().next().is_none())
            && !self.has_outstanding_io()
    }
}
