//! In a shared pool, a read is answered only after a *round* that began after it came, and in which
//! the caller found that no other node has taken over its vDisk.

use std::cell::Cell;

#[derive(Default)]
pub(crate) struct Rounds {
    begun: Cell<u64>,
    confirmed: Cell<u64>,
    is_wanted: Cell<bool>,
}

impl Rounds {
    /// Asks for another round, and returns its number.
    pub fn request(&self) -> u64 {
        self.is_wanted.set(true);
        self.begun.get() + 1
    }

    pub fn begin(&self) -> Option<u64> {
        self.begun.update(|begun| begun + u64::from(self.is_wanted.get()));
        self.is_wanted.take().then(|| self.begun.get())
    }

    pub fn confirm(&self, round: u64) {
        self.confirmed.set(round);
    }

    pub fn is_confirmed(&self, round: u64) -> bool {
        round <= self.confirmed.get()
    }
}
