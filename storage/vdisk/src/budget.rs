//! The memory that the daemon's connections hold between them.
//!
//! Any connection may draw on the shared part. Once that is spent, a reserve lets each have a little
//! at a time, in turns. A small command is let in even without that, so keep-alives are answered.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use block::MAX_TRANSFER_BYTES;

/// The unsent output, reads and write data that connections may take as they like.
pub const MAX_SHARED_BYTES: usize = 64 << 20;
/// The same with the reserve.
pub const MAX_HELD_BYTES: usize = 192 << 20;
/// A thread may always hold this, so that its connections never wait for another thread's.
pub const THREAD_FLOOR_BYTES: usize = 4 << 20;
/// A connection that holds less may take one more command from the reserve.
pub const GUARANTEED_BYTES: usize = 256 << 10;
/// What a connection may hold whatever the others do.
const SMALL_BYTES: usize = 16 << 10;
/// Threads tell each other of changes in steps of this, so that most requests share no cache line.
const STEP_BYTES: usize = 256 << 10;

/// What the budgets of all threads hold.
#[derive(Debug, Clone, Default)]
pub struct HeldBytes(Arc<AtomicUsize>);

/// One thread's view of the budget, perhaps with what one export holds of it. Clones are the same view.
#[derive(Debug, Clone, Default)]
pub struct ByteBudget(Rc<Account>, Option<Rc<Cell<usize>>>);

#[derive(Debug, Default)]
struct Account {
    all: HeldBytes,
    held_bytes: Cell<usize>,
    /// The part of that which hosts sent unasked. It may be freed only after more has been taken.
    unasked_bytes: Cell<usize>,
    /// This thread's part of `all`.
    published_bytes: Cell<usize>,
    has_waiters: Cell<bool>,
}

impl ByteBudget {
    pub fn new(all: HeldBytes) -> Self {
        Self(Account { all, ..Account::default() }.into(), None)
    }

    /// The same budget, for connections that together may take only half of the shared part, and a
    /// third of the whole unasked. So a vDisk whose requests do not end leaves room for the others.
    pub fn for_export(&self) -> Self {
        Self(self.0.clone(), Some(Rc::default()))
    }

    /// Whether the shared part has no room for the largest command.
    pub fn is_spent(&self) -> bool {
        self.total_bytes() + MAX_TRANSFER_BYTES > MAX_SHARED_BYTES
    }

    /// Whether the reserve has none either, or some connection waits for it.
    pub fn is_exhausted(&self) -> bool {
        self.0.has_waiters.get() || !self.has_reserve_for(MAX_TRANSFER_BYTES)
    }

    /// Whether the connections that wait for the reserve can go on. If so, give each its turn until
    /// the budget [is exhausted](Self::is_exhausted), and then call [`note_waiters`](Self::note_waiters).
    pub fn begin_turns(&self) -> bool {
        self.0.has_waiters.get()
            && self.has_reserve_for(MAX_TRANSFER_BYTES)
            && self.0.has_waiters.replace(false)
    }

    /// From now on the reserve is given out only in turns, so that busy connections cannot keep it.
    pub fn note_waiters(&self) {
        self.0.has_waiters.set(true);
    }

    fn has_reserve_for(&self, bytes: usize) -> bool {
        self.total_bytes() + bytes <= MAX_HELD_BYTES
            || self.0.held_bytes.get() - self.0.unasked_bytes.get() + bytes <= THREAD_FLOOR_BYTES
    }

    #[inline]
    fn total_bytes(&self) -> usize {
        self.0.all.0.load(Relaxed) - self.0.published_bytes.get() + self.0.held_bytes.get()
    }

    #[inline]
    fn set_held_bytes(&self, bytes: usize) {
        let Account { all, held_bytes, published_bytes, .. } = &*self.0;
        held_bytes.set(bytes);
        if bytes.abs_diff(published_bytes.get()) >= STEP_BYTES {
            all.0.fetch_add(bytes.wrapping_sub(published_bytes.replace(bytes)), Relaxed);
        }
    }
}

/// One connection's part of a budget, which it gives back when dropped.
pub struct Share {
    budget: ByteBudget,
    recorded_bytes: usize,
    unasked_bytes: usize,
}

impl Share {
    pub fn new(budget: &ByteBudget) -> Self {
        Self { budget: budget.clone(), recorded_bytes: 0, unasked_bytes: 0 }
    }

    /// Whether the shared part has room for this connection to hold `bytes` in all.
    #[inline]
    pub fn allows(&self, bytes: usize) -> bool {
        self.budget.total_bytes() - self.recorded_bytes + bytes <= MAX_SHARED_BYTES
            && self.export_allows(bytes, MAX_SHARED_BYTES / 2)
    }

