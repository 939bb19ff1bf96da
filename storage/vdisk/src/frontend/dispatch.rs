//! What all of a front end's connections have for its caller: requests, and events.

use std::collections::VecDeque;

use super::socket::{ConnectionId, Event};

/// Requests of one front end that are with the gate at once.
pub const MAX_REQUESTS_IN_FLIGHT: usize = 1024;

/// Names a command within its front end, as the tag of its requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag {
    pub connection: usize,
    pub command: usize,
}

impl From<Tag> for u64 {
    #[inline]
    fn from(tag: Tag) -> Self {
        (tag.connection << 16 | tag.command) as u64
    }
}

impl From<u64> for Tag {
    #[inline]
    fn from(tag: u64) -> Self {
        Self { connection: (tag >> 16) as usize, command: usize::from(tag as u16) }
    }
}

#[derive(Default)]
pub struct Dispatch {
    /// The commands that have a request to hand out, oldest first. One line for all connections
    /// keeps a write from a path that died unnoticed ahead of its successor on another.
    ready: VecDeque<Tag>,
    requests_in_flight: usize,
    events: VecDeque<(ConnectionId, Event)>,
    last_generation: u64,
}

impl Dispatch {
    pub fn new_id(&mut self, index: usize) -> ConnectionId {
        self.last_generation += 1;
        ConnectionId { index, generation: self.last_generation }
    }

    #[inline]
    pub fn push(&mut self, tag: Tag) {
        self.ready.push_back(tag);
    }

    /// Keeps the place of a command that has a further request.
    pub fn put_back(&mut self, tag: Tag) {
        self.ready.push_front(tag);
    }

    pub fn withdraw(&mut self, matches: impl Fn(Tag) -> bool) {
        self.ready.retain(|&tag| !matches(tag));
    }

    /// The command whose request goes next. That counts as in flight from now.
    #[inline]
    pub fn start_next(&mut self) -> Option<Tag> {
        if !self.ready.is_empty() && self.try_start() { self.ready.pop_front() } else { None }
    }

    /// Counts a request as in flight, if there is room for one.
    #[inline]
    pub fn try_start(&mut self) -> bool {
        let has_room = self.requests_in_flight < MAX_REQUESTS_IN_FLIGHT;
        self.requests_in_flight += usize::from(has_room);
        has_room
    }

    #[inline]
    pub fn note_ended(&mut self) {
        self.requests_in_flight -= 1;
    }

    pub fn has_outstanding_io(&self) -> bool {
        self.requests_in_flight > 0 || !self.ready.is_empty()
    }

    #[inline]
    pub(super) fn raise(&mut self, id: ConnectionId, event: Event) {
        self.events.push_back((id, event));
    }

    pub(super) fn drop_events(&mut self, id: ConnectionId) {
        self.events.retain(|event| event.0 != id);
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.events.pop_front()
    }
}
