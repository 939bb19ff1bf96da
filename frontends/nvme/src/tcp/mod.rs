//! The NVMe/TCP transport: PDUs, digests, R2T and the handshake.

mod connection;
mod error;
mod handshake;
mod pdu;

use std::net::SocketAddr;

use block::SendQueue;
use vdisk::frontend::{self, AttachRequest, ConnectionId, Event, ExportConfig, FrontEnd, Sockets};
use vdisk::{ByteBudget, Credentials, Pass};

use self::connection::Connection;
pub use self::error::{CloseReason, ProtocolError};
pub use self::handshake::{Handshake, PendingConnect};
use crate::discovery::DiscoveryEntry;
use crate::namespace::subsystem_nqn;

pub type Subsystem = crate::subsystem::Subsystem<Connection>;

pub struct Driver;

impl frontend::Driver for Driver {
    fn open(&self, config: &ExportConfig) -> Box<dyn FrontEnd> {
        Box::new(Subsystem::new(config))
    }

    fn open_discovery(&self, budget: &ByteBudget) -> Option<Box<dyn FrontEnd>> {
        Some(Box::new(Subsystem::discovery(budget)))
    }

    fn greet(
        &self,
        _portal: SocketAddr,
        _node: Option<u16>,
        _seed: [u8; 32],
        now_ns: u64,
    ) -> Option<Box<dyn frontend::Handshake>> {
        Some(Box::new(Handshake::new(now_ns)))
    }
}

impl Sockets for Subsystem {
    fn accept(
        &mut self,
        request: Box<dyn AttachRequest>,
        pass: Pass,
        seed: [u8; 32],
        peer: SocketAddr,
        now_ns: u64,
    ) -> ConnectionId {
        let (connect, connection) = request.downcast::<PendingConnect>().into_parts();
        self.connect(connect, connection, pass, seed, peer, now_ns)
    }

    fn handle_input(&mut self, id: ConnectionId, input: &[u8], now_ns: u64) -> usize {
        let mut rest = input;
        let is_open = self.receive(id, now_ns, |queue, namespace, dispatch| {
            connection::read(&mut rest, queue, namespace, dispatch)
        });
        if is_open { input.len() - rest.len() } else { input.len() }
    }

    fn swap_output(&mut self, id: ConnectionId, empty: &mut SendQueue) -> bool {
        assert!(empty.is_empty(), "the last output has not all been sent");
        self.drain_output(id, |connection| connection.swap_output(empty));
        !empty.is_empty()
    }

    fn handle_disconnect(&mut self, id: ConnectionId, now_ns: u64) {
        self.disconnect(id, now_ns);
    }

    fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.next_event()
    }

    fn take_turn(&mut self, id: ConnectionId) {
        self.resume(id);
    }

    fn awaits_data(&self, id: ConnectionId) -> bool {
        self.is_owed_data(id)
    }

    fn set_credentials(&mut self, id: ConnectionId, credentials: &Credentials) {
        self.set_keys(id, credentials);
    }

    fn list_vdisks(
        &mut self,
        id: ConnectionId,
        generation: u64,
        names: &[&str],
        (port_id, address): (u16, SocketAddr),
    ) {
        let entry = |name: &&str| DiscoveryEntry::new(subsystem_nqn(name), address, port_id);
        self.set_discovery_log(id, generation, names.iter().map(entry).collect());
    }
}
