//! A connection's flow control, in any protocol: its unsent output, the memory that its commands
//! hold, and how it closes.

use std::net::SocketAddr;

use block::SendQueue;
use getset::CopyGetters;

use super::dispatch::{Dispatch, Tag};
use super::socket::{CloseReason, ConnectionId, Event};
use crate::{ByteBudget, Share};

/// One connection's unsent output. Reads count against it from when they start.
pub const MAX_UNSENT_BYTES: usize = 8 << 20;
/// Unsent replies at which a connection takes no more commands. A small one can pin a whole buffer.
pub const MAX_UNSENT_REPLIES: usize = 1024;
/// Write data that one connection has been asked for by R2T and that is not yet durable.
pub const MAX_SOLICITED_BYTES: usize = 8 << 20;
/// How long a closing connection has to take its last bytes.
pub const CLOSE_TIMEOUT_NS: u64 = 2_000_000_000;

/// What a buffer is for. Each kind has its own guarantee, so that none waits for another.
#[derive(Clone, Copy, Default)]
pub enum Purpose {
    /// Data that came with its command, in a protocol whose input may wait for it to be written.
    #[default]
    Inline,
    /// Data that came unasked, in a protocol whose input may not.
    Unasked,
    Solicited,
    Reading,
}

/// What one command holds, until it is given to [`Channel::release`].
#[derive(Clone, Copy, Default)]
pub struct Held(Purpose, usize);

enum State {
    Open,
    /// Until a deadline, which the first call that is told the time sets.
    Closing(Option<u64>),
    Abandoned,
    /// The socket is gone. The connection stays so that the tags of its requests are not reused.
    Disconnected,
}

#[derive(Default)]
struct Unsent {
    queued: SendQueue,
    queued_replies: usize,
    /// What the last swap took, which is unsent until the next.
    sending_bytes: usize,
    sending_replies: usize,
    is_announced: bool,
}

#[derive(CopyGetters)]
pub struct Channel {
    #[getset(get_copy = "pub")]
    id: ConnectionId,
    #[getset(get_copy = "pub")]
    peer: SocketAddr,
    state: State,
    unsent: Unsent,
    /// By purpose.
    held_bytes: [usize; 4],
    share: Share,
    is_stalled: bool,
}

impl Channel {
    pub fn new(id: ConnectionId, peer: SocketAddr, budget: &ByteBudget) -> Self {
        let (share, (unsent, held_bytes)) = (Share::new(budget), Default::default());
        Self { id, peer, state: State::Open, unsent, held_bytes, share, is_stalled: false }
    }

