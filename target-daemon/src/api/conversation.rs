//! One connection to the control socket: a line of JSON each way, and for an image its pieces.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use block::MAX_TRANSFER_BYTES;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Request;

/// Goes up only for a change that an older client would misread.
const VERSION: u32 = 1;
const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// In place of an offset, says that there are no more pieces.
const END_OF_IMAGE: u64 = u64::MAX;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply {
    Ok(Value),
    Error(String),
}

/// Part of an image. Pieces come in order, and what lies between them is zeros. An empty one only
/// tells of progress.
pub struct Piece {
    pub offset: u64,
    pub data: Vec<u8>,
}

/// An import or export has two replies: one before the pieces, and one after.
pub struct Conversation(BufReader<UnixStream>);

impl Conversation {
    pub fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    /// With another node. Only calls that any stream socket takes are made on it.
    pub fn over_tcp(stream: TcpStream) -> Self {
        Self::new(OwnedFd::from(stream).into())
    }

    pub fn stream(&self) -> &UnixStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, body: impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(&Envelope { version: VERSION, body })?;
        line.push(b'\n');
        Ok(self.stream().write_all(&line)?)
    }

    fn receive<T: DeserializeOwned>(&mut self, max_bytes: u64) -> Result<T> {
        let mut line = String::new();
        ensure!(
            (&mut self.0).take(max_bytes).read_line(&mut line)? > 0,
            "the connection was closed"
        );
        let Envelope::<Value> { version, body } = serde_json::from_str(&line)?;
        ensure!(
            version == VERSION,
            "protocol version {version} met version {VERSION}: use the daemon's own sidestep binary"
        );
        Ok(serde_json::from_value(body)?)
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.send(request).context("no answer from the daemon")?;
        self.await_reply()
    }

    pub fn await_reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        match self.receive(u64::MAX).context("no answer from the daemon")? {
            Reply::Ok(value) => {
                serde_json::from_value(value).context("cannot read the daemon's answer")
            }
            Reply::Error(message) => Err(anyhow::Error::msg(message)),
        }
    }

    pub fn await_request(&mut self) -> Result<Request> {
        self.receive(MAX_REQUEST_BYTES).context("cannot read the request")
    }

    pub fn reply(&mut self, reply: Result<Value>) -> Result<()> {
        self.send(reply.map_or_else(|error| Reply::Error(format!("{error:#}")), Reply::Ok))
    }

    /// The offset and the length, in eight little-endian bytes each, come before the data.
    pub fn send_piece(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let header = [offset, data.len() as u64].map(u64::to_le_bytes);
        self.stream().write_all(header.as_flattened())?;
        Ok(self.stream().write_all(data)?)
    }

    pub fn end_pieces(&mut self) -> Result<()> {
        self.send_piece(END_OF_IMAGE, &[])
    }

    /// `None` after the last. A connection that ends before that is an error.
    pub fn receive_piece(&mut self) -> Result<Option<Piece>> {
        const CUT_OFF: &str = "the connection ended before the image did";
        let mut header = [[0; 8]; 2];
        self.0.read_exact(header.as_flattened_mut()).context(CUT_OFF)?;
        let [offset, len] = header.map(u64::from_le_bytes);
        ensure!(len <= MAX_TRANSFER_BYTES as u64, "a piece of {len} bytes is too long");
        let mut data = vec![0; len as usize];
        self.0.read_exact(&mut data).context(CUT_OFF)?;
        Ok((offset != END_OF_IMAGE).then_some(Piece { offset, data }))
    }
}
