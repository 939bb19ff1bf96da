//! The side of a front end that faces byte streams.

use std::any::Any;
use std::net::SocketAddr;

use block::SendQueue;

use crate::{Credentials, Pass};

/// Names a connection within its front end. Calls with a past one's id do nothing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    /// A small number, for indexing a table. It is reused only after `handle_disconnect`.
    pub index: usize,
    pub generation: u64,
}

/// Why the target ends a connection.
pub trait CloseReason: std::error::Error + 'static {
    /// Whether this is part of an ordinary detach or stop, and so not worth a warning.
    fn is_routine(&self) -> bool {
        false
    }
}

impl<T: CloseReason> From<T> for Box<dyn CloseReason> {
    fn from(reason: T) -> Self {
        Box::new(reason)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its handshake took too long")]
pub struct SlowHandshake;

impl CloseReason for SlowHandshake {}

/// Something to do on a connection's socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event<Reason = Box<dyn CloseReason>> {
    /// There are bytes to send: call `swap_output`, now or when the send in flight has finished.
    /// It is not repeated before that call.
    Output,
    /// Back-pressure has eased: offer the input that was not consumed.
    Resume,
    /// Send until `swap_output` has no more, then close the socket and call `handle_disconnect`.
    Close(Reason),
    /// The host did not take its last bytes in time: close the socket now, and call
    /// `handle_disconnect`.
    Abandon,
}

/// Why a host may not attach.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no such vDisk or snapshot")]
    Unknown,
    #[error("it is not allowed: see `sidestep vdisk allow`")]
    NotAllowed,
    #[error("the vDisk is not in service")]
    Busy,
}

/// Who may attach what, as the host on one socket may know it.
pub trait Directory {
    /// The pass that the host gets once it has proved the pass's credentials.
    fn admit(&self, host: &str, vdisk: Option<&str>) -> Result<Pass, Refusal>;

    /// The names that discovery shows the host, and its pass for each.
    fn attachable(&self, host: &str) -> Vec<(&str, Pass)>;
}

/// How many bytes a handshake consumed, and the request once that is whole. After an error, send the
/// output and close the socket.
pub type Progress = Result<(usize, Option<Box<dyn AttachRequest>>), Box<dyn CloseReason>>;

/// A connection's first exchanges, until its host has named a vDisk.
pub trait Handshake {
    /// Takes bytes, split anywhere. Those left over with a request are for the front end. Without
    /// one, the output is to be sent before they are offered again.
    fn advance(&mut self, input: &[u8], directory: &dyn Directory, now_ns: u64) -> Progress;

    /// The bytes to send next, often none.
    fn take_output(&mut self) -> Vec<u8>;

    /// Whether one whole PDU has arrived.
    fn has_spoken(&self) -> bool;

    /// When to close the socket. Input may move it.
    fn deadline_ns(&self) -> u64;

    fn reason_at_deadline(&self) -> Box<dyn CloseReason> {
        SlowHandshake.into()
    }
}

/// A finished handshake, whose host waits for an answer.
pub trait AttachRequest: Any + Send {
    /// It holds no control characters, and may be empty.
    fn host_name(&self) -> &str;

    /// What the host asked for, in the protocol's own form.
    fn target_name(&self) -> &str;

    /// `None` if the target's name is not of the form that names a vDisk.
    fn vdisk_name(&self) -> Option<&str>;

    fn is_for_discovery(&self) -> bool {
        false
    }

    /// `None` if the host has yet to prove anything.
    fn proved_pass(&self) -> Option<&Pass> {
        None
    }

    /// The bytes to send before closing the socket.
    fn refuse(self: Box<Self>, refusal: Refusal) -> Vec<u8>;
}

impl dyn AttachRequest {
    /// # Panics
    /// If it is another protocol's.
    pub fn downcast<T: AttachRequest>(self: Box<Self>) -> T {
        *(self as Box<dyn Any>).downcast().expect("a request goes to its own protocol")
    }
}

/// A front end's connections.
pub trait Sockets {
    /// Takes over a connection whose host may attach, and answers its request. A host that has not
    /// proved `pass` must do so first. `seed` feeds the challenges, so it must be unpredictable, and
    /// new each time.
    ///
    /// If the answer is a refusal (a limit is reached, say), it goes out as any other output does,
    /// followed by [`Event::Close`].
    fn accept(
        &mut self,
        request: Box<dyn AttachRequest>,
        pass: Pass,
        seed: [u8; 32],
        peer: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId;

    /// Takes bytes from a socket, split anywhere, and returns how many it consumed.
    ///
    /// Fewer than all is back-pressure: keep the rest, stop receiving, and offer it again on
    /// [`Event::Resume`]. A closing connection consumes and ignores everything.
    fn handle_input(&mut self, id: ConnectionId, input: &[u8], now_ns: u64) -> usize;

    /// Exchanges an empty queue for the connection's output, and says whether there was any.
    ///
    /// Call it on [`Event::Output`] if no send is in flight, and always when a send has finished:
    /// until the next call, the bytes it gave count as unsent and hold the connection back.
    fn swap_output(&mut self, id: ConnectionId, empty: &mut SendQueue) -> bool;

    /// Reports that a socket has died or been closed. Every connection needs this call in the end.
    fn handle_disconnect(&mut self, id: ConnectionId, now_ns: u64);

    /// The next thing to do on a socket. It never names a disconnected connection.
    fn poll_event(&mut self) -> Option<(ConnectionId, Event)>;

    /// Gives a connection its [turn at the budget](crate::ByteBudget::begin_turns).
    fn take_turn(&mut self, id: ConnectionId);

    /// Whether the connection holds memory for data that its host has yet to send.
    fn awaits_data(&self, id: ConnectionId) -> bool;

    /// Has a connection that authenticates again use these.
    fn set_credentials(&mut self, _id: ConnectionId, _credentials: &Credentials) {}

    /// Tells a discovery connection what its host may attach, and the number and address of the port
    /// for that. `generation` must rise whenever the list changes.
    fn list_vdisks(
        &mut self,
        _id: ConnectionId,
        _generation: u64,
        _names: &[&str],
        _port: (u16, SocketAddr),
    ) {
    }
}
