//! The sockets by which exports reach each other across a cluster.

use std::io;

use cluster::WireError;
use cluster::forwarder::Forwarder;
use store::catalog::VDisk;
use tracing::warn;
use vdisk::Paths;
use vdisk::reservation::Persistent;

use super::{ExportKey, Hosts, Role};
use crate::shard::io::{Io, Socket};

impl<I: Io> Hosts<I> {
    pub(super) fn forwarder(&mut self, export: ExportKey) -> &mut Forwarder {
        self.export(export).forwarder.as_mut().expect("only a cluster's shards are asked this")
    }

    pub fn configure_export(
        &mut self,
        export: ExportKey,
        record: &VDisk,
        reservations: &Persistent,
        paths: &Paths,
    ) {
        self.forwarder(export).configure(paths, &record.access, reservations);
        self.exports[export].advertise();
    }

    /// Holds new requests, and says whether those under way have all been answered.
    pub fn release_export(&mut self, export: ExportKey) -> bool {
        self.forwarder(export).release()
    }

    /// Has an export stop using its volume.
    pub fn leave_export(&mut self, export: ExportKey) {
        self.export(export).leave();
    }

    pub(super) fn tick_forwarders(&mut self, now_ns: u64) {
        let all = self.exports.iter().filter(|(_, export)| export.forwarder.is_some());
        for key in all.map(|(key, _)| key).collect::<Vec<_>>() {
            self.exports[key].count_hosts();
            self.forwarder(key).tick(now_ns);
        }
    }

    /// While this shard stood still, its hosts may have retried their writes through another node,
    /// and then written newer data. Nothing that they sent before may run, read or unread.
    #[cold]
    pub fn handle_freeze(&mut self, frozen_ns: u64, now_ns: u64) {
        let exports = self.exports.iter().filter(|(_, export)| export.forwarder.is_some());
        let keys: Vec<_> = exports.flat_map(|(_, export)| export.connections()).collect();
        if !keys.is_empty() {
            let seconds = frozen_ns / 1_000_000_000;
            warn!("shard {} stood still for {seconds} s, so its hosts must reconnect", self.shard);
        }
        keys.into_iter().for_each(|key| self.disconnect(key, now_ns));
    }

    pub fn handle_dialed(
        &mut self,
        io: &mut I,
        export: ExportKey,
        node: u16,
        result: io::Result<Socket<I::Stream>>,
        now_ns: u64,
    ) {
        let result = result.map(|socket| self.add_link(io, export, socket));
        let had_failed =
            std::mem::replace(&mut self.exports[export].has_failed_to_dial, result.is_err());
        if let (Err(error), false) = (&result, had_failed) {
            let vdisk = self.exports[export].image.vdisk;
            self.warn(format_args!(
                "cannot reach node {node}, the owner of vDisk {vdisk}: {error}"
            ));
        }
        self.forwarder(export).handle_dialed(node, result.ok(), now_ns);
    }

    pub fn adopt_link(
        &mut self,
        io: &mut I,
        export: ExportKey,
        node: u16,
        socket: Socket<I::Stream>,
        now_ns: u64,
    ) {
        let key = self.add_link(io, export, socket);
        // As with a host, what a dead node sent and we have not read must not run.
        self.connections[key].link.watch_hang_up(io);
        self.forwarder(export).adopt(node, key, now_ns);
    }

    fn add_link(&mut self, io: &mut I, export: ExportKey, socket: Socket<I::Stream>) -> usize {
        let key = self.add_connection(socket, &[], Role::Path(export));
        self.connections[key].link.receive(io);
        key
    }

    pub(super) fn close_link(
        &mut self,
        export: ExportKey,
        key: usize,
        node: u16,
        error: Option<WireError>,
    ) {
        self.remove_connection(key);
        if let Some(error) = error {
            let vdisk = self.exports[export].image.vdisk;
            self.warn(format_args!("closing the link with node {node} for vDisk {vdisk}: {error}"));
        }
    }

    pub(super) fn take_link_input(
        &mut self,
        io: &mut I,
        export: ExportKey,
        key: usize,
        now_ns: u64,
    ) {
        self.touch(export);
        let link = &mut self.connections[key].link;
        if let Some(forwarder) = &mut self.exports[export].forwarder {
            forwarder.handle_input(key, link.unread(), now_ns);
        }
        link.consume(link.unread().len());
        link.receive(io);
    }

    #[inline]
    pub(super) fn send_on_links(&mut self, io: &mut I, export: ExportKey) {
        if let Some(forwarder) = &mut self.exports[export].forwarder {
            for (key, output) in forwarder.outputs() {
                self.connections[key].link.send(io, |empty| std::mem::swap(output, empty));
            }
        }
    }
}
