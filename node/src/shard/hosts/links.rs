//! The sockets by which exports reach each other across a cluster.

use cluster::forwarder::Forwarder;

use super::export::Exports;
use super::table::{Change, Kind, Table};
use crate::shard::commands::ExportKey;
use crate::shard::io::{Io, Socket, SocketEvent};

pub struct Links<I: Io>(Table<I, ExportKey>);

impl<I: Io> Links<I> {
    pub fn new() -> Self {
        Self(Table::new(Kind::Link))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the number by which the export's forwarder is to know it.
    pub fn add(&mut self, io: &mut I, export: ExportKey, socket: Socket<I::Stream>) -> usize {
        let key = self.0.add(socket, &[], export);
        self.0[key].0.receive(io);
        key
    }

    pub fn watch_hang_up(&self, io: &mut I, key: usize) {
        self.0[key].0.watch_hang_up(io);
    }

    pub fn close(&mut self, key: usize) {
        self.0.remove(key);
    }

    pub fn handle_socket(
        &mut self,
        io: &mut I,
        exports: &mut Exports,
        token: u64,
        event: SocketEvent,
        now_ns: u64,
    ) {
        let Some((key, change)) = self.0.handle_socket(token, event) else { return };
        let (link, export) = &mut self.0[key];
        let Some(forwarder) = exports.touch(*export).forwarder() else { return };
        match change {
            Change::Received => {
                forwarder.handle_input(key, link.unread(), now_ns);
                link.consume(link.unread().len());
                link.receive(io);
            }
            Change::Sent => {}
            Change::Closed => {
                self.close(key);
                forwarder.handle_disconnect(key);
            }
        }
    }

    pub fn send(&mut self, io: &mut I, forwarder: &mut Forwarder) {
        for (key, output) in forwarder.outputs() {
            self.0[key].0.send(io, |empty| std::mem::swap(output, empty));
        }
    }
}
