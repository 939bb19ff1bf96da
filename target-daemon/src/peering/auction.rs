//! The thread that carries bids over UDP. Every node bids, whatever its own policy.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use api::bail;
use cluster::LocalNode;
use cluster::auction::{Auctioneer, Datagram, Pace};
use cluster::handshake::Identity;
use crossbeam_channel::{Receiver, Sender, unbounded};
use node::shard::Message;
use placement_core::DiskId;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt};
use shards::Shards;
use store::Tender;

use super::Connector;

/// A disk that has lost every bid is no longer timed, so what is known of it has to fade.
const PACE_HALF_LIFE: Duration = Duration::from_secs(1);
/// A flood of datagrams must not keep this node's own negotiations from timing out.
const MAX_DATAGRAMS_PER_TURN: usize = 256;

/// A tender, after its shard's number.
type Submission = (usize, Tender);

/// Where the shards leave their tenders.
pub struct Auction {
    tenders: (Sender<Submission>, Receiver<Submission>),
    bell: OwnedFd,
    /// On the address and port number of `--peer`.
    socket: UdpSocket,
    group: Option<(SocketAddrV4, UdpSocket)>,
    awarded: AtomicU64,
    failed: AtomicU64,
}

impl Auction {
    pub fn bind(peer: SocketAddr, group: Option<SocketAddrV4>) -> Result<Self> {
        let socket = UdpSocket::bind(peer)
            .with_context(|| format!("cannot take bids on UDP {peer} (see --peer)"))?;
        socket.set_nonblocking(true)?;
        let join = |group| {
            join(peer, group).with_context(|| format!("cannot join the multicast group {group}"))
        };
        let group = group.zip(group.map(join).transpose()?);
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { tenders: unbounded(), bell, socket, group, awarded: 0.into(), failed: 0.into() })
    }

    /// How many negotiations have found disks, and how many have failed.
    pub fn counts(&self) -> [u64; 2] {
        [self.awarded.load(Relaxed), self.failed.load(Relaxed)]
    }

    /// Never blocks. The shard is answered with [`Message::Award`].
    pub fn submit(&self, shard: usize, tender: Tender) {
        self.tenders.0.send((shard, tender)).expect("this holds the other end");
        // It fails only when the bell is ringing already.
        let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
    }

    pub fn run(&self, node: Arc<LocalNode>, connector: &Connector, shards: &Shards) {
        let Identity { cluster, secret, .. } = connector.identity();
        let identity = Identity { cluster: *cluster, node: node.number(), secret: secret.clone() };
        let (mut auctioneer, origin) =
            (Auctioneer::new(node, identity, rand::random()), Instant::now());
        let (now_ns, mut seen) = (|| origin.elapsed().as_nanos() as u64, HashMap::new());
        let pace = &mut |disk: DiskId| {
            let Pace { service_ns, in_flight } = shards.disks().pace(disk);
            let last = seen.entry(disk).or_insert((service_ns, Instant::now()));
            if last.0 != service_ns || in_flight > 0 {
                *last = (service_ns, Instant::now());
            }
            let halvings = last.1.elapsed().div_duration_f64(PACE_HALF_LIFE) as u32;
            Pace { service_ns: service_ns.unbounded_shr(halvings), in_flight }
        };
        let mut buffer = vec![0; 1 << 16];
        loop {
            for socket in self.sockets() {
                for _ in 0..MAX_DATAGRAMS_PER_TURN {
                    let Ok(bytes) = socket.recv(&mut buffer) else { break };
                    auctioneer.handle_datagram(&buffer[..bytes], pace, now_ns());
                }
            }
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
            for (shard, tender) in self.tenders.1.try_iter() {
                auctioneer.begin((shard, tender.token), &tender);
            }
            auctioneer.run(pace, now_ns());
            while let Some(datagram) = auctioneer.poll_datagram() {
                self.send(connector, datagram);
            }
            while let Some(((shard, token), winners)) = auctioneer.poll_award() {
                if winners.is_empty() { &self.failed } else { &self.awarded }.fetch_add(1, Relaxed);
                shards.post(shard, Message::Award(token, winners));
            }
            let due_ns = auctioneer.next_deadline_ns();
            self.wait(due_ns.map(|due_ns| due_ns.saturating_sub(now_ns())));
        }
    }

    fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        [&self.socket].into_iter().chain(self.group.as_ref().map(|(_, socket)| socket))
    }

    /// What cannot be sent counts as lost. Linux sends to a group through the interface of the
    /// address that the socket is bound to.
    fn send(&self, connector: &Connector, Datagram { to, is_call, bytes }: Datagram) {
        if let Some((group, _)) = self.group.as_ref().filter(|_| is_call) {
            _ = self.socket.send_to(&bytes, group);
            return;
        }
        let addresses = to.into_iter().filter_map(|node| connector.address_of(node));
        addresses.for_each(|address| _ = self.socket.send_to(&bytes, address));
    }

    fn wait(&self, timeout_ns: Option<u64>) {
        let watched = self.sockets().map(AsFd::as_fd).chain([self.bell.as_fd()]);
        let mut watched: Vec<_> =
            watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let timeout = timeout_ns.and_then(|ns| Duration::from_nanos(ns).try_into().ok());
        // A signal only makes the turn come early.
        let _ = poll(&mut watched, timeout.as_ref());
    }
}

fn join(peer: SocketAddr, group: SocketAddrV4) -> Result<UdpSocket> {
    let IpAddr::V4(interface) = peer.ip() else {
        bail!(InvalidArgument, "--peer is not an IPv4 address")
    };
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::INET, SocketType::DGRAM, flags, None)?;
    // Several nodes may run on one machine.
    sockopt::set_socket_reuseaddr(&socket, true)?;
    net::bind(&socket, &group)?;
    sockopt::set_ip_add_membership(&socket, group.ip(), &interface)?;
    Ok(socket.into())
}
