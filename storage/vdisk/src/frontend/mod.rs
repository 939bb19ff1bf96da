//! What a protocol implements to serve vDisks, and the parts that protocols share.
//!
//! A protocol registers one [`Driver`], which opens a [`FrontEnd`] for each export. That is all the
//! export sees. If hosts come over byte streams, the driver also makes a [`Handshake`] for each new
//! socket, and the front end offers [`Sockets`].
//!
//! # Calling order
//!
//! On the listener's thread, for each new socket:
//! 1. Give the [`Handshake`] what arrives and send its output, until it yields an
//!    [`AttachRequest`], fails, or passes its deadline.
//! 2. Either [refuse](AttachRequest::refuse) the request, or move it and the socket to the thread
//!    that owns the export it names, and call [`Sockets::accept`].
//!
//! On that thread, in each turn of its loop:
//! 1. Report what happened, in any order, by the methods named `handle_`.
//! 2. Act on each [`Sockets::poll_event`].
//! 3. Submit each [`FrontEnd::poll_request`] to the vDisk's gate, in the order given. Steps 2 and 3
//!    can make work for each other, so sleep only when both polls return `None`.
//!
//! To stop: [`FrontEnd::stop_taking_commands`], run until [`FrontEnd::has_outstanding_io`] is false,
//! [`FrontEnd::close_all`], and run until every connection has been disconnected.
//!
//! Time is nanoseconds on any monotonic clock, the same for all of a thread's front ends.

mod channel;
mod dispatch;
mod socket;

use std::net::SocketAddr;

use uuid::Uuid;

pub use self::channel::*;
pub use self::dispatch::*;
pub use self::socket::*;
use crate::reservation::{Notice, Reservations};
use crate::{ByteBudget, Initiator, Outcome, PathState, Paths, Request};

/// One protocol.
pub trait Driver {
    fn open(&self, config: &ExportConfig) -> Box<dyn FrontEnd>;

    /// What serves a request that [is for discovery](AttachRequest::is_for_discovery).
    fn open_discovery(&self, _budget: &ByteBudget) -> Option<Box<dyn FrontEnd>> {
        None
    }

    /// For a socket whose local address, as hosts know it, is `portal`. `seed` feeds challenges, so
    /// it must be unpredictable and new each time. `None` if hosts do not come over TCP.
    fn greet(
        &self,
        portal: SocketAddr,
        node: Option<u16>,
        seed: [u8; 32],
        now_ns: u64,
    ) -> Option<Box<dyn Handshake>>;
}

/// A vDisk or snapshot. Every identifier that hosts see comes from `name` and `uuid`.
#[derive(Clone, Default)]
pub struct ExportConfig {
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    /// Hosts are only told so. It is the gate that refuses their writes.
    pub is_read_only: bool,
    /// In a cluster, this node's number: from 1 to [`MAX_NODE`](crate::MAX_NODE).
    pub node: Option<u16>,
    /// The gate's.
    pub reservations: Reservations,
    /// What the hosts' data counts against.
    pub budget: ByteBudget,
}

/// One path from a host: an NVMe controller, or an iSCSI session.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AttachedHost {
    pub name: String,
    /// The far end of its first connection.
    pub address: SocketAddr,
    /// The protocol's own number for it.
    pub id: u16,
    pub connections: usize,
}

/// One protocol's hosts of one export, however their commands arrive.
pub trait FrontEnd {
    /// The next request and its tag, which is below 2³². Requests in flight may share a tag.
    ///
    /// Each needs one [`handle_completion`](Self::handle_completion), even if its connection dies.
    /// Submit it before polling for the next: that order is what keeps a dead connection's write
    /// from overtaking a newer one.
    ///
    /// They come in the order in which their commands became ready, whatever their connections. With
    /// [`MAX_REQUESTS_IN_FLIGHT`] out, there is none until one ends.
    fn poll_request(&mut self) -> Option<(u64, Request)>;

    /// A read's buffers are shared, not copied.
    fn handle_completion(&mut self, tag: u64, outcome: Outcome<'_>);

    /// Whether anyone still waits for the request in flight that has this tag.
    fn is_awaited(&self, tag: u64) -> bool;

    /// Whether any request is in flight or waiting to be polled.
    fn has_outstanding_io(&self) -> bool;

    /// Takes word of a change that another host made to the reservations.
    fn handle_notice(&mut self, to: &Initiator, notice: Notice);

    /// Takes word of a logical unit reset that came through another node.
    fn handle_reset(&mut self) {}

    fn set_size_bytes(&mut self, size_bytes: u64);

    /// Takes how much of the vDisk is allocated.
    fn set_used_bytes(&mut self, _used_bytes: u64) {}

    /// Takes how good a way to the vDisk this node is.
    fn set_path_state(&mut self, _state: PathState) {}

    /// Takes the cluster's nodes and the owner.
    fn set_paths(&mut self, _paths: Paths) {}

    /// The pool has passed its soft threshold, and is nearly full.
    fn warn_of_low_space(&mut self) {}

    fn attached_hosts(&self) -> Vec<AttachedHost>;

    /// When [`handle_timeout`](Self::handle_timeout) is next due, which may be in the past. It costs
    /// nothing to ask.
    fn next_deadline_ns(&self) -> Option<u64>;

    /// Ends what has outlived its deadline. An early call does nothing, and costs nothing.
    fn handle_timeout(&mut self, now_ns: u64);

    /// Commands that have all their data run on, and new hosts are told to try later.
    fn stop_taking_commands(&mut self);

    /// Closes every connection, for a stop or a deleted vDisk, and takes no new ones.
    fn close_all(&mut self, now_ns: u64);

    /// `None` if its hosts do not come over byte streams.
    fn sockets(&mut self) -> Option<&mut dyn Sockets>;

    /// [`Sockets::poll_event`] in one virtual call, since every turn of the loop asks.
    fn poll_socket_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.sockets()?.poll_event()
    }
}
