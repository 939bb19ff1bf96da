//! What each vDisk tells the others, on any shard, about space.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

use crate::format::GroupSize;

/// One for each possible logarithm of a group's dead blocks, or of a wait.
const GRADES: usize = 16;

/// Of one vDisk, or of all that one node has open.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SpaceForecast {
    /// At least the slots that it would use if it were cleaned of all garbage.
    pub live_slots: u32,
    /// Slots that its next checkpoints may need.
    pub owed_slots: u32,
    /// Slots of the groups that it would have to open for a write, and might leave almost empty.
    pub unopened_slots: u32,
    /// These three stand for the three above while it opens pieces of slots. The pieces are by size.
    pub live_piece_blocks: u64,
    pub owed_pieces: [u32; 2],
    pub unopened_piece_blocks: u64,
    /// The slots that it might leave almost empty if it outgrew its pieces.
    pub outgrowing_slots: u32,
    /// The logarithm of the blocks gained by the group it would clean next.
    pub offer: Option<u8>,
    /// Work is under way, or could be, that may free slots.
    pub hopeful: bool,
    /// A write is waiting for room.
    pub starved: bool,
    /// The logarithm of how long, if other vDisks are to let it go first.
    pub wait: Option<u8>,
    /// What cleaning would free, counting every replica.
    pub garbage_blocks: u64,
    /// What the replicas that it lacks will take.
    pub missing_blocks: u64,
    /// They are not being made, to leave hosts room.
    pub rebuild_is_paused: bool,
}

/// The sum of every vDisk's [`SpaceForecast`].
#[derive(Default)]
pub(crate) struct SpaceForecasts {
    live_slots: AtomicI64,
    owed_slots: AtomicI64,
    unopened_slots: AtomicI64,
    live_piece_blocks: AtomicI64,
    owed_pieces: [AtomicI64; 2],
    unopened_piece_blocks: AtomicI64,
    outgrowing_slots: AtomicI64,
    offers: Grades,
    hopeful: AtomicI64,
    starved: AtomicI64,
    waits: Grades,
    garbage_blocks: AtomicI64,
    missing_blocks: AtomicI64,
    paused_rebuilds: AtomicI64,
}

/// How many vDisks have each grade.
#[derive(Default)]
struct Grades([AtomicI64; GRADES]);

impl Grades {
    fn add(&self, grade: Option<u8>, sign: i64) {
        if let Some(grade) = grade {
            self.0[usize::from(grade).min(GRADES - 1)].fetch_add(sign, SeqCst);
        }
    }

    fn highest(&self) -> Option<u8> {
        self.0.iter().rposition(|count| count.load(SeqCst) > 0).map(|grade| grade as u8)
    }

    fn highest_without(&self, others: &Self) -> Option<u8> {
        let is_own = |&grade: &usize| self.0[grade].load(SeqCst) > others.0[grade].load(SeqCst);
        (0..GRADES).rfind(is_own).map(|grade| grade as u8)
    }
}

impl SpaceForecasts {
    pub fn replace(&self, published: &mut SpaceForecast, new: SpaceForecast) {
        if *published != new {
            let old = std::mem::replace(published, new);
            // Added first, so that no reader sees a gap in which all hope seems gone.
            self.add_needs(new, 1);
            self.add_needs(old, -1);
            // In one step, so that no forecast counts the same garbage twice.
            let change = |of: fn(SpaceForecast) -> u64| of(new) as i64 - of(old) as i64;
            self.garbage_blocks.fetch_add(change(|it| it.garbage_blocks), SeqCst);
            self.missing_blocks.fetch_add(change(|it| it.missing_blocks), SeqCst);
        }
    }

