//! Whether the host still wants what arrives on a connection.
//!
//! A host gives up a silent path after some seconds, and repeats its writes on another. The first
//! attempt may still be in the network, and arrive after the host has written those blocks anew. So a
//! write that ends a silence waits until the host has answered a NOP-In that was sent after it.

use crate::limits::DOUBTED_SILENCE_NS;
use crate::pdu::NO_TAG;

#[derive(Default, PartialEq, Eq)]
enum Doubt {
    #[default]
    None,
    Unasked,
    /// With the NOP-In's transfer tag.
    Asked(u32),
}

#[derive(Default, getset::CopyGetters)]
pub(super) struct Presence {
    heard_ns: u64,
    /// Its host has had another session beside it, which may have ended since.
    #[getset(get_copy = "pub")]
    has_had_company: bool,
    doubt: Doubt,
    last_ttt: u32,
    #[getset(get_copy = "pub")]
    holds_a_write: bool,
}

impl Presence {
    pub fn has_been_silent(&self, now_ns: u64) -> bool {
        now_ns >= self.heard_ns.saturating_add(DOUBTED_SILENCE_NS)
    }

    pub fn note_company(&mut self) {
        self.has_had_company = true;
    }

    /// An answer that is among the late input proves nothing either.
    pub fn doubt(&mut self) {
        self.doubt = Doubt::Unasked;
    }

    pub fn note_write(&mut self) {
        self.holds_a_write = self.doubt != Doubt::None;
    }

    /// Call after input. Returns the transfer tag of a NOP-In that is to be sent.
    pub fn note_heard(&mut self, now_ns: u64) -> Option<u32> {
        self.heard_ns = now_ns;
        (self.holds_a_write && self.doubt == Doubt::Unasked).then(|| {
            // A NOP-In that only ends a silence has 0.
            self.last_ttt = self.last_ttt % (NO_TAG - 1) + 1;
            self.doubt = Doubt::Asked(self.last_ttt);
            self.last_ttt
        })
    }

    pub fn note_answer(&mut self, ttt: u32) {
        if self.doubt == Doubt::Asked(ttt) {
            (self.doubt, self.holds_a_write) = (Doubt::None, false);
        }
    }
}
