//! The connections that have yet to name a vDisk, in the order in which they give way.

use std::collections::BTreeSet;

/// Further silent sockets push the oldest out. Sockets past their first PDU do not count: Linux takes
/// all its NVMe queues that far before it connects any.
const MAX_SILENT_SOCKETS: usize = 1024;

/// When a connection arrived, and its key.
pub(super) type Place = (u64, usize);

#[derive(Default)]
pub(super) struct Lobby {
    silent: BTreeSet<Place>,
    spoken: BTreeSet<Place>,
}

impl Lobby {
    pub fn enter(&mut self, place: Place) {
        self.silent.insert(place);
    }

    pub fn note_spoken(&mut self, place: Place) {
        self.spoken.extend(self.silent.take(&place));
    }

    pub fn leave(&mut self, place: Place) {
        self.silent.remove(&place);
        self.spoken.remove(&place);
    }

    pub fn is_full(&self) -> bool {
        self.silent.len() >= MAX_SILENT_SOCKETS
    }

    pub fn first_to_give_way(&self) -> Option<usize> {
        self.silent.first().or(self.spoken.first()).map(|&(_, key)| key)
    }
}
