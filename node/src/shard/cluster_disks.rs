//! The route to the disks in a cluster, where other nodes have some of them and use this one's.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cluster::{LinkId, LocalRequest, Node, Peers, WireError};
use store::Store;
use tracing::debug;

use super::commands::{Event, Events};
use super::disk_route::DiskRoute;
use super::disks::{Disks, Finished, Request};
use super::io::{Io, Service, Socket};
use super::peer_sockets::{Endpoint, PeerEvent, PeerSockets};

pub struct ClusterDisks {
    peers: Peers,
    events: Events,
    /// Each link's key among the shard's peer sockets.
    keys: BTreeMap<LinkId, usize>,
}

impl ClusterDisks {
    pub fn new(node: Arc<Node>, events: Events) -> Self {
        Self { peers: Peers::new(node), events, keys: BTreeMap::new() }
    }
}

impl<I: Io> DiskRoute<I> for ClusterDisks {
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
        while let Some((vdisk, epoch)) = self.peers.poll_fenced() {
            self.events.announce(Event::Fenced { vdisk, epoch });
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

    fn drive_links(&mut self, io: &mut I, sockets: &mut PeerSockets<I>) {
        while let Some(id) = self.peers.poll_closed() {
            self.keys.remove(&id).into_iter().for_each(|key| sockets.close(key));
        }
        while let Some(node) = self.peers.poll_dial() {
            io.dial(node, Service::Disks);
        }
        for (&id, &key) in &self.keys {
            sockets.send(io, key, |queue| self.peers.take_output(id, queue));
        }
    }

    fn handle_dialed(
        &mut self,
        io: &mut I,
        sockets: &mut PeerSockets<I>,
        node: u16,
        result: io::Result<Socket<I::Stream>>,
        now_ns: u64,
    ) {
        match result {
            Ok(socket) => {
                let id = self.peers.handle_connected(node, now_ns);
                self.keys.insert(id, sockets.open(io, socket, Endpoint::Disks(id)));
            }
            Err(error) => {
                debug!(node, %error, "cannot connect to a node");
                self.peers.handle_dial_failed(node, now_ns);
            }
        }
    }

    fn handle_accepted(
        &mut self,
        io: &mut I,
        sockets: &mut PeerSockets<I>,
        node: u16,
        socket: Socket<I::Stream>,
        now_ns: u64,
    ) {
        let id = self.peers.handle_accepted(node, now_ns);
        self.keys.insert(id, sockets.open(io, socket, Endpoint::Disks(id)));
    }

    fn handle_link(
        &mut self,
        store: &mut Store,
        id: LinkId,
        event: PeerEvent,
        now_ns: u64,
    ) -> Result<(), WireError> {
        match event {
            PeerEvent::Input(input) => self.peers.handle_input(store, id, input, now_ns)?,
            PeerEvent::Sent => {}
            PeerEvent::Closed => {
                self.keys.remove(&id);
                self.peers.handle_closed(store, id, now_ns);
            }
        }
        Ok(())
    }
}
