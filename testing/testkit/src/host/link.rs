//! A non-blocking socket with a buffer each way, so that one system call moves many PDUs.

use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::{Error, Result};

const INPUT_BYTES_INITIAL: usize = 256 << 10;

pub struct Link {
    socket: TcpStream,
    pub input: Input,
    /// Bytes for [`Link::send`]; append to it.
    pub output: Vec<u8>,
    output_sent: usize,
    timeout: Duration,
    /// When the present wait for the target began.
    silent_since: Option<Instant>,
}

pub struct Input {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl Input {
    pub fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// Moves what is left of a PDU to the front, and grows if one PDU fills the buffer.
    fn room(&mut self) -> &mut [u8] {
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.buffer.len() {
            self.buffer.resize(self.end * 2, 0);
        }
        &mut self.buffer[self.end..]
    }
}

impl Link {
    pub fn connect(address: SocketAddr, timeout: Duration) -> Result<Self> {
        let socket = TcpStream::connect_timeout(&address, timeout)
            .map_err(|cause| Error::Unreachable { address, cause })?;
        socket.set_nodelay(true).map_err(Error::Socket)?;
        socket.set_nonblocking(true).map_err(Error::Socket)?;
        let input = Input { buffer: vec![0; INPUT_BYTES_INITIAL], start: 0, end: 0 };
        Ok(Self { socket, input, output: Vec::new(), output_sent: 0, timeout, silent_since: None })
    }

    /// Sends as much of the output as the socket takes now.
    pub fn send(&mut self) -> Result<()> {
        if self.output.is_empty() {
            return Ok(());
        }
        self.output_sent += moved(self.socket.write(&self.output[self.output_sent..]))?;
        if self.output_sent >= self.output.len() / 2 {
            self.output.drain(..self.output_sent);
            self.output_sent = 0;
        }
        Ok(())
    }

    /// Takes in what has arrived, and says whether anything had. Call it only while the target owes
    /// an answer, because silence counts towards the timeout.
    pub fn receive(&mut self) -> Result<bool> {
        let bytes = moved(self.socket.read(self.input.room()))?;
        self.input.end += bytes;
        if bytes > 0 {
            self.silent_since = None;
        } else if self.silent_since.get_or_insert_with(Instant::now).elapsed() >= self.timeout {
            return Err(Error::Timeout(self.timeout));
        }
        Ok(bytes > 0)
    }

    /// What this link is waiting for.
    pub fn interest(&self) -> PollFd<'_> {
        let out = if self.output.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        PollFd::new(&self.socket, PollFlags::IN | out)
    }

    /// Sends, and waits until more input has arrived.
    pub fn exchange(&mut self) -> Result<()> {
        loop {
            self.send()?;
            if self.receive()? {
                return Ok(());
            }
            wait(&mut [self.interest()])?;
        }
    }
}

/// Sleeps until a link is ready, or briefly, so that the caller notices timeouts.
pub fn wait(links: &mut [PollFd]) -> Result<()> {
    match poll(links, Some(&Timespec { tv_sec: 0, tv_nsec: 50_000_000 })) {
        Ok(_) | Err(Errno::INTR) => Ok(()),
        Err(errno) => Err(Error::Socket(errno.into())),
    }
}

fn moved(transfer: io::Result<usize>) -> Result<usize> {
    match transfer {
        Ok(0) => Err(Error::Closed),
        Ok(bytes) => Ok(bytes),
        Err(error) if matches!(error.kind(), WouldBlock | Interrupted) => Ok(0),
        Err(error) => Err(Error::Socket(error)),
    }
}
