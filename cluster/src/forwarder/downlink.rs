//! The owner's end of a link.

use std::rc::Rc;

use block::SendQueue;
use vdisk::reservation::{Notice, Table};
use vdisk::{Access, Host, Initiator, Outcome, Pass, Request};

use super::action::Action;
use crate::wire::forwarded::{
    Channel, FRESH_NS, HEARTBEAT_NS, MAX_REQUESTS, NOTE, RemoteHost, SILENCE_NS, SILENT,
    ToForwarder, ToOwner, read_op,
};
use crate::wire::{WireError, parse_json};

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
pub(super) struct Forwarded {
    pub id: u32,
    pub stamp_ns: u64,
    pub request: Request,
}

pub(super) struct Downlink {
    node: u16,
    /// `None` while the requests of a broken link finish.
    connection: Option<usize>,
    channel: Channel,
    stage: Stage,
    /// Whether it was open at the last look.
    was_open: bool,
    attached: Vec<RemoteHost>,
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
    pub fn new(node: u16, connection: usize, now_ns: u64) -> Self {
        Self {
            node,
            connection: Some(connection),
            channel: Channel::default(),
            stage: Stage::Parked,
            was_open: false,
            attached: Vec::new(),
            hosts: Vec::new(),
            unanswered: 0,
            told: Default::default(),
            seen_serial: 0,
            now_ns,
            heard_ns: now_ns,
            next_heartbeat_ns: now_ns,
        }
    }

    pub fn node(&self) -> u16 {
        self.node
    }

    pub fn connection(&self) -> Option<usize> {
        self.connection
    }

    #[inline]
    pub fn output(&mut self) -> Option<(usize, &mut SendQueue)> {
        Some((self.connection?, &mut self.channel.output))
    }

    pub fn attached(&self) -> &[RemoteHost] {
        &self.attached
    }

    /// Whether it was open at the last call, and is not.
    pub fn take_departure(&mut self) -> bool {
        std::mem::replace(&mut self.was_open, self.stage == Stage::Open) && !self.is_open()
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
        if self.stage == Stage::Parked {
            self.stage = Stage::Open;
            self.tell_table(serial, table);
        }
    }

    pub fn receive(
        &mut self,
        input: &mut &[u8],
        access: &Access,
        now_ns: u64,
    ) -> Result<Option<Forwarded>, WireError> {
        self.now_ns = now_ns;
        while let Some((header, payload)) = self.channel.next_frame(input)? {
            let (id, stamp_ns) = (header.id.get(), header.stamp_ns.get());
            if self.stage != Stage::Ended {
                self.heard_ns = now_ns;
            }
            if header.kind == NOTE {
                self.handle_note(parse_json(payload.as_deref())?, access)?;
            } else if self.stage == Stage::Parked || self.unanswered == MAX_REQUESTS {
                return Err(WireError::Malformed("a request came out of turn"));
            } else if now_ns.checked_sub(stamp_ns).is_none_or(|age_ns| age_ns >= FRESH_NS) {
                self.dismiss();
            } else if self.stage == Stage::Open {
                let host = self.hosts.get(usize::from(header.host.get())).cloned();
                let host = host.ok_or(WireError::Malformed("a request names no known host"))?;
                let op = read_op(header, payload)?;
                self.unanswered += 1;
                return Ok(Some(Forwarded { id, stamp_ns, request: Request { host, op } }));
            }
        }
        Ok(None)
    }

    fn handle_note(&mut self, note: ToOwner, access: &Access) -> Result<(), WireError> {
        match note {
            ToOwner::Heartbeat => {}
            ToOwner::Attached(hosts) => self.attached = hosts,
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
                        .ok_or(WireError::Malformed("a host came out of turn"))? = host;
                }
            }
        }
        Ok(())
    }

    pub fn answer(&mut self, id: u32, outcome: Outcome<'_>) {
        self.unanswered -= 1;
        if self.stage != Stage::Ended {
            self.channel.send_outcome(id, outcome, self.now_ns);
            self.end_if_drained();
        }
    }

    /// For the request that has just been received.
    pub fn turn_back(&mut self, id: u32) {
        self.unanswered -= 1;
        self.channel.send_turned_back(id, self.now_ns);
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
        self.channel.send_note(&note, self.now_ns);
    }

    /// Whether the forwarder may still be going by an earlier table.
    pub fn is_behind(&self, serial: u64) -> bool {
        self.is_listened_to() && self.seen_serial < serial
    }

    /// Closes the link if it is silent.
    pub fn tick(&mut self, used_bytes: Option<u64>, now_ns: u64) -> Option<Action> {
        self.now_ns = now_ns;
        if now_ns >= self.next_heartbeat_ns && self.stage != Stage::Ended {
            self.next_heartbeat_ns = now_ns + HEARTBEAT_NS;
            self.tell(ToForwarder::Heartbeat { used_bytes });
        }
        if now_ns < self.heard_ns + SILENCE_NS { None } else { self.close(Some(SILENT)) }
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

    /// Its node has made a later link.
    pub fn supersede(&mut self) {
        self.dismiss();
        self.attached.clear();
    }

    pub fn close(&mut self, error: Option<WireError>) -> Option<Action> {
        (self.stage, self.channel, self.attached) = (Stage::Ended, Channel::default(), Vec::new());
        Some(Action::Close { connection: self.connection.take()?, node: self.node, error })
    }
}
