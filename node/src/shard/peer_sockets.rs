//! A shard's connections with other nodes, for disks and for forwarded requests alike.
//!
//! Each export has connections of its own, so that its back-pressure holds up no other, and so that
//! they can end on the shard that has its vDisk.

use block::SendQueue;
use cluster::WireError;
use tracing::warn;

use super::commands::ExportKey;
use super::io::{Io, Socket, SocketEvent};
use super::socket_table::{Change, Kind, Table};

/// Who speaks over a connection. Each knows it by its key.
#[derive(Clone, Copy)]
pub enum Endpoint {
    Disks,
    /// The export's forwarder.
    Path(ExportKey),
}

pub enum PeerEvent<'a> {
    /// All of it must be taken.
    Input(&'a [u8]),
    Sent,
    /// The key is free for another connection.
    Closed,
}

pub struct PeerSockets<I: Io>(Table<I, Endpoint>);

impl<I: Io> Default for PeerSockets<I> {
    fn default() -> Self {
        Self(Table::new(Kind::Peer))
    }
}

impl<I: Io> PeerSockets<I> {
    pub fn has_paths(&self) -> bool {
        self.0.iter().any(|(_, (_, endpoint))| matches!(endpoint, Endpoint::Path(_)))
    }

    /// Returns the connection's key.
    pub fn open(&mut self, io: &mut I, socket: Socket<I::Stream>, endpoint: Endpoint) -> usize {
        let key = self.0.add(socket, &[], endpoint);
        self.0[key].0.receive(io);
        key
    }

    pub fn watch_hang_up(&self, io: &mut I, key: usize) {
        self.0[key].0.watch_hang_up(io);
    }

    pub fn close(&mut self, key: usize) {
        self.0.remove(key);
    }

    /// Unless a send is in flight, has `fill` supply output and sends it.
    pub fn send(&mut self, io: &mut I, key: usize, fill: impl FnOnce(&mut SendQueue)) {
        self.0[key].0.send(io, fill);
    }

    /// Tells the endpoint what has happened. If that finds fault with its input, `Closed` follows.
    pub fn handle_socket(
        &mut self,
        io: &mut I,
        token: u64,
        event: SocketEvent,
        mut deliver: impl FnMut(Endpoint, usize, PeerEvent) -> Result<(), WireError>,
    ) {
        let Some((key, change)) = self.0.handle_socket(token, event) else { return };
        let (ref mut link, endpoint) = self.0[key];
        match change {
            Change::Sent => {
                _ = deliver(endpoint, key, PeerEvent::Sent);
                return;
            }
            Change::Received => match deliver(endpoint, key, PeerEvent::Input(link.unread())) {
                Ok(()) => {
                    link.consume(link.unread().len());
                    return link.receive(io);
                }
                Err(error) => warn!("closing the connection with {}: {error}", link.peer()),
            },
            Change::Closed => {}
        }
        self.close(key);
        _ = deliver(endpoint, key, PeerEvent::Closed);
    }
}
