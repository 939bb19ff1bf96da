//! A disk's side of bidding: its calendar of reservations.

use super::{Answer, Bid, BidConfig, Call, Reply, Subject, Transaction, Window};
use crate::{Direction, DiskId};

/// What a disk could do for a request, leaving aside the reservations that its [`Bidder`] knows of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Means {
    /// For a put, its free space. For a get, how much of the data it holds.
    pub room_bytes: u64,
    /// When its queue lets the transfer begin, on the bidder's clock.
    pub ready_ns: u64,
    /// How long the transfer would keep others waiting.
    pub needed_ns: u64,
    /// How long after that the work would be done.
    pub tail_ns: u64,
}

#[derive(Clone, Copy, Debug)]
struct Reservation {
    transaction: Transaction,
    round: u32,
    direction: Direction,
    bytes: u64,
    /// On the initiator's clock, and trimmed once it is accepted.
    bid: Bid,
    /// Our clock less the initiator's.
    skew_ns: i64,
    expires_ns: u64,
}

impl Reservation {
    fn own_window(&self) -> Window {
        self.bid.window.shifted(self.skew_ns)
    }
}

/// Answers calls for one disk. It promises no moment and no byte twice. Puts and gets have a
/// calendar each, as a link carries both at once.
#[derive(Clone, Debug)]
pub struct Bidder {
    disk: DiskId,
    config: BidConfig,
    /// By the start of their windows.
    reservations: Vec<Reservation>,
}

impl Bidder {
    /// A bidder with an empty calendar.
    pub fn new(disk: DiskId, config: BidConfig) -> Self {
        Self { disk, config, reservations: Vec::new() }
    }

    /// Takes a call, and returns what to send back. `means` matters only for a request.
    pub fn handle(&mut self, call: &Call, means: Means, now_ns: u64) -> Option<Reply> {
        self.expire(now_ns);
        let held = self.reservations.iter().find(|held| held.transaction == call.transaction);
        if held.is_some_and(|held| held.round > call.round) {
            return None;
        }
        let grant = call.grants.iter().find(|grant| grant.disk == self.disk);
        let answer = match (call.subject, grant) {
            (Subject::Request { .. }, Some(_)) => return None,
            (Subject::Request { direction, bytes, sent_ns, not_before_ns }, None) => match held {
                Some(old) if old.round == call.round => Answer::Bid(old.bid),
                _ => {
                    self.release(call.transaction);
                    let arrived_ns = sent_ns.wrapping_add(self.config.trip_ns);
                    let skew_ns = now_ns.wrapping_sub(arrived_ns) as i64;
                    let not_before_ns = not_before_ns.saturating_add_signed(skew_ns);
                    let means = Means { ready_ns: means.ready_ns.max(not_before_ns), ..means };
                    self.bid(call, (direction, bytes), means, skew_ns, now_ns)
                }
            },
            (Subject::Accept, Some(grant)) => self.accept(call, grant.window, now_ns),
            (Subject::Accept, None) => {
                self.release(call.transaction);
                return None;
            }
        };
        Some(Reply { transaction: call.transaction, round: call.round, disk: self.disk, answer })
    }

    /// Ends a reservation because its data has come or gone, and says whether there was one. The
    /// caller counts the space as used from then on.
    pub fn claim(&mut self, transaction: Transaction, now_ns: u64) -> bool {
        self.expire(now_ns);
        self.release(transaction).is_some()
    }

    /// The space that is promised to puts, and must not be given to anything else.
    pub fn reserved_bytes(&mut self, now_ns: u64) -> u64 {
        self.expire(now_ns);
        self.calendar(Direction::Write).map(|held| held.bytes).sum()
    }

    fn bid(
        &mut self,
        call: &Call,
        (direction, bytes): (Direction, u64),
        means: Means,
        skew_ns: i64,
        now_ns: u64,
    ) -> Answer {
        let promised = if direction == Direction::Write { self.reserved_bytes(now_ns) } else { 0 };
        if means.room_bytes.saturating_sub(promised) < bytes {
            return Answer::Declined;
        }
        // The bid has to get there, and the accept back.
        let soonest_ns = now_ns.saturating_add(2 * self.config.trip_ns);
        let is_idle = self.calendar(direction).all(|held| held.own_window().end_ns <= now_ns);
        let percent =
            if is_idle { self.config.idle_window_percent } else { self.config.window_percent };
        let width_ns = means.needed_ns.saturating_mul(percent.max(100)) / 100;
        let mut window = Window::new(soonest_ns.max(means.ready_ns), width_ns);
        for taken in self.calendar(direction).map(Reservation::own_window) {
            if taken.start_ns < window.end_ns && window.start_ns < taken.end_ns {
                window = Window::new(taken.end_ns, width_ns);
            }
        }
        let Means { needed_ns, tail_ns, .. } = means;
        let bid = Bid { window: window.shifted(skew_ns.saturating_neg()), needed_ns, tail_ns };
        let (transaction, round) = (call.transaction, call.round);
        let expires_ns = now_ns.saturating_add(self.config.tentative_ns);
        self.insert(Reservation { transaction, round, direction, bytes, bid, skew_ns, expires_ns });
        Answer::Bid(bid)
    }

    fn accept(&mut self, call: &Call, window: Window, now_ns: u64) -> Answer {
        match self.release(call.transaction) {
            Some(mut held) if held.bid.window.contains(window) => {
                (held.round, held.bid.window) = (call.round, window);
                let over_ns = held.own_window().end_ns.max(now_ns);
                held.expires_ns = over_ns.saturating_add(self.config.accepted_ns);
                self.insert(held);
                Answer::Confirmed
            }
            _ => Answer::Lapsed,
        }
    }

    fn calendar(&self, direction: Direction) -> impl Iterator<Item = &Reservation> {
        self.reservations.iter().filter(move |held| held.direction == direction)
    }

    fn insert(&mut self, new: Reservation) {
        let start_ns = new.own_window().start_ns;
        let index = self.reservations.partition_point(|old| old.own_window().start_ns <= start_ns);
        self.reservations.insert(index, new);
    }

    fn release(&mut self, transaction: Transaction) -> Option<Reservation> {
        let index = self.reservations.iter().position(|held| held.transaction == transaction)?;
        Some(self.reservations.remove(index))
    }

    fn expire(&mut self, now_ns: u64) {
        self.reservations.retain(|held| held.expires_ns > now_ns);
    }
}
