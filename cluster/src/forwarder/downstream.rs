//! The links from other nodes to the owner.

use std::collections::VecDeque;

use block::SendQueue;
use slab::Slab;
use vdisk::reservation::{Notice, Table};
use vdisk::{Access, Initiator, Outcome, Request};

use super::action::Action;
use super::downlink::{Downlink, Forwarded};
use super::recent_writes::RecentWrites;
use crate::wire::WireError;
use crate::wire::forwarded::RemoteHost;

#[derive(Default)]
pub(super) struct Downstream {
    links: Slab<Downlink>,
    recent_writes: RecentWrites,
    table_serial: u64,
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
        self.links.iter().flat_map(|(_, link)| link.attached())
    }

    pub fn connections(&self) -> impl Iterator<Item = usize> {
        self.links.iter().filter_map(|(_, link)| link.connection())
    }

    pub fn outputs(&mut self) -> impl Iterator<Item = (usize, &mut SendQueue)> {
        self.each().filter_map(Downlink::output)
    }

    pub fn key_of(&self, connection: usize) -> Option<usize> {
        Some(self.links.iter().find(|(_, link)| link.connection() == Some(connection))?.0)
    }

    pub fn set_used_bytes(&mut self, used_bytes: Option<u64>) {
        self.used_bytes = used_bytes;
    }

    pub fn adopt(&mut self, node: u16, connection: usize, now_ns: u64) {
        self.each().filter(|earlier| earlier.node() == node).for_each(Downlink::supersede);
        self.links.insert(Downlink::new(node, connection, now_ns));
    }

    /// The next request that may run, with its id. Writes that may have been overtaken go back.
    pub fn receive(
        &mut self,
        key: usize,
        input: &mut &[u8],
        access: &Access,
        now_ns: u64,
    ) -> Result<Option<(u32, Request)>, WireError> {
        let link = &mut self.links[key];
        while let Some(Forwarded { id, stamp_ns, request }) = link.receive(input, access, now_ns)? {
            if !self.recent_writes.may_have_overtaken(&request, link.node(), stamp_ns) {
                return Ok(Some((id, request)));
            }
            link.turn_back(id);
        }
        Ok(None)
    }

    pub fn node_of(&self, key: usize) -> u16 {
        self.links[key].node()
    }

    /// Notes a request that came through `node`, and returns whether it writes.
    pub fn record_write(&mut self, request: &Request, node: u16, now_ns: u64) -> bool {
        self.recent_writes.record(request, node, now_ns)
    }

    pub fn answer(&mut self, key: usize, id: u32, outcome: Outcome<'_>) {
        self.links[key].answer(id, outcome);
    }

    pub fn tell_notice(&mut self, to: &Initiator, notice: Notice, table: &Table) {
        self.each().for_each(|link| link.tell_notice(to, notice, table));
    }

    /// Tells every link but the one that the reset came `from`.
    pub fn tell_reset(&mut self, from: Option<usize>) {
        let others = self.links.iter_mut().filter(|(key, _)| Some(*key) != from);
        others.for_each(|(_, link)| link.tell_reset());
    }

    /// Returns the table's serial.
    pub fn tell_table(&mut self, table: &Table) -> u64 {
        self.table_serial += 1;
        self.links.iter_mut().for_each(|(_, link)| link.tell_table(self.table_serial, table));
        self.table_serial
    }

    pub fn have_all_seen(&self, serial: u64) -> bool {
        !self.links.iter().any(|(_, link)| link.is_behind(serial))
    }

    /// Starts taking requests from the links that wait for that.
    pub fn welcome(&mut self, table: &Table) {
        self.links.iter_mut().for_each(|(_, link)| link.welcome(self.table_serial, table));
    }

    pub fn dismiss_open(&mut self) {
        self.each().filter(|link| link.is_open()).for_each(Downlink::dismiss);
    }

    pub fn dismiss_all(&mut self) {
        self.each().for_each(Downlink::dismiss);
    }

    /// The nodes whose links were open at the last call, and are not.
    pub fn take_departed(&mut self) -> Vec<u16> {
        self.each().filter_map(|link| link.take_departure().then(|| link.node())).collect()
    }

    pub fn close(&mut self, key: usize, error: Option<WireError>) -> Option<Action> {
        self.links[key].close(error)
    }

    /// Forgets the closed links whose requests have all ended.
    pub fn prune(&mut self) {
        self.links.retain(|_, link| link.connection().is_some() || !link.is_idle());
    }

    pub fn tick(&mut self, actions: &mut VecDeque<Action>, now_ns: u64) {
        actions
            .extend(self.links.iter_mut().filter_map(|(_, it)| it.tick(self.used_bytes, now_ns)));
        self.recent_writes.expire(now_ns);
    }
}
