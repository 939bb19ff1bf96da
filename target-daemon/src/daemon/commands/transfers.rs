//! An image's data on its way between a client, which has the file, and the shards.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use api::{Conversation, Piece};
use block::{BLOCK_BYTES, BlockError, MAX_ALLOCATION_BYTES, MAX_TRANSFER_BYTES};
use crossbeam_channel::Receiver;
use derive_new::new;
use node::shard::{Image, Transfer, VdiskId};
use serde_json::Value;
use shards::Shards;

const MAX_REQUESTS_IN_FLIGHT: usize = 64;
const MAX_BYTES_IN_FLIGHT: u64 = 8 << 20;
const COUNTING_TIMEOUT: Duration = Duration::from_secs(10);
const _: () = assert!(api::MAX_PIECE_BYTES <= MAX_TRANSFER_BYTES);
const PIECE_BLOCKS: usize = api::MAX_PIECE_BYTES / BLOCK_BYTES;
const BLOCK: u64 = BLOCK_BYTES as u64;

type Answer = Receiver<Result<Vec<u8>, BlockError>>;

/// Requests on one image, whose answers are taken in order.
#[derive(new)]
struct Pipeline<'a> {
    shards: &'a Shards,
    image: Image,
    /// Each with its offset and its length.
    #[new(default)]
    in_flight: VecDeque<(u64, u64, Answer)>,
}

impl Pipeline<'_> {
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

/// An image may come from a slow pipe, or go to one.
pub fn begin(client: &mut Conversation, first_reply: Value) -> Result<()> {
    client.stream().set_read_timeout(None)?;
    client.stream().set_write_timeout(None)?;
    Ok(client.reply(Ok(first_reply))?)
}

pub fn receive_image(shards: &Shards, vdisk: VdiskId, client: &mut Conversation) -> Result<()> {
    begin(client, Value::Null)?;
    let mut writes = Pipeline::new(shards, Image { vdisk, snapshot: None });
    while let Some(Piece { offset, data }) = client.receive_piece()? {
        writes.push(offset, data.len() as u64, Transfer::Write { offset, data });
        while writes.is_full() {
            writes.pop()?;
        }
    }
    while writes.pop()?.is_some() {}
    // The data is safe already, but only a checkpoint counts it.
    let give_up = Instant::now() + COUNTING_TIMEOUT;
    while shards.checkpoint(vdisk) && Instant::now() < give_up {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Returns how much of it was not holes.
pub fn send_image(
    shards: &Shards,
    image: Image,
    size_bytes: u64,
    client: &mut Conversation,
) -> Result<u64> {
    let (mut maps, mut reads) = (Pipeline::new(shards, image), Pipeline::new(shards, image));
    let mut data_bytes = 0;
    for start in (0..size_bytes).step_by(MAX_ALLOCATION_BYTES as usize) {
        let len = MAX_ALLOCATION_BYTES.min(size_bytes - start);
        maps.push(start, 0, Transfer::Allocation { offset: start, len });
        let (flags, mut offset) = (maps.pop()?.expect("one was pushed").data, start);
        let runs = flags.chunk_by(|a, b| (*a == 0) == (*b == 0));
        for run in runs.flat_map(|run| run.chunks(PIECE_BLOCKS)) {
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
