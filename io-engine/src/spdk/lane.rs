//! One thread's requests to a device, as commands on its queue pair. Nothing here blocks.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use block::{BLOCK_BYTES, DiskError, DiskOp};
use slab::Slab;

use super::environment::is_registered;
use super::pair::{FLUSH, Pair, Started, Transfer};
use super::shim::{BOUNCE_BYTES, DEPTH, Ending, MAX_PIECES};
use super::status::{RESERVATION_CONFLICT, Retries};
use super::supervisor::{Berth, Loss};

/// SPDK splits a command further, to the device's limits, but has only so many parts to give.
const MAX_COMMAND_BYTES: usize = 1 << 20;
const MAX_DEALLOCATION_BYTES: u64 = 1 << 30;

pub type Outcome = (u64, DiskOp, Result<(), DiskError>);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// The device has no volatile cache, or the operator vouches for it.
    Given,
    ForceUnitAccess,
    /// SPDK's target declares a cache and then ignores Force Unit Access, so no target is trusted.
    FlushAfter,
}

#[derive(Clone, Copy)]
pub struct Manner {
    pub sector_bytes: u64,
    pub is_pcie: bool,
    pub has_volatile_cache: bool,
    pub can_deallocate: bool,
    pub durability: Durability,
    pub crdt: [u16; 3],
}

/// A request, which takes one command after another until nothing is left of it.
struct Flight {
    token: u64,
    op: DiskOp,
    /// Before the command in flight, and in it.
    done_bytes: u64,
    step_bytes: u64,
    left_bytes: u64,
    is_bounced: bool,
    needs_flush: bool,
    retries: Retries,
}

pub struct Lane {
    manner: Manner,
    berth: Arc<Berth>,
    loss: Arc<Loss>,
    waiting: VecDeque<Flight>,
    /// By the slot of its command.
    sent: Slab<Flight>,
    /// Each with the time at which its command is to be sent again.
    paused: Vec<(Instant, Flight)>,
    pieces: Vec<libc::iovec>,
    endings: Vec<Ending>,
}

impl Lane {
    pub(super) fn new(manner: Manner, berth: Arc<Berth>, loss: Arc<Loss>) -> Self {
        let (waiting, sent, paused, pieces, endings) = Default::default();
        Self { manner, berth, loss, waiting, sent, paused, pieces, endings }
    }

    pub fn is_busy(&self) -> bool {
        !self.waiting.is_empty() || !self.sent.is_empty() || !self.paused.is_empty()
    }

    /// The range must be whole blocks inside the device. Nothing happens before `poll`.
    pub fn submit(&mut self, op: DiskOp, token: u64) {
        let Manner { has_volatile_cache, can_deallocate, durability, .. } = self.manner;
        let (left_bytes, needs_flush) = match op {
            DiskOp::Read { .. } => (op.span().1, false),
            DiskOp::Write { .. } => (op.span().1, durability == Durability::FlushAfter),
            DiskOp::Flush => (0, has_volatile_cache),
            DiskOp::Discard { len, .. } if can_deallocate => (len, false),
            DiskOp::Discard { .. } | DiskOp::Reserve { .. } => (0, false),
        };
        let (done_bytes, step_bytes, is_bounced, retries) = (0, 0, false, Retries::default());
        let flight = Flight {
            token,
            op,
            done_bytes,
            step_bytes,
            left_bytes,
            is_bounced,
            needs_flush,
            retries,
        };
        self.waiting.push_back(flight);
    }

    /// Sends what there is room for, and reports the requests that have ended.
    pub fn poll(&mut self, mut report: impl FnMut(Outcome)) {
        if self.loss.get().is_some() {
            let gone = Err(DiskError::Io { errno: libc::ENODEV });
            let paused = self.paused.drain(..).map(|(_, flight)| flight);
            let flights = self.sent.drain().chain(self.waiting.drain(..)).chain(paused);
            return flights.for_each(|flight| report((flight.token, flight.op, gone)));
        }
        let berth = self.berth.clone();
        let Ok(mut occupant) = berth.try_lock() else { return };
        let Some(pair) = occupant.as_mut() else { return };
        let due = self.paused.extract_if(.., |(due, _)| *due <= Instant::now());
        self.waiting.extend(due.map(|(_, flight)| flight));
        self.send_waiting(pair, &mut report);
        let mut endings = mem::take(&mut self.endings);
        match pair.poll() {
            Ok(ended) => endings.extend_from_slice(ended),
            Err(error) => self.note_loss(&error.to_string()),
        }
        // Each goes to the front of the line, so the last goes first.
        for Ending { slot, status } in endings.drain(..).rev() {
            let mut flight = self.sent.remove(slot.into());
            let is_flush = flight.is_flushing();
            let result = status.result(is_flush).map(|()| flight.advance(pair));
            if result.is_err()
                && let Some(due) =
                    flight.retries.next(status, is_flush, self.manner.crdt, Instant::now())
            {
                self.paused.push((due, flight));
                continue;
            }
            match result {
                Ok(()) if !flight.is_over() => self.waiting.push_front(flight),
                result => report((flight.token, flight.op, result)),
            }
            if status.code() == RESERVATION_CONFLICT {
                self.note_loss("another host has taken its reservation");
            }
        }
        self.endings = endings;
    }

