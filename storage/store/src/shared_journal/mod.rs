//! Lets a shard's vDisks share disk requests for their small writes.
//!
//! A vDisk *defers* such a write: the write joins a record that stays open in memory, and a copy
//! goes into the shard's journal beside those of the other vDisks. The copy is what the host waits
//! for, and it is needed only until the record has reached the vDisk's own log.
//!
//! A journal lasts only while the pool is healthy and has room. So it is never repaired or moved.

mod reading;
mod ring;

use std::rc::Rc;

pub(crate) use reading::Reading;
pub(crate) use ring::{Hold, Receipt, Ring};

use crate::format::JournalRef;
use crate::geometry::MAX_REPLICAS;
use crate::interface::Tuning;
use crate::pool::{DiskState, SLACK_FOR_GROWTH};
use crate::runtime::{Shared, shared};
use crate::shard::Disks;

/// The mean of the vDisks in a turn is over about so many turns.
const TURNS_IN_MEAN: f32 = 32.0;
/// Deferring goes on down to this part of the mean at which it begins.
const HYSTERESIS: f32 = 0.75;
/// No more journals begin in the time that an idle one lasts, since each costs its vDisks two commits.
const BEGINNINGS: u64 = 5;

/// One shard's.
pub(crate) struct SharedJournals {
    tuning: Tuning,
    /// By the number of replicas: the one that takes members, and when the next may begin.
    current: [(Option<Shared<Ring>>, u64); MAX_REPLICAS + 1],
    /// Those that have no volume yet.
    new: Vec<Shared<Ring>>,
    writers_in_turn: u32,
    mean_writers: f32,
    is_crowded: bool,
}

impl SharedJournals {
    pub fn new(tuning: Tuning) -> Self {
        let (current, new, writers_in_turn, mean_writers, is_crowded) = Default::default();
        Self { tuning, current, new, writers_in_turn, mean_writers, is_crowded }
    }

    /// Counts a vDisk that has small writes in this turn. Returns whether those usually have
    /// company. If not, a copy would be one more request and save none.
    pub fn note_writer(&mut self) -> bool {
        self.writers_in_turn += 1;
        self.is_crowded
    }

    pub fn end_turn(&mut self) {
        if let writers @ 1.. = std::mem::take(&mut self.writers_in_turn) {
            self.mean_writers += (writers as f32 - self.mean_writers) / TURNS_IN_MEAN;
            let share = if self.is_crowded { HYSTERESIS } else { 1.0 };
            self.is_crowded = self.mean_writers >= share * self.tuning.journal_writers;
        }
    }

    /// The journal for a vDisk with so many replicas to join. It begins one if the pool allows.
    pub fn ring_for(&mut self, disks: &mut Disks, replicas: usize) -> Option<Shared<Ring>> {
        let (current, next_at_ns) = &mut self.current[replicas];
        current.take_if(|ring| ring.borrow().is_retired());
        let (blocks, is_due) = (self.tuning.journal_blocks, disks.now_ns() >= *next_at_ns);
        if current.is_none()
            && is_due
            && is_fit(disks, replicas)
            // Twice the room, lest journals begin and end by turns.
            && has_room(disks, replicas, 2 * blocks)
        {
            let id = disks.new_salt();
            let ring = shared(Ring::new(JournalRef { id, replicas: replicas as u8, blocks }));
            self.new.push(Rc::clone(&ring));
            (*current, *next_at_ns) =
                (Some(ring), disks.now_ns() + self.tuning.journal_idle_ns / BEGINNINGS);
        }
        current.clone()
    }

    /// When a member that has just written is to leave, if it writes no more.
    pub fn idle_at_ns(&self, disks: &Disks) -> u64 {
        disks.now_ns() + self.tuning.journal_idle_ns
    }

    /// Their groups may now be short of a replica, or on a disk that is to be emptied.
    pub fn pool_changed(&self) {
        self.current.iter().flat_map(|(ring, _)| ring).for_each(|ring| ring.borrow_mut().retire());
    }

    pub fn poll_new(&mut self) -> Option<Shared<Ring>> {
        self.new.pop()
    }
}

/// With one replica, one bad block would keep all its members shut after a crash. In a cluster, a
/// vDisk's next owner could not have the journal.
fn is_fit(disks: &Disks, replicas: usize) -> bool {
    !disks.is_shared()
        && disks.may_allocate()
        && (2..=disks.capacity().open_disks()).contains(&replicas)
        && disks.capacity().room(replicas).is_ample()
        && disks.all().iter().all(|disk| disk.state() == DiskState::Active && !disk.is_behind())
}

/// Whether the members of every shard's journal of so many `blocks` could store its entries after a
/// crash. The room that was set aside for those is in log groups, which recovery closes.
pub(crate) fn has_room(disks: &Disks, replicas: usize, blocks: u32) -> bool {
    let groups = disks.pool().stores() * blocks.div_ceil(disks.group_blocks() as u32);
    let room = disks.capacity().room(replicas);
    !room.is_tight() && room.slack > SLACK_FOR_GROWTH + i64::from(groups)
}
