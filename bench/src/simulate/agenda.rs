//! The virtual clock, and what is to happen on it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use slab::Slab;
use smart_default::SmartDefault;

/// Events in order of time, and of scheduling among those at one time.
#[derive(SmartDefault)]
pub struct Agenda<E> {
    now_ns: u64,
    scheduled: u64,
    /// Each event's time, its turn, and its key in `events`.
    order: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Slab<E>,
}

impl<E> Agenda<E> {
    pub fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// A time in the past means now.
    pub fn at(&mut self, time_ns: u64, event: E) {
        self.scheduled += 1;
        let key = self.events.insert(event);
        self.order.push(Reverse((time_ns.max(self.now_ns), self.scheduled, key)));
    }

    pub fn after(&mut self, delay_ns: u64, event: E) {
        self.at(self.now_ns.saturating_add(delay_ns), event);
    }

    /// Moves the clock to the next event.
    pub fn advance(&mut self) -> Option<E> {
        let Reverse((time_ns, _, key)) = self.order.pop()?;
        self.now_ns = time_ns;
        Some(self.events.remove(key))
    }
}
