//! The route to the disks in a cluster, where other nodes have some of them and use this one's.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use cluster::{LinkId, LocalNode, LocalRequest, Peers, WireError};
use store::Store;
use tracing::debug;

use super::commands::{Event, Events};
use super::disk_route::DiskRoute;
use super::disks::{Disks, Finished, Request};
use super::io::{Io, Service};
use super::peer_sockets::{PeerEvent, PeerSockets};

pub struct ClusterDisks {
    peers: Peers,
    events: Events,
    /// By their keys among the shard's peer sockets.
    links: BTreeMap<usize, LinkId>,
}

impl ClusterDisks {
    pub fn new(node: Arc<LocalNode>, events: Events) -> Self {
        Self { peers: Peers::new(node), events, links: BTreeMap::new() }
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
            self.links
                .extract_if(.., |_, link| *link == id)
                .for_each(|(key, _)| sockets.close(key));
        }
        while let Some(node) = self.peers.poll_dial() {
            io.dial(node, Service::Disks);
        }
        for (&key, &id) in &self.links {
            sockets.send(io, key, |queue| self.peers.take_output(id, queue));
        }
    }

    fn handle_dialed(&mut self, node: u16, key: io::Result<usize>, now_ns: u64) {
        match key {
            Ok(key) => _ = self.links.insert(key, self.peers.handle_connected(node, now_ns)),
            Err(error) => {
                debug!(node, %error, "cannot connect to a node");
                self.peers.handle_dial_failed(node, now_ns);
            }
        }
    }

    fn handle_accepted(&mut self, node: u16, key: usize, now_ns: u64) {
        self.links.insert(key, self.peers.handle_accepted(node, now_ns));
    }

    fn handle_link(
        &mut self,
        store: &mut Store,
        key: usize,
        event: PeerEvent,
        now_ns: u64,
    ) -> Result<(), WireError> {
        let id = self.links[&key];
        match event {
            PeerEvent::Input(input) => self.peers.handle_input(store, id, input, now_ns)?,
            PeerEvent::Sent => {}
            PeerEvent::Closed => {
                self.links.remove(&key);
                self.peers.handle_closed(store, id, now_ns);
            }
        }
        Ok(())
    }
}
