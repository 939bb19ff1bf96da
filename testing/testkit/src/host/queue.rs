//! One queue pair on its own connection, with many commands in flight.

use std::net::SocketAddr;

use super::error::require;
use super::link::{self, Link};
use super::pdu::{self, Framing, IC_BYTES, Pdu, TRANSFER_BYTES_MAX};
use super::{Command, Error, Options, Result, Status};

/// A command identifier is a tag under a count of the tag's uses, which exposes a second completion.
const TAG_BITS: u32 = 12;
/// One short of what the bits allow, because the identifier FFFFh is reserved.
pub(super) const DEPTH_MAX: usize = (1 << TAG_BITS) - 1;
/// What every queue takes in a capsule until Identify says otherwise: the data of Connect.
const CONNECT_DATA_BYTES: usize = 1024;

/// A queue pair. Buffers are reused, so a warm queue allocates nothing.
///
/// Call [`submit`](Self::submit) for a batch, [`send`](Self::send), then [`receive`](Self::receive)
/// and [`next_completion`](Self::next_completion) until it gives `None`; [`wait`](Self::wait) when
/// nothing arrived. After any error but a command's own status, the queue is of no further use.
#[derive(getset::Setters)]
pub struct Queue {
    link: Link,
    framing: Framing,
    /// By tag.
    slots: Vec<Slot>,
    free_tags: Vec<usize>,
    #[getset(set = "pub(super)")]
    in_capsule_bytes_max: usize,
}

#[derive(Debug)]
pub struct Completion<'a> {
    /// What [`Queue::submit`] returned for the command.
    pub tag: usize,
    pub status: Status,
    /// Dwords 0 and 1 of the completion entry.
    pub result: u64,
    /// The data that the controller sent.
    pub data: &'a [u8],
    command: &'static str,
}

impl Completion<'_> {
    /// Turns a status other than success into [`Error::Failed`].
    pub fn check(&self) -> Result<()> {
        match self.status {
            Status::SUCCESS => Ok(()),
            status => Err(Error::Failed { command: self.command, status }),
        }
    }
}

#[derive(Default)]
struct Slot {
    cid: u16,
    outstanding: bool,
    command: &'static str,
    reply_bytes: usize,
    /// The reply so far.
    received: Vec<u8>,
    /// Data that waits for R2Ts, and how much of it they have asked for.
    held: Vec<u8>,
    held_sent: usize,
}

fn outstanding(slots: &mut [Slot], cid: u16) -> Result<&mut Slot> {
    let slot = slots.get_mut(tag_of(cid)).filter(|slot| slot.outstanding && slot.cid == cid);
    slot.ok_or_else(|| Error::Protocol(format!("command {cid:#06x} is not outstanding")))
}

fn tag_of(cid: u16) -> usize {
    usize::from(cid) % (1 << TAG_BITS)
}

impl Queue {
    /// Opens the connection. The first command must be Connect.
    pub(super) fn open(address: SocketAddr, depth: u16, options: &Options) -> Result<Self> {
        let mut link = Link::connect(address, options.timeout)?;
        link.output.extend(pdu::ic_request(options));
        let framing = loop {
            link.exchange()?;
            if let Some(response) = link.input.unread().first_chunk() {
                break Framing::from_ic_response(response, options)?;
            }
        };
        link.input.consume(IC_BYTES);
        let slots = (0..depth).map(|cid| Slot { cid, ..Slot::default() }).collect();
        let free_tags = (0..depth.into()).collect();
        Ok(Self { link, framing, slots, free_tags, in_capsule_bytes_max: CONNECT_DATA_BYTES })
    }

    pub fn is_full(&self) -> bool {
        self.free_tags.is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.free_tags.len() == self.slots.len()
    }

    /// Queues a command with `data` for the controller, and returns its tag: a number below the
    /// depth that no other outstanding command has.
    pub fn submit(&mut self, command: &Command, data: &[u8]) -> Result<usize> {
        let bytes = data.len().max(command.reply_bytes);
        if bytes > TRANSFER_BYTES_MAX {
            return Err(Error::Unsupported(format!("{bytes} bytes are too many for one command")));
        }
        let tag =
            self.free_tags.pop().ok_or_else(|| Error::Unsupported("the queue is full".into()))?;
        let in_capsule = (1..=self.in_capsule_bytes_max).contains(&data.len());
        let (carried, held) = data.split_at(if in_capsule { data.len() } else { 0 });

        let slot = &mut self.slots[tag];
        slot.cid = slot.cid.wrapping_add(1 << TAG_BITS);
        slot.outstanding = true;
        slot.command = command.name;
        slot.reply_bytes = command.reply_bytes;
        slot.received.clear();
        held.clone_into(&mut slot.held);
        slot.held_sent = 0;
        let sqe = command.encode(slot.cid, bytes, in_capsule);
        self.framing.put_command(&mut self.link.output, &sqe, carried);
        Ok(tag)
    }

