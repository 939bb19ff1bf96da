//! A host's socket and its buffers, whatever the protocol.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::ops::Range;
use std::sync::Arc;

use block::{BufMut, SendQueue};
use io_engine::{Engine, Idleness};
use rustix::net::sockopt;
use rustix::process::{Uid, geteuid};

const MIN_INPUT_BYTES: usize = 4 << 10;
/// A connection's input buffer grows each time it is filled, up to this.
const MAX_INPUT_BYTES: usize = 256 << 10;
/// With many connections the buffers are smaller, so that they come to this.
pub const ALL_INPUT_BYTES: usize = 64 << 20;

/// An accepted socket. It can move between shards.
pub struct Socket {
    stream: Arc<TcpStream>,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// Whose the other end is, if it is on loopback and the kernel has said.
    pub user: Option<Uid>,
    /// Its clones count the daemon's connections.
    census: Arc<()>,
}

impl Socket {
    pub fn new(stream: TcpStream, census: Arc<()>) -> io::Result<Self> {
        let plain =
            |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        let (peer, local) = (plain(stream.peer_addr()?), plain(stream.local_addr()?));
        let socket = Self { stream: Arc::new(stream), peer, local, user: None, census };
        if socket.is_loopback() {
            // Loopback has no congestion, and the timers by which BBR paces a send are costly.
            // Every kernel has Reno. A refusal costs only speed.
            let _ = sockopt::set_tcp_congestion(&socket.stream, "reno");
        }
        Ok(socket)
    }

    pub fn is_loopback(&self) -> bool {
        self.local.ip().is_loopback() && self.peer.ip().is_loopback()
    }

    /// Such a user could read the pool's disks anyway.
    pub fn is_trusted(&self) -> bool {
        self.user.is_some_and(|user| user.is_root() || user == geteuid())
    }

    /// The other end, for the log.
    pub fn origin(&self) -> String {
        match self.user {
            Some(user) if !self.is_trusted() => {
                format!(
                    "{} (user {}, who is neither root nor the daemon's user)",
                    self.peer,
                    user.as_raw()
                )
            }
            _ => self.peer.to_string(),
        }
    }
}

impl Drop for Socket {
    /// Completes the socket's requests, which hold its descriptor open.
    fn drop(&mut self) {
        // This fails only if the connection is already dead.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

/// A socket on one shard's ring, with at most one receive and one send in flight.
pub struct Link {
    pub socket: Socket,
    token: u64,
    /// `None` while the ring has it.
    input: Option<BufMut>,
    unread: Range<usize>,
    /// `None` while the ring has it.
    output: Option<SendQueue>,
}

impl Link {
    /// `unread` is what the socket's last link had received and not consumed.
    pub fn new(socket: Socket, unread: &[u8], token: u64) -> Self {
        let mut input = BufMut::new(unread.len().max(MIN_INPUT_BYTES));
        input[..unread.len()].copy_from_slice(unread);
        let output = Some(SendQueue::default());
        Self { socket, token, input: Some(input), unread: 0..unread.len(), output }
    }

    pub fn unread(&self) -> &[u8] {
        self.input.as_ref().map_or(&[], |input| &input[self.unread.clone()])
    }

    pub fn consume(&mut self, bytes: usize) {
        self.unread.start += bytes;
    }

    /// Asks for more input once all has been consumed. Until then TCP holds the host back.
    pub fn receive(&mut self, engine: &mut Engine) {
        if let Some((input, len)) = self.take_consumed_input() {
            let input = if len == input.len() { input } else { BufMut::new(len) };
            engine.receive(&self.socket.stream, input, 0, self.token);
        }
    }

    /// The same, but the input waits for `Engine::admit_input`.
    pub fn receive_in_turn(&mut self, engine: &mut Engine) {
        if let Some((_, len)) = self.take_consumed_input() {
            engine.receive_in_turn(&self.socket.stream, len, self.token);
        }
    }

    /// The buffer, and how long the next should be.
    fn take_consumed_input(&mut self) -> Option<(BufMut, usize)> {
        let input = self.input.take_if(|_| self.unread.is_empty())?;
        let growth = if self.unread.end == input.len() { 4 } else { 1 };
        let share = 1 << (ALL_INPUT_BYTES / Arc::strong_count(&self.socket.census)).ilog2();
        let len = (input.len() * growth).min(share.clamp(MIN_INPUT_BYTES, MAX_INPUT_BYTES));
        Some((input, len))
    }

    pub fn handle_received(&mut self, input: BufMut, bytes: usize) {
        (self.input, self.unread) = (Some(input), 0..bytes);
    }

    /// Unless a send is in flight, has `fill` supply output and sends it.
    pub fn send(&mut self, engine: &mut Engine, fill: impl FnOnce(&mut SendQueue)) {
        let Some(output) = &mut self.output else { return };
        fill(output);
        if let Some(output) = self.output.take_if(|output| !output.is_empty()) {
            engine.send(&self.socket.stream, output, self.token);
        }
    }

    pub fn handle_sent(&mut self, emptied: SendQueue) {
        self.output = Some(emptied);
    }

    pub fn is_sending(&self) -> bool {
        self.output.is_none()
    }

    pub fn idleness(&self) -> io::Result<Idleness> {
        Idleness::of(&self.socket.stream)
    }

    pub fn watch_hang_up(&self, engine: &mut Engine) {
        engine.watch_hang_up(&self.socket.stream, self.token);
    }

    pub fn token(&self) -> u64 {
        self.token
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
        let socket = Socket::new(listener.accept()?.0, Arc::default())?;
        assert_eq!(sockopt::tcp_congestion(&socket.stream)?, "reno");
        Ok(())
    }
}
