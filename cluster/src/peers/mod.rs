//! One shard's dealings with the cluster's disks, its own node's among them. It does no I/O.

mod confirming;
mod guest;
mod outbound;
mod primaries;
mod routing;
mod serving;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use block::SendQueue;
pub(crate) use confirming::confirmations_needed;
use placement_core::DiskId;
use rustc_hash::FxHashMap;
pub use serving::LocalRequest;
use slab::Slab;
use store::time::{MILLISECOND, SECOND};
use store::{Disk, Store};

use crate::kv::Revision;
use crate::node::Roster;
use crate::records::NodeNumber;
use crate::slot_allocator::SlotTables;
use crate::wire::Channel;
use crate::{Node, WireError};

const TEND_NS: u64 = 100 * MILLISECOND;
/// A caller pings several times a second, so this one has gone without a word.
const INBOUND_SILENCE_NS: u64 = 10 * SECOND;

/// A connection. `To` is used again for the next one to that node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    To(NodeNumber),
    From(u64),
}

/// Stands between a [`Store`] in a shared pool and the disks, and serves other nodes' stores.
///
/// Each turn of the caller's loop hands in what has happened, calls [`before_store`](Self::before_store),
/// runs the store, calls [`after_store`](Self::after_store), and carries out what the `poll_` calls
/// and [`take_output`](Self::take_output) give. Only this takes the store's disk requests.
pub struct Peers {
    node: Arc<Node>,
    now_ns: u64,
    tend_at_ns: u64,
    /// Copies of what the node's threads share, and the versions that they are of.
    disks: FxHashMap<DiskId, Arc<Disk>>,
    slot_tables: SlotTables,
    roster: Roster,
    revision: Revision,
    pool_version: u64,
    roster_version: u64,
    fence_version: u64,
    epochs_version: Option<u64>,
    /// By `VolumeKey::index`.
    primaries: BTreeMap<usize, primaries::Primary>,
    outbound: BTreeMap<NodeNumber, outbound::Outbound>,
    inbound: BTreeMap<u64, serving::Inbound>,
    accepted: u64,
    own_guest: guest::Guest,
    jobs: Slab<serving::Job>,
    round: u64,
    confirmed_round: u64,
    has_served_a_host: bool,
    local_requests: VecDeque<LocalRequest>,
    dials: VecDeque<NodeNumber>,
    closed: VecDeque<LinkId>,
    fenced: VecDeque<(u64, u64)>,
}

impl Peers {
    pub fn new(node: Arc<Node>) -> Self {
        Self {
            node,
            now_ns: 0,
            tend_at_ns: 0,
            disks: FxHashMap::default(),
            slot_tables: SlotTables::new(),
            roster: Roster::default(),
            revision: 0,
            pool_version: 0,
            roster_version: 0,
            fence_version: 0,
            epochs_version: None,
            primaries: BTreeMap::new(),
            outbound: BTreeMap::new(),
            inbound: BTreeMap::new(),
            accepted: 0,
            own_guest: guest::Guest::default(),
            jobs: Slab::new(),
            round: 0,
            confirmed_round: 0,
            has_served_a_host: false,
            local_requests: VecDeque::new(),
            dials: VecDeque::new(),
            closed: VecDeque::new(),
            fenced: VecDeque::new(),
        }
    }

    /// Takes a connection from another node's shard, once the reconciler has followed etcd.
    pub fn handle_accepted(&mut self, node: NodeNumber, now_ns: u64) -> LinkId {
        self.accepted += 1;
        self.inbound.insert(self.accepted, serving::Inbound::new(node, now_ns));
        LinkId::From(self.accepted)
    }

    /// The connection has ended, or the caller has closed it.
    pub fn handle_closed(&mut self, store: &mut Store, link: LinkId, now_ns: u64) {
        self.now_ns = now_ns;
        match link {
            LinkId::To(node) => self.close_outbound(store, node),
            LinkId::From(key) => _ = self.inbound.remove(&key),
        }
    }

