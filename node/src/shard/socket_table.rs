//! Sockets of one kind, by the tokens of their requests.

use slab::Slab;

use super::io::{Io, Socket, SocketEvent};
use super::link::Link;

/// From the top, a token has its kind, a serial and a key.
const KIND_SHIFT: u32 = 62;
const SERIAL_SHIFT: u32 = 32;

#[derive(Clone, Copy)]
pub enum Kind {
    Newcomer,
    Attached,
    Peer,
}

impl Kind {
    pub fn of(token: u64) -> Self {
        [Self::Newcomer, Self::Attached, Self::Peer][(token >> KIND_SHIFT) as usize]
    }
}

/// What has become of a socket's request.
pub enum Change {
    Received,
    Sent,
    /// Unread input goes with the connection: the host may have written anew on another.
    Closed,
}

pub struct Table<I: Io, T> {
    kind: Kind,
    entries: Slab<(Link<I>, T)>,
    /// Goes into tokens, so that a closed connection's completions miss the next to have its key.
    last_serial: u64,
}

impl<I: Io, T> Table<I, T> {
    pub fn new(kind: Kind) -> Self {
        Self { kind, entries: Slab::new(), last_serial: 0 }
    }

    pub fn add(&mut self, socket: Socket<I::Stream>, unread: &[u8], state: T) -> usize {
        self.last_serial = (self.last_serial + 1) % (1 << (KIND_SHIFT - SERIAL_SHIFT));
        let key = self.entries.vacant_key() as u64;
        let token = (self.kind as u64) << KIND_SHIFT | self.last_serial << SERIAL_SHIFT | key;
        self.entries.insert((Link::new(socket, unread, token), state))
    }

    /// Gives a link its buffer back, and returns its key unless it has gone.
    #[inline]
    pub fn handle_socket(&mut self, token: u64, event: SocketEvent) -> Option<(usize, Change)> {
        let key = token as u32 as usize;
        let (link, _) = self.entries.get_mut(key).filter(|(link, _)| link.token() == token)?;
        let change = match event {
            SocketEvent::Received(buffer, bytes) => {
                link.handle_received(buffer, bytes);
                Change::Received
            }
            SocketEvent::Sent(queue) => {
                link.handle_sent(queue);
                Change::Sent
            }
            SocketEvent::Closed => Change::Closed,
        };
        Some((key, change))
    }
}

impl<I: Io, T> std::ops::Deref for Table<I, T> {
    type Target = Slab<(Link<I>, T)>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

impl<I: Io, T> std::ops::DerefMut for Table<I, T> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.entries
    }
}
