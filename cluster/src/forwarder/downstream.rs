//! The links from other nodes to the owner.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::rc::Rc;

use block::SendQueue;
use slab::Slab;
use vdisk::reservation::{Notice, Table};
use vdisk::{Access, Host, Initiator, Outcome, Pass, Request};

use super::action::Action;
use super::recent_writes::RecentWrites;
use crate::wire::forwarded::{
    Channel, FRESH_NS, HEARTBEAT_NS, MAX_REQUESTS, NOTE, RemoteHost, SILENCE_NS, SILENT,
    ToForwarder, ToOwner, read_op,
};
use crate::wire::{WireError, parse_json};

#[derive(Default, getset::Setters)]
pub(super) struct Downstream {
    links: Slab<Downlink>,
    recent_writes: RecentWrites,
    table_serial: u64,
    #[getset(set = "pub")]
    used_bytes: Option<u64>,
}

impl Downstream {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
    }

    fn each(&mut self) -> impl Iterator<Item = &mut Downlink> {
        self.links.iter_mut().map(|(_, link)| link)
    }

    pub fn hosts(&self) -> impl Iterator<Item = &RemoteHost> {
        self.links.iter().flat_map(|(_, link)| &link.attached)
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.links.iter().filter_map(|(_, link)| link.connection)
    }

    pub fn outputs(&mut self) -> impl Iterator<Item = (usize, &mut SendQueue)> {
        self.each().filter_map(|link| Some((link.connection?, link.channel.output_mut())))
    }

    pub fn key_of(&self, connection: usize) -> Option<usize> {
        Some(self.links.iter().find(|(_, link)| link.connection == Some(connection))?.0)
    }

    pub fn adopt(&mut self, node: u16, connection: usize, now_ns: u64) {
        for earlier in self.each().filter(|earlier| earlier.node == node) {
            earlier.dismiss();
            earlier.attached.clear();
        }
        let (connection, heard_ns) = (Some(connection), now_ns);
        self.links.insert(Downlink { node, connection, now_ns, heard_ns, ..Downlink::default() });
    }

    /// The next request that may run, with its id. Writes that may have been overtaken go back.
    pub fn receive(
        &mut self,
        key: usize,
        input: &mut &[u8],
        export: &str,
        access: &Access,
        now_ns: u64,
    ) -> Result<Option<(u32, Request)>, WireError> {
        let link = &mut self.links[key];
        link.now_ns = now_ns;
        while let Some((header, payload)) = link.channel.next_frame(input)? {
            let (id, stamp_ns) = (header.id.get(), header.stamp_ns.get());
            if link.stage != Stage::Ended {
                link.heard_ns = now_ns;
            }
            if header.kind == NOTE {
                link.handle_note(parse_json(payload.as_deref())?, export, access)?;
            } else if link.stage == Stage::Parked || link.unanswered == MAX_REQUESTS {
                return Err(WireError::Malformed("a request came out of turn"));
            } else if now_ns.checked_sub(stamp_ns).is_none_or(|age_ns| age_ns >= FRESH_NS) {
                link.dismiss();
            } else if link.stage == Stage::Open {
                let host = link.hosts.get(usize::from(header.host.get())).cloned();
                let host = host.ok_or(WireError::Malformed("a request names no known host"))?;
                let request = Request { host, op: read_op(header, payload)? };
                if !self.recent_writes.may_have_overtaken(&request, link.node, stamp_ns) {
                    link.unanswered += 1;
                    return Ok(Some((id, request)));
                }
                link.channel.send_turned_back(id, now_ns);
            }
        }
        Ok(None)
    }

    /// Notes a request that came `from` a link, or from a host of `own` node. Returns whether it writes.
    pub fn record(
        &mut self,
        request: &Request,
        from: Option<usize>,
        own: u16,
        now_ns: u64,
    ) -> bool {
        self.recent_writes.record(request, from.map_or(own, |key| self.links[key].node), now_ns)
    }

    pub fn answer(&mut self, key: usize, id: u32, outcome: Outcome<'_>) {
        let link = &mut self.links[key];
        link.unanswered -= 1;
        if link.stage != Stage::Ended {
            link.channel.send_outcome(id, outcome, link.now_ns);
            link.end_if_drained();
        }
    }

    /// A host that gets a notice reads the table, so the one that it is about goes first.
    pub fn tell_notice(&mut self, to: &Initiator, notice: Notice, table: &Table) {
        for link in self.each() {
            if link.told.1 != *table {
                link.tell_table(link.told.0, table);
            }
            link.tell_news(ToForwarder::Notice { to: to.clone(), notice });
        }
    }

    /// Tells every link but the one that the reset came `from`.
    pub fn tell_reset(&mut self, from: Option<usize>) {
        let others = self.links.iter_mut().filter(|(key, _)| Some(*key) != from);
        others.for_each(|(_, link)| link.tell_news(ToForwarder::Reset));
    }

    /// Returns the table's serial.
    pub fn tell_table(&mut self, table: &Table) -> u64 {
        self.table_serial += 1;
        self.links.iter_mut().for_each(|(_, link)| link.tell_table(self.table_serial, table));
        self.table_serial
    }

    pub fn have_all_seen(&self, serial: u64) -> bool {
        !self.links.iter().any(|(_, link)| link.is_listened_to() && link.seen_serial < serial)
    }

    /// Starts taking requests from the links that wait for that.
    pub fn welcome(&mut self, table: &Table) {
        for (_, link) in self.links.iter_mut().filter(|(_, link)| link.stage == Stage::Parked) {
            link.stage = Stage::Open;
            link.tell_table(self.table_serial, table);
        }
    }

    pub fn dismiss_open(&mut self) {
        self.each().filter(|link| link.stage == Stage::Open).for_each(Downlink::dismiss);
    }

    pub fn dismiss_all(&mut self) {
        self.each().for_each(Downlink::dismiss);
    }

    /// The nodes whose links were open at the last call, and are not.
    pub fn take_departed(&mut self) -> Vec<u16> {
        let departure = |link: &mut Downlink| {
            let is_open = link.stage == Stage::Open;
            (std::mem::replace(&mut link.was_open, is_open) && !is_open).then_some(link.node)
        };
        self.each().filter_map(departure).collect()
    }

    pub fn close(&mut self, key: usize, error: Option<WireError>) -> Option<Action> {
        self.links[key].close(error)
    }

    /// Forgets the closed links whose requests have all ended.
    pub fn prune(&mut self) {
        self.links.retain(|_, link| link.connection.is_some() || link.unanswered > 0);
    }

    pub fn tick(&mut self, actions: &mut VecDeque<Action>, now_ns: u64) {
        actions
            .extend(self.links.iter_mut().filter_map(|(_, it)| it.tick(self.used_bytes, now_ns)));
        self.recent_writes.expire(now_ns);
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    /// Until the vDisk is open here.
    #[default]
    Parked,
    Open,
    /// It runs no more requests, and says so once the earlier ones have been answered.
    Dismissed,
    Ended,
}

