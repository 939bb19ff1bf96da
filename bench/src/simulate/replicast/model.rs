//! What the three protocols share. The constants are the paper's, or its simulator's defaults.

use hdrhistogram::Histogram;

use super::Protocol;
use crate::simulate::report::latency_histogram;

pub const REPLICAS: usize = 3;
/// 10 GbE less 1% of overhead.
pub const LINK_BITS_PER_NS: f64 = 9.9;
pub const TRIP_NS: u64 = 1000;
/// A disk with this much to write, and at least two chunks, makes senders wait.
const DISK_QUEUE_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy)]
pub struct Cell {
    pub protocol: Protocol,
    pub chunk_bytes: u64,
    /// In MiB, which the paper's utilizations imply.
    pub disk_mbps: u32,
    pub initiators: usize,
    pub targets: usize,
    pub get_percent: f64,
    /// Whether an accepted bid keeps more time than its transfer takes.
    pub is_padded: bool,
    pub warm_up_ns: u64,
    pub duration_ns: u64,
}

impl Cell {
    pub fn disk_ns(&self) -> u64 {
        (self.chunk_bytes as f64 * 1e9 / (f64::from(self.disk_mbps) * 1_048_576.0)) as u64
    }

    pub fn end_ns(&self) -> u64 {
        self.warm_up_ns + self.duration_ns
    }
}

pub fn wire_ns(bytes: u64, bits_per_ns: f64) -> u64 {
    (8.0 * bytes as f64 / bits_per_ns) as u64
}

/// The targets' disks, each serving one chunk at a time, and the tally of the measured period.
pub struct Storage {
    pub cell: Cell,
    free_ns: Vec<u64>,
    busy_ns: u64,
    pub latencies_ns: Histogram<u64>,
}

impl Storage {
    pub fn new(cell: Cell) -> Self {
        Self { cell, free_ns: vec![0; cell.targets], busy_ns: 0, latencies_ns: latency_histogram() }
    }

    /// When a chunk that is queued now would be written or read.
    pub fn done_ns(&self, target: usize, now_ns: u64) -> u64 {
        self.free_ns[target].max(now_ns) + self.cell.disk_ns()
    }

    /// Queues a chunk, and returns when it is done.
    pub fn serve(&mut self, target: usize, now_ns: u64) -> u64 {
        let done_ns = self.done_ns(target, now_ns);
        let measured = |time_ns: u64| time_ns.clamp(self.cell.warm_up_ns, self.cell.end_ns());
        self.busy_ns += measured(done_ns) - measured(done_ns - self.cell.disk_ns());
        self.free_ns[target] = done_ns;
        done_ns
    }

    /// When a put may begin. With a full queue, it is timed to arrive as the disk falls idle.
    pub fn ready_ns(&self, target: usize, transfer_ns: u64, now_ns: u64) -> u64 {
        let (free_ns, disk_ns) = (self.free_ns[target], self.cell.disk_ns().max(1));
        let queued = (free_ns.saturating_sub(now_ns) + disk_ns / 2) / disk_ns;
        let is_full = queued >= (DISK_QUEUE_BYTES / self.cell.chunk_bytes).max(2);
        if is_full { free_ns.saturating_sub(transfer_ns).max(now_ns) } else { now_ns }
    }

    pub fn count_chunk(&mut self, started_ns: u64, now_ns: u64) {
        if now_ns >= self.cell.warm_up_ns {
            self.latencies_ns.saturating_record(now_ns - started_ns);
        }
    }

    pub fn chunks_per_s(&self) -> f64 {
        self.latencies_ns.len() as f64 * 1e9 / self.cell.duration_ns as f64
    }

    pub fn mean_latency_us(&self) -> f64 {
        if self.latencies_ns.is_empty() { f64::NAN } else { self.latencies_ns.mean() / 1e3 }
    }

    pub fn utilization(&self) -> f64 {
        self.busy_ns as f64 / self.cell.duration_ns as f64 / self.cell.targets as f64
    }
}