    /// Hands queued commands and data to the socket, without waiting.
    pub fn send(&mut self) -> Result<()> {
        self.link.send()
    }

    /// Takes in what the target has sent, without waiting, and says whether there was anything.
    pub fn receive(&mut self) -> Result<bool> {
        if self.is_idle() { Ok(false) } else { self.link.receive() }
    }

    /// Sleeps until one of `queues` can send or receive, but never for long.
    pub fn wait(queues: &[Self]) -> Result<()> {
        if let [queue] = queues {
            return link::wait(&mut [queue.link.interest()]);
        }
        let busy = queues.iter().filter(|queue| !queue.is_idle());
        link::wait(&mut busy.map(|queue| queue.link.interest()).collect::<Vec<_>>())
    }

    /// The next command that the input received so far completes.
    pub fn next_completion(&mut self) -> Result<Option<Completion<'_>>> {
        self.advance()?.map(|(cid, result, status)| self.complete(cid, result, status)).transpose()
    }

    /// Runs one command on an idle queue to its end. A status other than success is an error.
    pub fn execute(&mut self, command: &Command, data: &[u8]) -> Result<Completion<'_>> {
        self.require_idle()?;
        self.submit(command, data)?;
        let completion = self.await_completion()?;
        completion.check().map(|()| completion)
    }

    /// Runs a fused pair on an idle queue, and returns the status of each.
    pub fn execute_fused(&mut self, pair: [Command; 2], data: [&[u8]; 2]) -> Result<[Status; 2]> {
        self.require_idle()?;
        let [first, second] = Command::fuse(pair);
        let first_tag = self.submit(&first, data[0])?;
        self.submit(&second, data[1])?;
        let mut statuses = [Status::SUCCESS; 2];
        while !self.is_idle() {
            let Completion { tag, status, .. } = self.await_completion()?;
            statuses[usize::from(tag != first_tag)] = status;
        }
        Ok(statuses)
    }

    fn require_idle(&self) -> Result<()> {
        let busy = || Error::Unsupported("an earlier command has not completed".into());
        self.is_idle().then_some(()).ok_or_else(busy)
    }

    fn await_completion(&mut self) -> Result<Completion<'_>> {
        loop {
            if let Some((cid, result, status)) = self.advance()? {
                return self.complete(cid, result, status);
            }
            self.link.exchange()?;
        }
    }

    /// Handles PDUs up to the first that ends a command, and gives its identifier, result and status.
    fn advance(&mut self) -> Result<Option<(u16, u64, Status)>> {
        while let Some((pdu, pdu_bytes)) = self.framing.parse(self.link.input.unread())? {
            let ended = match pdu {
                Pdu::Response { cid, result, status } => Some((cid, result, status)),
                Pdu::Data { cid, offset, data, last, success } => {
                    require!(last || !success, "C2HData has SUCCESS without LAST_PDU");
                    outstanding(&mut self.slots, cid)?.take_data(offset, data, last)?;
                    success.then_some((cid, 0, Status::SUCCESS))
                }
                Pdu::ReadyToTransfer { cid, ttag, offset, bytes } => {
                    let data = outstanding(&mut self.slots, cid)?.give_data(offset, bytes)?;
                    self.framing.put_data(&mut self.link.output, cid, ttag, offset, data);
                    None
                }
            };
            self.link.input.consume(pdu_bytes);
            if ended.is_some() {
                return Ok(ended);
            }
        }
        Ok(None)
    }

    fn complete(&mut self, cid: u16, result: u64, status: Status) -> Result<Completion<'_>> {
        let slot = outstanding(&mut self.slots, cid)?;
        let moved_all =
            slot.received.len() == slot.reply_bytes && slot.held_sent == slot.held.len();
        let command = slot.command;
        require!(moved_all || status != Status::SUCCESS, "{command} succeeded without its data");
        slot.outstanding = false;
        let tag = tag_of(cid);
        self.free_tags.push(tag);
        Ok(Completion { tag, status, result, data: &slot.received, command })
    }
}

impl Slot {
    fn take_data(&mut self, offset: usize, data: &[u8], last: bool) -> Result<()> {
        let (end, expected) = (offset + data.len(), self.reply_bytes);
        require!(
            offset == self.received.len() && end <= expected,
            "C2HData for bytes {offset}..{end} of {expected} is out of order or out of range"
        );
        require!(last || end < expected, "the last C2HData lacks LAST_PDU");
        self.received.extend_from_slice(data);
        Ok(())
    }

    fn give_data(&mut self, offset: usize, bytes: usize) -> Result<&[u8]> {
        let (end, held) = (offset + bytes, self.held.len());
        require!(
            offset == self.held_sent && bytes > 0 && end <= held,
            "an R2T for bytes {offset}..{end} of {held} is out of order or out of range"
        );
        self.held_sent = end;
        Ok(&self.held[offset..end])
    }
}
