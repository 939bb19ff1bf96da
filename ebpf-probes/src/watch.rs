//! Reading the counters of the devices under one path.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::counters::{DeviceCounters, DirectionCounters, bucket_middle_us};
use crate::probes::{Shared, Watched};

/// A device of a stack that has been quiet this much longer than another no longer speaks for it.
const STACK_QUIET_NS: u64 = 1_000_000_000;

/// Which way data moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the device.
    Read,
    /// To the device.
    Write,
}

/// The counters of one direction, summed over the devices under a path.
///
/// They are read one by one while the kernel goes on, so they may differ by a few requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// Requests that the driver has and has not finished.
    pub in_flight: u64,
    /// Requests that succeeded. Only these are timed.
    pub completed: u64,
    /// Requests that ended in an error.
    pub failed: u64,
    /// The total latency of the `completed` requests. It wraps around.
    pub latency_sum_ns: u64,
    /// `None` until a request has completed.
    pub recent: Option<Recent>,
}

/// How long requests have been taking lately. For a stack, on its slowest busy device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recent {
    /// A moving average over about eight requests, which restarts after 100 ms of quiet.
    pub latency: Duration,
    /// When the last of them completed.
    pub at: Instant,
}

/// The kernel's view of the devices under one path, with every process's I/O in it.
///
/// Cheap to clone and to share between threads. No method locks or makes a system call, and only
/// [`histogram`](Self::histogram) allocates.
#[derive(Clone)]
pub struct Watch {
    shared: Arc<Shared>,
    devices: Arc<[Arc<Watched>]>,
}

impl Watch {
    pub(crate) fn new(shared: Arc<Shared>, devices: Arc<[Arc<Watched>]>) -> Self {
        Self { shared, devices }
    }

    /// The kernel's names for the devices, such as `nvme0n1`, in order. There is at least one.
    pub fn device_names(&self) -> impl Iterator<Item = &str> {
        self.devices.iter().map(|watched| watched.device.name.as_str())
    }

    /// Whether some device is under both paths, so that each sees the other's I/O.
    pub fn shares_device_with(&self, other: &Self) -> bool {
        self.devices.iter().any(|ours| {
            other.devices.iter().any(|theirs| theirs.device.diskseq == ours.device.diskseq)
        })
    }

    /// Requests in flight of every kind: reads, writes, flushes, discards and the rest.
    pub fn in_flight(&self) -> u64 {
        self.counters().map(DeviceCounters::total_in_flight).sum()
    }

    /// Requests that are in no other count, because their issue or their end went unseen, or too many
    /// were in flight.
    pub fn missed(&self) -> u64 {
        self.counters().map(|device| device.missed.load(Relaxed)).sum()
    }

    /// The counters of one direction, since the devices were first watched.
    pub fn reading(&self, direction: Direction) -> Reading {
        let mut sum = Reading { recent: self.recent(direction), ..Reading::default() };
        for device in self.counters() {
            let counters = &device.directions[direction as usize];
            sum.in_flight += device.in_flight[direction as usize].load(Relaxed);
            sum.completed += counters.completed.load(Relaxed);
            sum.failed += counters.failed.load(Relaxed);
            sum.latency_sum_ns =
                sum.latency_sum_ns.wrapping_add(counters.latency_sum_ns.load(Relaxed));
        }
        sum
    }

    /// The latency of every completed request, in whole microseconds, within 4%.
    pub fn histogram(&self, direction: Direction) -> Histogram<u64> {
        let mut histogram = Histogram::new(3).expect("three significant figures are in range");
        for counters in self.directions(direction) {
            for (bucket, count) in counters.buckets.iter().enumerate() {
                let count = count.load(Relaxed);
                if count > 0 {
                    histogram.record_n(bucket_middle_us(bucket), count).expect("it grows to fit");
                }
            }
        }
        histogram
    }

    fn recent(&self, direction: Direction) -> Option<Recent> {
        let samples = self
            .directions(direction)
            .map(|d| (d.recent_latency_ns.load(Relaxed), d.recent_at_ns.load(Relaxed)));
        let (latency_ns, at_ns) = slowest_busy(samples)?;
        Some(Recent { latency: Duration::from_nanos(latency_ns), at: self.shared.instant(at_ns) })
    }

    fn counters(&self) -> impl Iterator<Item = &DeviceCounters> + Clone {
        self.devices.iter().map(|watched| &self.shared.counters.slots()[watched.slot])
    }

    fn directions(&self, direction: Direction) -> impl Iterator<Item = &DirectionCounters> + Clone {
        self.counters().map(move |device| &device.directions[direction as usize])
    }
}

/// Picks from each device's latency and its time, where time zero means no completion yet.
fn slowest_busy(samples: impl Iterator<Item = (u64, u64)> + Clone) -> Option<(u64, u64)> {
    let samples = samples.filter(|&(_, at_ns)| at_ns != 0);
    let newest_ns = samples.clone().map(|(_, at_ns)| at_ns).max()?;
    samples.filter(|&(_, at_ns)| at_ns + STACK_QUIET_NS >= newest_ns).max()
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.device_names().collect::<Vec<_>>()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stack_is_as_slow_as_its_slowest_busy_device() {
        const SECOND: u64 = 1_000_000_000;
        let (unused, slow_long_ago) = ((0, 0), (900, 2 * SECOND));
        let (slow, fast) = ((500, 9 * SECOND), (100, 9 * SECOND + 1));
        assert_eq!(slowest_busy([unused, slow_long_ago, slow, fast].into_iter()), Some(slow));
        assert_eq!(slowest_busy([unused].into_iter()), None);
    }
}
