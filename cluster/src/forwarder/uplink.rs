//! The forwarder's end of a link.

use std::rc::Rc;

use block::{BlockOp, SendQueue};
use slab::Slab;
use vdisk::reservation::Table;
use vdisk::{Access, Host, Op, Request};

use super::action::Action;
use crate::wire::forwarded::{
    Channel, HEARTBEAT_NS, MAX_REQUESTS, NOTE, RemoteHost, SILENCE_NS, SILENT, TURNED_BACK,
    ToForwarder, ToOwner, read_outcome,
};
use crate::wire::{WireError, parse_json};

/// The data of unanswered requests. Stamps queue behind it, and must not go stale there.
const MAX_BYTES: usize = 32 << 20;

pub(super) enum Event {
    Action(Action),
    TurnedBack { tag: u64, request: Request },
    Table(Table),
}

struct Sent {
    serial: u64,
    tag: u64,
    request: Request,
}

pub(super) struct Uplink {
    node: u16,
    /// `None` while the requests of a broken link go stale.
    connection: Option<usize>,
    channel: Channel,
    /// By the number that the owner knows each by.
    hosts: Vec<Rc<Host>>,
    /// By request id.
    unanswered: Slab<Sent>,
    unanswered_bytes: usize,
    last_serial: u64,
    /// The owner's latest stamp, and when it came.
    stamp_ns: u64,
    heard_ns: u64,
    next_heartbeat_ns: u64,
    is_welcome: bool,
    is_retired: bool,
    has_had_farewell: bool,
}

impl Uplink {
    pub fn new(node: u16, connection: usize, now_ns: u64) -> Self {
        Self {
            node,
            connection: Some(connection),
            channel: Channel::default(),
            hosts: Vec::new(),
            unanswered: Slab::new(),
            unanswered_bytes: 0,
            last_serial: 0,
            stamp_ns: 0,
            heard_ns: now_ns,
            next_heartbeat_ns: now_ns,
            is_welcome: false,
            is_retired: false,
            has_had_farewell: false,
        }
    }

    pub fn connection(&self) -> Option<usize> {
        self.connection
    }

    #[inline]
    pub fn output(&mut self) -> Option<(usize, &mut SendQueue)> {
        Some((self.connection?, &mut self.channel.output))
    }

    /// Whether the owner takes requests by this link.
    pub fn is_open(&self) -> bool {
        self.is_welcome && !self.is_retired
    }