/// The owner's end of one link.
#[derive(Default)]
struct Downlink {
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
    fn is_listened_to(&self) -> bool {
        matches!(self.stage, Stage::Open | Stage::Dismissed)
    }

    fn handle_note(
        &mut self,
        note: ToOwner,
        export: &str,
        access: &Access,
    ) -> Result<(), WireError> {
        match note {
            ToOwner::Heartbeat => {}
            ToOwner::Attached(hosts) => self.attached = hosts,
            ToOwner::Seen { serial } => self.seen_serial = serial,
            ToOwner::Introduce { export: Some(other), .. } if other != export => {
                return Err(WireError::OtherName);
            }
            ToOwner::Introduce { host: number, initiator, name, is_trusted, is_proved, .. } => {
                let proved = access.admit(&name, is_trusted).filter(|_| is_proved);
                let pass =
                    proved.unwrap_or(Pass { host_name: name, is_trusted, credentials: None });
                let (number, host) = (usize::from(number), Rc::new(Host { initiator, pass }));
                match number.cmp(&self.hosts.len()) {
                    Ordering::Less => self.hosts[number] = host,
                    Ordering::Equal => self.hosts.push(host),
                    Ordering::Greater => {
                        return Err(WireError::Malformed("a host came out of turn"));
                    }
                }
            }
        }
        Ok(())
    }

    fn tell_table(&mut self, serial: u64, table: &Table) {
        self.told = (serial, table.clone());
        self.tell_news(ToForwarder::Table { serial, table: table.clone() });
    }

    fn tell_news(&mut self, note: ToForwarder) {
        if self.is_listened_to() {
            self.channel.send_note(&note, self.now_ns);
        }
    }

    /// Closes the link if it is silent.
    fn tick(&mut self, used_bytes: Option<u64>, now_ns: u64) -> Option<Action> {
        self.now_ns = now_ns;
        if now_ns >= self.next_heartbeat_ns && self.stage != Stage::Ended {
            self.next_heartbeat_ns = now_ns + HEARTBEAT_NS;
            self.channel.send_note(&ToForwarder::Heartbeat { used_bytes }, self.now_ns);
        }
        if now_ns < self.heard_ns + SILENCE_NS { None } else { self.close(Some(SILENT)) }
    }

    fn dismiss(&mut self) {
        if self.stage != Stage::Ended {
            self.stage = Stage::Dismissed;
            self.end_if_drained();
        }
    }

    fn end_if_drained(&mut self) {
        if self.stage == Stage::Dismissed && self.unanswered == 0 {
            self.channel.send_note(&ToForwarder::Farewell, self.now_ns);
            self.stage = Stage::Ended;
        }
    }

    fn close(&mut self, error: Option<WireError>) -> Option<Action> {
        (self.stage, self.channel, self.attached) = (Stage::Ended, Channel::default(), Vec::new());
        Some(Action::Close { connection: self.connection.take()?, node: self.node, error })
    }
}
