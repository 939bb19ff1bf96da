//! What a shard needs of the machine. The daemon supplies it on io_uring, the simulator in memory.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use block::{BufMut, DiskError, DiskOp, SendQueue};
use placement_core::KernelLoad;
use store::Tender;

use super::commands::Image;

/// One shard's I/O. No call blocks: a request's [`Completion`] comes later, with its `token`.
pub trait Io: 'static {
    /// A connection, which can be handed to another shard. Dropping it closes it.
    type Stream: Send;
    /// A disk, as every shard is given it.
    type Device: Clone + Send;
    /// This shard's queue to a disk.
    type Disk;

    /// Monotonic.
    fn now_ns(&self) -> u64;
    fn next_completion(&mut self) -> Option<Completion>;

    fn open_disk(&mut self, device: Self::Device) -> Self::Disk;
    fn submit_disk(&mut self, disk: &Self::Disk, op: DiskOp, token: u64);
    /// Whether the kernel counts the requests of two disks together.
    fn share_counters(disk: &Self::Disk, other: &Self::Disk) -> bool;
    /// What the kernel counts on a disk, beyond the `own_in_flight` requests of this process.
    fn kernel_load(&self, disk: &Self::Disk, own_in_flight: u64, now_ns: u64)
    -> Option<KernelLoad>;

    fn receive(&mut self, stream: &Self::Stream, buffer: BufMut, token: u64);
    /// Receives at most `len` bytes, once the stream's turn among those with input has come.
    fn receive_in_turn(&mut self, stream: &Self::Stream, len: usize, token: u64);
    /// Sends all of `queue`.
    fn send(&mut self, stream: &Self::Stream, queue: SendQueue, token: u64);
    /// Completes when the other end closes, even if what it sent before is still unread.
    fn watch_hang_up(&mut self, stream: &Self::Stream, token: u64);
    fn idleness(stream: &Self::Stream) -> Option<Idleness>;

    /// Connects to another node and authenticates it. `Message::Dialed` brings the outcome.
    fn dial(&mut self, node: u16, service: Service);
    /// `Message::Award` brings the winners.
    fn call_for_bids(&mut self, tender: Tender);
}

pub enum Completion {
    /// Of `submit_disk`, with its buffers.
    Disk { token: u64, op: DiskOp, result: Result<(), DiskError> },
    /// Of a receive, a send or a watch for a hang-up.
    Socket { token: u64, event: SocketEvent },
    /// There may be messages.
    Woken,
}

pub enum SocketEvent {
    /// With how many bytes it holds, which is at least one.
    Received(BufMut, usize),
    /// The queue is empty.
    Sent(SendQueue),
    /// By the other end, or by an error.
    Closed,
}

/// What a connection to another node is for.
#[derive(Debug, Clone, Copy)]
pub enum Service {
    Disks,
    /// Forwarding hosts' requests to the owner.
    Path(Image),
}

/// How long it is since a socket last carried data, each way.
pub struct Idleness {
    pub sending: Duration,
    pub receiving: Duration,
}

pub struct Socket<S> {
    pub stream: S,
    pub ends: Endpoints,
    /// Its clones count the connections that share the memory for input.
    pub census: Arc<()>,
}

#[derive(Debug, Clone, Copy)]
pub struct Endpoints {
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub user: User,
}

/// Whose the other end of a connection is. The kernel can say only on loopback.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum User {
    Unknown,
    /// Root or the daemon's own user, who could read the pool's disks anyway.
    Trusted,
    Other(u32),
}

impl Endpoints {
    pub fn is_loopback(&self) -> bool {
        self.local.ip().is_loopback() && self.peer.ip().is_loopback()
    }

    pub fn is_trusted(&self) -> bool {
        self.user == User::Trusted
    }

    /// The other end, for the log.
    pub fn origin(&self) -> String {
        match self.user {
            User::Other(id) => {
                format!("{} (user {id}, who is neither root nor the daemon's user)", self.peer)
            }
            User::Unknown | User::Trusted => self.peer.to_string(),
        }
    }
}
