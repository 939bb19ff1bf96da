//! One shard's dealings with the cluster's disks, its own node's among them. It does no I/O.
//!
//! | Module | Owns |
//! |---|---|
//! | `client` | The connections to other nodes' disks, and the requests on them |
//! | `server` | The connections from other nodes, and the requests on this node's disks |
//! | `sessions` | The vDisks that one connection has attached, and what each may do |
//! | `attachments` | Which nodes each of the store's vDisks is attached to |
//! | `parents` | What clones and their ancestors on other nodes say to each other |
//! | `witnesses` | The rounds of questions by which reads are confirmed |

mod attachments;
mod client;
mod parents;
mod server;
mod sessions;
#[cfg(test)]
mod tests;
mod witnesses;

use std::collections::VecDeque;
use std::sync::Arc;

use block::{BlockError, Buf, BufMut, DiskError, SendQueue};
use catalog::Source;
use placement_core::{DiskId, OutsideLoad};
use store::time::MILLISECOND;
use store::{DiskRequest, ParentRead, SlotRequest, Store, VolumeEpoch, VolumeKey};

use self::attachments::{Attachments, Unsettled};
use self::client::Client;
pub use self::parents::{Caller, ParentNews};
use self::server::Server;
pub use self::server::{Finished, LocalRequest};
use self::witnesses::Witnesses;
use crate::kv::Revision;
use crate::node::{LocalNode, Roster};
use crate::records::NodeNumber;
use crate::slot_allocator::FencingToken;
use crate::wire::WireError;
use crate::wire::disk::{Io, Message};
use crate::wire::notes::{Answer, Order};

const TICK_NS: u64 = 100 * MILLISECOND;

/// A connection. `To` is used again for the next one to that node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum LinkId {
    To(NodeNumber),
    From(u64),
}

/// The versions of what the node's threads share, as of this shard's copies.
#[derive(Default)]
struct Versions {
    pool: u64,
    roster: u64,
    fence: u64,
}

/// Stands between a [`Store`] in a shared pool and the disks, and serves other nodes' stores.
///
/// Each turn of the caller's loop hands in what has happened, calls [`before_store`](Self::before_store),
/// runs the store, calls [`after_store`](Self::after_store), and carries out what the `poll_` calls
/// and [`take_output`](Self::take_output) give. Only this takes the store's disk requests.
pub struct Peers {
    node: Arc<LocalNode>,
    roster: Roster,
    revision: Revision,
    seen: Versions,
    client: Client,
    server: Server,
    attachments: Attachments,
    witnesses: Witnesses,
    tick_at_ns: u64,
    closed: VecDeque<LinkId>,
    fenced: VecDeque<(u64, u64)>,
    parent_news: VecDeque<ParentNews>,
}

impl Peers {
    pub fn new(node: Arc<LocalNode>) -> Self {
        Self {
            roster: Roster::default(),
            revision: 0,
            seen: Versions::default(),
            client: Client::new(node.clone()),
            server: Server::new(node.clone()),
            attachments: Attachments::default(),
            witnesses: Witnesses::default(),
            tick_at_ns: 0,
            closed: VecDeque::new(),
            fenced: VecDeque::new(),
            parent_news: VecDeque::new(),
            node,
        }
    }

    /// A node to connect to. Answer with `handle_connected` or `handle_dial_failed`.
    pub fn poll_dial(&mut self) -> Option<NodeNumber> {
        self.client.poll_dial()
    }

    pub fn handle_dial_failed(&mut self, node: NodeNumber, now_ns: u64) {
        self.client.handle_dial_failed(node, now_ns);
    }

    pub fn handle_connected(&mut self, node: NodeNumber, now_ns: u64) -> LinkId {
        self.client.handle_connected(node, now_ns);
        self.witnesses.handle_connected(node);
        self.attachments.handle_connected();
        self.tick_at_ns = 0;
        LinkId::To(node)
    }

    /// Takes a connection from another node's shard, once the reconciler has followed etcd.
    pub fn handle_accepted(&mut self, node: NodeNumber, now_ns: u64) -> LinkId {
        LinkId::From(self.server.accept(node, now_ns))
    }

    /// The connection has ended, or the caller has closed it.
    pub fn handle_closed(&mut self, store: &mut Store, link: LinkId, now_ns: u64) {
        match link {
            LinkId::To(node) => {
                self.attachments.handle_closed(node);
                self.witnesses.handle_closed(node);
                self.client.close(store, node, now_ns);
                self.parent_news.push_back(ParentNews::Lost(node));
            }
            LinkId::From(key) => self.server.close(key),
        }
    }

    /// A connection that has been given up. Close it, and hand in nothing more from it.
    pub fn poll_closed(&mut self) -> Option<LinkId> {
        self.closed.pop_front()
    }

