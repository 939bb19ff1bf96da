//! The forwarder's end of a link.

use std::rc::Rc;

use block::{BlockOp, SendQueue};
use slab::Slab;

use super::frame::{Header, Reader};
use super::message::{self, NOTE, TURNED_BACK, ToForwarder, ToOwner};
use super::{Answer, HEARTBEAT_NS, LinkError, MAX_REQUESTS, SILENCE_NS, Visitor};
use crate::reservation::{Notice, Table};
use crate::{Access, Error, Host, Initiator, Op, Request};

/// The data of unanswered requests. Stamps queue behind it, and must not go stale there.
const MAX_BYTES: usize = 32 << 20;

pub(crate) enum News {
    Answer { tag: u64, result: Result<Answer, Error> },
    TurnedBack { tag: u64, request: Request },
    Table(Table),
    Notice { to: Initiator, notice: Notice },
    Reset,
    UsedBytes(u64),
}

struct Sent {
    serial: u64,
    tag: u64,
    request: Request,
}

pub(crate) struct Uplink {
    pub output: SendQueue,
    reader: Reader,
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
    pub fn new(now_ns: u64) -> Self {
        Self {
            output: SendQueue::default(),
            reader: Reader::new(),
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
        let header = Header { host, id, stamp_ns: self.stamp_ns, ..Header::default() };
        message::write_op(&request.op, header, &mut self.output);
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

    pub fn tell_attached(&mut self, visitors: &[Visitor]) {
        self.tell(&ToOwner::Attached(visitors.to_vec()));
    }

    fn tell(&mut self, note: &ToOwner) {
        message::write_note(note, self.stamp_ns, &mut self.output);
    }

    /// Act on all the news before sending any more output, which says that this was done.
    pub fn receive(&mut self, input: &mut &[u8], now_ns: u64) -> Result<Option<News>, LinkError> {
        while let Some((header, payload)) = self.reader.next(input)? {
            if !self.is_retired {
                (self.stamp_ns, self.heard_ns) = (header.stamp_ns, now_ns);
            }
            if header.kind == TURNED_BACK {
                let Sent { tag, request, .. } = self.take_sent(header.id)?;
                return Ok(Some(News::TurnedBack { tag, request }));
            }
            if header.kind != NOTE {
                let result = message::read_outcome(header, payload)?;
                return Ok(Some(News::Answer { tag: self.take_sent(header.id)?.tag, result }));
            }
            if let Some(news) = self.handle_note(message::from_json(payload)?) {
                return Ok(Some(news));
            }
        }
        Ok(None)
    }

    fn take_sent(&mut self, id: u32) -> Result<Sent, LinkError> {
        let sent = self.unanswered.try_remove(id as usize);
        let sent = sent.ok_or(LinkError::Malformed("an answer to no request"))?;
        self.unanswered_bytes -= data_bytes(&sent.request.op);
        Ok(sent)
    }

    fn handle_note(&mut self, note: ToForwarder) -> Option<News> {
        match note {
            ToForwarder::Heartbeat { used_bytes } => used_bytes.map(News::UsedBytes),
            ToForwarder::Table { serial, table } => {
                self.is_welcome = true;
                self.tell(&ToOwner::Seen { serial });
                Some(News::Table(table))
            }
            ToForwarder::Notice { to, notice } => Some(News::Notice { to, notice }),
            ToForwarder::Reset => Some(News::Reset),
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

    /// Sends no more requests. Answers are still taken, until those sent have gone stale.
    pub fn retire(&mut self) {
        self.is_retired = true;
    }

    pub fn has_gone_silent(&self, now_ns: u64) -> bool {
        !self.is_retired && self.has_expired(now_ns)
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
