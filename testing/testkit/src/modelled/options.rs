//! What a modelled disk is told, and what it reports.

use std::time::Duration;

/// [`new`](Self::new) gives a write-through disk of the reference speed.
#[derive(Clone, Copy, Debug, derive_new::new, getset::WithSetters)]
pub struct Options {
    /// A multiple of 512. Only what is written takes memory, unless it is resident.
    pub size_bytes: u64,
    #[new(value = "Speed::REFERENCE")]
    #[getset(set_with = "pub")]
    pub speed: Speed,
    #[new(value = "Cache::WriteThrough")]
    #[getset(set_with = "pub")]
    pub cache: Cache,
    /// Takes all its memory at once. In a virtual machine the first touch of a record's pages can
    /// take longer than its request, which only a target that writes to new places would suffer.
    #[new(default)]
    #[getset(set_with = "pub")]
    pub is_resident: bool,
}

/// How fast reads and writes are served, first come first served.
///
/// Flushes and discards take no time and wait for no turn, because a loop device hands on nothing
/// else until they return.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speed {
    per_request: Duration,
    per_mib: Duration,
    pub(super) parallelism: usize,
}

impl Speed {
    /// 1 ms per request, 8 at once: 8,000 IOPS.
    pub const REFERENCE: Self = Self::new(Duration::from_millis(1), 8);
    /// As fast as the machine allows.
    pub const UNLIMITED: Self = Self::new(Duration::ZERO, usize::MAX);

    /// Serves `parallelism` requests at once, whatever their size. Panics if that is zero.
    pub const fn new(per_request: Duration, parallelism: usize) -> Self {
        assert!(parallelism > 0, "a disk serves at least one request at a time");
        Self { per_request, per_mib: Duration::ZERO, parallelism }
    }

    /// The same, with each request also taking time in proportion to its size.
    pub const fn with_time_per_mib(self, per_mib: Duration) -> Self {
        Self { per_mib, ..self }
    }

    /// The same, with every request taking `factor` times as long.
    pub fn slowed(self, factor: u32) -> Self {
        Self { per_request: self.per_request * factor, per_mib: self.per_mib * factor, ..self }
    }

    pub(super) fn service_time(self, bytes: u64) -> Duration {
        self.per_request + self.per_mib.mul_f64(bytes as f64 / f64::from(1 << 20))
    }
}

/// What stands between a completed write and the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cache {
    /// Nothing, and the kernel is told so: it sends no flushes.
    WriteThrough,
    /// A cache that survives a power cut. Flushes arrive, and change nothing.
    Protected,
    /// A cache that a power cut empties. A flush saves the writes that completed before it arrived.
    Volatile,
}

/// Which requests end in an I/O error. A request that fails changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Reads,
    /// Writes, discards and zeroing.
    Writes,
    Flushes,
    Everything,
}

/// One bit of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bit {
    /// The offset of its byte.
    pub offset: u64,
    /// From 0, the least significant, to 7.
    pub index: u8,
}

/// What a power cut did to the writes that were cached or being served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PowerCut {
    /// Writes that reached the medium whole.
    pub kept: u64,
    /// Writes of which only some sectors did.
    pub torn: u64,
    /// Writes that left no trace.
    pub dropped: u64,
}

/// Requests that have ended since the disk was made. All but `errors` count successes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
    pub flushes: u64,
    /// Requests to discard or zero a range.
    pub discards: u64,
    /// Requests of any kind that failed.
    pub errors: u64,
}
