//! The way to the disks in a cluster, where other nodes have some of them and use this one's.

use std::io;
use std::sync::Arc;

use cluster::{Finished, LinkId, LocalNode, Peers};
use store::Store;
use tracing::{debug, warn};

use super::clock::Clock;
use super::commands::{Event, Events};
use super::disks::Disks;
use super::io::{Io, Service, Socket, SocketEvent};
use super::link::Change;
use super::socket_table::{Kind, Table};

pub struct ClusterDisks<I: Io> {
    peers: Peers,
    links: Table<I, LinkId>,
    events: Events,
    clock: Clock,
}

impl<I: Io> ClusterDisks<I> {
    pub fn new(node: Arc<LocalNode>, events: Events, clock: Clock) -> Self {
        Self { peers: Peers::new(node), links: Table::new(Kind::Disks), events, clock }
    }

    pub fn next_deadline_ns(&self) -> u64 {
        self.peers.next_deadline_ns()
    }

    pub fn peers_mut(&mut self) -> &mut Peers {
        &mut self.peers
    }

    pub fn before_store(&mut self, store: &mut Store) {
        self.peers.before_store(store);
    }

    /// Takes the store's requests, and those of other nodes.
    pub fn after_store(&mut self, io: &mut I, store: &mut Store, disks: &mut Disks<I>) {
        self.peers.after_store(store, self.clock.now_ns());
        while let Some(request) = self.peers.poll_local_request() {
            if let Err(failed) = disks.submit(io, request) {
                self.handle_finished(io, store, disks, failed);
            }
        }
        while let Some(tender) = store.poll_tender() {
            io.call_for_bids(tender);
        }
        while let Some((vdisk, epoch)) = self.peers.poll_fenced() {
            self.events.announce(Event::Fenced { vdisk, epoch });
        }
        while let Some(closed) = self.peers.poll_closed() {
            self.links.retain(|_, (_, id)| *id != closed);
        }
        while let Some(node) = self.peers.poll_dial() {
            io.dial(node, Service::Disks);
        }
        for (_, (link, id)) in self.links.iter_mut() {
            link.send(io, |queue| self.peers.take_output(*id, queue));
        }
    }

    /// Takes a request that has ended on one of this node's disks.
    pub fn handle_finished(&mut self, io: &I, store: &mut Store, disks: &Disks<I>, it: Finished) {
        self.peers.handle_local_completion(store, it, |disk| disks.whole_load(io, disk));
    }

    pub fn handle_dialed(&mut self, io: &mut I, node: u16, socket: io::Result<Socket<I::Stream>>) {
        let now_ns = self.clock.now_ns();
        match socket {
            Ok(it) => _ = self.links.open(io, it, self.peers.handle_connected(node, now_ns)),
            Err(error) => {
                debug!(node, %error, "cannot connect to a node");
                self.peers.handle_dial_failed(node, now_ns);
            }
        }
    }

    pub fn handle_accepted(&mut self, io: &mut I, node: u16, socket: Socket<I::Stream>) {
        self.links.open(io, socket, self.peers.handle_accepted(node, self.clock.now_ns()));
    }

    pub fn handle_socket(&mut self, io: &mut I, store: &mut Store, token: u64, event: SocketEvent) {
        let Some((key, change)) = self.links.handle_socket(token, event) else { return };
        let ((link, id), now_ns) = (&mut self.links[key], self.clock.now_ns());
        match change {
            Change::Sent => return,
            Change::Received => match self.peers.handle_input(store, *id, link.unread(), now_ns) {
                Ok(()) => return link.consume_all_and_receive(io),
                Err(error) => warn!("closing the connection with {}: {error}", link.peer()),
            },
            Change::Closed => {}
        }
        self.peers.handle_closed(store, self.links.remove(key).1, now_ns);
    }
}
