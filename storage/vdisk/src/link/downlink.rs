//! The owner's end of a link.

use std::rc::Rc;

use block::SendQueue;

use super::frame::{Header, Reader};
use super::message::{self, NOTE, TURNED_BACK, ToForwarder, ToOwner};
use super::{FRESH_NS, HEARTBEAT_NS, LinkError, MAX_REQUESTS, SILENCE_NS, Visitor};
use crate::reservation::{Notice, Table};
use crate::{Access, Host, Initiator, Outcome, Pass, Request};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Until the vDisk is open here.
    Parked,
    Open,
    /// It runs no more requests, and says so once the earlier ones have been answered.
    Dismissed,
    Ended,
}

/// A request that must be either answered or turned back.
pub(crate) struct Forwarded {
    pub id: u32,
    pub stamp_ns: u64,
    pub request: Request,
}

pub(crate) struct Downlink {
    pub output: SendQueue,
    pub visitors: Vec<Visitor>,
    reader: Reader,
    stage: Stage,
    hosts: Vec<Rc<Host>>,
    unanswered: usize,
    /// The last table sent, with its serial.
    told: (u64, Table),
    seen_serial: u64,
    now_ns: u64,
    heard_ns: u64,
    next_heartbeat_ns: u64,
}

impl Downlink {
    pub fn new(now_ns: u64) -> Self {
        Self {
            output: SendQueue::default(),
            visitors: Vec::new(),
            reader: Reader::new(),
            stage: Stage::Parked,
            hosts: Vec::new(),
            unanswered: 0,
            told: Default::default(),
            seen_serial: 0,
            now_ns,
            heard_ns: now_ns,
            next_heartbeat_ns: now_ns,
        }
    }

    pub fn is_parked(&self) -> bool {
        self.stage == Stage::Parked
    }

    pub fn is_open(&self) -> bool {
        self.stage == Stage::Open
    }

    pub fn is_idle(&self) -> bool {
        self.unanswered == 0
    }

    fn is_listened_to(&self) -> bool {
        matches!(self.stage, Stage::Open | Stage::Dismissed)
    }

    pub fn welcome(&mut self, serial: u64, table: &Table) {
        self.stage = Stage::Open;
        self.tell_table(serial, table);
    }

    pub fn receive(
        &mut self,
        input: &mut &[u8],
        access: &Access,
        now_ns: u64,
    ) -> Result<Option<Forwarded>, LinkError> {
        self.now_ns = now_ns;
        while let Some((header, payload)) = self.reader.next(input)? {
            if self.stage != Stage::Ended {
                self.heard_ns = now_ns;
            }
            if header.kind == NOTE {
                self.handle_note(message::from_json(payload)?, access)?;
            } else if self.stage == Stage::Parked || self.unanswered == MAX_REQUESTS {
                return Err(LinkError::Malformed("a request out of turn"));
            } else if now_ns.checked_sub(header.stamp_ns).is_none_or(|age_ns| age_ns >= FRESH_NS) {
                self.dismiss();
            } else if self.stage == Stage::Open {
                let host = self.hosts.get(usize::from(header.host)).cloned();
                let host = host.ok_or(LinkError::Malformed("a request from an unknown host"))?;
                let op = message::read_op(header, payload)?;
                self.unanswered += 1;
                let Header { id, stamp_ns, .. } = header;
                return Ok(Some(Forwarded { id, stamp_ns, request: Request { host, op } }));
            }
        }
        Ok(None)
    }

    fn handle_note(&mut self, note: ToOwner, access: &Access) -> Result<(), LinkError> {
        match note {
            ToOwner::Heartbeat => {}
            ToOwner::Attached(visitors) => self.visitors = visitors,
            ToOwner::Seen { serial } => self.seen_serial = serial,
            ToOwner::Introduce { host: number, initiator, name, is_trusted, is_proved } => {
                let proved = access.admit(&name, is_trusted).filter(|_| is_proved);
                let pass =
                    proved.unwrap_or(Pass { host_name: name, is_trusted, credentials: None });
                let (number, host) = (usize::from(number), Rc::new(Host { initiator, pass }));
                if number == self.hosts.len() {
                    self.hosts.push(host);
                } else {
                    *self
                        .hosts
                        .get_mut(number)
                        .ok_or(LinkError::Malformed("a host out of turn"))? = host;
                }
            }
        }
        Ok(())
    }

    pub fn answer(&mut self, id: u32, outcome: Outcome<'_>) {
        self.unanswered -= 1;
        if self.stage != Stage::Ended {
            let header = Header { id, stamp_ns: self.now_ns, ..Header::default() };
            message::write_outcome(outcome, header, &mut self.output);
            self.end_if_drained();
        }
    }

    /// For the request that has just been received.
    pub fn turn_back(&mut self, id: u32) {
        self.unanswered -= 1;
        Header { kind: TURNED_BACK, id, stamp_ns: self.now_ns, ..Header::default() }
            .write(&[], &mut self.output);
    }

    pub fn tell_table(&mut self, serial: u64, table: &Table) {
        self.told = (serial, table.clone());
        self.tell_news(ToForwarder::Table { serial, table: table.clone() });
    }

    /// A host that gets a notice reads the table, so the one that it is about goes first.
    pub fn tell_notice(&mut self, to: &Initiator, notice: Notice, table: &Table) {
        if self.told.1 != *table {
            self.tell_table(self.told.0, table);
        }
        self.tell_news(ToForwarder::Notice { to: to.clone(), notice });
    }

    pub fn tell_reset(&mut self) {
        self.tell_news(ToForwarder::Reset);
    }

    fn tell_news(&mut self, note: ToForwarder) {
        if self.is_listened_to() {
            self.tell(note);
        }
    }

    fn tell(&mut self, note: ToForwarder) {
        message::write_note(&note, self.now_ns, &mut self.output);
    }

    /// Whether the forwarder may still be going by an earlier table.
    pub fn is_behind(&self, serial: u64) -> bool {
        self.is_listened_to() && self.seen_serial < serial
    }

    pub fn tick(&mut self, used_bytes: Option<u64>, now_ns: u64) -> Result<(), LinkError> {
        self.now_ns = now_ns;
        if now_ns >= self.next_heartbeat_ns && self.stage != Stage::Ended {
            self.next_heartbeat_ns = now_ns + HEARTBEAT_NS;
            self.tell(ToForwarder::Heartbeat { used_bytes });
        }
        if now_ns < self.heard_ns + SILENCE_NS { Ok(()) } else { Err(LinkError::Silent) }
    }

    pub fn dismiss(&mut self) {
        if self.stage != Stage::Ended {
            self.stage = Stage::Dismissed;
            self.end_if_drained();
        }
    }

    fn end_if_drained(&mut self) {
        if self.stage == Stage::Dismissed && self.is_idle() {
            self.tell(ToForwarder::Farewell);
            self.stage = Stage::Ended;
        }
    }

    /// The connection is gone.
    pub fn cut_off(&mut self) {
        (self.stage, self.output, self.visitors) = (Stage::Ended, SendQueue::default(), Vec::new());
    }
}
