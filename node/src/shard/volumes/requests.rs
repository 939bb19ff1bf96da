//! Where a request to the store goes, and who waits for it.

use block::{BlockOp, Buf};
use store::{SnapshotId, Store, VolumeKey};
use vdisk::{Charge, LaneKey};

use crate::shard::commands::{ExportKey, TransferReply};

/// Where an export's requests go.
#[derive(Clone, Copy)]
pub struct Route {
    pub volume: VolumeKey,
    pub snapshot: Option<SnapshotId>,
    pub lane: LaneKey,
}

impl Route {
    #[inline]
    pub(super) fn submit(self, store: &mut Store, tag: u64, op: BlockOp) {
        match self.snapshot {
            None => store.submit(self.volume, tag, op),
            Some(id) => store.submit_to_snapshot(self.volume, id, tag, op),
        }
    }
}

/// Who waits for an answer.
pub enum Asker {
    Host { export: ExportKey, token: u64 },
    Transfer(Box<TransferReply>),
}

pub struct Request {
    pub asker: Asker,
    pub charge: Charge,
    pub started_ns: u64,
}

/// Buffers cannot leave their thread.
pub fn to_vec(pieces: &[Buf]) -> Vec<u8> {
    pieces.iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat()
}
