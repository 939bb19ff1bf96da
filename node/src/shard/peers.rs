//! In a cluster: the sockets between this shard and other nodes' disks and shards.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cluster::{LinkId, LocalRequest, Node, Peers};
use rustc_hash::FxHashMap;
use store::Store;
use tracing::{debug, warn};

use super::commands::{Event, Events};
use super::disk_route::{DiskRoute, TOKEN_MARK};
use super::disks::{Disks, Finished, Request};
use super::io::{Io, Service, Socket, SocketEvent};
use super::link::Link;

pub struct PeerLinks<I: Io> {
    peers: Peers,
    events: Events,
    links: BTreeMap<LinkId, Link<I>>,
    ids: FxHashMap<u64, LinkId>,
    last_token: u64,
}

impl<I: Io> PeerLinks<I> {
    pub fn new(node: Arc<Node>, events: Events) -> Self {
        let (links, ids) = Default::default();
        Self { peers: Peers::new(node), events, links, ids, last_token: TOKEN_MARK }
    }

    fn open(&mut self, io: &mut I, id: LinkId, socket: Socket<I::Stream>) {
        self.last_token += 1;
        let mut link = Link::new(socket, &[], self.last_token);
        link.receive(io);
        self.ids.insert(link.token(), id);
        self.links.insert(id, link);
    }

    fn close(&mut self, id: LinkId) {
        self.links.remove(&id).inspect(|link| _ = self.ids.remove(&link.token()));
    }
}

impl<I: Io> DiskRoute<I> for PeerLinks<I> {
    fn before_store(&mut self, store: &mut Store, now_ns: u64) {
        self.peers.before_store(store, now_ns);
    }

    fn after_store(&mut self, io: &mut I, store: &mut Store, disks: &mut Disks<I>, now_ns: u64) {
        self.peers.after_store(store, now_ns);
        while let Some(LocalRequest { disk, token, op, traffic, is_foreign, .. }) =
            self.peers.poll_local_request()
        {
            let request = Request { disk, token, op, traffic, is_foreign };
            if let Err(failed) = disks.submit(io, request, now_ns) {
                self.handle_finished(io, store, disks, failed);
            }
        }
        while let Some(tender) = store.poll_tender() {
            io.call_for_bids(tender);
        }
        while let Some(id) = self.peers.poll_closed() {
            self.close(id);
        }
        while let Some(node) = self.peers.poll_dial() {
            io.dial(node, Service::Disks);
        }
        while let Some((vdisk, epoch)) = self.peers.poll_fenced() {
            self.events.announce(Event::Fenced { vdisk, epoch });
        }
        for (&id, link) in &mut self.links {
            link.send(io, |queue| self.peers.take_output(id, queue));
        }
    }

    fn handle_finished(&mut self, io: &I, store: &mut Store, disks: &Disks<I>, finished: Finished) {
        let Finished { token, op, result, at_ns } = finished;
        let load = |disk| disks.whole_load(io, disk);
        self.peers.handle_local_completion(store, (token, op), result, load, at_ns);
    }

    fn next_deadline_ns(&self) -> u64 {
        self.peers.next_deadline_ns()
    }

    fn handle_dialed(
        &mut self,
        io: &mut I,
        node: u16,
        result: io::Result<Socket<I::Stream>>,
        now_ns: u64,
    ) {
        match result {
            Ok(socket) => {
                let id = self.peers.handle_connected(node, now_ns);
                self.open(io, id, socket);
            }
            Err(error) => {
                debug!(node, %error, "cannot connect to a node");
                self.peers.handle_dial_failed(node, now_ns);
            }
        }
    }

    fn handle_accepted(&mut self, io: &mut I, node: u16, socket: Socket<I::Stream>, now_ns: u64) {
        let id = self.peers.handle_accepted(node, now_ns);
        self.open(io, id, socket);
    }

    fn handle_socket(
        &mut self,
        io: &mut I,
        store: &mut Store,
        token: u64,
        event: SocketEvent,
        now_ns: u64,
    ) {
        let Some(&id) = self.ids.get(&token) else { return };
        let link = self.links.get_mut(&id).expect("each token is a link's");
        match event {
            SocketEvent::Sent(queue) => return link.handle_sent(queue),
            SocketEvent::Received(buffer, bytes) => {
                link.handle_received(buffer, bytes);
                let taken = self.peers.handle_input(store, id, link.unread(), now_ns);
                link.consume(bytes);
                match taken {
                    Ok(()) => return link.receive(io),
                    Err(error) => warn!("closing the connection with {}: {error}", link.peer()),
                }
            }
            SocketEvent::Closed => {}
        }
        self.close(id);
        self.peers.handle_closed(store, id, now_ns);
    }
}