    fn add_needs(&self, forecast: SpaceForecast, sign: i64) {
        self.live_slots.fetch_add(sign * i64::from(forecast.live_slots), SeqCst);
        self.owed_slots.fetch_add(sign * i64::from(forecast.owed_slots), SeqCst);
        self.unopened_slots.fetch_add(sign * i64::from(forecast.unopened_slots), SeqCst);
        self.live_piece_blocks.fetch_add(sign * forecast.live_piece_blocks as i64, SeqCst);
        for (sum, pieces) in self.owed_pieces.iter().zip(forecast.owed_pieces) {
            sum.fetch_add(sign * i64::from(pieces), SeqCst);
        }
        self.unopened_piece_blocks.fetch_add(sign * forecast.unopened_piece_blocks as i64, SeqCst);
        self.outgrowing_slots.fetch_add(sign * i64::from(forecast.outgrowing_slots), SeqCst);
        self.hopeful.fetch_add(sign * i64::from(forecast.hopeful), SeqCst);
        self.starved.fetch_add(sign * i64::from(forecast.starved), SeqCst);
        self.offers.add(forecast.offer, sign);
        self.waits.add(forecast.wait, sign);
        self.paused_rebuilds.fetch_add(sign * i64::from(forecast.rebuild_is_paused), SeqCst);
    }

    /// The sum without the `others` that are in it.
    pub fn without<'a>(&self, others: impl Iterator<Item = &'a SpaceForecast>) -> SpaceForecast {
        let sum = Self::default();
        others.for_each(|other| sum.replace(&mut SpaceForecast::default(), *other));
        let rest = |all: &AtomicI64, others: &AtomicI64| all.load(SeqCst) - others.load(SeqCst);
        SpaceForecast {
            live_slots: rest(&self.live_slots, &sum.live_slots) as u32,
            owed_slots: rest(&self.owed_slots, &sum.owed_slots) as u32,
            unopened_slots: rest(&self.unopened_slots, &sum.unopened_slots) as u32,
            live_piece_blocks: rest(&self.live_piece_blocks, &sum.live_piece_blocks) as u64,
            owed_pieces: [0, 1].map(|it| rest(&self.owed_pieces[it], &sum.owed_pieces[it]) as u32),
            unopened_piece_blocks: rest(&self.unopened_piece_blocks, &sum.unopened_piece_blocks)
                as u64,
            outgrowing_slots: rest(&self.outgrowing_slots, &sum.outgrowing_slots) as u32,
            offer: self.offers.highest_without(&sum.offers),
            hopeful: rest(&self.hopeful, &sum.hopeful) > 0,
            starved: rest(&self.starved, &sum.starved) > 0,
            wait: self.waits.highest_without(&sum.waits),
            garbage_blocks: rest(&self.garbage_blocks, &sum.garbage_blocks) as u64,
            missing_blocks: rest(&self.missing_blocks, &sum.missing_blocks) as u64,
            rebuild_is_paused: rest(&self.paused_rebuilds, &sum.paused_rebuilds) > 0,
        }
    }

    pub fn total(&self) -> SpaceForecast {
        self.without([].iter())
    }

    /// The whole groups of so many replicas that checkpoints may need. Pieces of different sizes share
    /// no slot.
    pub fn owed_groups(&self, replicas: usize, slot_blocks: usize) -> u32 {
        let [small, medium] = &self.owed_pieces;
        [
            (small, GroupSize::Small),
            (medium, GroupSize::Medium),
            (&self.owed_slots, GroupSize::Whole),
        ]
        .map(|(owed, size)| (owed.load(SeqCst) as u32, size))
        .into_iter()
        .filter(|(owed, _)| *owed > 0)
        .map(|(owed, size)| owed.div_ceil(replicas as u32 * size.per_slot(slot_blocks)))
        .sum()
    }

    pub fn best_offer(&self) -> Option<u8> {
        self.offers.highest()
    }

    pub fn longest_wait(&self) -> Option<u8> {
        self.waits.highest()
    }

    pub fn any_hopeful(&self) -> bool {
        self.hopeful.load(SeqCst) > 0
    }

    pub fn any_starved(&self) -> bool {
        self.starved.load(SeqCst) > 0
    }
}
