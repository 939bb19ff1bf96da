//! What a cluster's control thread asks of the shards, so that every node exports every vDisk.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;

use store::catalog::VDisk;
use vdisk::Paths;

use super::messages::Command;
use super::{Event, Image, Shards, VdiskId};

/// Returns an authenticated connection to a node, whose [`Shards::adopt_path`] has the other end.
/// It runs on a thread of its own, and may block.
pub type Dial = dyn Fn(u16, Image) -> io::Result<TcpStream> + Send + Sync;

#[derive(Clone)]
pub struct PathsConfig {
    /// From 1 to [`vdisk::MAX_NODE`].
    pub node: u16,
    pub dial: Arc<Dial>,
}

impl Shards {
    /// Creates or updates a vDisk's exports, wherever its volume is open. Show a source before its
    /// clones.
    pub fn show_vdisk(&self, record: VDisk, paths: Paths) {
        let shard = self.settle(&record).own.shard;
        self.commons.mailboxes[shard].send(Command::Show(record.into(), paths));
    }

    /// Detaches a vDisk's hosts and links, and takes no more. Its volume stays as it is.
    pub fn hide_vdisk(&self, vdisk: VdiskId) {
        self.tell(vdisk, Command::Hide(vdisk));
    }

    /// Takes the far end of what another node's [`Dial`] returned.
    pub fn adopt_path(&self, stream: TcpStream, from_node: u16, image: Image) {
        self.tell(image.vdisk, Command::AdoptPath { stream, from_node, image });
    }

    /// Holds new requests for the next owner, finishes those under way and checkpoints; then
    /// `Closed`. A source waits for its clones.
    pub fn release_vdisk(&self, vdisk: VdiskId) {
        self.close(vdisk, Command::Release(vdisk));
    }

    /// Drops the volume at once, and writes nothing more; then `Closed`. Unfinished requests get a
    /// path error. Abandon clones before their source.
    pub fn abandon_vdisk(&self, vdisk: VdiskId) {
        self.close(vdisk, Command::Abandon(vdisk));
    }

    fn close(&self, vdisk: VdiskId, command: Command) {
        match self.homes().get(&vdisk) {
            Some(home) => self.commons.mailboxes[home.shard].send(command),
            None => self.commons.announce(Event::Closed { vdisk }),
        }
    }
}
