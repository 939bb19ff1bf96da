//! In a cluster: the sockets between this shard and other nodes' disks and shards.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::TcpStream;
use std::sync::Arc;

use cluster::auction::Pace;
use cluster::records::NodeNumber;
use cluster::{LinkId, LocalRequest, Node, Peers};
use io_engine::{Completion, Engine};
use placement_core::DiskId;
use store::{Store, Tender};
use tracing::{debug, warn};

use super::disks::{Disks, Finished, Request};
use super::link::{Link, Socket};
use super::messages::{Command, Commons};
use super::{Event, Shards};
use crate::system::spawn;

/// Set in the token of each socket here, and in no other.
const TOKEN_MARK: u64 = 1 << 63;

/// Returns an authenticated connection to a node's disks, for the shard of this index. It may block.
pub type DialPeer = dyn Fn(NodeNumber, usize) -> io::Result<TcpStream> + Send + Sync;

/// Takes the tender of the shard of this index, without blocking. [`Shards::award`] answers it.
pub type CallForBids = dyn Fn(usize, Tender) + Send + Sync;

#[derive(Clone)]
pub struct PeersConfig {
    pub node: Arc<Node>,
    pub dial: Arc<DialPeer>,
    pub call_for_bids: Arc<CallForBids>,
}

impl Shards {
    /// Answers a shard's tender.
    pub fn award(&self, shard: usize, token: u64, winners: Vec<DiskId>) {
        self.commons.mailboxes[shard].send(Command::Award { token, winners });
    }

    pub fn pace(&self, disk: DiskId) -> Pace {
        self.devices().get(&disk).map(|disk| disk.pace()).unwrap_or_default()
    }

    /// Takes the far end of what another node's [`DialPeer`] returned.
    pub fn adopt_peer(&self, stream: TcpStream, node: NodeNumber, shard: usize) {
        let mailboxes = &self.commons.mailboxes;
        mailboxes[(shard + usize::from(node)) % mailboxes.len()]
            .send(Command::AdoptPeer { node, stream });
    }
}

/// What the peers' work touches of the rest of the shard.
pub struct Parts<'a> {
    pub engine: &'a mut Engine,
    pub store: &'a mut Store,
    pub disks: &'a mut Disks,
    pub now_ns: u64,
}

pub struct PeerLinks {
    pub peers: Peers,
    shard: usize,
    commons: Arc<Commons>,
    dial: Arc<DialPeer>,
    call_for_bids: Arc<CallForBids>,
    links: BTreeMap<LinkId, Link>,
    ids: HashMap<u64, LinkId>,
    last_token: u64,
}

pub fn is_peers(completion: &Completion) -> bool {
    matches!(completion, Completion::Received { token, .. } | Completion::Sent { token, .. } if token & TOKEN_MARK != 0)
}

impl PeerLinks {
    pub fn new(
        PeersConfig { node, dial, call_for_bids }: PeersConfig,
        shard: usize,
        commons: Arc<Commons>,
    ) -> Self {
        let (links, ids) = Default::default();
        Self {
            peers: Peers::new(node),
            shard,
            commons,
            dial,
            call_for_bids,
            links,
            ids,
            last_token: TOKEN_MARK,
        }
    }

    pub fn handle_dialed(&mut self, parts: Parts, node: NodeNumber, result: io::Result<TcpStream>) {
        match result.and_then(|stream| Socket::new(stream, Arc::default())) {
            Ok(socket) => {
                let id = self.peers.handle_connected(node, parts.now_ns);
                self.open(parts.engine, id, socket);
            }
            Err(error) => {
                debug!(node, %error, "cannot connect to a node");
                self.peers.handle_dial_failed(node, parts.now_ns);
            }
        }
    }

    pub fn adopt(&mut self, parts: Parts, node: NodeNumber, stream: TcpStream) {
        if let Ok(socket) = Socket::new(stream, Arc::default()) {
            let id = self.peers.handle_accepted(node, parts.now_ns);
            self.open(parts.engine, id, socket);
        }
    }

    fn open(&mut self, engine: &mut Engine, id: LinkId, socket: Socket) {
        self.last_token += 1;
        let mut link = Link::new(socket, &[], self.last_token);
        link.receive(engine);
        self.ids.insert(link.token(), id);
        self.links.insert(id, link);
    }

    fn close(&mut self, id: LinkId) {
        self.links.remove(&id).inspect(|link| _ = self.ids.remove(&link.token()));
    }

    pub fn handle_socket(
        &mut self,
        Parts { engine, store, now_ns, .. }: Parts,
        completion: Completion,
    ) {
        let (Completion::Received { token, .. } | Completion::Sent { token, .. }) = completion
        else {
            return;
        };
        let Some(&id) = self.ids.get(&token) else { return };
        let link = self.links.get_mut(&id).expect("each token is a link's");
        match completion {
            Completion::Sent { queue, result: Ok(()), .. } => return link.handle_sent(queue),
            Completion::Received { buffer, result: Ok(bytes @ 1..), .. } => {
                link.handle_received(buffer, bytes);
                let taken = self.peers.handle_input(store, id, link.unread(), now_ns);
                link.consume(bytes);
                match taken {
                    Ok(()) => return link.receive(engine),
                    Err(error) => {
                        warn!("closing the connection with {}: {error}", link.socket.peer)
                    }
                }
            }
            _ => {}
        }
        self.close(id);
        self.peers.handle_closed(store, id, now_ns);
    }

    pub fn handle_finished(
        &mut self,
        parts: Parts,
        Finished { token, op, result, at_ns }: Finished,
    ) {
        let load = |disk| parts.disks.whole_load(disk);
        self.peers.handle_local_completion(parts.store, (token, op), result, load, at_ns);
    }

    /// Call after the store has run.
    pub fn run(&mut self, Parts { engine, store, disks, now_ns }: Parts) {
        self.peers.after_store(store, now_ns);
        while let Some(LocalRequest { disk, token, op, traffic, is_foreign, .. }) =
            self.peers.poll_local_request()
        {
            if let Err(failed) =
                disks.submit(engine, Request { disk, token, op, traffic, is_foreign }, now_ns)
            {
                self.handle_finished(Parts { engine, store, disks, now_ns }, failed);
            }
        }
        while let Some(tender) = store.poll_tender() {
            (self.call_for_bids)(self.shard, tender);
        }
        while let Some(id) = self.peers.poll_closed() {
            self.close(id);
        }
        while let Some(node) = self.peers.poll_dial() {
            let (dial, commons, shard) = (self.dial.clone(), self.commons.clone(), self.shard);
            let call = move || {
                commons.mailboxes[shard]
                    .send(Command::PeerDialed { node, result: dial(node, shard) })
            };
            if spawn("dial", call).is_err() {
                self.peers.handle_dial_failed(node, now_ns);
            }
        }
        while let Some((vdisk, epoch)) = self.peers.poll_fenced() {
            self.commons.announce(Event::Fenced { vdisk, epoch });
        }
        for (&id, link) in &mut self.links {
            link.send(engine, |queue| self.peers.take_output(id, queue));
        }
    }
}
