//! Sockets of one kind, by the tokens of their requests.

use derive_more::{Deref, DerefMut};
use slab::Slab;

use super::io::{Io, Socket, SocketEvent};
use super::link::{Change, Link};

/// From the top, a token has its kind, a serial and a key.
const KIND_SHIFT: u32 = 62;
const SERIAL_SHIFT: u32 = 32;

#[derive(Clone, Copy)]
pub enum Kind {
    Newcomer,
    Attached,
    /// Between two nodes, for forwarded requests.
    Path,
    /// Between two nodes, for their disks.
    Disks,
}

impl Kind {
    pub fn of(token: u64) -> Self {
        [Self::Newcomer, Self::Attached, Self::Path, Self::Disks][(token >> KIND_SHIFT) as usize]
    }
}

#[derive(Deref, DerefMut, derive_new::new)]
pub struct Table<I: Io, T> {
    kind: Kind,
    #[deref]
    #[deref_mut]
    #[new(default)]
    entries: Slab<(Link<I>, T)>,
    /// Goes into tokens, so that a closed connection's completions miss the next to have its key.
    #[new(default)]
    last_serial: u64,
}

impl<I: Io, T> Table<I, T> {
    pub fn add(&mut self, socket: Socket<I::Stream>, unread: &[u8], state: T) -> usize {
        self.last_serial = (self.last_serial + 1) % (1 << (KIND_SHIFT - SERIAL_SHIFT));
        let key = self.entries.vacant_key() as u64;
        let token = (self.kind as u64) << KIND_SHIFT | self.last_serial << SERIAL_SHIFT | key;
        self.entries.insert((Link::new(socket, unread, token), state))
    }

    /// Adds a socket from which nothing has been read, and asks for its input.
    pub fn open(&mut self, io: &mut I, socket: Socket<I::Stream>, state: T) -> usize {
        let key = self.add(socket, &[], state);
        self.entries[key].0.receive(io);
        key
    }

    /// Gives a link its buffer back, and returns its key unless it has gone.
    #[inline]
    pub fn handle_socket(&mut self, token: u64, event: SocketEvent) -> Option<(usize, Change)> {
        let key = token as u32 as usize;
        Some((key, self.entries.get_mut(key)?.0.handle_socket(token, event)?))
    }
}