    /// A connection that has been given up. Close it, and hand in nothing more from it.
    pub fn poll_closed(&mut self) -> Option<LinkId> {
        self.closed.pop_front()
    }

    fn channel(&mut self, link: LinkId) -> Option<(&mut Channel, &mut u64)> {
        match link {
            LinkId::To(node) => self.link_to(node).map(|it| (&mut it.channel, &mut it.heard_ns)),
            LinkId::From(key) => {
                self.inbound.get_mut(&key).map(|it| (&mut it.channel, &mut it.heard_ns))
            }
        }
    }

    /// After an error, close the connection.
    pub fn handle_input(
        &mut self,
        store: &mut Store,
        link: LinkId,
        mut input: &[u8],
        now_ns: u64,
    ) -> Result<(), WireError> {
        self.catch_up(store, now_ns);
        while let Some((channel, heard_ns)) = self.channel(link) {
            *heard_ns = now_ns;
            let Some(message) = channel.decoder.next_message(&mut input)? else { break };
            match link {
                LinkId::To(node) => self.take_reply(store, node, message)?,
                LinkId::From(key) => self.serve(key, message)?,
            }
        }
        Ok(())
    }

    /// Exchanges an empty queue for what is to be sent.
    pub fn take_output(&mut self, link: LinkId, empty: &mut SendQueue) {
        if let Some((channel, _)) = self.channel(link).filter(|it| !it.0.output.is_empty()) {
            std::mem::swap(&mut channel.output, empty);
        }
    }

    /// The revision is read first, since the reconciler publishes it last.
    fn catch_up(&mut self, store: &mut Store, now_ns: u64) {
        (self.now_ns, self.revision) = (now_ns, self.node.slot_allocator.revision());
        let has_moved = |seen: &mut u64, version: u64| std::mem::replace(seen, version) != version;
        if has_moved(&mut self.roster_version, self.node.roster_version()) {
            self.roster = self.node.roster();
            for &node in self.roster.fenced_at.keys() {
                self.outbound.entry(node).or_insert_with(outbound::Outbound::to_be_dialled);
            }
            self.tend_at_ns = 0;
        }
        if has_moved(&mut self.pool_version, self.node.pool.version()) {
            self.disks = self.node.pool.disks().into_iter().map(|disk| (disk.id(), disk)).collect();
            self.slot_tables = self.node.slot_allocator.slot_tables();
        }
        if has_moved(&mut self.fence_version, self.node.slot_allocator.fence_version()) {
            self.suspend_the_fenced(store);
        }
    }

    /// Call once the hosts' requests have been submitted. It lets confirmed reads be answered.
    pub fn before_store(&mut self, store: &mut Store, now_ns: u64) {
        self.round = store.poll_round().unwrap_or(self.round);
        self.catch_up(store, now_ns);
        self.confirm_reads(store);
    }

    /// Takes the store's requests. Those that fail at once make the store due again.
    pub fn after_store(&mut self, store: &mut Store, now_ns: u64) {
        self.before_store(store, now_ns);
        let unsettled = self.attach_primaries(store);
        self.route_slot_requests(store, unsettled);
        self.route_disk_requests(store);
        if now_ns >= self.tend_at_ns {
            self.tend_at_ns = now_ns + TEND_NS;
            self.tend_outbound(store);
            let is_silent =
                |_: &u64, it: &mut serving::Inbound| now_ns > it.heard_ns + INBOUND_SILENCE_NS;
            self.closed
                .extend(self.inbound.extract_if(.., is_silent).map(|(key, _)| LinkId::From(key)));
        }
        self.ask_witnesses();
        if std::mem::take(&mut self.has_served_a_host) {
            self.node.pool.note_host_activity();
        }
    }

    /// When a turn is due even if nothing happens.
    pub fn next_deadline_ns(&self) -> u64 {
        self.tend_at_ns
    }
}
