//! Spaces out exponentiations, which anyone who knows a host's name can ask for.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::{Rc, Weak};

use vdisk::frontend::ConnectionId;

/// A subsystem's place in the line in which all those of one thread wait, since it is its time that
/// they spend. It has one turn booked at a time.
pub(crate) struct Pacer {
    free_at_ns: Rc<Cell<u64>>,
    /// Whose turn is next, and when it begins.
    booked: Option<(ConnectionId, u64)>,
    last_address: Option<IpAddr>,
}

impl Pacer {
    pub fn of_this_thread() -> Self {
        // Weak, so that bookings end with the subsystems whose clock they were made on.
        thread_local!(static SHARED: RefCell<Weak<Cell<u64>>> = const { RefCell::new(Weak::new()) });
        let free_at_ns = SHARED.with_borrow(Weak::upgrade).unwrap_or_default();
        SHARED.set(Rc::downgrade(&free_at_ns));
        Self { free_at_ns, booked: None, last_address: None }
    }

    pub fn backlog_ns(&self, now_ns: u64) -> u64 {
        self.free_at_ns.get().saturating_sub(now_ns)
    }

    pub fn deadline_ns(&self) -> Option<u64> {
        self.booked.map(|(_, start_ns)| start_ns)
    }

    pub fn take_booking(&mut self) -> Option<ConnectionId> {
        self.booked.take().map(|(id, _)| id)
    }

    /// Books the turn of one of those `waiting`, and says whether any is. Addresses take turns.
    pub fn book_next(
        &mut self,
        waiting: impl Iterator<Item = (IpAddr, ConnectionId, u64)>,
        now_ns: u64,
    ) -> bool {
        let last = self.last_address;
        let next = waiting.min_by_key(|&(ip, id, _)| (Some(ip) <= last, ip, id.generation));
        let Some((address, id, turn_ns)) = next else { return false };
        let start_ns = self.free_at_ns.get().max(now_ns);
        self.free_at_ns.set(start_ns.saturating_add(turn_ns));
        (self.booked, self.last_address) = (Some((id, start_ns)), Some(address));
        true
    }
}