    pub fn has_room(&self) -> bool {
        self.unanswered.len() < MAX_REQUESTS && self.unanswered_bytes < MAX_BYTES
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn send(&mut self, tag: u64, request: Request, access: &Access) {
        let (host, id) =
            (self.introduce(&request.host, access), self.unanswered.vacant_key() as u32);
        self.channel.send_request(id, host, &request.op, self.stamp_ns);
        self.unanswered_bytes += data_bytes(&request.op);
        self.last_serial += 1;
        self.unanswered.insert(Sent { serial: self.last_serial, tag, request });
    }

    fn introduce(&mut self, host: &Rc<Host>, access: &Access) -> u16 {
        if let Some(number) = self.hosts.iter().position(|known| Rc::ptr_eq(known, host)) {
            return number as u16;
        }
        let unused = self.hosts.iter().position(|known| Rc::strong_count(known) == 1);
        let number = unused.unwrap_or(self.hosts.len());
        match self.hosts.get_mut(number) {
            Some(departed) => *departed = host.clone(),
            None => self.hosts.push(host.clone()),
        }
        self.tell(&ToOwner::Introduce {
            host: number as u16,
            initiator: host.initiator.clone(),
            name: host.pass.host_name.clone(),
            is_trusted: host.pass.is_trusted,
            is_proved: host.pass.credentials.is_some() && access.honours(&host.pass),
        });
        number as u16
    }

    pub fn tell_attached(&mut self, hosts: &[RemoteHost]) {
        self.tell(&ToOwner::Attached(hosts.to_vec()));
    }

    fn tell(&mut self, note: &ToOwner) {
        self.channel.send_note(note, self.stamp_ns);
    }

    /// Act on all the events before sending any more output, which says that this was done.
    pub fn receive(&mut self, input: &mut &[u8], now_ns: u64) -> Result<Option<Event>, WireError> {
        while let Some((header, payload)) = self.channel.next_frame(input)? {
            if !self.is_retired {
                (self.stamp_ns, self.heard_ns) = (header.stamp_ns.get(), now_ns);
            }
            if header.kind == TURNED_BACK {
                let Sent { tag, request, .. } = self.take_sent(header.id.get())?;
                return Ok(Some(Event::TurnedBack { tag, request }));
            }
            if header.kind != NOTE {
                let result = read_outcome(header, payload)?;
                let tag = self.take_sent(header.id.get())?.tag;
                return Ok(Some(Event::Action(Action::Answer { tag, result })));
            }
            if let Some(event) = self.handle_note(parse_json(payload.as_deref())?) {
                return Ok(Some(event));
            }
        }
        Ok(None)
    }

    fn take_sent(&mut self, id: u32) -> Result<Sent, WireError> {
        let sent = self.unanswered.try_remove(id as usize);
        let sent = sent.ok_or(WireError::UNASKED)?;
        self.unanswered_bytes -= data_bytes(&sent.request.op);
        Ok(sent)
    }

    fn handle_note(&mut self, note: ToForwarder) -> Option<Event> {
        match note {
            ToForwarder::Heartbeat { used_bytes } => {
                used_bytes.map(Action::UsedBytes).map(Event::Action)
            }
            ToForwarder::Table { serial, table } => {
                self.is_welcome = true;
                self.tell(&ToOwner::Seen { serial });
                Some(Event::Table(table))
            }
            ToForwarder::Notice { to, notice } => {
                Some(Event::Action(Action::Notice { to, notice }))
            }
            ToForwarder::Reset => Some(Event::Action(Action::Reset)),
            ToForwarder::Farewell => {
                (self.is_retired, self.has_had_farewell) = (true, true);
                None
            }
        }
    }

    pub fn tick(&mut self, now_ns: u64) {
        if now_ns >= self.next_heartbeat_ns {
            self.next_heartbeat_ns = now_ns + HEARTBEAT_NS;
            self.tell(&ToOwner::Heartbeat);
        }
    }

    /// A retired link sends no more requests. Answers are taken until those sent have gone stale.
    pub fn retire_unless_to(&mut self, wanted: Option<u16>) {
        self.is_retired |= wanted != Some(self.node);
    }

    pub fn close(&mut self, error: Option<WireError>) -> Option<Action> {
        self.is_retired = true;
        Some(Action::Close { connection: self.connection.take()?, node: self.node, error })
    }

    /// The error, if the owner has fallen silent while the link was in use.
    pub fn silence(&self, now_ns: u64) -> Option<WireError> {
        (!self.is_retired && self.has_expired(now_ns)).then_some(SILENT)
    }

    fn has_expired(&self, now_ns: u64) -> bool {
        now_ns >= self.heard_ns + SILENCE_NS
    }

    /// Whether nothing that was sent can change the vDisk behind a later request's back.
    pub fn is_over(&self, now_ns: u64) -> bool {
        let are_harmless = || self.unanswered.iter().all(|(_, sent)| sent.request.op.only_reads());
        self.has_had_farewell || self.has_expired(now_ns) || self.is_retired && are_harmless()
    }

    /// The unanswered requests in the order sent, each with whether it may be sent again.
    pub fn into_unanswered(mut self) -> impl DoubleEndedIterator<Item = (u64, Request, bool)> {
        let mut all: Vec<_> = self.unanswered.drain().collect();
        all.sort_by_key(|sent| sent.serial);
        let has_had_farewell = self.has_had_farewell;
        all.into_iter().map(move |Sent { tag, request, .. }| {
            let may_repeat = has_had_farewell || request.op.only_reads();
            (tag, request, may_repeat)
        })
    }
}

fn data_bytes(op: &Op) -> usize {
    match op {
        Op::Block(BlockOp::Read { len, .. }) => *len,
        Op::Block(BlockOp::Write { data, .. }) | Op::Compare { expected: data, .. } => data.len(),
        _ => 0,
    }
}