    /// After an error, close the connection.
    pub fn handle_input(
        &mut self,
        store: &mut Store,
        link: LinkId,
        mut input: &[u8],
        now_ns: u64,
    ) -> Result<(), WireError> {
        self.catch_up(store);
        let node = match link {
            LinkId::To(node) => node,
            LinkId::From(key) => {
                return self.server.receive(
                    key,
                    input,
                    &self.roster,
                    &mut self.parent_news,
                    now_ns,
                );
            }
        };
        while let Some(message) = self.client.receive(store, node, &mut input, now_ns)? {
            match message {
                Message::Confirmed { round, fenced_at } => {
                    self.witnesses.hear(node, round, fenced_at).ok_or(WireError::UNASKED)?
                }
                Message::Answer(Answer::Fenced { vdisk, epoch }) => self.fence(store, vdisk, epoch),
                Message::ParentAnswer { token, result } => {
                    let result = result.map(|data| Vec::from_iter(data.map(BufMut::freeze)));
                    self.parent_news.push_back(ParentNews::Answered(token, result))
                }
                _ => return Err(WireError::Malformed("a request came where a reply was due")),
            }
        }
        Ok(())
    }

    /// Exchanges an empty queue for what is to be sent.
    pub fn take_output(&mut self, link: LinkId, empty: &mut SendQueue) {
        let output = match link {
            LinkId::To(node) => self.client.output(node),
            LinkId::From(key) => self.server.output(key),
        };
        if let Some(output) = output.filter(|output| !output.is_empty()) {
            std::mem::swap(output, empty);
        }
    }

    #[inline]
    pub fn poll_local_request(&mut self) -> Option<LocalRequest> {
        self.server.poll_request()
    }

    /// Answers a [`LocalRequest`]. `load` is asked only for another node's, and gives every request
    /// that this process still has on the disk.
    pub fn handle_local_completion(
        &mut self,
        store: &mut Store,
        finished: Finished,
        load: impl FnOnce(DiskId) -> OutsideLoad,
    ) {
        if let Some(own) = self.server.complete(finished, load) {
            store.handle_disk_completion(own.token, own.op, own.result, own.at_ns);
        }
    }

    /// A vDisk that another node owns by now, with the epoch under which it is open here. It has
    /// been suspended, and is to be abandoned.
    pub fn poll_fenced(&mut self) -> Option<(u64, u64)> {
        self.fenced.pop_front()
    }

    /// Returns false if the node cannot be asked now.
    pub fn ask_parent(
        &mut self,
        node: NodeNumber,
        token: u64,
        of: Source,
        read: &ParentRead,
    ) -> bool {
        self.client.send_parent_read(node, token, of, read)
    }

    pub fn answer_parent_read(&mut self, to: Caller, result: Result<Vec<Buf>, BlockError>) {
        self.server.answer_parent_read(to, result);
    }

    pub fn poll_parent_news(&mut self) -> Option<ParentNews> {
        self.parent_news.pop_front()
    }

    /// Call once the hosts' requests have been submitted. It lets confirmed reads be answered.
    pub fn before_store(&mut self, store: &mut Store) {
        if let Some(round) = store.poll_round() {
            self.witnesses.begin_round(round);
        }
        // This suspends every vDisk that was lost by `self.revision`, before any read is confirmed.
        self.catch_up(store);
        if let Some(round) = self.witnesses.confirm(&self.roster, self.revision) {
            store.handle_confirmed(round);
        }
    }

    /// Takes the store's requests. Those that fail at once make the store due again.
    pub fn after_store(&mut self, store: &mut Store, now_ns: u64) {
        self.before_store(store);
        let unsettled = self.attach_vdisks(store, now_ns);
        self.route_slot_requests(store, unsettled, now_ns);
        self.route_disk_requests(store, now_ns);
        if now_ns >= self.tick_at_ns {
            self.tick_at_ns = now_ns + TICK_NS;
            self.node.slot_allocator().tick(now_ns);
            for node in self.client.tick(&self.roster, now_ns) {
                self.handle_closed(store, LinkId::To(node), now_ns);
                self.closed.push_back(LinkId::To(node));
            }
            self.closed.extend(self.server.close_silent(now_ns).map(LinkId::From));
        }
        self.witnesses.ask(&self.roster, |node, round| self.client.send_confirm(node, round));
        self.server.publish_host_activity();
    }

    /// When a turn is due even if nothing happens.
    pub fn next_deadline_ns(&self) -> u64 {
        self.tick_at_ns
    }

