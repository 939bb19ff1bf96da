//! Which of a shard's vDisks get a turn, at a cost that follows the busy ones and not all of them.

use crate::time::{NEVER, SECOND};

/// Longer than any wait that a vDisk times by its ticks, such as for its next checkpoint.
const AWAKE_NS: u64 = 40 * SECOND;
/// The others take their ticks in turn, to notice what they were not told of.
const DOZING_PER_TICK: usize = 16;

#[derive(Clone, Copy)]
struct Entry {
    due_ns: u64,
    woken_ns: u64,
    is_listed: bool,
}

#[derive(Default)]
pub(crate) struct Agenda {
    /// By the index of the vDisk's key.
    entries: Vec<Option<Entry>>,
    /// Those that are due at some time, or wait for something that concerns them all.
    listed: Vec<usize>,
    next_dozing: usize,
    now_ns: u64,
}

/// What a vDisk's turn came to.
pub(crate) enum Next {
    /// Its next turn is due at this time.
    At(u64),
    /// The same, and [`Agenda::wake_listed`] is to ask about it.
    Listed(u64),
    Gone,
}

impl Agenda {
    pub fn add(&mut self, index: usize) {
        self.entries.resize(self.entries.len().max(index + 1), None);
        self.entries[index] = Some(Entry { due_ns: NEVER, woken_ns: 0, is_listed: false });
        self.wake(index);
    }

    /// Something has happened to the vDisk, so it gets a turn at once and every tick for a while.
    pub fn wake(&mut self, index: usize) {
        let now_ns = self.now_ns;
        self.make_due(index).woken_ns = now_ns;
    }

    fn make_due(&mut self, index: usize) -> &mut Entry {
        let entry = self.entries[index].as_mut().expect("the vDisk is open");
        if !std::mem::replace(&mut entry.is_listed, true) {
            self.listed.push(index);
        }
        entry.due_ns = 0;
        entry
    }

    /// Returns whether it has woken any.
    pub fn wake_listed(&mut self, is_concerned: impl Fn(usize) -> bool) -> bool {
        let concerned = self.listed.iter().filter(|&&index| is_concerned(index));
        let woken =
            concerned.filter_map(|&index| self.entries[index].as_mut().map(|it| it.due_ns = 0));
        woken.count() > 0
    }

    pub fn set_now_ns(&mut self, now_ns: u64) {
        self.now_ns = now_ns;
    }

    /// Gives a turn to every vDisk that is awake, and to some or `all` of the others.
    pub fn tick(&mut self, all: bool) {
        let (count, first) = (self.entries.len(), self.next_dozing);
        let mut dozing_left = if all { usize::MAX } else { DOZING_PER_TICK };
        for index in (first..count).chain(0..first) {
            let Some(Entry { woken_ns, .. }) = self.entries[index] else { continue };
            let is_awake = self.now_ns < woken_ns + AWAKE_NS;
            if !is_awake && dozing_left > 0 {
                (dozing_left, self.next_dozing) = (dozing_left - 1, index + 1);
            } else if !is_awake {
                continue;
            }
            self.make_due(index);
        }
    }

    /// Gives each that is due its turn. Returns when the next is due.
    pub fn run(&mut self, mut take_turn: impl FnMut(usize) -> Next) -> u64 {
        let mut first_ns = NEVER;
        self.listed.retain(|&index| {
            let entry = self.entries[index].as_mut().expect("the vDisk is open");
            if entry.due_ns <= self.now_ns {
                (entry.due_ns, entry.is_listed) = match take_turn(index) {
                    Next::At(due_ns) => (due_ns, due_ns != NEVER),
                    Next::Listed(due_ns) => (due_ns, true),
                    Next::Gone => {
                        self.entries[index] = None;
                        return false;
                    }
                };
            }
            first_ns = first_ns.min(entry.due_ns);
            entry.is_listed
        });
        first_ns
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn turns(agenda: &mut Agenda, next: impl Fn(usize) -> Next) -> BTreeSet<usize> {
        let mut turns = BTreeSet::new();
        agenda.run(|index| {
            assert!(turns.insert(index), "{index} had two turns");
            next(index)
        });
        turns
    }

    fn dozing(count: usize) -> Agenda {
        let mut agenda = Agenda::default();
        (0..count).for_each(|index| agenda.add(index));
        assert_eq!(turns(&mut agenda, |_| Next::At(NEVER)).len(), count);
        agenda.set_now_ns(AWAKE_NS);
        agenda
    }

    #[test]
    fn a_tick_goes_to_the_vdisks_that_are_awake_and_to_the_others_in_turn() {
        let (mut agenda, mut seen) = (dozing(1 + 10 * DOZING_PER_TICK), BTreeSet::new());
        agenda.wake(77);
        for _ in 0..10 {
            agenda.tick(false);
            let turns = turns(&mut agenda, |_| Next::At(NEVER));
            assert!(turns.contains(&77) && turns.len() == 1 + DOZING_PER_TICK, "{turns:?}");
            seen.extend(turns);
        }
        assert_eq!(seen.len(), 1 + 10 * DOZING_PER_TICK);
        agenda.tick(true);
        assert_eq!(turns(&mut agenda, |_| Next::Gone), seen);
        agenda.tick(true);
        assert!(turns(&mut agenda, |_| Next::Gone).is_empty());
    }

    #[test]
    fn a_vdisk_gets_the_turn_that_it_asked_for_however_late() {
        let mut agenda = dozing(100);
        [3, 4].into_iter().for_each(|index| agenda.wake(index));
        let next = |index| if index == 3 { Next::At(9 * AWAKE_NS) } else { Next::Listed(NEVER) };
        assert_eq!(agenda.run(next), 9 * AWAKE_NS);
        agenda.set_now_ns(9 * AWAKE_NS);
        assert_eq!(turns(&mut agenda, |_| Next::At(NEVER)), [3].into());
        assert!(agenda.wake_listed(|_| true));
        assert_eq!(turns(&mut agenda, |_| Next::At(NEVER)), [4].into());
        assert!(!agenda.wake_listed(|_| true));
    }
}
