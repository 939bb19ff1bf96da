//! One connection to the control socket: a line of JSON each way, and for an image its pieces.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Code, Error, Request, Result, ensure, err};

/// Goes up only for a change that an older client would misread.
const VERSION: u32 = 1;
const MAX_REQUEST_BYTES: u64 = 64 << 10;
pub const MAX_PIECE_BYTES: usize = 1 << 20;
/// In place of an offset, says that there are no more pieces.
const END_OF_IMAGE: u64 = u64::MAX;
const NO_ANSWER: &str = "no answer from the daemon";
/// How a daemon of any release refuses a request that is newer than it.
const REST_OF_REPLY_TIMEOUT: Duration = Duration::from_secs(10);
const UNKNOWN_REQUEST: &str = "cannot read the request: unknown variant";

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
    /// The code follows on a line of its own, since older clients take no other key here.
    Error(String),
}

#[derive(Serialize, Deserialize)]
struct Coded {
    code: Code,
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

    pub fn send(&mut self, request: &Request) -> Result<()> {
        self.write(&line(request))
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream().write_all(bytes).map_err(|error| Error::new(Code::Unavailable, error))
    }

    /// `garbled` is the code for a line that makes no sense.
    fn receive<T: DeserializeOwned>(&mut self, max_bytes: u64, garbled: Code) -> Result<T> {
        let mut line = String::new();
        let read = (&mut self.0).take(max_bytes).read_line(&mut line);
        let bytes = read.map_err(|error| Error::new(Code::Unavailable, error))?;
        ensure!(bytes > 0, Unavailable, "the connection was closed");
        let garbled = |error| Error::new(garbled, error);
        let Envelope::<Value> { version, body } = serde_json::from_str(&line).map_err(garbled)?;
        ensure!(
            version == VERSION,
            FailedPrecondition,
            "protocol version {version} met version {VERSION}: use the daemon's own sidestep binary"
        );
        serde_json::from_value(body).map_err(garbled)
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.send(request).map_err(|error| error.context(NO_ANSWER))?;
        self.await_reply()
    }

    pub fn await_reply<T: DeserializeOwned>(&mut self) -> Result<T> {
        match self.receive(u64::MAX, Code::Unavailable).map_err(|error| error.context(NO_ANSWER))? {
            Reply::Ok(value) => serde_json::from_value(value)
                .map_err(|error| err!(Internal, "cannot read the daemon's answer: {error}")),
            Reply::Error(message) if message.starts_with(UNKNOWN_REQUEST) => Err(err!(
                FailedPrecondition,
                "the daemon is of an older release, and has not carried out the command: restart it"
            )),
            Reply::Error(message) => {
                // An older daemon sends none.
                let coded = self.receive::<Coded>(MAX_REQUEST_BYTES, Code::Internal);
                Err(Error { code: coded.map_or(Code::Internal, |it| it.code), message })
            }
        }
    }

    /// `None` if the connection ends first, or if at one of its read timeouts the caller no longer
    /// `is_patient`.
    pub fn await_reply_while<T: DeserializeOwned>(
        &mut self,
        is_patient: impl Fn() -> bool,
    ) -> Option<Result<T>> {
        loop {
            match self.0.fill_buf().map_err(|error| error.kind()) {
                Ok([_, ..]) => break,
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) if is_patient() => {}
                _ => return None,
            }
        }
        // A timeout in the middle of it would leave its rest to pass for the next.
        let timeout = self.stream().read_timeout().ok()?;
        self.stream().set_read_timeout(Some(REST_OF_REPLY_TIMEOUT)).ok()?;
        let reply = self.await_reply();
        self.stream().set_read_timeout(timeout).ok().map(|()| reply)
    }

    pub fn await_request(&mut self) -> Result<Request> {
        let request = self.receive(MAX_REQUEST_BYTES, Code::InvalidArgument);
        request.map_err(|error| error.context("cannot read the request"))
    }

    pub fn reply(&mut self, reply: Result<Value>) -> Result<()> {
        self.write(&match reply {
            Ok(value) => line(Reply::Ok(value)),
            Err(it) => [line(Reply::Error(it.message)), line(Coded { code: it.code })].concat(),
        })
    }

    /// The offset and the length, in eight little-endian bytes each, come before the data.
    pub fn send_piece(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.write([offset, data.len() as u64].map(u64::to_le_bytes).as_flattened())?;
        self.write(data)
    }

    pub fn end_pieces(&mut self) -> Result<()> {
        self.send_piece(END_OF_IMAGE, &[])
    }

    /// `None` after the last. A connection that ends before that is an error.
    pub fn receive_piece(&mut self) -> Result<Option<Piece>> {
        let cut_off =
            |error| err!(Unavailable, "the connection ended before the image did: {error}");
        let mut header = [[0; 8]; 2];
        self.0.read_exact(header.as_flattened_mut()).map_err(cut_off)?;
        let [offset, len] = header.map(u64::from_le_bytes);
        let fits = len <= MAX_PIECE_BYTES as u64;
        ensure!(fits, InvalidArgument, "a piece of {len} bytes is too long");
        let mut data = vec![0; len as usize];
        self.0.read_exact(&mut data).map_err(cut_off)?;
        Ok((offset != END_OF_IMAGE).then_some(Piece { offset, data }))
    }
}

fn line(body: impl Serialize) -> Vec<u8> {
    let envelope = Envelope { version: VERSION, body };
    let mut line = serde_json::to_vec(&envelope).expect("a request or a reply has a JSON form");
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a client makes of a daemon that does this and hangs up.
    fn error_after(daemon: impl FnOnce(&mut Conversation) -> Result<()>) -> Error {
        let (near, far) = UnixStream::pair().unwrap();
        daemon(&mut Conversation::new(far)).unwrap();
        Conversation::new(near).await_reply::<()>().unwrap_err()
    }

    #[test]
    fn an_error_keeps_its_code() {
        assert_eq!(error_after(|it| it.reply(Err(err!(InUse, "busy")))), err!(InUse, "busy"));
    }

    #[test]
    fn a_missing_or_unknown_code_keeps_the_message() {
        for code in ["", r#"{"version":1,"code":"of_the_future"}"#] {
            let reply = format!("{{\"version\":1,\"error\":\"busy\"}}\n{code}");
            assert_eq!(error_after(|it| it.write(reply.as_bytes())), err!(Internal, "busy"));
        }
    }

    #[test]
    fn a_request_that_the_daemon_does_not_know_names_its_age() {
        let (near, far) = UnixStream::pair().unwrap();
        let (mut client, mut daemon) = (Conversation::new(near), Conversation::new(far));
        client.write(&line(serde_json::json!({"command": "of_the_future"}))).unwrap();
        let refusal = daemon.await_request().map(|_| Value::Null);
        daemon.reply(refusal).unwrap();
        let error = client.await_reply::<()>().unwrap_err();
        assert!(error.code == Code::FailedPrecondition && error.message.contains("older release"));
    }

    #[test]
    fn a_daemon_that_hangs_up_is_unavailable() {
        assert_eq!(error_after(|_| Ok(())).code, Code::Unavailable);
    }
}