    /// The revision is read first, since the reconciler publishes it last.
    fn catch_up(&mut self, store: &mut Store) {
        self.revision = self.node.slot_allocator().revision();
        let has_moved = |seen: &mut u64, version: u64| std::mem::replace(seen, version) != version;
        if has_moved(&mut self.seen.roster, self.node.roster_version()) {
            self.roster = self.node.roster();
            self.client.follow_roster(&self.roster);
            self.tick_at_ns = 0;
        }
        if has_moved(&mut self.seen.pool, self.node.pool().version()) {
            self.client.follow_pool();
            self.server.follow_pool();
        }
        if has_moved(&mut self.seen.fence, self.node.slot_allocator().fence_version()) {
            self.suspend_fenced(store);
        }
    }

    fn suspend_fenced(&mut self, store: &mut Store) {
        for VolumeEpoch { id: vdisk, epoch, .. } in store.volume_epochs().collect::<Vec<_>>() {
            let token = FencingToken { vdisk, epoch, serial: 0, known_at: 0 };
            if self.node.slot_allocator().is_fenced(token) {
                self.fence(store, vdisk, epoch);
            }
        }
    }

    fn fence(&mut self, store: &mut Store, vdisk: u64, epoch: u64) {
        let open = store.volume_epochs().find(|it| (it.id, it.epoch) == (vdisk, epoch));
        if let Some(VolumeEpoch { volume, .. }) = open {
            store.suspend_volume(volume);
            self.fenced.push_back((vdisk, epoch));
        }
    }

    fn attach_vdisks(&mut self, store: &mut Store, now_ns: u64) -> Unsettled {
        if !self.attachments.take_change(store) {
            return Unsettled::new();
        }
        // Their tokens vouch for a revision at which this node had seen no reason to suspend them.
        self.suspend_fenced(store);
        let nodes: Vec<_> = self.client.connected().chain([self.node.number()]).collect();
        let (orders, unsettled) =
            self.attachments.follow(store, &nodes, self.revision, || self.node.next_serial());
        orders.into_iter().for_each(|(node, order)| self.order(store, node, order, now_ns));
        unsettled
    }

    /// A claim stands for every `Free` before it, and would undo any `Grant` before it.
    fn route_slot_requests(&mut self, store: &mut Store, unsettled: Unsettled, now_ns: u64) {
        let mut grants = Vec::new();
        while let Some(request) = store.poll_slot_request() {
            match request {
                SlotRequest::Grant { volume, disk, size, token } => {
                    grants.push((volume, disk, size, token))
                }
                SlotRequest::Free { volume, disk, slot } => {
                    if let Some((vdisk, node)) = self.settled_route(volume, disk) {
                        self.order(store, node, Order::Free { vdisk, disk, slot }, now_ns);
                    }
                }
                SlotRequest::DropUnsure { volume } => {
                    for (node, order) in self.attachments.drop_unsure(volume) {
                        self.order(store, node, order, now_ns);
                    }
                }
            }
        }
        for (volume, nodes) in unsettled {
            let node_of = |disk| self.client.node_of(disk);
            for (node, order) in self.attachments.settle(store, volume, &nodes, node_of) {
                self.order(store, node, order, now_ns);
            }
        }
        for (volume, disk, size, token) in grants {
            match self.settled_route(volume, disk) {
                Some((vdisk, node)) => {
                    self.order(store, node, Order::Grant { vdisk, disk, size, token }, now_ns)
                }
                None => store.handle_grant(token, None),
            }
        }
    }

    /// The volume's vDisk and the disk's node, if that has been told what the vDisk holds.
    fn settled_route(&self, volume: VolumeKey, disk: DiskId) -> Option<(u64, NodeNumber)> {
        let node = self.client.node_of(disk)?;
        Some((self.attachments.settled_vdisk(volume, node)?, node))
    }

    fn order(&mut self, store: &mut Store, node: NodeNumber, order: Order, now_ns: u64) {
        if order.frees_slots() {
            self.tick_at_ns = 0;
        }
        if node != self.node.number() {
            return self.client.send_order(node, order, now_ns);
        }
        match self.server.handle_own_order(order) {
            Some(Answer::Granted { token, slot, .. }) => store.handle_grant(token, slot),
            Some(Answer::Fenced { vdisk, epoch }) => self.fence(store, vdisk, epoch),
            _ => {}
        }
    }

    fn route_disk_requests(&mut self, store: &mut Store, now_ns: u64) {
        while let Some(DiskRequest { disk, token, op, traffic, volume, size, .. }) =
            store.poll_disk_request()
        {
            let vdisk = volume.and_then(|volume| self.attachments.vdisk(volume));
            let io = Io { token, vdisk, disk, traffic, size };
            let node = self.client.node_of(disk).filter(|_| vdisk.is_some() == volume.is_some());
            let taken = match node {
                Some(node) if node == self.node.number() => self.server.submit_own(io, op),
                Some(node) => self.client.send_io(node, io, op),
                None => Err(op),
            };
            if let Err(op) = taken {
                store.handle_disk_completion(token, op, Err(DiskError::Unreachable), now_ns);
            }
        }
    }
}
