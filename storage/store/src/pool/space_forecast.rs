//! What each vDisk tells the others, on any shard, about space.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};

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

    pub fn owed_slots(&self) -> u32 {
        self.owed_slots.load(SeqCst) as u32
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
