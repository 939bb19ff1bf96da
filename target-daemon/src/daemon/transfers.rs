//! The daemon's side of `vdisk import` and `vdisk export`. The client has the file.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use api::{Conversation, Exported, ImageName, NewVdisk, Piece, VdiskView};
use block::{BLOCK_BYTES, BlockError, MAX_ALLOCATION_BYTES, MAX_TRANSFER_BYTES};
use crossbeam_channel::Receiver;
use node::control::{Content, Edit, Export, VdiskCommand};
use node::shard::{Command, Image, Transfer, VdiskId};
use serde_json::{Value, to_value};
use store::catalog::{Snapshot, Stage};
use tracing::{info, warn};

use super::Daemon;
use crate::shard::Shards;

const MAX_REQUESTS_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: u64 = 8 << 20;
const COUNTING_TIMEOUT: Duration = Duration::from_secs(10);
const BLOCK: u64 = BLOCK_BYTES as u64;

type Answer = Receiver<Result<Vec<u8>, BlockError>>;

/// Requests on one image, whose answers are taken in order.
struct Pipeline<'a> {
    shards: &'a Shards,
    image: Image,
    /// Each with its offset and its length.
    in_flight: VecDeque<(u64, u64, Answer)>,
}

impl<'a> Pipeline<'a> {
    fn new(shards: &'a Shards, image: Image) -> Self {
        Self { shards, image, in_flight: VecDeque::new() }
    }

    fn push(&mut self, offset: u64, len: u64, transfer: Transfer) {
        self.in_flight.push_back((offset, len, self.shards.transfer(self.image, transfer)));
    }

    fn is_full(&self) -> bool {
        self.in_flight.len() >= MAX_REQUESTS_IN_FLIGHT
            || self.in_flight.iter().map(|(_, len, _)| len).sum::<u64>() >= MAX_BYTES_IN_FLIGHT
    }

    fn pop(&mut self) -> Result<Option<Piece>> {
        let Some((offset, _, answer)) = self.in_flight.pop_front() else { return Ok(None) };
        let data = answer.recv().unwrap_or(Err(BlockError::Unavailable));
        Ok(Some(Piece { offset, data: data.with_context(|| format!("at byte {offset}"))? }))
    }
}

/// A snapshot that the catalog does not list, and that the store keeps only while this lives.
struct Unlisted<'a> {
    shards: &'a Shards,
    vdisk: VdiskId,
    snapshot: Snapshot,
}

impl Drop for Unlisted<'_> {
    fn drop(&mut self) {
        self.shards.send(Command::AbandonSnapshot(self.vdisk, self.snapshot.id));
    }
}

/// An image may come from a slow pipe, or go to one.
fn begin(client: &mut Conversation, first_reply: Value) -> Result<()> {
    client.stream().set_read_timeout(None)?;
    client.stream().set_write_timeout(None)?;
    Ok(client.reply(Ok(first_reply))?)
}

impl Daemon {
    /// No host sees the vDisk until all of it is durable. If the client goes, so does the vDisk.
    pub fn import(
        &self,
        new: NewVdisk,
        size_bytes: u64,
        client: &mut Conversation,
    ) -> Result<VdiskView> {
        let name = new.name.clone();
        let id = self.add_vdisk(new, Content::empty(size_bytes, Stage::Importing)?)?;
        let outcome = self
            .receive_image(id, client)
            .and_then(|()| self.change_vdisk::<()>(VdiskCommand::Edit(id, Edit::FinishImport)));
        if let Err(error) = outcome {
            warn!(vdisk = name, "an import has failed: {error:#}");
            if let Err(error) = self.delete(Image { vdisk: id, snapshot: None }) {
                warn!("an unfinished import stays until the next start: {error:#}");
            }
            return Err(error.context(format!("cannot import vDisk {name}")));
        }
        info!(vdisk = name, "imported a vDisk");
        self.vdisk_view(id)
    }

    fn receive_image(&self, vdisk: VdiskId, client: &mut Conversation) -> Result<()> {
        begin(client, Value::Null)?;
        let mut writes = Pipeline::new(&self.shards, Image { vdisk, snapshot: None });
        while let Some(Piece { offset, data }) = client.receive_piece()? {
            writes.push(offset, data.len() as u64, Transfer::Write { offset, data });
            while writes.is_full() {
                writes.pop()?;
            }
        }
        while writes.pop()?.is_some() {}
        // The data is safe already, but only a checkpoint counts it.
        let give_up = Instant::now() + COUNTING_TIMEOUT;
        while self.shards.checkpoint(vdisk) && Instant::now() < give_up {
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// A vDisk is read through a snapshot of its own. A pool that is full or read-only can take none,
    /// and is just when an export is wanted: the vDisk itself will then do, unless it changes.
    pub fn export(&self, name: &ImageName, client: &mut Conversation) -> Result<Exported> {
        let Export { mut image, mut size_bytes, claim: _claim } =
            self.control.ask(VdiskCommand::BeginExport(name.clone()))?;
        let vdisk = image.vdisk;
        let unlisted = image.snapshot.is_none().then(|| {
            let snapshot: Snapshot = self.control.ask(VdiskCommand::SnapshotUnlisted(vdisk))?;
            (image.snapshot, size_bytes) = (Some(snapshot.id), snapshot.size_bytes);
            api::Result::<_>::Ok(Unlisted { shards: &self.shards, vdisk, snapshot })
        });
        let changes = || self.overview().activity(image.vdisk).map(|activity| activity.changes);
        let changes_before = changes();
        info!(image = %name, "exporting");
        begin(client, to_value(size_bytes)?)?;
        let sent = self.send_image(image, size_bytes, client);
        client.end_pieces()?;
        let data_bytes = sent.with_context(|| format!("cannot export {}", name.in_words()))?;
        if let Some(Err(reason)) = unlisted {
            ensure!(
                changes() == changes_before,
                "vDisk {name} changed during the export: disconnect its hosts, since no snapshot \
                 could be taken ({reason:#})"
            );
        }
        Ok(Exported { size_bytes, data_bytes })
    }

    /// Returns how much of it was not holes.
    fn send_image(&self, image: Image, size_bytes: u64, client: &mut Conversation) -> Result<u64> {
        let [mut maps, mut reads] = [(); 2].map(|()| Pipeline::new(&self.shards, image));
        let mut data_bytes = 0;
        for start in (0..size_bytes).step_by(MAX_ALLOCATION_BYTES as usize) {
            let len = MAX_ALLOCATION_BYTES.min(size_bytes - start);
            maps.push(start, 0, Transfer::Allocation { offset: start, len });
            let (flags, mut offset) = (maps.pop()?.expect("one was pushed").data, start);
            let runs = flags.chunk_by(|a, b| (*a == 0) == (*b == 0));
            for run in runs.flat_map(|run| {
                run.chunks(MAX_TRANSFER_BYTES.min(api::MAX_PIECE_BYTES) / BLOCK_BYTES)
            }) {
                let len = (run.len() as u64 * BLOCK).min(size_bytes - offset);
                if run[0] != 0 {
                    reads.push(offset, len, Transfer::Read { offset, len: len as usize });
                    data_bytes += len;
                }
                offset += len;
                while reads.is_full()
                    && let Some(Piece { offset, data }) = reads.pop()?
                {
                    client.send_piece(offset, &data)?;
                }
            }
            while let Some(Piece { offset, data }) = reads.pop()? {
                client.send_piece(offset, &data)?;
            }
            client.send_piece(offset, &[])?;
        }
        Ok(data_bytes)
    }
}