    /// Whether the reserve has, turns aside. It is for data that cannot be left waiting.
    pub fn reserve_allows(&self, bytes: usize) -> bool {
        self.budget.total_bytes() - self.recorded_bytes + bytes <= MAX_HELD_BYTES
            && self.export_allows(bytes, MAX_HELD_BYTES / 3)
    }

    #[inline]
    fn export_allows(&self, bytes: usize, limit: usize) -> bool {
        self.budget.1.as_ref().is_none_or(|held| held.get() - self.recorded_bytes + bytes <= limit)
    }

    /// Whether the connection may hold `bytes` in all, after adding `len` to the `like_bytes` that it
    /// holds of one kind. Each kind has its own guarantee, so that none waits for another. If not,
    /// either the connection has work of its own to wake it, or it gets a turn.
    #[inline]
    pub fn can_afford(&self, bytes: usize, like_bytes: usize, len: usize) -> bool {
        if like_bytes + len <= SMALL_BYTES || self.allows(bytes) {
            return true;
        }
        if like_bytes >= GUARANTEED_BYTES {
            return false;
        }
        if !self.budget.has_reserve_for(bytes.saturating_sub(self.recorded_bytes)) {
            self.budget.note_waiters();
        }
        !self.budget.0.has_waiters.get()
    }

    /// Lets the other connections know that this one holds `bytes` in all.
    #[inline]
    pub fn record(&mut self, bytes: usize) {
        self.budget.set_held_bytes(self.budget.0.held_bytes.get() - self.recorded_bytes + bytes);
        if let Some(held) = &self.budget.1 {
            held.set(held.get() - self.recorded_bytes + bytes);
        }
        self.recorded_bytes = bytes;
    }

    /// The same, where `unasked_bytes` of them are data that the host sent without being asked.
    pub fn record_with_unasked(&mut self, bytes: usize, unasked_bytes: usize) {
        let before = std::mem::replace(&mut self.unasked_bytes, unasked_bytes);
        self.budget.0.unasked_bytes.update(|all| all - before + unasked_bytes);
        self.record(bytes);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.record_with_unasked(0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGEST: usize = MAX_TRANSFER_BYTES;

    fn can_start(share: &Share, len: usize) -> bool {
        share.can_afford(len, 0, len)
    }

    #[test]
    fn threads_share_one_budget_and_each_keeps_its_floor() {
        let all = HeldBytes::default();
        let [mut hog, mut other] = [(); 2].map(|()| Share::new(&ByteBudget::new(all.clone())));
        hog.record(MAX_HELD_BYTES);
        assert!(!other.allows(LARGEST) && can_start(&other, LARGEST));
        other.record(THREAD_FLOOR_BYTES);
        assert!(!other.can_afford(THREAD_FLOOR_BYTES + LARGEST, 0, LARGEST));
        drop(hog);
        assert!(other.allows(MAX_SHARED_BYTES));
    }

    #[test]
    fn one_export_leaves_room_for_the_others() {
        let budget = ByteBudget::default();
        let export = budget.for_export();
        let [mut stalled, sibling, other] =
            [&export, &export, &budget.for_export()].map(Share::new);
        stalled.record(MAX_SHARED_BYTES / 2);
        assert!(!sibling.allows(1) && can_start(&sibling, LARGEST) && other.allows(8 * LARGEST));
        stalled.record(MAX_HELD_BYTES / 3);
        assert!(!sibling.reserve_allows(1) && other.reserve_allows(8 * LARGEST));
    }

    #[test]
    fn the_starts_of_writes_cannot_keep_the_rest_of_them_out() {
        let budget = ByteBudget::default();
        let [mut starts, rest] = [(); 2].map(|()| Share::new(&budget));
        starts.record_with_unasked(MAX_HELD_BYTES, MAX_HELD_BYTES);
        assert!(!rest.reserve_allows(1) && can_start(&rest, LARGEST));
    }

    #[test]
    fn an_empty_reserve_lets_small_commands_in_and_then_goes_in_turns() {
        let budget = ByteBudget::default();
        let [mut hog, waiter] = [(); 2].map(|()| Share::new(&budget));
        hog.record(MAX_HELD_BYTES);
        assert!(!can_start(&waiter, LARGEST) && can_start(&waiter, SMALL_BYTES));
        assert!(!budget.begin_turns());
        hog.record(MAX_HELD_BYTES - LARGEST);
        assert!(!can_start(&Share::new(&budget), LARGEST), "it would jump the line");
        assert!(budget.begin_turns() && can_start(&waiter, LARGEST));
    }
}
