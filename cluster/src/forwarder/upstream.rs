//! The way to the owner: at most one link, and when to dial for one.

use std::collections::VecDeque;
use std::rc::Rc;

use block::{BlockOp, SendQueue};
use slab::Slab;
use vdisk::reservation::Reservations;
use vdisk::{Access, Host, Op, Request};

use super::action::Action;
use crate::wire::forwarded::{
    Channel, HEARTBEAT_NS, MAX_REQUESTS, NOTE, RemoteHost, SILENCE_NS, SILENT, TURNED_BACK,
    ToForwarder, ToOwner, read_outcome,
};
use crate::wire::{WireError, parse_json};

/// The data of unanswered requests. Stamps queue behind it, and must not go stale there.
const MAX_BYTES: usize = 32 << 20;
const REDIAL_NS: u64 = 200_000_000;

#[derive(Default)]
pub(super) struct Upstream {
    link: Option<Uplink>,
    /// Those attached here, of whom each link tells the owner.
    hosts: Vec<RemoteHost>,
    dialing: Option<u16>,
    next_dial_ns: u64,
}

impl Upstream {
    pub fn link(&self) -> Option<&Uplink> {
        self.link.as_ref()
    }

    pub fn link_mut(&mut self) -> Option<&mut Uplink> {
        self.link.as_mut()
    }

    pub fn link_on(&mut self, connection: usize) -> Option<&mut Uplink> {
        self.link.as_mut().filter(|link| link.connection == Some(connection))
    }

    pub fn connection(&self) -> Option<usize> {
        self.link.as_ref()?.connection
    }

    #[inline]
    pub fn output(&mut self) -> Option<(usize, &mut SendQueue)> {
        self.link.as_mut().and_then(|link| Some((link.connection?, link.channel.output_mut())))
    }

    /// Whether the owner takes requests by the link.
    pub fn is_open(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.is_welcome && !link.is_retired)
    }

    pub fn has_hosts(&self) -> bool {
        !self.hosts.is_empty()
    }

    /// Returns whether they have changed.
    pub fn set_hosts(&mut self, hosts: Vec<RemoteHost>) -> bool {
        let has_changed = hosts != self.hosts;
        if has_changed {
            self.link.iter_mut().for_each(|link| link.tell(&ToOwner::Attached(hosts.clone())));
            self.hosts = hosts;
        }
        has_changed
    }

    /// The next dial waits for no earlier one.
    pub fn handle_new_owner(&mut self) {
        (self.dialing, self.next_dial_ns) = (None, 0);
    }

    pub fn dial(&mut self, wanted: Option<u16>, now_ns: u64) -> Option<Action> {
        let is_due = self.link.is_none() && self.dialing.is_none() && now_ns >= self.next_dial_ns;
        let node = wanted.filter(|_| is_due)?;
        (self.dialing, self.next_dial_ns) = (Some(node), now_ns + REDIAL_NS);
        Some(Action::Dial(node))
    }

    /// Closes a connection that is not needed.
    pub fn handle_dialed(
        &mut self,
        node: u16,
        connection: Option<usize>,
        wanted: Option<u16>,
        now_ns: u64,
    ) -> Option<Action> {
        self.dialing.take_if(|dialed| *dialed == node);
        let connection = connection?;
        if self.link.is_some() || wanted != Some(node) {
            return Some(Action::Close { connection, node, error: None });
        }
        let link =
            Uplink { node, connection: Some(connection), heard_ns: now_ns, ..Uplink::default() };
        self.link.insert(link).tell(&ToOwner::Attached(self.hosts.clone()));
        None
    }

    pub fn tick(&mut self, now_ns: u64) {
        if let Some(link) = self.link.as_mut().filter(|link| now_ns >= link.next_heartbeat_ns) {
            link.next_heartbeat_ns = now_ns + HEARTBEAT_NS;
            link.tell(&ToOwner::Heartbeat);
        }
    }

    /// Retires a link to any node but the `wanted` one, and gives up one that is over.
    pub fn take_ended(&mut self, wanted: Option<u16>, now_ns: u64) -> Option<Uplink> {
        self.link.take_if(|link| {
            link.is_retired |= wanted != Some(link.node);
            link.is_over(now_ns)
        })
    }
}

struct Sent {
    serial: u64,
    tag: u64,
    request: Request,
}

/// The forwarder's end of a link.
#[derive(Default)]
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
    /// It sends no more requests. Answers are taken until those sent have gone stale.
    is_retired: bool,
    has_had_farewell: bool,
}

impl Uplink {
    pub fn has_room(&self) -> bool {
        self.unanswered.len() < MAX_REQUESTS && self.unanswered_bytes < MAX_BYTES
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn send(&mut self, tag: u64, request: Request, export: &str, access: &Access) {
        let (host, id) =
            (self.introduce(&request.host, export, access), self.unanswered.vacant_key() as u32);
        self.channel.send_request(id, host, &request.op, self.stamp_ns);
        self.unanswered_bytes += data_bytes(&request.op);
        self.last_serial += 1;
        self.unanswered.insert(Sent { serial: self.last_serial, tag, request });
    }

    fn introduce(&mut self, host: &Rc<Host>, export: &str, access: &Access) -> u16 {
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
            export: (!export.is_empty()).then(|| export.into()),
        });
        number as u16
    }

    fn tell(&mut self, note: &ToOwner) {
        self.channel.send_note(note, self.stamp_ns);
    }

    /// Carry out the `actions` before sending any more output, which says that this was done.
    pub fn receive(
        &mut self,
        mut input: &[u8],
        table: &Reservations,
        actions: &mut VecDeque<Action>,
        mut turn_back: impl FnMut(u64, Request),
        now_ns: u64,
    ) -> Result<(), WireError> {
        while let Some((header, payload)) = self.channel.next_frame(&mut input)? {
            let id = header.id.get();
            if !self.is_retired {
                (self.stamp_ns, self.heard_ns) = (header.stamp_ns.get(), now_ns);
            }
            match header.kind {
                NOTE => actions.extend(self.handle_note(parse_json(payload.as_deref())?, table)),
                TURNED_BACK => self.take_sent(id).map(|sent| turn_back(sent.tag, sent.request))?,
                _ => {
                    let result = read_outcome(header, payload)?;
                    actions.push_back(Action::Answer { tag: self.take_sent(id)?.tag, result });
                }
            }
        }
        Ok(())
    }

    fn handle_note(&mut self, note: ToForwarder, reservations: &Reservations) -> Option<Action> {
        match note {
            ToForwarder::Heartbeat { used_bytes } => return used_bytes.map(Action::UsedBytes),
            ToForwarder::Notice { to, notice } => return Some(Action::Notice { to, notice }),
            ToForwarder::Reset => return Some(Action::Reset),
            ToForwarder::Table { serial, table } => {
                self.is_welcome = true;
                self.tell(&ToOwner::Seen { serial });
                reservations.set(table);
            }
            ToForwarder::Farewell => (self.is_retired, self.has_had_farewell) = (true, true),
        }
        None
    }

    fn take_sent(&mut self, id: u32) -> Result<Sent, WireError> {
        let sent = self.unanswered.try_remove(id as usize).ok_or(WireError::UNASKED)?;
        self.unanswered_bytes -= data_bytes(&sent.request.op);
        Ok(sent)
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
    fn is_over(&self, now_ns: u64) -> bool {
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
