//! How a store's requests reach the pool's disks.

use std::io;

use cluster::WireError;
use store::Store;
use store::time::NEVER;

use super::disks::{Disks, Finished};
use super::io::Io;
use super::peer_sockets::{PeerEvent, PeerSockets};

/// The defaults suit a route that has no other node on it.
pub trait DiskRoute<I: Io> {
    fn before_store(&mut self, _: &mut Store, _now_ns: u64) {}

    /// Takes the store's requests.
    fn after_store(&mut self, io: &mut I, store: &mut Store, disks: &mut Disks<I>, now_ns: u64);

    /// Takes a request that has ended on one of this node's disks.
    fn handle_finished(&mut self, io: &I, store: &mut Store, disks: &Disks<I>, finished: Finished);

    fn next_deadline_ns(&self) -> u64 {
        NEVER
    }

    /// Closes, dials and sends. Call after `after_store`.
    fn drive_links(&mut self, _: &mut I, _: &mut PeerSockets<I>) {}

    /// `key` is the connection's among the peer sockets.
    fn handle_dialed(&mut self, _node: u16, _key: io::Result<usize>, _now_ns: u64) {}

    fn handle_accepted(&mut self, _node: u16, _key: usize, _now_ns: u64) {}

    fn handle_link(
        &mut self,
        _: &mut Store,
        _key: usize,
        _: PeerEvent,
        _now_ns: u64,
    ) -> Result<(), WireError> {
        Ok(())
    }
}

/// Every disk is this node's.
pub struct LocalDisks;

impl<I: Io> DiskRoute<I> for LocalDisks {
    fn after_store(&mut self, io: &mut I, store: &mut Store, disks: &mut Disks<I>, now_ns: u64) {
        while let Some(request) = store.poll_disk_request() {
            if let Err(failed) = disks.submit(io, request.into(), now_ns) {
                self.handle_finished(io, store, disks, failed);
            }
        }
    }

    fn handle_finished(&mut self, _: &I, store: &mut Store, _: &Disks<I>, finished: Finished) {
        let Finished { token, op, result, at_ns } = finished;
        store.handle_disk_completion(token, op, result, at_ns);
    }
}