    pub fn tag(&self, command: usize) -> Tag {
        Tag { connection: self.id.index, command }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open)
    }

    pub fn is_connected(&self) -> bool {
        !matches!(self.state, State::Disconnected)
    }

    /// Whether a call that names `id` is for this connection.
    pub fn answers_to(&self, id: ConnectionId) -> bool {
        self.id == id && self.is_connected()
    }

    pub fn output(&mut self) -> &mut SendQueue {
        &mut self.unsent.queued
    }

    /// Notes that a whole reply has been queued.
    pub fn count_reply(&mut self) {
        self.unsent.queued_replies += 1;
    }

    /// Hands what is queued to the socket, which has sent all that it had.
    pub fn swap_output(&mut self, empty: &mut SendQueue) {
        assert!(empty.is_empty(), "the last output has not all been sent");
        let unsent = &mut self.unsent;
        unsent.sending_bytes = unsent.queued.held_bytes();
        unsent.sending_replies = std::mem::take(&mut unsent.queued_replies);
        unsent.is_announced = false;
        std::mem::swap(&mut unsent.queued, empty);
    }

    pub fn hold(&mut self, purpose: Purpose, bytes: usize) -> Held {
        self.held_bytes[purpose as usize] += bytes;
        Held(purpose, bytes)
    }

    pub fn release(&mut self, Held(purpose, bytes): Held) {
        self.held_bytes[purpose as usize] -= bytes;
    }

    /// Whether the host may start a command.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.unsent_bytes() < MAX_UNSENT_BYTES
            && self.unsent.queued_replies + self.unsent.sending_replies < MAX_UNSENT_REPLIES
            && self.can_afford(self.bytes_for(Purpose::Inline) + self.unsent_bytes(), 0)
    }

    /// Such data cannot wait, and a host retries only so often. So it may take all of the reserve,
    /// and a connection may always have one command's.
    pub fn can_take_unasked(&self, len: usize) -> bool {
        len == 0
            || self.bytes_for(Purpose::Unasked) == 0
            || self.share.reserve_allows(self.all_bytes() + len)
    }

    pub fn can_solicit(&self, len: usize) -> bool {
        let solicited_bytes = self.bytes_for(Purpose::Solicited);
        solicited_bytes + len <= MAX_SOLICITED_BYTES && self.can_afford(solicited_bytes, len)
    }

    #[inline]
    pub fn can_read(&self, len: usize) -> bool {
        let outgoing_bytes = self.bytes_for(Purpose::Reading) + self.unsent_bytes();
        outgoing_bytes + len <= MAX_UNSENT_BYTES && self.can_afford(outgoing_bytes, len)
    }

    /// Says whether input is to be left unread, in which case an [`Event::Resume`] will follow.
    pub fn stall_unless(&mut self, may_go_on: bool) -> bool {
        self.is_stalled |= !may_go_on;
        !may_go_on
    }

    /// Makes recent changes known: to the shared budget, and in the events that they call for.
    #[inline]
    pub fn notify(&mut self, dispatch: &mut Dispatch, may_resume: impl FnOnce(&Self) -> bool) {
        self.share.record_with_unasked(self.all_bytes(), self.bytes_for(Purpose::Unasked));
        let Unsent { queued, is_announced, .. } = &mut self.unsent;
        if !queued.is_empty() && !std::mem::replace(is_announced, true) {
            dispatch.raise(self.id, Event::Output);
        }
        if self.is_stalled && may_resume(self) {
            self.is_stalled = false;
            dispatch.raise(self.id, Event::Resume);
        }
    }

    /// Asks for the socket to be closed. Follow with [`run_close_timer`](Self::run_close_timer).
    pub fn close(&mut self, reason: impl CloseReason, dispatch: &mut Dispatch) {
        (self.state, self.is_stalled) = (State::Closing(None), false);
        self.notify(dispatch, |_| false);
        dispatch.raise(self.id, Event::Close(reason.into()));
    }

    /// Gives up on a closing connection's last bytes once their time is over, and until then returns
    /// when that will be.
    pub fn run_close_timer(&mut self, now_ns: u64, dispatch: &mut Dispatch) -> Option<u64> {
        let State::Closing(deadline_ns) = &mut self.state else { return None };
        let deadline_ns = *deadline_ns.get_or_insert(now_ns.saturating_add(CLOSE_TIMEOUT_NS));
        if now_ns < deadline_ns {
            return Some(deadline_ns);
        }
        self.state = State::Abandoned;
        dispatch.raise(self.id, Event::Abandon);
        None
    }

    pub fn disconnect(&mut self, dispatch: &mut Dispatch) {
        (self.state, self.unsent, self.is_stalled) =
            (State::Disconnected, Unsent::default(), false);
        self.notify(dispatch, |_| false);
        dispatch.drop_events(self.id);
    }

    fn can_afford(&self, like_bytes: usize, len: usize) -> bool {
        self.share.can_afford(self.all_bytes() + len, like_bytes, len)
    }

    fn bytes_for(&self, purpose: Purpose) -> usize {
        self.held_bytes[purpose as usize]
    }

    fn unsent_bytes(&self) -> usize {
        self.unsent.queued.held_bytes() + self.unsent.sending_bytes
    }

    fn all_bytes(&self) -> usize {
        self.held_bytes.iter().sum::<usize>() + self.unsent_bytes()
    }
}