    /// A PCIe device must first be cut off from memory, so its loss is the supervisor's to declare.
    fn note_loss(&self, reason: &str) {
        if !self.manner.is_pcie {
            self.loss.get_or_init(|| reason.into());
        }
    }

    fn send_waiting(&mut self, pair: &mut Pair, report: &mut impl FnMut(Outcome)) {
        while self.sent.len() < DEPTH
            && let Some(mut flight) = self.waiting.pop_front()
        {
            if flight.is_over() {
                report((flight.token, flight.op, Ok(())));
                continue;
            }
            match self.start(pair, &mut flight) {
                Ok(()) => _ = self.sent.insert(flight),
                Err(libc::ENOMEM) if !self.sent.is_empty() => {
                    return self.waiting.push_front(flight);
                }
                Err(errno) => report((flight.token, flight.op, Err(DiskError::Io { errno }))),
            }
        }
    }

    fn start(&mut self, pair: &mut Pair, flight: &mut Flight) -> Started {
        let (slot, Manner { sector_bytes, durability, .. }) = (self.sent.vacant_key(), self.manner);
        let first_sector = (flight.op.span().0 + flight.done_bytes) / sector_bytes;
        let span = |len: u64| (first_sector, (len / sector_bytes) as u32);
        (flight.step_bytes, flight.is_bounced) = (0, false);
        let transfer = match flight.op {
            _ if flight.left_bytes == 0 => return pair.start_command(slot, FLUSH, [0; 2], 0),
            DiskOp::Read { .. } => Transfer::Read,
            DiskOp::Write { .. } if durability == Durability::ForceUnitAccess => {
                Transfer::WriteThrough
            }
            DiskOp::Write { .. } => Transfer::Write,
            _ => {
                flight.step_bytes = flight.left_bytes.min(MAX_DEALLOCATION_BYTES);
                return pair.start_deallocation(slot, span(flight.step_bytes));
            }
        };
        flight.step_bytes = self.gather(flight);
        if flight.step_bytes > 0 {
            // SAFETY: the pieces add up to the span, and are buffers of the flight's. It stays in
            // `sent` until the command ends or the device is lost, after which `poll` leaves the pair
            // alone; and `drop` leaks it rather than free it sooner.
            return unsafe {
                pair.start_transfer(slot, transfer, span(flight.step_bytes), &self.pieces)
            };
        }
        let len = BOUNCE_BYTES.min(flight.left_bytes as usize);
        let mut rest = &mut pair.bounce().ok_or(libc::ENOMEM)?[..len];
        for piece in flight.unwritten() {
            let part = rest.split_off_mut(..piece.len().min(rest.len())).expect("it fits");
            part.copy_from_slice(&piece[..part.len()]);
        }
        (flight.step_bytes, flight.is_bounced) = (len as u64, true);
        // SAFETY: the span is made from the length.
        unsafe { pair.start_bounced(slot, transfer, span(len as u64), len) }
    }

    /// Lists the next bytes that the device can take where they are, and returns their number.
    fn gather(&mut self, flight: &mut Flight) -> u64 {
        self.pieces.clear();
        let mut total = 0;
        let mut add = |start: *mut u8, len: usize| {
            let len = len.min(MAX_COMMAND_BYTES - total);
            let fits = len > 0 && self.pieces.len() < MAX_PIECES;
            // A buffer lies in one huge page, so its start speaks for all of it.
            let is_usable = (start.addr() | len).is_multiple_of(BLOCK_BYTES)
                && (!self.manner.is_pcie || is_registered(start));
            if fits && is_usable {
                self.pieces.push(libc::iovec { iov_base: start.cast(), iov_len: len });
                total += len;
            }
            fits && is_usable
        };
        if let DiskOp::Read { into, .. } = &mut flight.op {
            let rest = &mut into[flight.done_bytes as usize..];
            add(rest.as_mut_ptr(), rest.len());
        } else {
            flight.unwritten().all(|piece| add(piece.as_ptr().cast_mut(), piece.len()));
        }
        total as u64
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        // A hung device may yet read or write these buffers.
        self.sent.drain().for_each(mem::forget);
    }
}

impl Flight {
    fn is_over(&self) -> bool {
        self.left_bytes == 0 && !self.needs_flush
    }

    fn unwritten(&self) -> impl Iterator<Item = &[u8]> {
        let data = if let DiskOp::Write { data, .. } = &self.op { &data[..] } else { &[] };
        let mut skip = self.done_bytes as usize;
        data.iter().filter_map(move |piece| {
            let rest = &piece[skip.min(piece.len())..];
            skip -= piece.len() - rest.len();
            (!rest.is_empty()).then_some(rest)
        })
    }

    /// Whether the command in flight is a flush.
    fn is_flushing(&self) -> bool {
        self.step_bytes == 0
    }

    /// Goes on from a command that has succeeded.
    fn advance(&mut self, pair: &mut Pair) {
        if let (DiskOp::Read { into, .. }, true) = (&mut self.op, self.is_bounced) {
            let part = &mut into[self.done_bytes as usize..][..self.step_bytes as usize];
            part.copy_from_slice(&pair.bounce().expect("its command has ended")[..part.len()]);
        }
        self.needs_flush &= self.left_bytes > 0;
        self.done_bytes += self.step_bytes;
        self.left_bytes -= self.step_bytes;
        self.retries = Retries::default();
    }
}
