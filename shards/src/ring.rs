//! A shard's I/O, on io_uring.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use block::{BufMut, DiskOp, SendQueue};
use derive_new::new;
use ebpf_probes::{Direction, Watch};
use io_engine::{Device, DiskQueue, Engine};
use node::shard::{
    Completion, Endpoints, Idleness, Io, Message, Router, Service, Socket, SocketEvent, User,
};
use placement_core::KernelLoad;
use rustix::net::sockopt;
use store::Tender;

/// A kernel latency older than this says nothing about the device now.
const RECENT: Duration = Duration::from_millis(100);

/// How shards reach the other nodes.
pub trait Network: Send + Sync {
    /// Returns an authenticated connection. It runs on a thread of its own, and may block.
    fn dial(&self, shard: usize, node: u16, service: Service) -> io::Result<TcpStream>;
    /// It must not block.
    fn call_for_bids(&self, shard: usize, tender: Tender);
}

pub struct Stream(Arc<TcpStream>);

impl Drop for Stream {
    /// Completes the socket's requests, which hold its descriptor open.
    fn drop(&mut self) {
        // This fails only if the connection is already dead.
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

pub fn endpoints(peer: SocketAddr, local: SocketAddr) -> Endpoints {
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    Endpoints { peer: plain(peer), local: plain(local), user: User::Unknown }
}

/// This fails only if the connection is already dead.
pub fn socket(stream: TcpStream) -> io::Result<Socket<Stream>> {
    let ends = endpoints(stream.peer_addr()?, stream.local_addr()?);
    if ends.is_loopback() {
        // Loopback has no congestion, and the timers by which BBR paces a send are costly.
        // Every kernel has Reno. A refusal costs only speed.
        let _ = sockopt::set_tcp_congestion(&stream, "reno");
    }
    Ok(Socket { stream: Stream(stream.into()), ends, census: Arc::default() })
}

#[derive(new)]
pub struct Ring {
    engine: Engine,
    #[new(default)]
    accepted: Vec<(u64, io::Result<TcpStream>)>,
    shard: usize,
    router: Arc<Router<Self>>,
    network: Option<Arc<dyn Network>>,
    #[new(value = "Instant::now()")]
    origin: Instant,
}

impl Ring {
    pub fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }

    /// A new connection, with its listener's token.
    pub fn poll_accepted(&mut self) -> Option<(u64, io::Result<TcpStream>)> {
        self.accepted.pop()
    }

    fn network(&self) -> &Arc<dyn Network> {
        self.network.as_ref().expect("a shard that knows of other nodes has a way to them")
    }
}

impl Io for Ring {
    type Stream = Stream;
    type Device = (Arc<Device>, Option<Watch>);
    type Disk = (DiskQueue, Option<Watch>);

    fn now_ns(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    #[inline]
    fn next_completion(&mut self) -> Option<Completion> {
        use io_engine::Completion::{Accepted, Disk, HungUp, Received, Sent};
        let (token, event) = match self.engine.next_completion()? {
            Disk { token, op, result } => return Some(Completion::Disk { token, op, result }),
            Received { token, buffer, result: Ok(bytes @ 1..) } => {
                (token, SocketEvent::Received(buffer, bytes))
            }
            Sent { token, queue, result: Ok(()) } => (token, SocketEvent::Sent(queue)),
            Received { token, .. } | Sent { token, .. } | HungUp { token } => {
                (token, SocketEvent::Closed)
            }
            Accepted { token, result } => {
                self.accepted.push((token, result));
                return Some(Completion::Woken);
            }
            _ => return Some(Completion::Woken),
        };
        Some(Completion::Socket { token, event })
    }

    fn open_disk(&mut self, (device, probe): Self::Device) -> Self::Disk {
        (DiskQueue::new(device), probe)
    }

    fn submit_disk(&mut self, (queue, _): &Self::Disk, op: DiskOp, token: u64) {
        self.engine.submit_disk(queue, op, token);
    }

    fn share_counters((_, probe): &Self::Disk, (_, other): &Self::Disk) -> bool {
        probe.as_ref().zip(other.as_ref()).is_some_and(|(a, b)| a.shares_device_with(b))
    }

    /// The latency is of reads or of writes, whichever completed last.
    fn kernel_load(&self, (_, probe): &Self::Disk, own: u64, now_ns: u64) -> Option<KernelLoad> {
        let (probe, now) = (probe.as_ref()?, self.origin + Duration::from_nanos(now_ns));
        let foreign_in_flight = probe.in_flight().saturating_sub(own) as u32;
        let both = [Direction::Read, Direction::Write].map(|it| probe.reading(it).recent);
        let newest = both.into_iter().flatten().max_by_key(|recent| recent.at);
        let recent = newest.filter(|it| now.saturating_duration_since(it.at) < RECENT);
        let latency_ns = recent.map(|it| it.latency.as_nanos() as u64);
        Some(KernelLoad { foreign_in_flight, latency_ns })
    }

    fn receive(&mut self, stream: &Stream, buffer: BufMut, token: u64) {
        self.engine.receive(&stream.0, buffer, 0, token);
    }

    fn receive_in_turn(&mut self, stream: &Stream, len: usize, token: u64) {
        self.engine.receive_in_turn(&stream.0, len, token);
    }

    fn send(&mut self, stream: &Stream, queue: SendQueue, token: u64) {
        self.engine.send(&stream.0, queue, token);
    }

    fn watch_hang_up(&mut self, stream: &Stream, token: u64) {
        self.engine.watch_hang_up(&stream.0, token);
    }

    fn idleness(stream: &Stream) -> Option<Idleness> {
        let io_engine::Idleness { sending, receiving } = io_engine::Idleness::of(&stream.0).ok()?;
        Some(Idleness { sending, receiving })
    }

    fn dial(&mut self, node: u16, service: Service) {
        let (network, router, shard) = (self.network().clone(), self.router.clone(), self.shard);
        let dial = move || {
            let result = network.dial(shard, node, service).and_then(socket);
            router.post(shard, Message::Dialed(node, service, result));
        };
        if let Err(error) = std::thread::Builder::new().name("dial".into()).spawn(dial) {
            self.router.post(shard, Message::Dialed(node, service, Err(error)));
        }
    }

    fn call_for_bids(&mut self, tender: Tender) {
        self.network().call_for_bids(self.shard, tender);
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_loopback_socket_is_not_paced() -> io::Result<()> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let _peer = TcpStream::connect(listener.local_addr()?)?;
        let socket = socket(listener.accept()?.0)?;
        assert_eq!(sockopt::tcp_congestion(&socket.stream.0)?, "reno");
        Ok(())
    }
}
