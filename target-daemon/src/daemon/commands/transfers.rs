//! An image's data on its way between a client, which has the file, and the shards.

use std::collections::VecDeque;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use api::{Conversation, Exported, Piece};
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

type Answer = Result<Vec<u8>, BlockError>;

/// Requests on one image, whose answers are taken in order.
#[derive(new)]
struct Pipeline<'a> {
    shards: &'a Shards,
    image: Image,
    /// Each with its offset and its length.
    #[new(default)]
    in_flight: VecDeque<(u64, u64, Receiver<Answer>)>,
}

impl Pipeline<'_> {
    fn push(&mut self, offset: u64, len: u64, transfer: Transfer) {
        self.in_flight.push_back((offset, len, self.shards.transfer(self.image, transfer)));
    }

    fn is_full(&self) -> bool {
        self.in_flight.len() >= MAX_REQUESTS_IN_FLIGHT
            || self.in_flight.iter().map(|(_, len, _)| len).sum::<u64>() >= MAX_BYTES_IN_FLIGHT
    }

    /// The oldest request's bytes and its answer. It is an error if the vDisk has gone out of service.
    fn pop_answer(&mut self) -> Result<Option<(Range<u64>, Answer)>> {
        let Some((offset, len, answer)) = self.in_flight.pop_front() else { return Ok(None) };
        let answer = answer.recv().map_err(|_| at_byte(BlockError::Unavailable, offset))?;
        Ok(Some((offset..offset + len, answer)))
    }

    fn pop(&mut self) -> Result<Option<Vec<u8>>> {
        let result =
            |(bytes, answer): (Range<u64>, Answer)| answer.map_err(|it| at_byte(it, bytes.start));
        self.pop_answer()?.map(result).transpose()
    }
}

fn at_byte(error: BlockError, offset: u64) -> anyhow::Error {
    anyhow::Error::new(error).context(format!("at byte {offset}"))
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

/// An image on its way to a client.
#[derive(new)]
pub struct Outgoing<'a> {
    shards: &'a Shards,
    image: Image,
    client: &'a mut Conversation,
    /// What cannot be read is left out, and is no error.
    salvages: bool,
    #[new(default)]
    sent: Exported,
}

impl Outgoing<'_> {
    pub fn send(mut self, size_bytes: u64) -> Result<Exported> {
        let mut reads = Pipeline::new(self.shards, self.image);
        for start in (0..size_bytes).step_by(MAX_ALLOCATION_BYTES as usize) {
            let flags = self.allocation(start, MAX_ALLOCATION_BYTES.min(size_bytes - start))?;
            let (runs, mut offset) = (flags.chunk_by(|a, b| (*a == 0) == (*b == 0)), start);
            for run in runs.flat_map(|run| run.chunks(PIECE_BLOCKS)) {
                let len = (run.len() as u64 * BLOCK).min(size_bytes - offset);
                if run[0] != 0 {
                    reads.push(offset, len, Transfer::Read { offset, len: len as usize });
                }
                offset += len;
                while reads.is_full() && self.forward(&mut reads)? {}
            }
            while self.forward(&mut reads)? {}
            self.client.send_piece(offset, &[])?;
        }
        Ok(Exported { size_bytes, ..self.sent })
    }

    /// A byte for each block, which is 0 for a hole.
    fn allocation(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut maps = Pipeline::new(self.shards, self.image);
        maps.push(offset, len, Transfer::Allocation { offset, len });
        match maps.pop_answer()?.expect("one was pushed").1 {
            Ok(flags) => Ok(flags),
            Err(_) if self.salvages => Ok(vec![1; len.div_ceil(BLOCK) as usize]),
            Err(error) => Err(unsalvaged(error, offset)),
        }
    }

    /// Sends on the oldest read. Returns false if there is none.
    fn forward(&mut self, reads: &mut Pipeline) -> Result<bool> {
        let Some((bytes, answer)) = reads.pop_answer()? else { return Ok(false) };
        match answer {
            // Where the map could not say, holes have been read too.
            Ok(data) if self.salvages && data.iter().all(|&byte| byte == 0) => {}
            Ok(data) => {
                self.sent.data_bytes += data.len() as u64;
                self.client.send_piece(bytes.start, &data)?;
            }
            Err(error) if !self.salvages => return Err(unsalvaged(error, bytes.start)),
            Err(_) if bytes.end - bytes.start <= BLOCK => {
                self.sent.note_unreadable(bytes.start, bytes.end - bytes.start)
            }
            Err(_) => {
                let mut blocks = Pipeline::new(self.shards, self.image);
                for offset in bytes.clone().step_by(BLOCK_BYTES) {
                    let len = BLOCK.min(bytes.end - offset);
                    blocks.push(offset, len, Transfer::Read { offset, len: len as usize });
                }
                while self.forward(&mut blocks)? {}
            }
        }
        Ok(true)
    }
}

fn unsalvaged(error: BlockError, offset: u64) -> anyhow::Error {
    anyhow::Error::new(error).context(format!("at byte {offset}, which `--salvage` would skip"))
}
