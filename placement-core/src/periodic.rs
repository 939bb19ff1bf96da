//! The statistics behind the periodic policies.

use crate::disk::{DiskMap, Usage};
use crate::{DiskId, DiskStatistics, selection::Member};

/// Averages a disk's queue length over time.
#[derive(Debug, Default)]
struct QueueMeter {
    length: u32,
    changed_ns: u64,
    request_ns: f64,
    published: Option<DiskStatistics>,
}

impl QueueMeter {
    fn set(&mut self, length: u32, now_ns: u64) {
        self.request_ns += f64::from(self.length) * now_ns.saturating_sub(self.changed_ns) as f64;
        (self.length, self.changed_ns) = (length, now_ns);
    }
}

#[derive(Debug)]
pub(crate) struct PeriodicStatistics {
    period_ns: u64,
    period_began_ns: Option<u64>,
    meters: DiskMap<QueueMeter>,
}

impl PeriodicStatistics {
    pub fn new(period_ns: u64) -> Self {
        Self { period_ns: period_ns.max(1), period_began_ns: None, meters: DiskMap::default() }
    }

    pub fn add_disk(&mut self, disk: DiskId) {
        self.meters.insert(disk, QueueMeter::default());
    }

    pub fn set_queue(&mut self, disk: DiskId, length: u32, now_ns: u64) {
        if let Some(meter) = self.meters.get_mut(disk) {
            meter.set(length, now_ns);
        }
    }

    /// Publishes every disk's queue and usage in one step if the period is over, and says if it was.
    pub fn refresh(&mut self, members: &DiskMap<Member>, now_ns: u64) -> bool {
        let elapsed_ns = now_ns.saturating_sub(*self.period_began_ns.get_or_insert(now_ns));
        if elapsed_ns < self.period_ns {
            return false;
        }
        self.period_began_ns = Some(now_ns);
        for (disk, member) in members.iter() {
            let Some(meter) = self.meters.get_mut(disk) else { continue };
            meter.set(meter.length, now_ns);
            meter.published = Some(DiskStatistics {
                queue_length: std::mem::take(&mut meter.request_ns) / elapsed_ns as f64,
                used_percent: member.usage.percent(),
            });
        }
        true
    }

    /// What was last published. A disk that is newer than that counts as idle, at `usage`.
    pub fn published(&mut self, disk: DiskId, usage: Usage) -> DiskStatistics {
        let idle = DiskStatistics { queue_length: 0.0, used_percent: usage.percent() };
        self.meters.get_mut(disk).map_or(idle, |meter| *meter.published.get_or_insert(idle))
    }
}
