//! A socket and its buffers, whoever is at the other end.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;

use block::{BufMut, SendQueue};

use super::io::{Io, Socket, SocketEvent};

const MIN_INPUT_BYTES: usize = 4 << 10;
/// A connection's input buffer grows each time it is filled, up to this.
const MAX_INPUT_BYTES: usize = 256 << 10;
/// With many connections the buffers are smaller, so that they come to this.
pub const ALL_INPUT_BYTES: usize = 64 << 20;

/// What has become of a socket's request.
pub enum Change {
    Received,
    Sent,
    /// Unread input goes with the connection: the host may have written anew on another.
    Closed,
}

/// A socket on one shard, with at most one receive and one send in flight.
#[derive(getset::Getters)]
pub struct Link<I: Io> {
    #[getset(get = "pub")]
    socket: Socket<I::Stream>,
    token: u64,
    /// `None` while it is in flight.
    input: Option<BufMut>,
    unread: Range<usize>,
    /// `None` while it is in flight.
    output: Option<SendQueue>,
}

impl<I: Io> Link<I> {
    /// `unread` is what the socket's last link had received and not consumed.
    pub fn new(socket: Socket<I::Stream>, unread: &[u8], token: u64) -> Self {
        let mut input = BufMut::new(unread.len().max(MIN_INPUT_BYTES));
        input[..unread.len()].copy_from_slice(unread);
        let output = Some(SendQueue::default());
        Self { socket, token, input: Some(input), unread: 0..unread.len(), output }
    }

    pub fn into_socket(self) -> Socket<I::Stream> {
        self.socket
    }

    pub fn unread(&self) -> &[u8] {
        self.input.as_ref().map_or(&[], |input| &input[self.unread.clone()])
    }

    pub fn consume(&mut self, bytes: usize) {
        self.unread.start += bytes;
    }

    /// Asks for more input once all has been consumed. Until then TCP holds the host back.
    pub fn receive(&mut self, io: &mut I) {
        if let Some((input, len)) = self.take_consumed_input() {
            let input = if len == input.len() { input } else { BufMut::new(len) };
            io.receive(&self.socket.stream, input, self.token);
        }
    }

    /// The same, but the input waits its turn.
    pub fn receive_in_turn(&mut self, io: &mut I) {
        if let Some((_, len)) = self.take_consumed_input() {
            io.receive_in_turn(&self.socket.stream, len, self.token);
        }
    }

    pub fn consume_all_and_receive(&mut self, io: &mut I) {
        self.unread.start = self.unread.end;
        self.receive(io);
    }

    /// The buffer, and how long the next should be.
    fn take_consumed_input(&mut self) -> Option<(BufMut, usize)> {
        let input = self.input.take_if(|_| self.unread.is_empty())?;
        let growth = if self.unread.end == input.len() { 4 } else { 1 };
        let share = 1 << (ALL_INPUT_BYTES / Arc::strong_count(&self.socket.census)).ilog2();
        let len = (input.len() * growth).min(share.clamp(MIN_INPUT_BYTES, MAX_INPUT_BYTES));
        Some((input, len))
    }

    /// Takes its buffer back. `None` if the token is an earlier link's.
    #[inline]
    pub fn handle_socket(&mut self, token: u64, event: SocketEvent) -> Option<Change> {
        (token == self.token).then(|| match event {
            SocketEvent::Received(input, bytes) => {
                (self.input, self.unread) = (Some(input), 0..bytes);
                Change::Received
            }
            SocketEvent::Sent(emptied) => {
                self.output = Some(emptied);
                Change::Sent
            }
            SocketEvent::Closed => Change::Closed,
        })
    }

    /// Unless a send is in flight, has `fill` supply output and sends it.
    pub fn send(&mut self, io: &mut I, fill: impl FnOnce(&mut SendQueue)) {
        let Some(output) = &mut self.output else { return };
        fill(output);
        if let Some(output) = self.output.take_if(|output| !output.is_empty()) {
            io.send(&self.socket.stream, output, self.token);
        }
    }

    pub fn is_sending(&self) -> bool {
        self.output.is_none()
    }

    pub fn watch_hang_up(&self, io: &mut I) {
        io.watch_hang_up(&self.socket.stream, self.token);
    }

    pub fn peer(&self) -> SocketAddr {
        self.socket.ends.peer
    }
}
