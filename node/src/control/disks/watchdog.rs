//! Telling a disk that hangs from one that is slow, and from a pause that is not its fault.
//!
//! A disk is silent while it has requests of a kind and ends none. That counts against it only
//! while some disk is seen to work, and only for as long as the watchdog itself was running.

use std::collections::BTreeMap;

use placement_core::DiskId;
use store::time::{MILLISECOND, SECOND};

use crate::shard::{Beat, Pulse};

/// Well above the hangs that placement rides out, and under half of Linux's 30 s for a request.
pub const HANG_NS: u64 = 12_500 * MILLISECOND;
/// From here on the other disks are asked to show that they work.
const SUSPICION_NS: u64 = SECOND;
/// How long a write that has ended shows that.
const WITNESS_NS: u64 = 2 * SECOND;
/// A longer time between two looks is a pause of this process.
const LONGEST_STEP_NS: u64 = SECOND;

#[derive(Default, Clone, Copy)]
struct Silence {
    last: Beat,
    lasted_ns: u64,
    /// The part of it in which some disk worked.
    witnessed_ns: u64,
}

impl Silence {
    fn observe(&mut self, beat: Beat, step_ns: u64, is_witnessed: bool) {
        if !beat.is_waiting || std::mem::replace(&mut self.last, beat) != beat {
            *self = Self { last: beat, ..Self::default() };
            return;
        }
        self.lasted_ns += step_ns;
        if is_witnessed || self.lasted_ns <= SUSPICION_NS {
            self.witnessed_ns += step_ns;
        }
    }
}

#[derive(Default)]
pub struct Watchdog {
    /// Of reads and of writes.
    disks: BTreeMap<DiskId, [Silence; 2]>,
    observed_ns: u64,
    own_write_ns: Option<u64>,
    foreign_write_ns: Option<u64>,
}

impl Watchdog {
    /// Takes the pulse of each working disk of this node.
    pub fn observe(&mut self, pulses: &BTreeMap<DiskId, Pulse>, now_ns: u64) {
        let step_ns = (now_ns - self.observed_ns).min(LONGEST_STEP_NS);
        self.observed_ns = now_ns;
        self.disks.retain(|disk, _| pulses.contains_key(disk));
        if self.disks.iter().any(|(disk, [_, it])| it.last.ended != pulses[disk].writes.ended) {
            self.own_write_ns = Some(now_ns);
        }
        let is_witnessed = self.sees_disks_work() || self.is_recent(self.foreign_write_ns);
        for (&disk, pulse) in pulses {
            let [reads, writes] = self.disks.entry(disk).or_default();
            reads.observe(pulse.reads, step_ns, is_witnessed);
            writes.observe(pulse.writes, step_ns, is_witnessed);
        }
    }

    fn is_recent(&self, time_ns: Option<u64>) -> bool {
        time_ns.is_some_and(|time_ns| self.observed_ns < time_ns + WITNESS_NS)
    }

    /// Whether a disk of this node has just ended a write.
    pub fn sees_disks_work(&self) -> bool {
        self.is_recent(self.own_write_ns)
    }

    /// Another node has said the same.
    pub fn note_foreign_witness(&mut self) {
        self.foreign_write_ns = Some(self.observed_ns);
    }

    fn those(&self, holds: impl Fn(&Silence) -> bool) -> Vec<DiskId> {
        self.disks.iter().filter(|(_, it)| it.iter().any(&holds)).map(|(&disk, _)| disk).collect()
    }

    pub fn suspects(&self) -> Vec<DiskId> {
        self.those(|it| it.lasted_ns >= SUSPICION_NS)
    }

    /// Whoever is at fault.
    pub fn hung(&self) -> Vec<DiskId> {
        self.those(|it| it.lasted_ns >= HANG_NS)
    }

    pub fn culprits(&self) -> Vec<DiskId> {
        self.those(|it| it.witnessed_ns >= HANG_NS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP_NS: u64 = 250 * MILLISECOND;

    /// When disk 0 is first blamed. Both disks always have writes, and `ended` counts them.
    fn blamed_at_ns(
        looks: impl Iterator<Item = u64>,
        ended: impl Fn(u64) -> [u64; 2],
    ) -> Option<u64> {
        let mut watchdog = Watchdog::default();
        looks.map(|step| step * STEP_NS).find(|&now_ns| {
            let writes = ended(now_ns).map(|ended| Beat { is_waiting: true, ended });
            let pulses = writes.map(|writes| Pulse { writes, ..Pulse::default() });
            watchdog.observe(&(0..).map(DiskId).zip(pulses).collect(), now_ns);
            watchdog.culprits().contains(&DiskId(0))
        })
    }

    fn but_for(now_ns: u64, pause_seconds: u64) -> u64 {
        now_ns.saturating_sub(pause_seconds * SECOND)
    }

    #[test]
    fn a_disk_that_hangs_alone_is_blamed_after_10_s_and_within_15() {
        let at_ns = blamed_at_ns(0..400, |now_ns| [0, now_ns]).unwrap();
        assert!((11 * SECOND..14 * SECOND).contains(&at_ns));
    }

    #[test]
    fn one_that_is_slow_or_pauses_with_the_others_or_with_the_process_is_not() {
        assert_eq!(blamed_at_ns(0..400, |now_ns| [now_ns / (10 * SECOND), now_ns]), None);
        assert_eq!(blamed_at_ns(0..400, |now_ns| [but_for(now_ns, 65), but_for(now_ns, 60)]), None);
        let around_a_pause = (0..8).chain(240..400);
        assert_eq!(blamed_at_ns(around_a_pause, |now_ns| [but_for(now_ns, 62), now_ns]), None);
    }
}
