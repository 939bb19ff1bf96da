//! What a connection has for its host, and the host has yet to take.

use block::SendQueue;

/// One connection's unsent output. Reads count against it from when they start.
pub const MAX_UNSENT_BYTES: usize = 8 << 20;
/// Unsent replies at which a connection takes no more commands. A small one can pin a whole buffer.
pub const MAX_UNSENT_REPLIES: usize = 1024;

#[derive(Default)]
pub struct Unsent {
    pub queued: SendQueue,
    queued_replies: usize,
    /// What the last swap took, which is unsent until the next.
    sending_bytes: usize,
    sending_replies: usize,
    is_announced: bool,
}

impl Unsent {
    /// Notes that a whole reply has been queued.
    #[inline]
    pub fn count_reply(&mut self) {
        self.queued_replies += 1;
    }

    /// The memory that it holds.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.queued.held_bytes() + self.sending_bytes
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes() >= MAX_UNSENT_BYTES
            || self.queued_replies + self.sending_replies >= MAX_UNSENT_REPLIES
    }

    /// Whether there is output that has not been announced yet. It counts as announced from now.
    #[inline]
    pub fn announce(&mut self) -> bool {
        !self.queued.is_empty() && !std::mem::replace(&mut self.is_announced, true)
    }

    /// Hands what is queued to the socket, which has sent all that it had.
    #[inline]
    pub fn swap(&mut self, empty: &mut SendQueue) {
        self.sending_bytes = self.queued.held_bytes();
        self.sending_replies = std::mem::take(&mut self.queued_replies);
        self.is_announced = false;
        std::mem::swap(&mut self.queued, empty);
    }
}
