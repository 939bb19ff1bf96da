//! What happened between two looks at the daemon's counters.

use std::time::Instant;

use anyhow::Result;
use api::{DiskView, IoCounts, Request, Status, VdiskView};
use serde::Serialize;

use super::Client;

pub struct Look {
    pub status: Status,
    at: Instant,
}

/// A look, and the one before it.
pub struct Interval {
    pub now: Look,
    before: Look,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Rates {
    pub read_iops: f64,
    pub write_iops: f64,
    pub read_bytes_per_second: f64,
    pub write_bytes_per_second: f64,
    pub read_latency_us: Option<f64>,
    pub write_latency_us: Option<f64>,
    /// Of both together.
    pub latency_us: Option<f64>,
    /// The mean count of requests in flight, by Little's law.
    pub queue_length: f64,
}

impl Look {
    pub fn take(client: &Client) -> Result<Self> {
        Ok(Self { status: client.ask(&Request::Glance)?, at: Instant::now() })
    }

    /// When the daemon that counts for this node started, if it answered.
    fn start_of(&self, node: &Option<String>) -> Option<f64> {
        let Some(cluster) = &self.status.cluster else {
            return Some(self.status.started_unix_seconds);
        };
        let node = cluster.nodes.iter().find(|it| Some(&it.name) == node.as_ref())?;
        Some(node.report.as_ref()?.started_unix_seconds)
    }
}

impl Interval {
    /// Two looks in a row, to be advanced.
    pub fn first(client: &Client) -> Result<Self> {
        Ok(Self { before: Look::take(client)?, now: Look::take(client)? })
    }

    pub fn advance(&mut self, look: Look) {
        self.before = std::mem::replace(&mut self.now, look);
    }

    pub fn seconds(&self) -> f64 {
        (self.now.at - self.before.at).as_secs_f64()
    }

    pub fn disk_counts(&self, disk: &DiskView) -> IoCounts {
        match self.earlier(disk) {
            Some(earlier) => growth(earlier.io, disk.io),
            None if self.has_restarted(&disk.node) => disk.io,
            None => IoCounts::default(),
        }
    }

    pub fn disk(&self, disk: &DiskView) -> Rates {
        Rates::new(self.disk_counts(disk), self.seconds())
    }

    /// The mean of every process's requests.
    pub fn kernel_latency_us(&self, disk: &DiskView) -> Option<f64> {
        let (now, before) = (disk.kernel.as_ref()?, self.earlier(disk)?.kernel.as_ref()?);
        let requests = (now.reads + now.writes).checked_sub(before.reads + before.writes)?;
        Some(now.time_ns.wrapping_sub(before.time_ns).checked_div(requests)? as f64 / 1e3)
    }

    pub fn vdisk(&self, vdisk: &VdiskView) -> Rates {
        let earlier = self.before.status.vdisks.iter().find(|it| it.uuid == vdisk.uuid);
        let earlier = earlier.filter(|it| it.node == vdisk.node && !self.has_restarted(&it.node));
        Rates::new(earlier.map_or(vdisk.io, |earlier| growth(earlier.io, vdisk.io)), self.seconds())
    }

    /// A disk whose node did not answer showed no counts, and is not taken to have started from zero.
    fn earlier(&self, disk: &DiskView) -> Option<&DiskView> {
        let goes_on = self.before.start_of(&disk.node).is_some() && !self.has_restarted(&disk.node);
        self.before.status.disks.iter().find(|it| it.uuid == disk.uuid && goes_on)
    }

    /// The counters do not tell, since a busy daemon's soon pass those of the one before.
    fn has_restarted(&self, node: &Option<String>) -> bool {
        let starts = self.before.start_of(node).zip(self.now.start_of(node));
        starts.is_some_and(|(before, now)| before != now)
    }
}

/// Counters also begin anew when a disk is added again, or a vDisk moves away and back.
fn growth(before: IoCounts, now: IoCounts) -> IoCounts {
    let difference = || {
        Some(IoCounts {
            reads: now.reads.checked_sub(before.reads)?,
            read_bytes: now.read_bytes.checked_sub(before.read_bytes)?,
            writes: now.writes.checked_sub(before.writes)?,
            write_bytes: now.write_bytes.checked_sub(before.write_bytes)?,
            errors: now.errors.checked_sub(before.errors)?,
            read_time_us: now.read_time_us.checked_sub(before.read_time_us)?,
            write_time_us: now.write_time_us.checked_sub(before.write_time_us)?,
        })
    };
    difference().unwrap_or(now)
}

impl Rates {
    pub fn new(counts: IoCounts, seconds: f64) -> Self {
        let round = |value: f64| (value * 100.0).round() / 100.0;
        let rate = |count: u64| round(count as f64 / seconds);
        let mean =
            |time_us: u64, count: u64| (count > 0).then(|| round(time_us as f64 / count as f64));
        let time_us = counts.read_time_us + counts.write_time_us;
        Self {
            read_iops: rate(counts.reads),
            write_iops: rate(counts.writes),
            read_bytes_per_second: rate(counts.read_bytes),
            write_bytes_per_second: rate(counts.write_bytes),
            read_latency_us: mean(counts.read_time_us, counts.reads),
            write_latency_us: mean(counts.write_time_us, counts.writes),
            latency_us: mean(time_us, counts.reads + counts.writes),
            queue_length: round(time_us as f64 / 1e6 / seconds),
        }
    }

    pub fn iops(&self) -> f64 {
        self.read_iops + self.write_iops
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads(reads: u64, read_time_us: u64) -> IoCounts {
        IoCounts { reads, read_time_us, ..IoCounts::default() }
    }

    #[test]
    fn a_thousand_requests_a_second_of_4_ms_each_are_a_queue_of_four() {
        let rates = Rates::new(growth(reads(500, 1000), reads(2500, 8_001_000)), 2.0);
        assert_eq!(
            (rates.read_iops, rates.latency_us, rates.queue_length),
            (1000.0, Some(4000.0), 4.0)
        );
        assert_eq!(rates.write_latency_us, None);
    }

    #[test]
    fn counters_that_began_anew_count_from_zero() {
        assert_eq!(growth(reads(500, 1000), reads(7, 2000)).reads, 7);
    }
}
