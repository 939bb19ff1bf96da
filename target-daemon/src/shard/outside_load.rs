//! What a shard can see of everyone else's requests on a disk.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use cluster::auction::Pace;
use ebpf_probes::{Direction, Watch};
use io_engine::Device;
use placement_core::{KernelLoad, OutsideLoad};

use super::pulse::{Gate, Pulse, Requests};

/// A kernel latency older than this says nothing about the device now.
const RECENT: Duration = Duration::from_millis(100);

/// On a cache line of its own, because one shard changes its count for every request.
#[repr(align(128))]
#[derive(Default)]
struct Tally {
    reads: Requests,
    others: Requests,
}

impl Tally {
    fn of(&self, is_read: bool) -> &Requests {
        if is_read { &self.reads } else { &self.others }
    }
}

/// Counts as a request in flight for as long as it exists.
pub struct Presence {
    tally: Arc<Tally>,
    is_read: bool,
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.tally.of(self.is_read).end();
    }
}

fn presences(tally: &Arc<Tally>) -> u32 {
    Arc::strong_count(tally) as u32 - 1
}

/// A disk as all shards share it.
pub struct SharedDisk {
    pub device: Arc<Device>,
    pub(super) gate: Gate,
    probe: Option<Watch>,
    /// By shard, and last for the requests of other nodes.
    in_flight: Box<[Arc<Tally>]>,
    /// What a request has lately taken on some shard. Only a cluster, which may bid, keeps it up.
    service_ns: AtomicU64,
}

impl SharedDisk {
    pub fn new(device: Arc<Device>, probe: Option<Watch>, shards: usize) -> Self {
        Self {
            device,
            gate: Gate::default(),
            probe,
            service_ns: 0.into(),
            in_flight: (0..=shards).map(|_| Arc::default()).collect(),
        }
    }

    /// Only `shard` itself may call this, or drop what it returns. `None` stands for another node.
    pub fn begin_request(&self, shard: Option<usize>, is_read: bool) -> Presence {
        let tally = self.in_flight[shard.unwrap_or(self.in_flight.len() - 1)].clone();
        tally.of(is_read).begin();
        Presence { tally, is_read }
    }

    pub fn pulse(&self) -> Pulse {
        let mut pulse = Pulse::default();
        for tally in &self.in_flight {
            tally.reads.add_to(&mut pulse.reads);
            tally.others.add_to(&mut pulse.writes);
        }
        pulse
    }

    /// Whether the kernel's counters for this disk include the other's requests.
    pub fn sees(&self, other: &Self) -> bool {
        self.probe.as_ref().zip(other.probe.as_ref()).is_some_and(|(a, b)| a.shares_device_with(b))
    }

    /// `seen` is every disk that this one `sees`, itself among them.
    pub fn outside_load(
        &self,
        shard: Option<usize>,
        seen: &[Arc<Self>],
        now: Instant,
    ) -> OutsideLoad {
        let own = shard.map_or(0, |shard| presences(&self.in_flight[shard]));
        let kernel = self.probe.as_ref().map(|probe| {
            let ours: u64 = seen.iter().map(|disk| u64::from(disk.total_in_flight())).sum();
            KernelLoad {
                foreign_in_flight: probe.in_flight().saturating_sub(ours) as u32,
                latency_ns: recent_latency(probe, now).map(|latency| latency.as_nanos() as u64),
            }
        });
        OutsideLoad { sibling_in_flight: self.total_in_flight() - own, kernel }
    }

    pub fn note_service(&self, elapsed_ns: u64) {
        // Shards that race lose a sample.
        self.service_ns.store((7 * self.service_ns.load(Relaxed) + elapsed_ns) / 8, Relaxed);
    }

    pub fn pace(&self) -> Pace {
        Pace { service_ns: self.service_ns.load(Relaxed), in_flight: self.total_in_flight() }
    }

    pub fn total_in_flight(&self) -> u32 {
        self.in_flight.iter().map(presences).sum()
    }
}

/// Of reads or of writes, whichever completed last.
fn recent_latency(probe: &Watch, now: Instant) -> Option<Duration> {
    let both = [Direction::Read, Direction::Write].map(|direction| probe.reading(direction).recent);
    let newest = both.into_iter().flatten().max_by_key(|recent| recent.at)?;
    (now.saturating_duration_since(newest.at) < RECENT).then_some(newest.latency)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_sees_the_requests_of_the_others() {
        let disk = SharedDisk::new(Arc::new(Device::memory(4096).unwrap()), None, 3);
        let mut requests =
            Vec::from([0, 0, 1, 1, 2, 2].map(|shard| disk.begin_request(Some(shard), true)));
        requests.pop();
        let load = disk.outside_load(Some(0), &[], Instant::now());
        assert_eq!(load, OutsideLoad { sibling_in_flight: 3, kernel: None });
    }
}
